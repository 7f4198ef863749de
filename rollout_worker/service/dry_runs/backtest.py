"""Replays a schedule over the metrics' history, with the reader, guards and engine of a live rollout."""

from collections.abc import Collection
from dataclasses import dataclass
from decimal import Decimal
from typing import Any

from rollout_worker.db.measurements import Measurement
from rollout_worker.engine.run import Happened, Run
from rollout_worker.errors import BadInput
from rollout_worker.guards.reading import Reading
from rollout_worker.schedule.model import Schedule
from rollout_worker.service.checks.measure import measurements_of
from rollout_worker.service.dry_runs.metric_checks import check_metrics
from rollout_worker.service.runtime import Runtime
from rollout_worker.service.storable import evidence_of
from rollout_worker.units import json_number, say_duration, say_time

MOST_CHECKS = 500_000


@dataclass
class Coverage:
    """How much of the span asked for the guards had data for."""

    start: float
    end: float
    #: The time of the last check.
    reached: float = 0.0
    seconds_with_data: float = 0.0
    first_data: float | None = None
    last_data: float | None = None

    def add(self, readings: Collection[Reading], now: float) -> None:
        """Count the time since the last check, if every guard had data for it."""
        seconds, self.reached = now - (self.reached or self.start), now
        if not any(reading.problem and not reading.catching_up for reading in readings):
            self.seconds_with_data += seconds
            self.first_data, self.last_data = self.first_data or now, now

    def document(self) -> dict[str, Any]:
        asked, replayed = self.end - self.start, self.reached - self.start
        if self.first_data is None or self.last_data is None:
            summary = f"at no time in the {say_duration(asked)} asked for did every guard have data"
        else:
            had, span = (
                say_duration(self.seconds_with_data),
                f"{say_time(self.first_data)} to {say_time(self.last_data)}",
            )
            summary = f"every guard had data for {had} of the {say_duration(asked)} asked for, from {span}"
        return {
            "seconds_asked": round(asked, 3),
            "seconds_replayed": round(replayed, 3),
            "seconds_with_data": round(self.seconds_with_data, 3),
            "first_data": self.first_data and say_time(self.first_data),
            "last_data": self.last_data and say_time(self.last_data),
            "summary": summary,
        }


@dataclass(frozen=True)
class Backtest:
    run: Run
    measured: list[Measurement]
    start: float
    #: The last check, which is before the end asked for if the rollout ended sooner.
    end: float
    coverage: Coverage
    warnings: tuple[str, ...]

    def document(self) -> dict[str, Any]:
        run = self.run
        return {
            "flag": run.schedule.flag,
            "state": run.progress.state.value,
            "percent": json_number(run.progress.percent),
            "waiting_for": run.waiting_for,
            "guards": evidence_of(run.verdicts),
            "events": [_entry(run.schedule, happened) for happened in run.events],
            "coverage": self.coverage.document(),
            "warnings": list(self.warnings),
        }


def backtest(runtime: Runtime, schedule: Schedule, start: float, end: float) -> Backtest:
    """Run the schedule as if started at `start`. Raise BadInput if a guard could not have seen a fault."""
    if end <= start:
        raise BadInput(f"--from ({say_time(start)}) must be in the past, and before --to ({say_time(end)})")
    every = schedule.check_every
    if (checks := int((end - start) / every) + 1) > MOST_CHECKS:
        raise BadInput(f"that is {checks:,} checks, over the limit of {MOST_CHECKS:,}: choose a shorter span")
    reader, times = runtime.reader().replay(schedule, start, end)
    start = times[0]
    run, coverage, measured = Run(schedule, start), Coverage(start, end), []
    for now in times:
        readings = reader.read_all(schedule, run.progress, now)
        run.check(readings, now)
        coverage.add(readings.values(), now)
        measured += measurements_of(schedule, readings, run.verdicts, now)
        if not run.progress.state.live:
            break
    warnings: tuple[str, ...] = ()
    if not run.progress.state.retreating:  # guards that rolled it back could see
        report = check_metrics(runtime, schedule, Decimal(0), now, with_history=False)
        warnings = report.warnings_or_refuse(f"cannot backtest {schedule.flag}")
    return Backtest(run, measured, start, now, coverage, warnings)


def without_cohorts(schedule: Schedule) -> Schedule:
    """Return the schedule for history from before the service had the cohort label."""
    guards = tuple(guard.without_cohorts() for guard in schedule.guards)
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
