"""The settings of one Prometheus: a `[sources.NAME]` table, or the `prometheus_` settings."""

from pathlib import Path
from typing import Literal

from pydantic import Field, SecretStr, ValidationInfo, field_validator

from rollout_worker.files.fields import Duration, PositiveDuration
from rollout_worker.outbound.options import BaseUrl, Options, Secret, Text, Timeout, Word
from rollout_worker.settings import Settings, check_http_url


class PrometheusOptions(Options):
    url: Secret
    public_url: BaseUrl | None = None
    headers: dict[str, SecretStr] = Field(default_factory=dict)
    token: Secret | None = None
    username: Text | None = None
    password: SecretStr = SecretStr("")
    ca_file: Path | None = None
    timeout: Timeout = 10.0
    ingestion_delay: Duration = Field(default=2.0, validate_default=False)
    max_age: PositiveDuration = Field(default=180.0, validate_default=False)
    #: Whose managed Prometheus this is. Only a `[sources.NAME]` table has these two.
    cloud: Literal["aws", "google", "azure"] | None = None
    region: Word | None = None

    @field_validator("cloud")
    @classmethod
    def _only_credentials(cls, cloud: str | None, info: ValidationInfo) -> str | None:
        if cloud and (info.data.get("token") or info.data.get("username")):
            raise ValueError("brings its own credentials, so leave out token and username")
        return cloud

    @field_validator("url")
    @classmethod
    def _http(cls, url: SecretStr) -> SecretStr:
        check_http_url(url.get_secret_value())
        return url

    @field_validator("ca_file")
    @classmethod
    def _exists(cls, path: Path | None) -> Path | None:
        if path and not path.exists():
            raise ValueError(f"there is no file {path}")
        return path

    @classmethod
    def from_settings(cls, settings: Settings) -> "PrometheusOptions":
        """Return the default source's options. The settings have checked them already."""
        names = cls.model_fields.keys() - {"cloud", "region"}
        return cls.model_construct(**{name: getattr(settings, f"prometheus_{name}") for name in names})
