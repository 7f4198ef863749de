"""Adds one check's readings to a rollout's evidence."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Literal

from rollout_worker.engine.progress import LastRead, Progress
from rollout_worker.guards.judge import judge, with_baseline
from rollout_worker.guards.kinds import Guard
from rollout_worker.guards.reading import Exposure, Reading
from rollout_worker.guards.verdict import Verdict
from rollout_worker.schedule.model import Schedule

#: Whose requests count as the canary's: everybody's, or the canary cohort's with or without a control.
Scope = Literal["service", "compared", "canary"]


def scope(schedule: Schedule, progress: Progress, guard: Guard | None = None) -> Scope:
    """Say whose requests a guard counts at this point of the rollout."""
    if (schedule.cohorts_of(guard) if guard else schedule.cohorts) is None or not progress.begun:
        return "service"
    return "compared" if progress.percent < 100 else "canary"


def unread_from(progress: Progress, guard: str) -> float:
    """Return the time at which a guard's next reading starts."""
    return progress.read_through.get(guard, progress.since)


def add_readings(
    schedule: Schedule, progress: Progress, readings: Mapping[str, Reading]
) -> tuple[Progress, list[Verdict]]:
    """Give each guard its reading. Return the progress with the new evidence, and the verdicts."""
    evidence, baselines, verdicts = {}, dict(progress.baselines), []
    for guard in schedule.guards:
        reading = readings[guard.name]
        exposure = Exposure(
            percent=float(progress.confirmed),
            since=progress.since,
            min_requests=schedule.min_requests,
            begun=progress.begun,
            cohorts=schedule.cohorts_of(guard) is not None,
            found_on=progress.begun and progress.stepped_at is None,
            rollback_after=schedule.rollback_after,
        )
        known = with_baseline(progress.evidence.get(guard.name, {}), baselines.get(guard.name))
        evidence[guard.name], verdict = judge(guard, known, reading, exposure)
        # Until its history has been read, a guard stays out of `baselines`, so that the reader tries again.
        if reading.history is not None or guard.name in baselines:
            baselines[guard.name] = evidence[guard.name].pop("baseline", {})
        verdicts.append(_qualified(verdict, reading))
    updated = replace(
        progress,
        evidence=evidence,
        baselines=baselines,
        read_through={name: reading.end for name, reading in readings.items()},
        last_read={name: _last_read(reading) for name, reading in readings.items()},
        reader_state={name: reading.reader_state for name, reading in readings.items()},
    )
    return updated, verdicts


def _qualified(verdict: Verdict, reading: Reading) -> Verdict:
    """Add what the source says of its reading. A guard that reads a backlog is not blind, only undecided."""
    if reading.catching_up and verdict.verdict in ("healthy", "no_data"):
        verdict = replace(verdict, verdict="undecided")
    return (
        replace(verdict, reason=f"{verdict.reason}. Warning: {reading.warning}")
        if reading.warning
        else verdict
    )


def _last_read(reading: Reading) -> LastRead:
    return LastRead(
        reading.end if reading.settled is None else reading.settled,
        reading.blind_seconds,
        reading.catching_up,
        reading.warning,
        reading.next_sample_at,
        reading.query_seconds,
    )


def verdicts_before_first_check(schedule: Schedule, progress: Progress) -> list[Verdict]:
    """Return a verdict for each guard that has its limit, and no value."""
    nothing = Reading(start=progress.since, end=progress.since, problem=("no_data", "not checked yet"))
    return add_readings(schedule, progress, {guard.name: nothing for guard in schedule.guards})[1]
