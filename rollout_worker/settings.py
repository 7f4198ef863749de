"""The operator's settings: ROLLOUT_ variables over an optional TOML file."""

import json
import os
import re
import tomllib
from pathlib import Path
from typing import Annotated, Any, Literal
from urllib.parse import urlsplit

from pydantic import (
    BaseModel,
    ConfigDict,
    Field,
    IPvAnyNetwork,
    SecretStr,
    TypeAdapter,
    ValidationError,
    field_validator,
)
from pydantic_settings import (
    BaseSettings,
    NoDecode,
    PydanticBaseSettingsSource,
    SettingsConfigDict,
    SettingsError,
)

from rollout_worker.errors import BadInput
from rollout_worker.files.fields import Duration
from rollout_worker.files.text import read_text
from rollout_worker.home import default_home, settings_file
from rollout_worker.origins import parse_origins
from rollout_worker.sdk import urls
from rollout_worker.sdk.snapshot import SourceError
from rollout_worker.spelling import suggest

Role = Literal["evaluate", "read", "operate"]


class Limits(BaseModel):
    """The flags that someone may change, and the stores in which. Each is a list of patterns, as in pay-*."""

    model_config = ConfigDict(extra="forbid")

    flags: Annotated[tuple[str, ...], NoDecode, Field(min_length=1)] = ("*",)
    stores: Annotated[tuple[str, ...], NoDecode, Field(min_length=1)] = ("*",)

    @field_validator("flags", "stores", mode="before")
    @classmethod
    def _split_patterns(cls, patterns: object) -> object:
        return _as_list(patterns)


class Token(Limits):
    secret: SecretStr
    role: Role

    @field_validator("secret")
    @classmethod
    def _hard_to_guess(cls, secret: SecretStr) -> SecretStr:
        if not re.fullmatch(r"[!-~]{16,}", secret.get_secret_value()):
            raise ValueError("needs at least 16 ASCII characters and no spaces: try `openssl rand -hex 24`")
        return secret


class Person(Limits):
    #: What a person named by the proxy may do without a token. By default, nothing.
    role: Role | None = None


class Proxy(Person):
    """An authenticating proxy in front of the server, which says who the person is.

    Its role and limits are everyone's, except where `people` gives someone their own.
    """

    addresses: Annotated[list[IPvAnyNetwork], NoDecode, Field(min_length=1)]
    user_header: str = Field(pattern=r"^[A-Za-z0-9_-]+$")
    people: dict[str, Person] = {}

    def person(self, name: str) -> Person:
        """Return the role and limits of the person with this name, in any case."""
        own = next((each for key, each in self.people.items() if key.casefold() == name.casefold()), None)
        return self.model_copy(update=own.model_dump(exclude_unset=True)) if own else self

    @field_validator("addresses", mode="before")
    @classmethod
    def _split(cls, addresses: object) -> object:
        return _as_list(addresses)

    @field_validator("addresses")
    @classmethod
    def _not_everyone(cls, networks: list[IPvAnyNetwork]) -> list[IPvAnyNetwork]:
        if any(network.prefixlen == 0 for network in networks):
            raise ValueError("a /0 network would trust everyone: list the proxy's own addresses")
        return networks


