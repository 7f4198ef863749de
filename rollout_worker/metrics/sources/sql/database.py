"""The settings of an SQL source, and what differs between the two databases."""

from collections.abc import Sequence
from typing import Any, Literal, NamedTuple, Protocol
from urllib.parse import urlsplit

from pydantic import Field, SecretStr, field_validator

from rollout_worker.files.fields import Duration
from rollout_worker.guards.kinds import Unit
from rollout_worker.metrics.windowed.source import WindowedOptions
from rollout_worker.outbound.options import Secret, Text
from rollout_worker.settings import check_http_url

Kind = Literal["time", "number", "decimal", "map", "json", "other"]
UNESCAPED_PASSWORD = "seems to have @, /, ? or # in its password: use the setting password instead"


class SqlOptions(WindowedOptions):
    url: Secret
    password: SecretStr = SecretStr("")
    time_column: Text
    duration_column: Text | None = None
    duration_unit: Unit | None = None
    #: A map or JSON column, whose keys are the labels that have no column of their own.
    labels_column: Text | None = None
    ingestion_delay: Duration = Field(default=15.0, validate_default=False)

    @field_validator("url")
    @classmethod
    def _known_database(cls, url: SecretStr) -> SecretStr:
        scheme = url.get_secret_value().partition("://")[0]
        if scheme in ("http", "https"):
            if "@" in "".join(urlsplit(url.get_secret_value())[2:]):
                raise ValueError(UNESCAPED_PASSWORD)
            check_http_url(url.get_secret_value())
        elif scheme not in ("postgresql", "postgres"):
            raise ValueError("expected postgresql://, or for ClickHouse https:// or http://")
        return url


class Table(NamedTuple):
    columns: dict[str, Kind]
    #: Whether it is a ClickHouse view with the parameters from_ms and to_ms.
    takes_times: bool = False


class Dialect(NamedTuple):
    """Pieces of SQL, for str.format."""

    #: Of a parameter's number and its ClickHouse type.
    placeholder: str
    #: Of a column: its value as text, or NULL.
    text: str
    #: Of a column and a key: the same.
    key: dict[Kind, str]
    #: Of a JSON column and a list of nested keys: the same.
    path: str
    #: Of a decimal column: its value as text, with no zeros after the point.
    decimal: str
    #: Of a text and a pattern.
    regex: str
    #: Of a text: a number from 0 to 15, as text. It is the SDK's slice.
    slice: str
    #: Of a time column, and of milliseconds: each as the other.
    milliseconds: str
    time: str
    now: str


class Database(Protocol):
    name: str
    dialect: Dialect

    def quote(self, name: str) -> str: ...

    def describe(self, table: Sequence[str]) -> Table:
        """Look up a table by the parts of its name. Raise Mistake if there is none."""

    def run(self, statement: str, values: Sequence[str | int | float] = ()) -> list[Sequence[Any]]:
        """Run a statement that may only read, within the timeout."""
