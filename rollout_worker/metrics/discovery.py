"""What `rollout init` asks of a source: which services it has, and what can be guarded in one of them."""

import shlex
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Protocol, runtime_checkable

from rollout_worker.errors import BadInput
from rollout_worker.guards.reading import Counts
from rollout_worker.promql import Matcher


@dataclass(frozen=True)
class DiscoveryRequest:
    """What the user said. Only the flag and the match are usually given."""

    flag: str
    match: list[Matcher]
    #: The names of metrics, where the user has chosen among candidates.
    requests: str | None = None
    histogram: str | None = None
    #: A counter's name, or None for the request counter; and the matchers that select failures in it.
    errors: tuple[str | None, list[Matcher]] | None = None
    #: Accept a match that covers several services.
    together: bool = False


@dataclass(frozen=True)
class Candidate:
    """An option and a value that would settle a doubt."""

    option: str
    value: str
    counter: str | None
    requests_last_hour: int

    @property
    def argument(self) -> str:
        """The option as it can be pasted into a shell, with PromQL's escapes for what cannot be printed."""
        printable = "".join(each if each.isprintable() else f"\\U{ord(each):08x}" for each in self.value)
        return f"{self.option} {shlex.quote(printable)}"


class CannotTell(BadInput):
    """The series allow several answers, or none."""

    def __init__(self, message: str, candidates: Sequence[Candidate] = ()) -> None:
        super().__init__(message)
        self.candidates = list(candidates)


@dataclass(frozen=True)
class History:
    #: Each window's end and counts, oldest first.
    windows: list[tuple[float, Counts]]
    #: How far back they reach. 0 if the source is so young that the counters' totals had to stand in.
    seconds: float
    #: Why older history was not read, if there is some.
    cut_short: str | None = None

    @property
    def requests(self) -> float:
        return sum(counts.requests for _, counts in self.windows)


@dataclass(frozen=True, kw_only=True)
class FoundGuard:
    """A guard without its limit, and the history from which to choose one."""

    name: str
    type: str
    #: The guard's keys that select its series, and comments on some of them.
    selectors: Mapping[str, str]
    comments: Mapping[str, str]
    #: The schedule's `cohorts` that its series allow, if any.
    cohorts: dict[str, str] | None
    history: History
    #: Latency only: the buckets' bounds in seconds, and whether the unit behind them is a guess.
    bounds: Sequence[float] = ()
    unit_is_guessed: bool = False


@dataclass(frozen=True, kw_only=True)
class FoundService:
    #: The request counter's name, the values of its labels, and the number of its series.
    counter: str
    labels: Mapping[str, Collection[str]]
    series: int
    #: At least one, and the first is on the request counter.
    failure_guards: Sequence[FoundGuard]
    #: Alternatives, the best first. Each one's history is read only when it is reached.
    latency_guards: Iterable[FoundGuard]
    #: What to say if none of those will do.
    why_no_latency: str
    #: What was a guess, and what is not guarded.
    doubts: Sequence[str]
    #: The recent requests of each slice of users. Empty if there are no slices.
    requests_by_slice: Mapping[str, float] = field(default_factory=dict)


@runtime_checkable
class HasDiscovery(Protocol):
    """Both methods raise CannotTell rather than guess, and may raise MetricsUnavailable."""

    def list_services(self, flag: str, now: float) -> list[Candidate]:
        """List every service that has a request counter, the busiest first. There is at least one."""

    def discover(self, request: DiscoveryRequest, now: float) -> FoundService:
        """Find what can be guarded in one service, with up to a week of its history."""
