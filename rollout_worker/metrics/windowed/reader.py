"""Reads one check's counts, and notices requests that came late or went missing.

A check counts everything since an anchor, which trails the newest request by two minutes or more, and reports
that less what earlier checks have reported. So a request is counted once, whenever it comes.
"""

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import asdict, dataclass, field, replace
from itertools import pairwise, zip_longest

from rollout_worker.guards.reading import HISTORY_SECONDS, Reading
from rollout_worker.metrics.protocol import MetricsUnavailable, ReadRequest
from rollout_worker.metrics.windowed.counting import COHORTS, Cell, GuardCounter, Totals, add_up
from rollout_worker.units import say_duration

#: How far the anchor trails. It grows to twice the lateness that has been seen.
_SHORTEST_OVERLAP_SECONDS, _LONGEST_OVERLAP_SECONDS = 120.0, 1200.0
#: This often, this much of the past is counted again, to find what came too late even for that.
_AUDIT_EVERY_SECONDS, _AUDITED_SECONDS = 300.0, 1800.0
#: A backlog is read in parts, and its last minute apart, so that hours of health cannot hide a new fault.
_PART_SECONDS, _LAST_PART_SECONDS, _LONGEST_BACKLOG_SECONDS = 300.0, 60.0, 6 * 3600.0


