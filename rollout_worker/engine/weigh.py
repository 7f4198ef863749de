"""Adds one check's readings to a rollout's evidence."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Literal

from rollout_worker.engine.progress import Progress
from rollout_worker.guards.judge import judge
from rollout_worker.guards.reading import Exposure, Reading
from rollout_worker.guards.verdict import Verdict
from rollout_worker.schedule.model import Schedule

#: Whose requests count as the canary's: everybody's, or the canary cohort's with or without a control.
Scope = Literal["service", "compared", "canary"]


def scope(schedule: Schedule, progress: Progress) -> Scope:
    if schedule.cohorts is None or not progress.begun:
        return "service"
    return "compared" if progress.percent < 100 else "canary"


def unread_from(progress: Progress, guard: str) -> float:
    return progress.read_through.get(guard, progress.since)


def weigh(
    schedule: Schedule, progress: Progress, readings: Mapping[str, Reading]
) -> tuple[Progress, list[Verdict]]:
    exposure = Exposure(
        percent=float(progress.confirmed),
        since=progress.since,
        min_requests=schedule.min_requests,
        begun=progress.begun,
        cohorts=schedule.cohorts is not None,
    )
    evidence, read_through, verdicts = {}, {}, []
    for guard in schedule.guards:
        reading = readings[guard.name]
        evidence[guard.name], verdict = judge(guard, progress.evidence.get(guard.name, {}), reading, exposure)
        read_through[guard.name] = reading.end
        verdicts.append(verdict)
    return replace(progress, evidence=evidence, read_through=read_through), verdicts


def unchecked(schedule: Schedule, progress: Progress) -> list[Verdict]:
    """The verdicts before the first check: each guard's limit, and no value."""
    nothing = Reading(start=progress.since, end=progress.since, problem=("no_data", "not checked yet"))
    return weigh(schedule, progress, {guard.name: nothing for guard in schedule.guards})[1]
