"""A `Source` made from a `Backend`."""

import time
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Annotated

from pydantic import AfterValidator

from rollout_worker.files.fields import Duration
from rollout_worker.guards.reading import HISTORY_INTERVAL_SECONDS, HISTORY_SECONDS, Reading
from rollout_worker.metrics.protocol import Finding, Probe, ReadRequest
from rollout_worker.metrics.windowed.backend import Backend, Cached, Mistake
from rollout_worker.metrics.windowed.counting import COHORTS, Cell, GuardCounter, add_up
from rollout_worker.metrics.windowed.mistakes import is_sure_to_count_events
from rollout_worker.metrics.windowed.reader import Timing, WindowReader

#: Slices are only summed over the history, so they are fetched in long intervals.
_SLICES_STEP_SECONDS = 600


def _positive(seconds: float) -> float:
    if seconds <= 0:
        raise ValueError("must be above 0")
    return seconds


MaxAge = Annotated[Duration, AfterValidator(_positive)]


@dataclass(frozen=True)
class WindowedSource:
    backend: Backend
    timing: Timing
    #: A busy service's history is shortened to about this many requests.
    most_history_requests: float = float("inf")

    def read(self, request: ReadRequest) -> Reading:
        began = time.monotonic()
        reading = WindowReader(GuardCounter(self.backend, request), request, self.timing).read()
        return replace(reading, query_seconds=round(time.monotonic() - began, 1))

    def ping(self, now: float) -> None:
        self.backend.ping(now)

    def clock(self) -> float:
        return self.backend.clock()

    def probe(self, request: ReadRequest) -> Probe:
        start = self.timing.floor(self.timing.readable_until(request.now) - (request.now - request.start))
        request = replace(request, start=start)
        try:
            counter = GuardCounter(self.backend, request)
            reader = WindowReader(counter, request, self.timing)
            reading = reader.read()
        except Mistake as error:
            return Probe(Reading(start=start, end=start, problem=("error", str(error))), is_mistake=True)
        is_mistake = bool(reading.problem and reading.problem[0] == "error")
        return Probe(reading, is_mistake, list(_doubts(request, counter, reader.cells)))

    def history(self, request: ReadRequest, reading: Reading) -> tuple[Reading, ...]:
        counter, step = GuardCounter(self.backend, request), HISTORY_INTERVAL_SECONDS
        requests = reading.canary.requests + (reading.control.requests if reading.control else 0)
        rate = max(1.0, requests) / max(1.0, reading.end - reading.start)
        end = reading.start // step * step
        start = end - min(HISTORY_SECONDS, self.most_history_requests / rate) // step * step
        # The cohort label may be younger than the history, so requests in no cohort count too.
        everyone, by_interval = (*COHORTS, None), defaultdict(list)
        for cell in counter.fetch(start, end, step, sliced=False) if start < end else ():
            by_interval[cell.at].append(cell)
        history = [
            Reading(
                start=at, end=at + step, canary=replace(counter.counts(add_up(cells), everyone), slices={})
            )
            for at, cells in sorted(by_interval.items())
        ]
        long = _SLICES_STEP_SECONDS
        first, last = -(-start // long) * long, end // long * long
        if history and first < last and request.cohorts and request.cohorts.slices:
            slices = counter.counts(add_up(counter.fetch(first, last, long)), everyone).slices
            history[-1] = replace(history[-1], canary=replace(history[-1].canary, slices=slices))
        return tuple(history)

    def replay(self, start: float, end: float, every: float) -> tuple["WindowedSource", float]:
        timing = replace(self.timing, whole_intervals=True, is_replay=True)
        cached = Cached(self.backend, timing.step, timing.readable_until(end))
        return replace(self, backend=cached, timing=timing), start


def _doubts(request: ReadRequest, counter: GuardCounter, cells: list[Cell]) -> Iterator[Finding]:
    name, cohorts = request.guard.name, request.cohorts
    if cells and counter.counters and not is_sure_to_count_events(counter, cells):
        key = counter.counters.events_key
        yield Finding("warning", name, f"{key} has matched no request of late: check its spelling")
    if cells and cohorts and cohorts.slices and not any(cell.slice for cell in cells):
        yield Finding("warning", name, f"its requests have no {cohorts.slices}, so it reads no slices")
