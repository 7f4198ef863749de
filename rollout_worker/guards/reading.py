"""What a guard is given at each check, and how what cannot be a count is kept out of it."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Literal

#: How far back `Reading.history` reaches, and the length of each of its intervals.
HISTORY_SECONDS = 86400
HISTORY_INTERVAL_SECONDS = 60
#: The default of a schedule's `rollback_after`. docs/results.md has what shorter ones cost.
ROLLBACK_AFTER_SECONDS = 3600.0
#: No interval holds more requests than this, and products of such counts stay finite.
_MOST_REQUESTS = 1e15


@dataclass(frozen=True, slots=True)
class Counts:
    """One cohort's requests in one interval."""

    requests: float = 0.0
    #: What a guard's second counter gained: its `counters.events`. For a success_rate guard, successes.
    errors: float = 0.0
    #: Latency only: (upper bound in seconds, requests at or under it), rising, without +Inf.
    buckets: tuple[tuple[float, float], ...] = ()
    #: The same requests by the value of the slice label ("" where it is missing), each with the same bounds.
    #: Empty when the cohorts name no such label. A slice with no request in the interval may be left out.
    slices: Mapping[str, "Counts"] = field(default_factory=dict)

    def __add__(self, other: "Counts") -> "Counts":
        """Return the sum. If both have requests, it has only the bounds that they share."""
        theirs = dict(other.buckets)
        buckets = tuple((bound, count + theirs[bound]) for bound, count in self.buckets if bound in theirs)
        if not self.requests or not other.requests:
            buckets = (self if self.requests else other).buckets
        slices = {
            name: self.slices.get(name, Counts()) + other.slices.get(name, Counts())
            for name in {**self.slices, **other.slices}
        }
        return Counts(self.requests + other.requests, self.errors + other.errors, buckets, slices)


@dataclass(frozen=True, slots=True, kw_only=True)
class Reading:
    """The interval (start, end]. Each begins where the last one ended, so nothing is counted twice.

    When no sample has arrived since the last check, start equals end and the counts are empty. Requests
    that reach the source late are in the first reading after they do.
    """

    start: float
    end: float
    #: The exposed users, or the whole service when there are no cohorts or no step has been taken yet.
    canary: Counts = Counts()
    #: None when there is nothing to compare with: no cohorts, before the first step, or at 100%.
    control: Counts | None = None
    #: Query guards only: each series' value at `end`, NaN and infinities included.
    values: tuple[float, ...] = ()
    #: Query guards only: the query reads the canary's series, and nobody has the feature yet.
    awaits_exposure: bool = False
    #: Why this reading cannot show health. Counts that come with a problem are real, and may show a breach.
    problem: tuple[Literal["no_data", "error"], str] | None = None
    query: str = ""
    #: Whether this is the older part of a backlog, so that newer samples are still unread.
    catching_up: bool = False
    #: The time up to which no more requests are expected, if that is before `end`. A hold waits for it.
    settled: float | None = None
    #: Time that was found unseen, though there is no `problem` now. It does not count towards a hold.
    blind_seconds: float = 0.0
    #: Something that a person should know, and that changes no verdict.
    warning: str | None = None
    #: When the source should have more, and how long it took to answer.
    next_sample_at: float | None = None
    query_seconds: float = 0.0
    #: The whole service before the rollout, oldest first, in each one's `canary`. Intervals with no data
    #: are left out. It is given once, and is None in every other reading.
    #: Slices are only ever summed over the history, so any one interval may carry the totals of all.
    history: tuple["Reading", ...] | None = None
    #: What the reader wants back at the next check. Guards never look at it.
    reader_state: dict[str, Any] = field(default_factory=dict)


@dataclass(frozen=True, slots=True, kw_only=True)
class Exposure:
    """Where the rollout stands."""

    #: The flag's percentage, from 0 to 100.
    percent: float
    #: When the current step began. Intervals that end after this belong to it.
    since: float
    min_requests: int
    #: False before the first step, when the only question is whether the service is healthy of late.
    begun: bool = True
    cohorts: bool = True
    #: Whether some users had the flag before the rollout, so that the history may hold its fault.
    found_on: bool = False
    #: The schedule's, in seconds. Infinity means never.
    rollback_after: float = ROLLBACK_AFTER_SECONDS

    @property
    def who(self) -> str:
        """Whose requests a verdict speaks of."""
        return "canary" if self.begun and self.cohorts else "the service"


def screen_counts(reading: Reading) -> Reading:
    """Return the reading, or an empty one with a problem if a count is NaN, infinite or negative.

    Taken as zero, such a count could pass for "no errors".
    """
    junk = _first_bad_count(reading.canary)
    if junk is None and reading.control:
        junk = _first_bad_count(reading.control)
    if junk is None:
        return reading
    problem = reading.problem or ("no_data", f"the metrics gave {junk:g} where a count was expected")
    return replace(reading, canary=Counts(), control=reading.control and Counts(), problem=problem)


def usable_history(history: Sequence[Reading] | None) -> Iterator[tuple[Counts, float]]:
    """Yield the counts and the length of each interval of the history that holds only counts."""
    for past in history or ():
        if _first_bad_count(past.canary) is None:
            yield past.canary, past.end - past.start


def _first_bad_count(counts: Counts) -> float | None:
    """Return a number that cannot be a count, or None if there is none.

    A slice's buckets are too many to look at here. The latency guard clamps the few that it reads.
    """
    for _, count in counts.buckets:
        if not 0 <= count < _MOST_REQUESTS:
            return count
    for part in (counts, *counts.slices.values()):
        if not 0 <= part.requests < _MOST_REQUESTS:
            return part.requests
        if not 0 <= part.errors < _MOST_REQUESTS:
            return part.errors
    return None
