"""What the service needs from a source of metrics.

Every source keeps one rule: each request that it ever holds is counted once, in the right cohort, or else
its interval is blind.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any, Literal, Protocol, runtime_checkable

from rollout_worker.engine.readings import Scope
from rollout_worker.errors import Failure
from rollout_worker.guards.cohorts import Cohorts
from rollout_worker.guards.kinds import Guard, ReadsCounters
from rollout_worker.guards.reading import Reading
from rollout_worker.promql import matches, split_matchers, split_selector
from rollout_worker.schedule.model import Schedule

Level = Literal["ok", "warning", "error"]


class MetricsUnavailable(Failure):
    """The source gave no complete answer. The message holds no secret."""


@dataclass(frozen=True, slots=True, kw_only=True)
class ReadRequest:
    """Asks for what one guard has not read yet."""

    schedule: Schedule
    guard: Guard
    #: `service`: both cohorts together, in the reading's `canary`. `compared`: each apart. `canary`: only it.
    scope: Scope
    #: Where the guard's last reading ended, and so where this one starts.
    start: float
    now: float
    #: Whether anyone has the feature.
    exposed: bool = True
    #: The last reading's `reader_state`. Empty at first.
    state: dict[str, Any] = field(default_factory=dict)

    @property
    def cohorts(self) -> Cohorts | None:
        return self.schedule.cohorts_of(self.guard)

    @property
    def counters(self) -> tuple[str, str]:
        """The selectors to count as `Counts.requests` and `Counts.errors`, which may be of successes."""
        if not isinstance(self.guard, ReadsCounters):
            raise MetricsUnavailable(f"this source cannot read a {self.guard.type} guard")
        return self.guard.counters.requests, self.guard.counters.events

    def cohort_of(self, labels: Mapping[str, str]) -> str | None:
        """Return `canary`, `control` or None for a request. Without cohorts, all are the canary's."""
        if self.cohorts is None:
            return "canary"
        cohorts = {"canary": self.cohorts.canary, "control": self.cohorts.control}
        return next((name for name, each in cohorts.items() if matches(split_matchers(each), labels)), None)

    def selects(self, selector: str, labels: Mapping[str, str]) -> bool:
        """Return True if a request with these labels meets the matchers of one of the guard's selectors."""
        return matches(split_selector(selector)[1], labels)


class Source(Protocol):
    """All that a source must offer. Threads share one. Both methods may raise MetricsUnavailable."""

    def read(self, request: ReadRequest) -> Reading:
        """Return the guard's counts or values from `request.start` on, as far as they are known."""

    def ping(self, now: float) -> None:
        """Send a trivial query, to find out whether the source answers at all."""


@dataclass(frozen=True, slots=True)
class Finding:
    """One line of `rollout check`."""

    level: Level
    subject: str
    message: str
    #: Whether it is a mistake that waiting will not cure, so that a rollout must not start.
    refuses: bool = False


@dataclass(frozen=True, slots=True)
class Probe:
    """One guard's last few minutes, read before a rollout starts to see whether the guard would work."""

    #: Counts the whole service, not a cohort.
    reading: Reading
    #: Whether the reading's problem is a mistake in the guard, which waiting will not cure.
    is_mistake: bool = False
    #: What the guard selects but the source does not have.
    about_series: Iterable[Finding] = ()
    #: Slices that are missing or too many.
    about_slices: Iterable[Finding] = ()


# A source may also offer any of these.


@runtime_checkable
class HasHistory(Protocol):
    def history(self, request: ReadRequest, reading: Reading) -> tuple[Reading, ...]:
        """Return the whole service's intervals before a reading, oldest first: up to a day, or none."""


@runtime_checkable
class HasProbe(Protocol):
    def probe(self, request: ReadRequest) -> Probe:
        """Read the last few minutes, and look for mistakes. Without this, the guard is simply read."""


@runtime_checkable
class HasReplay(Protocol):
    def replay(self, start: float, end: float, every: float) -> tuple[Source, float]:
        """Return a source that serves a backtest's checks cheaply, and the time of the first check.

        That time may be a little after `start`.
        """


@runtime_checkable
class HasClock(Protocol):
    def clock(self) -> float:
        """Return the time by the source's own clock."""


@runtime_checkable
class HasLink(Protocol):
    def link(self, query: str, start: float, end: float) -> str:
        """Return the address at which a person can see a reading's query. It holds no credentials."""
