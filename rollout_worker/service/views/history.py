"""All that a rollout's page shows: where it stands, what was measured, and what was done."""

from dataclasses import dataclass
from typing import Any

from rollout_worker.db import audit, measurements
from rollout_worker.db.database import Database
from rollout_worker.schedule.model import Schedule
from rollout_worker.service.runtime import Runtime
from rollout_worker.service.views.status import rollout_and_status

_MOST_ENTRIES = 100
_POINTS = 120


@dataclass(frozen=True)
class RolloutHistory:
    status: dict[str, Any]
    schedule: Schedule
    now: float
    #: The flag's in this store, earlier attempts included, newest first.
    entries: list[audit.Entry]
    measured: list[measurements.Measurement]
    #: The highest and lowest single measurements, which the means in `measured` would hide.
    extremes: list[measurements.Extreme]
    #: The span of the charts.
    start: float
    end: float
    #: Seconds that each measurement stands for.
    width: float
    #: From the first step to the rollback. Outside it, measurements are of the whole service.
    exposed: tuple[float, float]

    def was_exposed(self, moment: float) -> bool:
        return self.exposed[0] < moment <= self.exposed[1]


def history_of(runtime: Runtime, flag: str, store: str | None = None) -> RolloutHistory:
    database, now = runtime.database, runtime.database.now()
    rollout, status = rollout_and_status(runtime, flag, store)
    with database.read() as connection:
        last_measured = measurements.last_time(connection, rollout.id)
    progress, start = rollout.progress, rollout.started_at
    ends = (start, rollout.checked_at, progress.retreated_at, last_measured)
    end = now if progress.state.live else max(moment for moment in ends if moment is not None)
    width = max((end - start) / _POINTS, rollout.schedule.check_every)
    first_step, rollback = exposed_span(database, flag, rollout.id)
    with database.read() as connection:
        measured = measurements.averaged(connection, rollout.id, width, splits=(first_step, rollback))
        extremes = measurements.extremes(connection, rollout.id, width, splits=(first_step, rollback))
    return RolloutHistory(
        status=status,
        schedule=rollout.schedule,
        now=now,
        entries=audit.newest(database, audit.Filter(flag=flag, store=rollout.store), _MOST_ENTRIES),
        measured=measured,
        extremes=extremes,
        start=start,
        end=end,
        width=width,
        exposed=(first_step, rollback),
    )


def exposed_span(database: Database, flag: str, rollout: int) -> tuple[float, float]:
    """Return the times of a rollout's first step and of its rollback."""
    advanced, promoted, rollback = (
        _first_time(database, audit.Filter(flag=flag, rollout=rollout, action=action))
        for action in ("advanced", "promoted", "rolling_back")
    )
    return min(advanced, promoted), rollback


def _first_time(database: Database, wanted: audit.Filter) -> float:
    """Return the end of the millisecond of the first matching entry, or a time that never comes."""
    first = next(audit.entries(database, wanted), None)
    return (first.at_ms + 1) / 1000 if first else 1e18