@dataclass(frozen=True)
class Timing:
    #: The length of an interval.
    step: int
    #: Requests usually arrive within this long. A hold waits for it.
    ingestion_delay: float
    #: A longer silence is no data.
    max_age: float
    #: Whether to read only whole intervals, and only once `ingestion_delay` has passed.
    whole_intervals: bool
    is_replay: bool = False

    def floor(self, moment: float) -> int:
        return int(moment // self.step * self.step)

    def readable_until(self, now: float) -> float:
        return self.floor(now - self.ingestion_delay) if self.whole_intervals else now


@dataclass
class _State:
    #: Where counting began.
    first: float
    end: float
    settled: float
    anchor: float
    audited_at: float
    #: The time of the newest request, once there has been one.
    newest: float | None = None
    #: What has been reported of the time since the anchor.
    counted: Totals = field(default_factory=dict)
    #: How many requests and errors each interval had when it was last read, from `sizes_from` on.
    sizes: list[float] = field(default_factory=list)
    sizes_from: float = 0.0
    #: The furthest that a request has been behind the newest one.
    lateness: float = 0.0
    blind_until: float = 0.0
    unreported_blind: float = 0.0
    has_had_errors: bool = False

    @classmethod
    def at(cls, start: float, first: float) -> "_State":
        """Begin counting at `first`. Any part of an interval between `start` and that is blind."""
        return cls(first, start, start, first, start, sizes_from=first, unreported_blind=first - start)


class WindowReader:
    """Makes one reading. It raises MetricsUnavailable if a query fails."""

    def __init__(self, counter: GuardCounter, request: ReadRequest, timing: Timing) -> None:
        self._counter, self._request, self._timing = counter, request, timing
        start = request.start
        first = -timing.floor(-start) if timing.whole_intervals else start
        is_continued = request.state.get("end") == start
        self._state = _State(**request.state) if is_continued else _State.at(start, first)
        #: The rows of the last fetch.
        self.cells: list[Cell] = []

    def read(self) -> Reading:
        reading, timing = self._read(), self._timing
        due = timing.readable_until(self._request.now) + timing.step + timing.ingestion_delay
        return replace(
            reading,
            settled=self._state.settled,
            query=self._counter.selector,
            next_sample_at=due if timing.whole_intervals else None,
            reader_state=asdict(self._state),
        )

    def _read(self) -> Reading:
        request, timing, start = self._request, self._timing, self._request.start
        latest = until = timing.readable_until(request.now)
        part = _PART_SECONDS + 2 * request.schedule.check_every + timing.max_age
        if latest - start > _LONGEST_BACKLOG_SECONDS + part:
            end = timing.floor(latest - _PART_SECONDS)
            self._state = _State.at(end, end)
            skipped = f"skipped {say_duration(end - start)} of the past, since it is too long"
            return replace(self._reading({}, end), problem=("no_data", skipped))
        if latest - start > part:
            until = timing.floor(min(start + part, latest - _LAST_PART_SECONDS))
        if until <= max(start, self._state.anchor):
            return self._reading({}, start)
        self.cells = self._counter.fetch(self._state.anchor, until, timing.step)
        if cause := self._counter.why_blind(self.cells) or self._why_no_errors(until):
            return replace(self._count(until), problem=("error", cause))
        reading = self._count(until)
        if until == latest:
            return reading
        behind = f"catching up on {say_duration(round(latest - until))}"
        blind = reading.end - start if reading.problem else reading.blind_seconds
        return replace(reading, problem=("no_data", behind), blind_seconds=blind, catching_up=True)

    def _count(self, until: float) -> Reading:
        """Report what no reading has had yet, and move the state on."""
        state, start, selector = self._state, self._request.start, self._counter.selector
        cells = [cell for cell in self.cells if cell.cohort]
        new, has_shrunk = _less(add_up(cells), state.counted)
        self._note_sizes(cells, state.anchor, until)
        too_late, warning = self._audit(until)
        newest, gaps = self._follow_arrivals(cells)
        is_silent, was_settled = until - newest > self._timing.max_age, state.settled
        end = until if is_silent else max(newest, start + 0.001 if any(map(any, new.values())) else start)
        self._move_to(end, newest, cells)

        reading = replace(self._reading(new, end), warning=warning)
        state.unreported_blind += too_late + (0.0 if is_silent else gaps)
        if is_silent:
            age = say_duration(self._timing.max_age)
            problem = f"no request in the last {age} (max_age); misspelt, or have they stopped arriving?"
        elif has_shrunk:
            problem = "requests that were counted have since been changed or deleted"
        elif too_late or until < state.blind_until:
            problem = "some requests arrived too late to be counted"
        elif state.settled > was_settled:  # only then does a hold take note of blind time
            blind, state.unreported_blind = state.unreported_blind, 0.0
            return replace(reading, blind_seconds=blind)
        else:
            return reading
        return replace(reading, problem=("no_data", f"{selector}: {problem}"))

    def _follow_arrivals(self, cells: Sequence[Cell]) -> tuple[float, float]:
        """Return the time of the newest request, and how much of the new time was in long silences."""
        state, timing, start = self._state, self._timing, self._request.start
        before = state.first if state.newest is None else state.newest
        times = sorted({cell.newest for cell in cells if cell.counts[0] and cell.newest >= before})
        state.newest = times[-1] if times else state.newest
        silences = [(a, b) for a, b in pairwise([before, *times]) if b - a > timing.max_age + timing.step]
        return max([before, *times]), sum(max(0.0, b - max(a, start)) for a, b in silences)

    def _move_to(self, end: float, newest: float, cells: Sequence[Cell]) -> None:
        state, timing = self._state, self._timing
        complete = min(end - state.lateness, self._request.now - timing.ingestion_delay)
        state.end, state.settled = end, max(state.settled, complete)
        trailing = min(state.settled, newest - max(_SHORTEST_OVERLAP_SECONDS, 2 * state.lateness))
        state.anchor = max(state.anchor, timing.floor(max(trailing, end - _LONGEST_OVERLAP_SECONDS)))
        state.counted = add_up(cell for cell in cells if cell.at >= timing.floor(state.anchor))

    def _reading(self, new: Totals, end: float) -> Reading:
        scope, counts = self._request.scope, self._counter.counts
        return Reading(
            start=self._request.start,
            end=end,
            canary=counts(new, COHORTS if scope == "service" else ("canary",)),
            control=counts(new, ("control",)) if scope == "compared" else None,
        )

    def _note_sizes(self, cells: Sequence[Cell], start: float, end: float) -> int:
        """Record each interval's size and learn how late requests come. Return how many intervals grew."""
        state, timing = self._state, self._timing
        sizes = {timing.floor(state.sizes_from) + n * timing.step: size for n, size in enumerate(state.sizes)}
        exact: dict[int, float] = defaultdict(float)
        for cell in cells:
            exact[cell.at] += cell.counts[1 if cell.errors_only else 0]
        found = {at: round(size) for at, size in exact.items()}
        newest = state.newest or -math.inf
        grown = [at for at, size in found.items() if size > sizes.get(at, 0) and at + timing.step <= newest]
        lateness = max([state.lateness, *(newest - at for at in grown)])
        state.lateness = min(lateness, _LONGEST_OVERLAP_SECONDS / 2)
        sizes |= {at: found.get(at, 0) for at in range(timing.floor(start), math.ceil(end), timing.step)}
        state.sizes_from = max(state.sizes_from, timing.floor(max(sizes) - _AUDITED_SECONDS))
        kept = range(timing.floor(state.sizes_from), max(sizes) + 1, timing.step)
        state.sizes = [sizes.get(at, 0) for at in kept]
        return len(grown)

    def _audit(self, until: float) -> tuple[float, str | None]:
        """Return the seconds before the anchor that have gained requests, or why that is unknown."""
        state, timing = self._state, self._timing
        is_due = until - state.audited_at >= _AUDIT_EVERY_SECONDS and state.sizes_from < state.anchor
        if timing.is_replay or not is_due:
            return 0.0, None
        state.audited_at = until
        try:
            cells = self._counter.fetch(
                state.sizes_from, state.anchor, timing.step, sliced=False, timed=False
            )
        except MetricsUnavailable as error:
            return 0.0, f"could not look for requests that came late: {error}"
        was_widest = state.lateness >= _LONGEST_OVERLAP_SECONDS / 2
        grown = self._note_sizes([cell for cell in cells if cell.cohort], state.sizes_from, state.anchor)
        if grown and was_widest:
            state.blind_until = until + 2 * _AUDIT_EVERY_SECONDS
        return grown * timing.step, None

    def _why_no_errors(self, until: float) -> str | None:
        """Say so if a separate table or metric of errors has had nothing for a day."""
        state, counter = self._state, self._counter
        if state.has_had_errors or not counter.has_separate_errors or not self.cells:
            return None
        end = until // 3600 * 3600 + 3600
        state.has_had_errors = any(cell.errors_only for cell in self.cells) or counter.has_errors_between(
            end - HISTORY_SECONDS - 3600, end, 3600
        )
        if state.has_had_errors:
            return None
        errors = getattr(self._request.guard, "errors", "")
        return (
            f"{errors} has had nothing in the last day, which looks just like a misspelling. "
            f"Select the failures of {counter.selector} by a label instead"
        )


def _less(totals: Totals, counted: Totals) -> tuple[Totals, bool]:
    """Return what has been gained, and whether anything was lost."""
    changes = {
        key: [
            round(now) - round(was)
            for now, was in zip_longest(totals.get(key, ()), counted.get(key, ()), fillvalue=0)
        ]
        for key in {*totals, *counted}
    }
    gains: Totals = {key: [max(0, each) for each in change] for key, change in changes.items()}
    return gains, gains != changes
