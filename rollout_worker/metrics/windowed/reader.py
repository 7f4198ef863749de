"""Reads one check's counts, and notices requests that came late or went missing.

A check counts everything since an anchor, which trails the newest request by two minutes or more, and reports
that less what earlier checks have reported. So a request is counted once, whenever it comes.
"""

import copy
from collections.abc import Sequence
from dataclasses import asdict, dataclass, field, fields, replace
from itertools import pairwise
from typing import Any

from rollout_worker.guards.reading import HISTORY_SECONDS, Reading
from rollout_worker.metrics.protocol import MetricsUnavailable, ReadRequest
from rollout_worker.metrics.windowed.counting import COHORTS, Cell, GuardCounter, Totals, add, add_up, gained
from rollout_worker.metrics.windowed.late import LONGEST_WAIT_SECONDS, RECOUNT_EVERY_SECONDS, LateRequests
from rollout_worker.metrics.windowed.mistakes import why_blind
from rollout_worker.units import say_duration

#: How far the anchor trails. It grows to twice the lateness that has been seen.
_SHORTEST_OVERLAP_SECONDS, _LONGEST_OVERLAP_SECONDS = 120.0, 2 * LONGEST_WAIT_SECONDS
#: A backlog is read in parts, and its last minute apart, so that hours of health cannot hide a new fault.
_PART_SECONDS, _LAST_PART_SECONDS, _LONGEST_BACKLOG_SECONDS = 300.0, 60.0, 6 * 3600.0
#: Rare successes have stopped arriving only once this many should have come.
_SUCCESSES_DUE = 10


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
    late: LateRequests
    #: The time of the newest request, once there has been one.
    newest: float | None = None
    #: What has been reported of the time since the anchor.
    counted: Totals = field(default_factory=dict)
    unreported_blind: float = 0.0
    #: When a row last proved the spelling of the events' selector, and when one was last looked for.
    proven_at: float = 0.0
    looked_back_at: float = 0.0
    look_back_failure: str = ""
    #: How many successes a table or metric of their own has had, and the time of the newest.
    successes: float = 0.0
    newest_success: float = 0.0

    @classmethod
    def at(cls, start: float, first: float) -> "_State":
        """Begin counting at `first`. Any part of an interval between `start` and that is blind."""
        late = LateRequests(start, first, reported={})
        return cls(first, start, start, first, late, unreported_blind=first - start)

    @classmethod
    def load(cls, stored: dict[str, Any]) -> "_State":
        rest = copy.deepcopy(stored)
        rest.pop("has_had_errors", None)  # older readers kept no time for it
        late = {each.name: rest.pop(each.name) for each in fields(LateRequests) if each.name in rest}
        return cls(late=LateRequests(**late), **rest)

    def dump(self) -> dict[str, Any]:
        own = asdict(self)
        return {**own.pop("late"), **own}


