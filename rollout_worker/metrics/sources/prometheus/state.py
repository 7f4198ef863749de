"""What is remembered of one guard's series from one check to the next."""

from dataclasses import dataclass, field
from typing import Any, Self

from pydantic import TypeAdapter

#: Counts by cohort, slice and column. A column is `requests`, `errors`, a bucket's bound, or the like.
Totals = dict[str, dict[str, dict[str, float]]]
#: Each check reads at least this far back again, to count the samples that have come late.
_USUAL_OVERLAP_SECONDS = 100.0


@dataclass(slots=True)
class Share:
    """A count of some recent requests, beside the count of all of them."""

    part: float = 0.0
    whole: float = 0.0

    @property
    def ratio(self) -> float:
        return self.part / max(self.whole, self.part) if self.part else 0.0


@dataclass(slots=True)
class Inspection:
    """What the labels of a guard's series show."""

    #: Why the guard cannot see, and how to fix that.
    blind: str | None = None
    #: False if the metric is not a count of requests, so that not even a breach means anything.
    countable: bool = True
    #: Whether `errors` is sure to match the service's failures, even before there is one.
    proven: bool = False
    #: Selects failed requests that `errors` may leave out, and says how to count them.
    failures: str | None = None
    cure: str = ""


@dataclass(slots=True)
class Position:
    """How far a guard has read."""

    #: Where the guard's first reading started.
    start: float
    #: Each check adds up all that the counters have gained since this time.
    anchor: float
    #: Every series that is still expected has been counted up to here.
    settled: float
    #: The last reading's end.
    end: float
    #: What readings have already reported of the gains since the anchor.
    counted: Totals = field(default_factory=dict)
    #: The histogram's bounds in `counted`. None before the first counts.
    bounds: list[float] | None = None
    #: Whether it is waiting longer than usual for series that fell silent and took their traffic along.
    waiting: bool = False


@dataclass(slots=True)
class ReaderState:
    """It is stored as JSON, so a new field needs a default. Fields of earlier releases are ignored."""

    position: Position | None = None
    #: How late samples have come that the overlap did not catch.
    lateness: float = 0.0
    #: The longest gap between scrapes of any target, and the number of series in a check's answer.
    scrape_seconds: float | None = None
    size: int = 0
    #: By how much some series of a scrape have lately come after others, and when that was last seen.
    skew: tuple[float, float] = (0.0, 0.0)
    #: The longest backlog that the server answers in one query, once it has refused one.
    longest_query: float | None = None
    native: bool = False
    #: The values of `le` that no verdict needs. None until that has been worked out.
    skipped_bounds: list[str] | None = None

    inspection: Inspection = field(default_factory=Inspection)
    #: When the series' labels were last inspected, and a checksum of what they were like.
    inspected_at: float | None = None
    labels_seen: int | None = None
    #: How many samples each of the last hour's minutes had when it was last read, by the minute's number.
    samples: dict[str, int] = field(default_factory=dict)
    #: When those were last compared with the server's, and how long after that they are again.
    audit: tuple[float, float] = (0.0, 0.0)

    #: Whether a separate counter of errors has ever had series.
    had_errors: bool = False
    #: Whether counters have fallen in a way that one restart does not explain.
    falling: bool = False
    #: The times of each target's recent restarts, and of the last jump that was left out.
    restarts: dict[str, list[float]] = field(default_factory=dict)
    jumped_at: float | None = None
    #: A cause of blindness that outlasts the check that found it, and when it ends.
    blind: tuple[str, float] | None = None

    #: Bad requests that the guard did not count: by cohort, and "outside" both.
    missed: dict[str, Share] = field(default_factory=dict)
    #: The share of all requests that were bad and in neither cohort, while nobody had the feature.
    usual_outside: float | None = None
    #: By cohort: recent requests, and among them those with each unusual outcome that is not an error.
    outcomes: dict[str, dict[str, float]] = field(default_factory=dict)
    #: Whether the last reading's problem is a mistake in the schedule or the metrics, which will not pass.
    is_mistake: bool = False

    @property
    def scrape_gap(self) -> float:
        """The seconds between scrapes, taken as a minute until they are known."""
        return self.scrape_seconds or 60.0

    @property
    def overlap(self) -> float:
        return _USUAL_OVERLAP_SECONDS + self.lateness

    @classmethod
    def load(cls, stored: dict[str, Any]) -> Self:
        return _ADAPTER.validate_python(stored)  # type: ignore[return-value]

    def dump(self) -> dict[str, Any]:
        stored: dict[str, Any] = _ADAPTER.dump_python(self, mode="json", exclude_defaults=True)
        return stored


_ADAPTER = TypeAdapter(ReaderState)
