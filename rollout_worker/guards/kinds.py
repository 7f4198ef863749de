"""What every guard type offers, and the three kinds of reading that one can ask a source for.

A type is a module in `types/` with a subclass of `ReadsCounters`, `ReadsHistogram` or `ReadsQuery`. Sources
know only those three. Everything else asks the guard, through the methods here.
"""

import re
from abc import abstractmethod
from collections.abc import Iterator, Sequence
from typing import Any, ClassVar, Literal, NamedTuple, Self

from pydantic import Field, field_validator

from rollout_worker.files.fields import Latency, Name, Number, Quantile, Section, Share
from rollout_worker.guards.cohorts import GuardCohorts
from rollout_worker.guards.reading import Counts, Exposure, Reading
from rollout_worker.guards.verdict import Verdict
from rollout_worker.promql import Expression, Selector, split_selector
from rollout_worker.units import say_value

Unit = Literal["s", "ms", "us", "ns"]
UNITS_PER_SECOND: dict[Unit, float] = {"s": 1, "ms": 1e3, "us": 1e6, "ns": 1e9}
_UNIT_WORDS: dict[str, Unit] = {
    **dict.fromkeys(("seconds", "second", "secs", "sec"), "s"),
    **dict.fromkeys(("milliseconds", "millisecond", "millis", "msecs", "msec", "ms"), "ms"),
    **dict.fromkeys(("microseconds", "microsecond", "micros", "usecs", "usec"), "us"),
    **dict.fromkeys(("nanoseconds", "nanosecond", "nanos", "nsecs", "nsec"), "ns"),
}


def unit_in_name(name: str) -> Unit | None:
    """Return the unit that a histogram's name states. Envoy's timers state none, and are in milliseconds."""
    words = re.split("[_.:]", re.sub("(?<=[a-z])(?=[A-Z])", "_", name).lower().removesuffix("_bucket"))
    if words[-1] in ("us", "ns"):  # elsewhere in a name these are a country and a namespace
        return "us" if words[-1] == "us" else "ns"
    stated = [_UNIT_WORDS[word] for word in words[1:] if word in _UNIT_WORDS]
    if stated:
        return stated[-1]
    return "ms" if (words[0], words[-1]) == ("envoy", "time") else None


class Limits(NamedTuple):
    """The lowest and the highest value that a guard allows, in its `value_unit`."""

    min: float | None = None
    max: float | None = None

    def exclude(self, value: float) -> bool:
        return (self.max is not None and value > self.max) or (self.min is not None and value < self.min)


class Measure(NamedTuple):
    value: float
    #: The requests behind it, which are its weight in a mean.
    requests: float


class Advice(NamedTuple):
    """What `rollout check` says of a guard. An error keeps a rollout from starting."""

    level: Literal["warning", "error"]
    message: str


class BaseGuard(Section):
    name: str = Field(min_length=1, max_length=100, pattern=r"^[^\x00-\x1f\x7f]+$")
    type: str
    on_breach: Literal["rollback", "pause", "notify"] = "rollback"
    source: Name | None = None
    """This guard's own source of metrics. Default: the schedule's."""

    #: The unit of its values, in verdicts and charts.
    value_unit: ClassVar[Literal["ratio", "seconds", "number"]]
    #: Whether it counts every request. If not, it samples a value at each check.
    counts_requests: ClassVar[bool]
    #: Whether a breach that control shares is blamed on the flag if it began soon after a step.
    blames_shared_breach: ClassVar[bool] = True

    @abstractmethod
    def judge(
        self, stored: dict[str, Any], reading: Reading, exposure: Exposure
    ) -> tuple[dict[str, Any], Verdict]:
        """Add a reading to the evidence that the last call returned. Return the new evidence and a verdict.

        The evidence is JSON, and `{}` at first. A reading with a `problem` must not give `healthy`.
        """

    @property
    @abstractmethod
    def limits(self) -> Limits:
        """What charts draw, and what a service must be within to have recovered."""

    @abstractmethod
    def measure(self, reading: Reading, verdict: Verdict) -> tuple[Measure | None, Measure | None]:
        """Return the canary's and control's values in this one reading, for charts."""

    @abstractmethod
    def say_figure(self, verdict: Verdict, *, has_cohorts: bool) -> str:
        """Say a verdict's value against its limit, to follow the `subject`: "reached 12; the limit is 10"."""

    def count_bad(self, counts: Counts) -> float:
        """Return how many of these requests were bad."""
        return 0.0

    def value_of(self, counts: Counts) -> float | None:
        """Return what these requests come to in `value_unit`, or None if there are none."""
        return None

    @property
    def subject(self) -> str:
        """What it measures, to begin a sentence."""
        return self.name

    def say_harm(self, about: int) -> str:
        """Say in a sentence that a breach has hurt about this many requests."""
        return f"About {about:,} request{'s' if about > 1 else ''} failed."

    @property
    def promql(self) -> str:
        """The query that its writer gave, if it sends one as written."""
        return ""

    @property
    def cohort_choice(self) -> GuardCohorts:
        """Its own cohorts, `inherit` for the schedule's, or `none`."""
        return "none"

    @property
    def comparison_key(self) -> str | None:
        """The key by which it is held against control, if that key is set."""
        return None

    def without_cohorts(self) -> Self:
        """Return the guard for metrics that have no cohort label."""
        return self

    def without_waiting(self) -> Self:
        """Return the guard as `rollout check` tries it, on a single reading."""
        return self

    def advise(
        self, reading: Reading, verdict: Verdict, *, is_over: bool, has_cohorts: bool
    ) -> Iterator[Advice]:
        """Say what the service's last few minutes show to be wrong with the guard's own keys."""
        return iter(())

    @property
    def hint(self) -> str:
        """A likely mistake, to add when the service is over the limit before the rollout starts."""
        return ""

    def say_past_breaches(self, history: Sequence[Reading]) -> str | None:
        """Say how often the whole service has broken the limit. None if never, or unknown."""
        return None

    def requests_to_tell(self, breach: Verdict | None = None) -> float:
        """Return how many requests a value must rest on to mean anything, however low `min_requests` is."""
        return 0.0

    def still_shows(self, breach: Verdict, exposed: float, service: Measure) -> bool:
        """Return whether the whole service still has a breach's fault, though diluted to within the limit.

        `exposed` is the share of users who had the flag.
        """
        return False

    def upgraded(self, evidence: dict[str, Any], version: int) -> dict[str, Any]:
        """Convert evidence that an earlier release stored."""
        return evidence