class WindowReader:
    """Makes one reading. It raises MetricsUnavailable if a query fails."""

    def __init__(self, counter: GuardCounter, request: ReadRequest, timing: Timing) -> None:
        self._counter, self._request, self._timing = counter, request, timing
        start = request.start
        first = -timing.floor(-start) if timing.whole_intervals else start
        is_continued = request.state.get("end") == start
        self._state = _State.load(request.state) if is_continued else _State.at(start, first)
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
            reader_state=self._state.dump(),
            warning=self._state.late.warning,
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
        if cause := why_blind(self._counter, self.cells) or self._why_events_may_be_misspelt(until):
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
        new, has_shrunk = gained(add_up(cells), state.counted)
        recounted, too_late = self._look_for_late_requests(cells, until)
        new = {key: add([new.get(key, ()), recounted.get(key, ())]) for key in {*new, *recounted}}
        newest, gaps = self._follow_arrivals(cells)
        is_silent, was_settled = until - newest > self._timing.max_age, state.settled
        end = until if is_silent else max(newest, start + 0.001 if any(map(any, new.values())) else start)
        self._move_to(end, newest, cells)

        reading = self._reading(new, end)
        state.unreported_blind += too_late + (0.0 if is_silent else gaps)
        ended = self._why_successes_ended(new, until)
        if is_silent:
            age = say_duration(self._timing.max_age)
            problem = f"no request in the last {age} (max_age); misspelt, or have they stopped arriving?"
        elif ended:
            problem = ended
        elif has_shrunk:
            problem = "requests that were counted have since been changed or deleted"
        elif late := state.late.last_found if too_late else state.late.why_blind(until):
            problem = late
        elif state.settled > was_settled:  # only then does a hold take note of blind time
            blind, state.unreported_blind = state.unreported_blind, 0.0
            return replace(reading, blind_seconds=blind)
        else:
            return reading
        return replace(reading, problem=("no_data", f"{selector}: {problem}"))

    def _why_successes_ended(self, new: Totals, until: float) -> str | None:
        """Say so if their own table or metric has gone silent for everyone, which is no proof of a fall."""
        state, counters = self._state, self._counter.counters
        if not (counters and counters.events_are_good and self._counter.events_query):
            return None
        state.successes += sum(each[1] for each in new.values())
        state.newest_success = max([state.newest_success, *(c.newest for c in self.cells if c.events_only)])
        silence = until - state.newest_success
        due = state.successes * silence / max(state.newest_success - state.first, self._timing.max_age)
        if silence <= self._timing.max_age or due < _SUCCESSES_DUE:
            return None
        return (
            f"{counters.events} has had nothing for {say_duration(round(silence))}; has it stopped arriving?"
        )

    def _look_for_late_requests(self, cells: Sequence[Cell], until: float) -> tuple[Totals, float]:
        """Return what time before the anchor has gained, and how much of that time is therefore blind."""
        state, step = self._state, self._timing.step
        if self._timing.is_replay:
            return {}, 0.0
        state.late.note(cells, state.anchor, until, step, state.newest)
        return state.late.recount(self._counter, state.anchor, until, step, state.newest)

    def _follow_arrivals(self, cells: Sequence[Cell]) -> tuple[float, float]:
        """Return the time of the newest request, and how much of the new time was in long silences."""
        state, timing, start = self._state, self._timing, self._request.start
        before = state.first if state.newest is None else state.newest
        counters = self._counter.counters
        columns = 2 if counters and counters.events_are_apart else 1  # those that count requests
        times = sorted(
            {each.newest for each in cells if any(each.counts[:columns]) and each.newest >= before}
        )
        state.newest = times[-1] if times else state.newest
        silences = [(a, b) for a, b in pairwise([before, *times]) if b - a > timing.max_age + timing.step]
        return max([before, *times]), sum(max(0.0, b - max(a, start)) for a, b in silences)

    def _move_to(self, end: float, newest: float, cells: Sequence[Cell]) -> None:
        state, timing = self._state, self._timing
        complete = min(end - state.late.lateness, self._request.now - timing.ingestion_delay)
        state.end, state.settled = end, max(state.settled, complete)
        trailing = min(state.settled, newest - max(_SHORTEST_OVERLAP_SECONDS, 2 * state.late.lateness))
        state.anchor = max(state.anchor, timing.floor(max(trailing, end - _LONGEST_OVERLAP_SECONDS)))
        state.counted = add_up(cell for cell in cells if cell.at >= timing.floor(state.anchor))
        state.late.take_over([cell for cell in cells if cell.at < timing.floor(state.anchor)])

    def _reading(self, new: Totals, end: float) -> Reading:
        scope, counts = self._request.scope, self._counter.counts
        return Reading(
            start=self._request.start,
            end=end,
            canary=counts(new, COHORTS if scope == "service" else ("canary",)),
            control=counts(new, ("control",)) if scope == "compared" else None,
        )

    def _why_events_may_be_misspelt(self, until: float) -> str | None:
        """Say so if nothing in the last day has proved the spelling of the events' selector."""
        state, counter = self._state, self._counter
        if counter.has_proof(self.cells):
            state.proven_at = until
        if not self.cells or until - state.proven_at <= HISTORY_SECONDS:
            return None
        if until - state.looked_back_at >= RECOUNT_EVERY_SECONDS:
            state.looked_back_at, state.look_back_failure = until, ""
            try:
                state.proven_at = min(until, counter.last_proof_before(until))
            except MetricsUnavailable as error:
                state.look_back_failure = f". The last day could not be read whole: {error}"
        if until - state.proven_at <= HISTORY_SECONDS:
            return None
        return counter.say_no_proof() + state.look_back_failure
