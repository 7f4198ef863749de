"""Reads a rollout's guards and judges the readings: the first half of a check."""

import logging
from collections.abc import Mapping
from dataclasses import dataclass, field, replace

from rollout_worker.db.measurements import Measurement
from rollout_worker.engine.progress import Progress
from rollout_worker.engine.readings import add_readings, unread_from
from rollout_worker.guards.reading import Reading
from rollout_worker.guards.verdict import Verdict
from rollout_worker.schedule.model import Schedule
from rollout_worker.service.checks.measure import measurements_of
from rollout_worker.service.runtime import Runtime
from rollout_worker.service.storable import storable_verdict
from rollout_worker.service.store_sync import describe_fault

log = logging.getLogger(__name__)


@dataclass
class GuardResults:
    """What the guards made of one check's readings."""

    #: With the new evidence added.
    progress: Progress
    verdicts: list[Verdict] = field(default_factory=list)
    measured: list[Measurement] = field(default_factory=list)
    #: Describes an unexpected exception in a guard.
    fault: str | None = None


def read_guards(runtime: Runtime, schedule: Schedule, progress: Progress, now: float) -> GuardResults:
    """Read and judge every guard. One that raises gets the verdict `error`, and the others go on guarding."""
    wrong_clocks = [runtime.source_clock(name).problem(now) for name in schedule.sources]
    if any(wrong_clocks) and len(wrong_clocks) > 1:
        return _read_one_by_one(runtime, schedule, progress, now)
    if wrong_clocks[0]:
        return GuardResults(progress, failed_verdicts(schedule, progress, wrong_clocks[0]))
    try:
        return _judge(runtime.reader().read_all(schedule, progress, now), schedule, progress, now)
    except Exception as error:
        if len(schedule.guards) == 1:
            log.exception("%s: guard %s failed", schedule.flag, schedule.guards[0].name)
            fault = describe_fault(error)
            return GuardResults(progress, failed_verdicts(schedule, progress, fault), fault=fault)
    return _read_one_by_one(runtime, schedule, progress, now)


def _judge(
    readings: Mapping[str, Reading], schedule: Schedule, progress: Progress, now: float
) -> GuardResults:
    """Judge readings that have been fetched. This does no I/O."""
    updated, verdicts = add_readings(schedule, progress, readings)
    verdicts = [storable_verdict(verdict) for verdict in verdicts]
    return GuardResults(updated, verdicts, measurements_of(schedule, readings, verdicts, now))


def failed_verdicts(schedule: Schedule, progress: Progress, fault: str) -> list[Verdict]:
    """Return the verdict `error` for every guard."""
    cursors = {guard.name: unread_from(progress, guard.name) for guard in schedule.guards}
    return [
        Verdict(name=name, verdict="error", reason=fault, start=at, end=at) for name, at in cursors.items()
    ]


def _read_one_by_one(runtime: Runtime, schedule: Schedule, progress: Progress, now: float) -> GuardResults:
    found = GuardResults(progress)
    for guard in schedule.guards:
        alone = read_guards(runtime, schedule.model_copy(update={"guards": (guard,)}), found.progress, now)
        found.progress = replace(
            alone.progress,
            evidence=found.progress.evidence | alone.progress.evidence,
            read_through=found.progress.read_through | alone.progress.read_through,
            last_read=found.progress.last_read | alone.progress.last_read,
            reader_state=found.progress.reader_state | alone.progress.reader_state,
        )
        found.verdicts += alone.verdicts
        found.measured += alone.measured
        found.fault = found.fault or alone.fault
    return found
