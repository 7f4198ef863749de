"""All that a rollout's page shows: where it stands, what was measured, and what was done."""

from dataclasses import dataclass
from typing import Any

from rollout_worker.db import audit, measurements, rollouts
from rollout_worker.schedule.model import Schedule
from rollout_worker.service.runtime import Runtime
from rollout_worker.service.status import describe, fleet

_MOST_ENTRIES = 100
_POINTS = 120


@dataclass(frozen=True)
class Story:
    status: dict[str, Any]
    schedule: Schedule
    #: The flag's, earlier attempts included, newest first.
    entries: list[audit.Entry]
    measured: list[measurements.Measurement]
    start: float
    end: float
    #: Seconds that each measurement stands for.
    width: float


def story(runtime: Runtime, flag: str) -> Story:
    everyone = fleet(runtime)
    with runtime.database.read() as connection:
        rollout = rollouts.require(connection, flag)
        progress, start = rollout.progress, rollout.started_at
        end = everyone.now if progress.state.live else progress.retreated_at or rollout.checked_at or start
        width = max((end - start) / _POINTS, rollout.schedule.check_every)
        measured = measurements.averaged(connection, rollout.id, width)
    entries = audit.newest(runtime.database, audit.Filter(flag=flag), _MOST_ENTRIES)
    return Story(describe(rollout, everyone), rollout.schedule, entries, measured, start, end, width)