class _CountsRequests(BaseGuard):
    cohorts: GuardCohorts = "inherit"
    """This guard's own cohorts, or none to read the whole service. Default: the schedule's."""

    counts_requests = True

    @property
    @abstractmethod
    def bad_share(self) -> float:
        """The share of requests that may be bad."""

    @abstractmethod
    def count_bad(self, counts: Counts) -> float: ...

    @abstractmethod
    def value_of(self, counts: Counts) -> float | None: ...

    def measure(self, reading: Reading, verdict: Verdict) -> tuple[Measure | None, Measure | None]:
        return self._measure(reading.canary), self._measure(reading.control or Counts())

    def _measure(self, counts: Counts) -> Measure | None:
        value = self.value_of(counts)
        return None if value is None else Measure(value, counts.requests)

    @property
    def cohort_choice(self) -> GuardCohorts:
        return self.cohorts

    def without_cohorts(self) -> Self:
        comparison = {self.comparison_key: None} if self.comparison_key else {}
        return self.model_copy(update={"cohorts": "inherit", **comparison})

    def say_figure(self, verdict: Verdict, *, has_cohorts: bool) -> str:
        is_within = verdict.value is not None and not self.limits.exclude(verdict.value)
        limit = say_value(verdict.limit, verdict.unit)
        if verdict.control is not None:
            if self.comparison_key and is_within and verdict.value != verdict.limit:
                limit = f"{say_value(getattr(self, self.comparison_key), 'ratio')} worse than with it off"
            whose = f"with the flag on and {say_value(verdict.control, verdict.unit)} with it off"
        elif has_cohorts:
            whose = "with the flag on"
        else:
            whose = "across the whole service"
            if "exposed_rate" in verdict.counts and is_within:
                change = "fall" if self.limits.max is None else "rise"
                whose += f", a {change} at this step that puts the users who have the feature over the limit"
        return f"{self.say_reached(verdict)} {whose}; the limit is {limit}"

    def say_reached(self, verdict: Verdict) -> str:
        return f"reached {say_value(verdict.value, verdict.unit)}"


class Counters(NamedTuple):
    """The selectors of two counters. A source puts their gains in `Counts.requests` and `Counts.errors`."""

    requests: str
    events: str
    #: The key that names `events` in the schedule, for messages.
    events_key: str = "errors"
    #: Whether the events are successes. Those may outnumber the requests, and say nothing of failures.
    events_are_good: bool = False
    #: Whether `requests` leaves the events out, so that all requests are the sum. `Reader` adds them up.
    events_are_apart: bool = False


class ReadsCounters(_CountsRequests):
    """A guard that is given the gains of two counters, by cohort and slice."""

    value_unit = "ratio"

    @property
    @abstractmethod
    def counters(self) -> Counters: ...


class ReadsHistogram(_CountsRequests):
    """A guard that is given a histogram of durations, by cohort and slice.

    A source chooses the bounds to read by `quantile`, `max` and `max_increase`.
    """

    histogram: Selector
    """The histogram's name, with or without _bucket."""
    unit: Unit | None = None
    """The unit of the histogram's bounds. Default: the one in its name, or else s."""
    quantile: Quantile = 0.95
    max: Latency
    """The highest value of the quantile allowed, as in 500ms."""
    max_increase: Share | None = None
    """How much worse than control the canary may be, as in 50%. Needs cohorts."""

    value_unit = "seconds"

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

    def histogram_unit(self) -> Unit:
        return self.unit or unit_in_name(split_selector(self.histogram)[0]) or "s"

    @property
    def limits(self) -> Limits:
        return Limits(max=self.max)

    @property
    def bad_share(self) -> float:
        return 1 - self.quantile

    @property
    def comparison_key(self) -> str | None:
        return None if self.max_increase is None else "max_increase"


class ReadsQuery(BaseGuard):
    """A guard that is given the values of a PromQL query at each check."""

    query: Expression
    max: Number | None = None
    min: Number | None = None

    value_unit = "number"
    counts_requests = False

    @property
    def limits(self) -> Limits:
        return Limits(self.min, self.max)

    @property
    def promql(self) -> str:
        return self.query

    def measure(self, reading: Reading, verdict: Verdict) -> tuple[Measure | None, Measure | None]:
        return Measure(verdict.value, 1.0) if reading.values and verdict.value is not None else None, None

    def say_figure(self, verdict: Verdict, *, has_cohorts: bool) -> str:
        verb = "fell to" if (verdict.value or 0.0) < (verdict.limit or 0.0) else "reached"
        value, limit = say_value(verdict.value, verdict.unit), say_value(verdict.limit, verdict.unit)
        return f"{verb} {value}; the limit is {limit}"


CountingGuard = ReadsCounters | ReadsHistogram
Guard = CountingGuard | ReadsQuery
