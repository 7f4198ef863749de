"""A `Source` made from a `Backend`."""

import time
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, replace

from pydantic import Field, field_validator

from rollout_worker.files.fields import PositiveDuration
from rollout_worker.guards.reading import HISTORY_INTERVAL_SECONDS, HISTORY_SECONDS, Counts, Reading
from rollout_worker.metrics.breakdown import Breakdown, BreakdownRequest, Count, Span, Tally
from rollout_worker.metrics.protocol import Finding, Probe, ReadRequest
from rollout_worker.metrics.windowed.backend import Backend, Cached, Mistake
from rollout_worker.metrics.windowed.counting import COHORTS, Cell, GuardCounter, add_up
from rollout_worker.metrics.windowed.mistakes import is_sure_to_count_events
from rollout_worker.metrics.windowed.reader import Timing, WindowReader
from rollout_worker.outbound.options import HttpOptions, Text, Timeout
from rollout_worker.promql import matches

#: Slices are only summed over the history, so they are fetched in long intervals.
_LONG_STEP_SECONDS = 600
#: A breakdown of more time than this takes those long intervals too.
_LONGEST_BY_MINUTES_SECONDS = 3 * 3600


class WindowedOptions(HttpOptions):
    """The settings that tables and Datadog share."""

    timeout: Timeout = 10.0
    max_age: PositiveDuration = Field(default=180.0, validate_default=False)
    #: The labels that may be named as explaining a breach. Others could hold ids or secrets.
    breakdown_labels: tuple[Text, ...] = ("route", "endpoint", "resource_name", "method", "region", "version")

    @field_validator("breakdown_labels", mode="before")
    @classmethod
    def _from_text(cls, labels: object) -> object:
        """Take the form that an environment variable has."""
        return [each for each in labels.split(",") if each.strip()] if isinstance(labels, str) else labels


@dataclass(frozen=True)
class WindowedSource:
    backend: Backend
    timing: Timing
    #: A busy service's history is shortened to about this many requests.
    most_history_requests: float = float("inf")
    breakdown_labels: tuple[str, ...] = ()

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
        doubts = list(_doubts(request, counter, reader.cells))
        until = self.timing.readable_until(request.now)
        for label in counter.unseen_exclusions(start, until, self.timing.step) if reader.cells else ():
            said = f"no request has had {label} of late, so it leaves none out: check its spelling"
            doubts.append(Finding("warning", request.guard.name, said))
        return Probe(reading, is_mistake, doubts)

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
        long = _LONG_STEP_SECONDS
        first, last = -(-start // long) * long, end // long * long
        if history and first < last and request.cohorts and request.cohorts.slices:
            slices = counter.counts(add_up(counter.fetch(first, last, long)), everyone).slices
            history[-1] = replace(history[-1], canary=replace(history[-1].canary, slices=slices))
        return tuple(history)

    def breakdown(self, request: BreakdownRequest) -> Breakdown | None:
        """Fetch both spans at once, by every combination of the labels, and add them up by each label."""
        if not (labels := set(self.breakdown_labels) - request.ignored):
            return None
        spans = request.affected, request.usual
        start, end = min(each.start for each in spans), max(each.end for each in spans)
        step = 60 if end - start <= _LONGEST_BY_MINUTES_SECONDS else _LONG_STEP_SECONDS
        asked = ReadRequest(
            schedule=request.schedule, guard=request.guard, scope="service", start=start, now=request.now
        )
        counter = GuardCounter(self.backend, asked, also_by=labels)
        cells = counter.fetch(start // step * step, -(-end // step) * step, step, sliced=False)

        def count(some: list[Cell]) -> Count:
            counts = counter.counts(add_up(some), (*COHORTS, None))
            if counter.counters and counter.counters.events_are_apart:
                counts = Counts(counts.requests + counts.errors, counts.errors)
            return Count(counts.requests, max(0.0, request.guard.count_bad(counts)))

        def tally(span: Span) -> Tally:
            # An interval that the usual time shares with the breach belongs to the breach.
            last = span.end if span.end == end else span.end // step * step
            own = [c for c in cells if span.start - step < c.at < last and matches(span.matchers, c.labels)]
            by_value = defaultdict(list)
            for cell in own:
                for label in labels & cell.labels.keys():
                    by_value[label, cell.labels[label]].append(cell)
            return Tally(count(own), {key: count(some) for key, some in by_value.items()})

        return Breakdown(*map(tally, spans))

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