class Settings(BaseSettings):
    model_config = SettingsConfigDict(
        env_prefix="ROLLOUT_", env_nested_delimiter="__", env_ignore_empty=True, extra="forbid"
    )

    database_url: SecretStr | None = None
    redis_url: SecretStr | None = None

    prometheus_url: SecretStr = SecretStr("http://localhost:9090")
    prometheus_public_url: str | None = None
    prometheus_headers: dict[str, SecretStr] = {}
    prometheus_token: SecretStr | None = None
    prometheus_username: str | None = None
    prometheus_password: SecretStr = SecretStr("")
    prometheus_ca_file: Path | None = None
    prometheus_timeout: Duration = Field(default=10.0, validate_default=False)
    prometheus_ingestion_delay: Duration = Field(default=2.0, validate_default=False)
    prometheus_max_age: Duration = Field(default=180.0, validate_default=False)

    sources: dict[str, dict[str, Any]] = Field(default={}, repr=False)
    stores: dict[str, dict[str, Any]] = Field(default={}, repr=False)
    notifiers: dict[str, dict[str, Any]] = Field(default={}, repr=False)
    tokens: dict[str, Token] = {}

    proxy: Proxy | None = None
    #: Origins whose pages may call /ofrep/. In a variable: separated by commas, or a JSON list.
    ofrep_origins: Annotated[tuple[str, ...], NoDecode] = ()

    #: With these, commands talk to a server and need no other address.
    server_url: str | None = None
    token: SecretStr | None = None
    server_ca_file: Path | None = None

    host: str = "127.0.0.1"
    port: int = Field(default=8321, ge=0, le=65535)
    public_url: str | None = None
    actor: str | None = None
    concurrency: int = Field(default=16, ge=2, le=256)
    retention: Duration = Field(default=14 * 86400.0, validate_default=False)
    log_format: Literal["text", "json"] | None = None
    log_level: Literal["debug", "info", "warning"] = "info"
    #: Read by the SDK alone.
    flags_url: SecretStr | None = None
    flags_cache: Path | None = None

    @classmethod
    def settings_customise_sources(
        cls,
        settings_cls: type[BaseSettings],
        init_settings: PydanticBaseSettingsSource,
        env_settings: PydanticBaseSettingsSource,
        dotenv_settings: PydanticBaseSettingsSource,
        file_secret_settings: PydanticBaseSettingsSource,
    ) -> tuple[PydanticBaseSettingsSource, ...]:
        return env_settings, init_settings

    @field_validator("prometheus_url", "prometheus_public_url", "public_url", "server_url")
    @classmethod
    def _http(cls, url: SecretStr | str | None) -> SecretStr | str | None:
        text = url.get_secret_value() if isinstance(url, SecretStr) else url
        if text is not None:
            check_http_url(text)
        return url

    @field_validator("server_url")
    @classmethod
    def _only_an_address(cls, url: str | None) -> str | None:
        if url and re.search("[@?#]", url):
            raise ValueError("must have no user, password, ? or #: the token goes in ROLLOUT_TOKEN")
        return url

    @field_validator("redis_url")
    @classmethod
    def _redis(cls, url: SecretStr | None) -> SecretStr | None:
        if url is not None:
            from rollout_worker.sdk.redis_connection import describe  # redis is slow to import

            try:
                describe(url.get_secret_value())
            except SourceError as error:
                raise ValueError(str(error)) from None
        return url

    @field_validator("ofrep_origins", mode="before")
    @classmethod
    def _origins(cls, written: object) -> tuple[str, ...]:
        return parse_origins(written)

    @field_validator("port", mode="before")
    @classmethod
    def _not_from_kubernetes(cls, port: object) -> object:
        """Ignore the ROLLOUT_PORT=tcp://... that a Kubernetes Service named rollout gives every pod."""
        return cls.model_fields["port"].default if str(port).startswith("tcp://") else port

    @field_validator("prometheus_ca_file", "server_ca_file")
    @classmethod
    def _exists(cls, path: Path | None) -> Path | None:
        if path and not path.exists():
            raise ValueError(f"there is no file {path}")
        return path

    @field_validator("prometheus_timeout", "prometheus_max_age")
    @classmethod
    def _positive(cls, seconds: float) -> float:
        if seconds <= 0:
            raise ValueError("must be above 0")
        return seconds

    @field_validator("stores")
    @classmethod
    def _four_eyes(cls, stores: dict[str, dict[str, Any]]) -> dict[str, dict[str, Any]]:
        unknown = stores.get("builtin", {}).keys() - {"four_eyes"}
        if unknown and "type" not in unknown:  # a table with a type has always been ignored
            raise ValueError(f"[stores.builtin] takes only four_eyes, not {min(unknown)}")
        for name, options in stores.items():
            if "four_eyes" in options:
                try:
                    options["four_eyes"] = TypeAdapter(bool).validate_python(options["four_eyes"])
                except ValidationError:
                    raise ValueError(f"four_eyes in [stores.{name}] must be true or false") from None
        return stores

    @field_validator("tokens")
    @classmethod
    def _distinct(cls, tokens: dict[str, Token]) -> dict[str, Token]:
        if len({token.secret.get_secret_value() for token in tokens.values()}) < len(tokens):
            raise ValueError("two tokens share a secret, so the audit log could not tell them apart")
        return tokens

    def needs_four_eyes(self, store: str) -> bool:
        """Return whether whoever starts a rollout in this store may not approve or promote it."""
        return bool(self.stores.get(store, {}).get("four_eyes"))

    @property
    def home(self) -> Path:
        return default_home()


def check_http_url(url: str) -> None:
    if urls.scheme_of(url) in ("http", "https") and "@" in url and urls.is_ambiguous(url):
        raise ValueError(urls.ENCODE_THE_PASSWORD)
    try:
        parts = urlsplit(url)
        valid = parts.scheme in ("http", "https") and parts.hostname and parts.port != 0
    except ValueError:
        valid = False
    if not valid:
        raise ValueError("expected an address such as http://host:port")


def _as_list(value: object) -> object:
    """Read a list from a variable, which may hold JSON or items with commas between them."""
    if not isinstance(value, str):
        return value
    if value.lstrip().startswith("["):
        return json.loads(value)
    return [each.strip() for each in value.split(",") if each.strip()]


def load_settings() -> Settings:
    """Read the settings. An error names the setting and never its value, which may be a secret."""
    path, written = settings_file(), {}
    if os.environ.get("ROLLOUT_CONFIG") or os.path.exists(path):  # noqa: PTH110 (never raises)
        try:
            written = tomllib.loads(read_text(path)[0])
        except tomllib.TOMLDecodeError as error:
            raise BadInput(f"{path}: not valid TOML: {error}") from None
    for key in written.keys() - Settings.model_fields.keys():
        raise BadInput(f"{path}: unknown setting {key!r}{suggest(key, Settings.model_fields)}")
    try:
        return Settings(**written)
    except SettingsError as error:
        raise BadInput(f"{error}: a ROLLOUT_ variable that holds a table must be a JSON object") from None
    except ValidationError as invalid:
        raise BadInput("\n".join(_complaint(each["loc"], each["msg"]) for each in invalid.errors())) from None


def _complaint(place: tuple[int | str, ...], message: str) -> str:
    parts = [str(part) for part in place]
    variable = f"ROLLOUT_{'__'.join(parts).upper()}"
    return f"setting {'.'.join(parts)} ({variable}): {message.removeprefix('Value error, ')}"
