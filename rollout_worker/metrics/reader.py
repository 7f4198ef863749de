"""Asks each guard's source for what the guard has not read yet."""

from collections.abc import Callable
from dataclasses import dataclass, replace

from rollout_worker.engine.progress import Progress, State
from rollout_worker.engine.readings import scope, unread_from
from rollout_worker.guards.kinds import Guard, ReadsCounters
from rollout_worker.guards.reading import Counts, Reading
from rollout_worker.metrics.protocol import (
    Finding,
    HasHistory,
    HasProbe,
    HasReplay,
    MetricsUnavailable,
    Probe,
    ReadRequest,
    Source,
)
from rollout_worker.schedule.model import Schedule

#: A source that has no probe of its own is read this far back.
_PROBE_SECONDS = 300.0


@dataclass(frozen=True)
class Reader:
    """Reads from any source, and makes up for the optional methods that it lacks."""

    #: Gives the source of a name. It may raise BadInput.
    source: Callable[[str], Source]
    #: In a backtest, a source that fails ends the run. In a live check it only blinds the guard.
    is_replay: bool = False

    def read_all(self, schedule: Schedule, progress: Progress, now: float) -> dict[str, Reading]:
        """Return each guard's reading, by name. The first one with counts also has the service's history."""
        return {guard.name: self._read(schedule, guard, progress, now) for guard in schedule.guards}

    def ping(self, name: str, now: float) -> None:
        self.source(name).ping(now)

    def probe(self, schedule: Schedule, guard: Guard, exposed: bool, now: float) -> tuple[Probe, ReadRequest]:
        """Read a guard's last few minutes. `exposed` says whether any user has the flag already."""
        source, start = self.source(schedule.source_of(guard)), now - _PROBE_SECONDS
        request = ReadRequest(
            schedule=schedule, guard=guard, scope="service", start=start, now=now, exposed=exposed
        )
        probe = source.probe(request) if isinstance(source, HasProbe) else _probe_by_reading(source, request)
        return replace(probe, reading=_with_all_requests(guard, probe.reading)), request

    def history(self, request: ReadRequest, reading: Reading) -> tuple[Reading, ...]:
        """Return the service's intervals before a reading, or none if the source cannot give them."""
        source = self.source(request.schedule.source_of(request.guard))
        if not request.guard.counts_requests or not isinstance(source, HasHistory):
            return ()
        try:
            return tuple(_with_all_requests(request.guard, each) for each in source.history(request, reading))
        except MetricsUnavailable:
            return ()

    def replay(self, schedule: Schedule, start: float, end: float) -> tuple["Reader", list[float]]:
        """Return a reader of the past, and the times at which to check. The first may be after `start`."""
        sources, every = {}, schedule.check_every
        for name in schedule.sources:
            sources[name] = source = self.source(name)
            if isinstance(source, HasReplay):
                sources[name], start = source.replay(start, end, every)
        checks = max(1, int((end - start + 0.001) / every) + 1)  # start was rounded to the millisecond
        return Reader(sources.__getitem__, is_replay=True), [
            start + number * every for number in range(checks)
        ]

    def _read(self, schedule: Schedule, guard: Guard, progress: Progress, now: float) -> Reading:
        request = ReadRequest(
            schedule=schedule,
            guard=guard,
            scope=scope(schedule, progress, guard),
            start=unread_from(progress, guard.name),
            now=now,
            exposed=progress.confirmed > 0,
            state=progress.reader_state.get(guard.name, {}),
        )
        try:
            reading = _with_all_requests(guard, self.source(schedule.source_of(guard)).read(request))
        except MetricsUnavailable as error:
            if self.is_replay:
                raise
            start = request.start
            reading = Reading(
                start=start, end=start, problem=("error", str(error)), reader_state=request.state
            )
        if guard.name in progress.baselines:
            return reading
        # After the first step, the recent past is the rollout's own, and may hold its fault.
        if (
            not guard.counts_requests
            or progress.state not in (State.PENDING, State.PAUSED)
            or progress.stepped_at
        ):
            return replace(reading, history=())
        if reading.problem or reading.end <= reading.start:
            return reading
        return replace(reading, history=self.history(request, reading))


def _probe_by_reading(source: Source, request: ReadRequest) -> Probe:
    reading, cohorts = source.read(request), request.cohorts
    if cohorts and cohorts.slices and reading.canary.requests and not reading.canary.slices:
        return Probe(
            reading, about_slices=[Finding("warning", request.guard.name, "its source gives no slices")]
        )
    return Probe(reading)


def _with_all_requests(guard: Guard, reading: Reading) -> Reading:
    """Add the second counter to the requests, if the first one leaves those requests out."""
    if not (isinstance(guard, ReadsCounters) and guard.counters.events_are_apart):
        return reading

    def added(counts: Counts) -> Counts:
        slices = {name: added(part) for name, part in counts.slices.items()}
        return Counts(counts.requests + counts.errors, counts.errors, slices=slices)

    return replace(reading, canary=added(reading.canary), control=reading.control and added(reading.control))
