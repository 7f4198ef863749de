"""The same reader, guards and engine as a live rollout, over Prometheus's history."""

from dataclasses import dataclass
from typing import Any

from rollout_worker.db.measurements import Measurement
from rollout_worker.engine.run import Happened, Run
from rollout_worker.errors import BadInput, Failure
from rollout_worker.metrics.source import History, HistoryUnavailable
from rollout_worker.schedule.guards import QueryGuard
from rollout_worker.schedule.model import Schedule
from rollout_worker.service.measure import measure
from rollout_worker.service.record import evidence_of
from rollout_worker.service.runtime import Runtime
from rollout_worker.units import json_number, say_time

MOST_CHECKS = 500_000


@dataclass(frozen=True)
class Backtest:
    run: Run
    measured: list[Measurement]
    start: float
    #: The last check, which is before the end asked for if the rollout ended sooner.
    end: float

    def document(self) -> dict[str, Any]:
        run = self.run
        return {
            "flag": run.schedule.flag,
            "state": run.progress.state.value,
            "percent": json_number(run.progress.percent),
            "waiting_for": run.waiting_for,
            "guards": evidence_of(run.verdicts),
            "events": [_entry(run.schedule, happened) for happened in run.events],
        }


def backtest(runtime: Runtime, schedule: Schedule, start: float, end: float) -> Backtest:
    if end <= start:
        raise BadInput(f"--from ({say_time(start)}) must be in the past, and before --to ({say_time(end)})")
    start, every = round(start, 3), schedule.check_every
    checks = int((end - start) / every) + 1
    if checks > MOST_CHECKS:
        raise BadInput(f"that is {checks:,} checks, over the limit of {MOST_CHECKS:,}: choose a shorter span")
    history = History(runtime.prometheus, start - runtime.settings.prometheus_ingestion_delay, every, checks)
    reader, run, measured, now = runtime.reader(history), Run(schedule, start), [], start
    try:
        for number in range(checks):
            now = start + number * every
            readings = reader.read_all(schedule, run.progress, now)
            run.check(readings, now)
            measured += measure(schedule, readings, run.verdicts, now)
            if not run.progress.state.live:
                break
    except HistoryUnavailable as error:
        raise Failure(str(error)) from None
    return Backtest(run, measured, start, now)


def without_cohorts(schedule: Schedule) -> Schedule:
    """For history from before the service had the cohort label."""
    guards = tuple(
        guard if isinstance(guard, QueryGuard) else guard.model_copy(update={"max_increase": None})
        for guard in schedule.guards
    )
    return schedule.model_copy(update={"cohorts": None, "guards": guards})


def _entry(schedule: Schedule, happened: Happened) -> dict[str, Any]:
    event = happened.event
    return {
        "at": say_time(happened.at, "milliseconds"),
        "flag": schedule.flag,
        "action": event.action,
        "actor": event.actor,
        "from_percent": json_number(event.from_percent),
        "to_percent": json_number(event.to_percent),
        "reason": event.reason,
        "evidence": evidence_of(happened.verdicts),
    }
