"""The settings of one Prometheus: a `[sources.NAME]` table, or the `prometheus_` settings."""

from pathlib import Path

from pydantic import Field, SecretStr, field_validator

from rollout_worker.outbound.options import BaseUrl, Options, Secret, Text, Timeout
from rollout_worker.schedule.fields import Duration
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
    max_age: Duration = Field(default=180.0, validate_default=False)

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

    @field_validator("max_age")
    @classmethod
    def _positive(cls, seconds: float) -> float:
        if seconds <= 0:
            raise ValueError("must be above 0")
        return seconds

    @classmethod
    def from_settings(cls, settings: Settings) -> "PrometheusOptions":
        """Return the default source's options. The settings have checked them already."""
        return cls.model_construct(
            **{name: getattr(settings, f"prometheus_{name}") for name in cls.model_fields}
        )
