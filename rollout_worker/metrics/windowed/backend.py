"""What such a source must answer, and a cache of those answers for backtests."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

from rollout_worker.guards.kinds import ReadsHistogram
from rollout_worker.metrics.protocol import MetricsUnavailable
from rollout_worker.promql import Matcher

#: A backtest fetches this many intervals at a time.
_INTERVALS_A_FETCH = 90


class Mistake(MetricsUnavailable):
    """The guard asks for something that the source does not have. Waiting will not cure it."""


@dataclass(frozen=True)
class Query:
    """Asks for the requests that meet `where`, counted by interval, by the labels in `by` and by slice."""

    name: str
    where: tuple[Matcher, ...]
    by: tuple[str, ...]
    slices: str | None = None
    #: Also count the requests slower than each of these, in the source's own unit.
    bounds: tuple[float, ...] = ()


class Row(NamedTuple):
    #: The start of the interval, which is a multiple of its length.
    at: int
    #: The time of the last request, or else the interval's end.
    newest: float
    #: The values of the query's `by`, and "" for a label that is missing.
    values: tuple[str, ...]
    slice: str
    #: All the requests, and then those slower than each bound.
    counts: Sequence[float]


class Backend(Protocol):
    def fetch(self, query: Query, start: float, end: float, step: int) -> list[Row]:
        """Count the requests from `start` to just before `end`, in intervals of `step` seconds."""

    def units_per_second(self, guard: ReadsHistogram) -> float:
        """Return the unit in which the guard's durations are kept."""

    def has_label(self, name: str, label: str) -> bool | None:
        """Say whether a table or metric has a label. None for a tag or key, which only its rows can show."""

    def ping(self, now: float) -> None: ...

    def clock(self) -> float: ...


class Cached:
    """Serves a backtest's checks from a few large fetches. It must be asked for whole intervals."""

    def __init__(self, backend: Backend, step: int, until: float) -> None:
        self._backend, self._step, self._until = backend, step, until
        self._kept: dict[Query, tuple[float, float, list[Row]]] = {}
        self.units_per_second, self.ping, self.clock = backend.units_per_second, backend.ping, backend.clock
        self.has_label = backend.has_label

    def fetch(self, query: Query, start: float, end: float, step: int) -> list[Row]:
        if step != self._step:
            return self._backend.fetch(query, start, end, step)
        first, last, rows = self._kept.get(query, (0, 0, []))
        if not first <= start <= last:
            last, rows = start, []
        if end > last:
            ahead = max(end, min(last + _INTERVALS_A_FETCH * step, self._until))
            rows = [row for row in rows if row.at >= start] + self._backend.fetch(query, last, ahead, step)
            self._kept[query] = start, ahead, rows
        return [row for row in rows if start <= row.at < end]
