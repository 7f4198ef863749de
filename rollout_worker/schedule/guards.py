"""The guard types as a schedule writes them."""

from typing import Annotated, Literal, Self

from pydantic import Field, field_validator, model_validator

from rollout_worker.schedule.fields import Duration, Latency, Number, Quantile, Section, Share
from rollout_worker.schedule.promql import Expression, Selector


class _Guard(Section):
    name: str = Field(min_length=1, max_length=100, pattern=r"^[^\x00-\x1f\x7f]+$")
    on_breach: Literal["rollback", "pause", "notify"] = "rollback"


class _CountingGuard(_Guard):
    max_increase: Share | None = None
    """How much worse than control the canary may be, as in 50%. Needs cohorts."""


class ErrorRateGuard(_CountingGuard):
    """The share of requests that fail."""

    type: Literal["error_rate"]
    requests: Selector
    """A counter of all requests."""
    errors: Selector
    """A counter of the failed ones."""
    max: Share
    """The highest error rate allowed, as in 1%."""

    @field_validator("max")
    @classmethod
    def _measurable(cls, limit: float) -> float:
        if not 0 < limit < 1:
            raise ValueError("must be above 0% and below 100%; to allow no error at all, use a query guard")
        return limit


class LatencyGuard(_CountingGuard):
    """A quantile of a histogram of seconds."""

    type: Literal["latency"]
    histogram: Selector
    """The histogram's name, with or without _bucket."""
    quantile: Quantile = 0.95
    max: Latency
    """The highest value of the quantile allowed, as in 500ms."""

    @field_validator("max")
    @classmethod
    def _positive(cls, limit: float) -> float:
        if limit <= 0:
            raise ValueError("must be above 0")
        return limit


class QueryGuard(_Guard):
    """Any PromQL. With several series the worst decides."""

    type: Literal["query"]
    query: Expression
    max: Number | None = None
    min: Number | None = None
    lasting: Duration = Field(default=0.0, alias="for")
    """How long the value must stay past its limit to be a breach."""

    @model_validator(mode="after")
    def _limited(self) -> Self:
        if self.max is None and self.min is None:
            raise ValueError("a query guard needs max, min or both")
        if self.max is not None and self.min is not None and self.min > self.max:
            raise ValueError(f"min ({self.min:g}) is above max ({self.max:g})")
        return self


Guard = Annotated[ErrorRateGuard | LatencyGuard | QueryGuard, Field(discriminator="type")]
