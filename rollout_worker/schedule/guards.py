"""The guard types as a schedule writes them."""

import math
import re
from decimal import Decimal
from typing import Annotated, Any, Literal, Self

from pydantic import (
    Field,
    PlainSerializer,
    PlainValidator,
    ValidationInfo,
    WithJsonSchema,
    field_validator,
    model_validator,
)

from rollout_worker import units
from rollout_worker.schedule.cohorts import GuardCohorts
from rollout_worker.schedule.fields import Duration, Latency, Name, Number, Quantile, Section, Share
from rollout_worker.schedule.promql import SAVED, Expression, Selector, split_selector

Unit = Literal["s", "ms", "us", "ns"]
UNITS_PER_SECOND: dict[Unit, float] = {"s": 1, "ms": 1e3, "us": 1e6, "ns": 1e9}
_UNIT_WORDS: dict[str, Unit] = {
    **dict.fromkeys(("seconds", "second", "secs", "sec"), "s"),
    **dict.fromkeys(("milliseconds", "millisecond", "millis", "msecs", "msec", "ms"), "ms"),
    **dict.fromkeys(("microseconds", "microsecond", "micros", "usecs", "usec"), "us"),
    **dict.fromkeys(("nanoseconds", "nanosecond", "nanos", "nsecs", "nsec"), "ns"),
}
#: A limit of this many seconds or more on a histogram of milliseconds needs `unit`, to say what it means.
_DOUBTFUL_LIMIT_SECONDS = 20
#: The default of a schedule's `rollback_after`. docs/results.md has what shorter ones cost.
ROLLBACK_AFTER_SECONDS = 3600.0


def _read_rollback_after(value: object) -> float:
    if isinstance(value, str) and value.strip().lower() == "never":
        return math.inf
    try:
        seconds = units.parse_duration(value, likely=("m", "h"))
    except ValueError as error:
        raise ValueError(f"{error}. To turn it off, write never") from None
    if seconds < 60:
        raise ValueError("must be at least 1m. To turn it off, write never")
    return seconds


def _write_rollback_after(seconds: float) -> str:
    return "never" if seconds == math.inf else f"{units.plain(Decimal(str(seconds)))}s"


#: Seconds, and infinity for `never`.
RollbackAfter = Annotated[
    float,
    PlainValidator(_read_rollback_after),
    PlainSerializer(_write_rollback_after),
    WithJsonSchema({"type": "string"}),
]


def unit_in_name(name: str) -> Unit | None:
    """Return the unit that a histogram's name states. Envoy's timers state none, and are in milliseconds."""
    words = re.split("[_.:]", re.sub("(?<=[a-z])(?=[A-Z])", "_", name).lower().removesuffix("_bucket"))
    if words[-1] in ("us", "ns"):  # elsewhere in a name these are a country and a namespace
        return "us" if words[-1] == "us" else "ns"
    stated = [_UNIT_WORDS[word] for word in words[1:] if word in _UNIT_WORDS]
    if stated:
        return stated[-1]
    return "ms" if (words[0], words[-1]) == ("envoy", "time") else None


class _Guard(Section):
    name: str = Field(min_length=1, max_length=100, pattern=r"^[^\x00-\x1f\x7f]+$")
    on_breach: Literal["rollback", "pause", "notify"] = "rollback"
    source: Name | None = None
    """This guard's own source of metrics. Default: the schedule's."""


class _CountingGuard(_Guard):
    max_increase: Share | None = None
    """How much worse than control the canary may be, as in 50%. Needs cohorts."""
    cohorts: GuardCohorts = "inherit"
    """This guard's own cohorts, or none to read the whole service. Default: the schedule's."""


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
    """A quantile of a histogram of durations."""

    type: Literal["latency"]
    histogram: Selector
    """The histogram's name, with or without _bucket."""
    unit: Unit | None = None
    """The unit of the histogram's bounds. Default: the one in its name, or else s."""
    quantile: Quantile = 0.95
    max: Latency
    """The highest value of the quantile allowed, as in 500ms."""

    @field_validator("max")
    @classmethod
    def _positive(cls, limit: float) -> float:
        if limit <= 0:
            raise ValueError("must be above 0")
        return limit

    @field_validator("unit", mode="before")
    @classmethod
    def _accept_a_word(cls, unit: Any) -> Any:
        return _UNIT_WORDS.get(unit.lower(), unit) if isinstance(unit, str) else unit

    @model_validator(mode="before")
    @classmethod
    def _keep_saved_meaning(cls, fields: Any, info: ValidationInfo) -> Any:
        """Read the histogram as seconds in a rollout that was saved before `unit` existed."""
        if info.context != SAVED or "unit" in fields:
            return fields
        named = unit_in_name(split_selector(fields["histogram"])[0])
        return fields if named in (None, "s") else {**fields, "unit": "s"}

    @model_validator(mode="after")
    def _limit_is_unambiguous(self, info: ValidationInfo) -> Self:
        if (
            info.context != SAVED
            and self.max >= _DOUBTFUL_LIMIT_SECONDS
            and (doubt := self.doubt_about_max())
        ):
            raise ValueError(doubt)
        return self

    def histogram_unit(self) -> Unit:
        return self.unit or unit_in_name(split_selector(self.histogram)[0]) or "s"

    def doubt_about_max(self) -> str | None:
        """Say so if `max: 500s` may mean 500 of the histogram's own unit, as it had to before `unit`."""
        unit = self.histogram_unit()
        if self.unit or unit == "s" or self.max < 1:
            return None
        meant = f"{self.max * 1000 / UNITS_PER_SECOND[unit]:f}".rstrip("0").rstrip(".")
        return (
            f"the histogram is in {unit}, so max: {self.max:g}s may be meant as {meant}ms. "
            f"If so, write max: {meant}ms. If you do mean {self.max:g} seconds, add unit: {unit}"
        )


class QueryGuard(_Guard):
    """Any PromQL. With several series the worst decides."""

    type: Literal["query"]
    query: Expression
    max: Number | None = None
    min: Number | None = None
    lasting: Duration = Field(default=0.0, alias="for")
    """How long the value must stay past its limit to be a breach."""
    unit: Literal["ratio"] | None = None
    """ratio, if the query gives 1 for 100%. A limit with a percent sign implies it."""

    @model_validator(mode="before")
    @classmethod
    def _note_a_percent_sign(cls, fields: Any) -> Any:
        if isinstance(fields, dict) and any("%" in str(fields.get(key)) for key in ("min", "max")):
            return {**fields, "unit": "ratio"}
        return fields

    def __eq__(self, other: object) -> bool:
        """Leave `unit` out, so that a file still equals the rollout that it started before `unit` existed."""
        return isinstance(other, QueryGuard) and self._meaning() == other._meaning()

    def __hash__(self) -> int:
        return hash(self._meaning())

    def _meaning(self) -> tuple[object, ...]:
        return tuple(value for name, value in self if name != "unit")

    @model_validator(mode="after")
    def _limited(self) -> Self:
        if self.max is None and self.min is None:
            raise ValueError("a query guard needs max, min or both")
        if self.max is not None and self.min is not None and self.min > self.max:
            raise ValueError(f"min ({self.min:g}) is above max ({self.max:g})")
        return self


Guard = Annotated[ErrorRateGuard | LatencyGuard | QueryGuard, Field(discriminator="type")]
