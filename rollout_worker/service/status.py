"""Where rollouts stand, as the JSON that the command line, the API and the page all show."""

from dataclasses import dataclass
from typing import Any

from sqlalchemy import Connection, select

from rollout_worker.db import rollouts, workers
from rollout_worker.db.rollouts import Rollout
from rollout_worker.db.tables import head
from rollout_worker.engine.progress import State
from rollout_worker.engine.weigh import unchecked
from rollout_worker.service.record import evidence_of
from rollout_worker.service.runtime import Runtime
from rollout_worker.units import json_number, say_duration, say_time

UNGUARDED = "no worker is alive, so nothing is watching this flag: run `rollout up` or `rollout worker`"
#: A rollback older than this no longer needs attention.
_RECENT = 86400.0
#: A check this far overdue means that workers, though alive, are not getting to the rollout.
_OVERDUE = 120.0
#: The first rank that needs no attention.
_CALM = 5


@dataclass(frozen=True)
class Fleet:
    now: float
    workers: int
    freeze: str | None


@dataclass(frozen=True)
class Listing:
    fleet: Fleet
    total: int
    rollouts: list[dict[str, Any]]


def fleet(runtime: Runtime) -> Fleet:
    now = runtime.database.now()
    with runtime.database.read() as connection:
        return _fleet(connection, now)


def live_flags(runtime: Runtime) -> list[str]:
    with runtime.database.read() as connection:
        return [each.flag for each in rollouts.overview(connection) if each.state.live]


def status(runtime: Runtime, flag: str) -> dict[str, Any]:
    now = runtime.database.now()
    with runtime.database.read() as connection:
        return describe(rollouts.require(connection, flag), _fleet(connection, now))


def listing(runtime: Runtime, most: int | None, offset: int = 0, containing: str = "") -> Listing:
    """What needs attention comes first."""
    now = runtime.database.now()
    with runtime.database.read() as connection:
        found = [each for each in rollouts.overview(connection) if containing.lower() in each.flag.lower()]
        found.sort(key=lambda each: _rank(each, now))
        shown = rollouts.several(connection, [each.flag for each in found[offset:][:most]])
        everyone = _fleet(connection, now)
    return Listing(everyone, len(found), [describe(rollout, everyone) for rollout in shown])


def describe(rollout: Rollout, everyone: Fleet) -> dict[str, Any]:
    schedule, progress = rollout.schedule, rollout.progress
    warning = _unguarded(rollout, everyone)
    return {
        "flag": rollout.flag,
        "rollout": rollout.id,
        "store": schedule.store,
        "group": schedule.group,
        "state": progress.state.value,
        "percent": json_number(progress.confirmed),
        "wanted_percent": json_number(progress.percent),
        "summary": _summary(rollout),
        "waiting_for": rollout.waiting_for,
        "until": _time(rollout.waiting_until),
        "seconds_left": rollout.waiting_until and max(0, round(rollout.waiting_until - everyone.now)),
        "needs_attention": warning is not None or _rank(rollouts.outline(rollout), everyone.now) < _CALM,
        "guarded": progress.state.guarded and warning is None,
        "warning": warning,
        "freeze": everyone.freeze,
        "started_at": _time(rollout.started_at),
        "checked_at": _time(rollout.checked_at),
        "steps": _steps(rollout),
        "guards": evidence_of(rollout.verdicts or unchecked(schedule, progress)),
    }


def _fleet(connection: Connection, now: float) -> Fleet:
    return Fleet(now, workers.pulse(connection, now).alive, connection.scalar(select(head.c.freeze_reason)))


def _unguarded(rollout: Rollout, everyone: Fleet) -> str | None:
    if not rollout.progress.state.live:
        return None
    if not everyone.workers:
        return f"UNGUARDED: {UNGUARDED}"
    silence = everyone.now - (rollout.checked_at or rollout.started_at)
    if rollout.progress.state.guarded and silence > rollout.schedule.check_every + _OVERDUE:
        return f"UNGUARDED: workers are alive, but have not checked this flag for {say_duration(silence)}"
    return None


def _rank(outline: rollouts.Outline, now: float) -> int:
    """Its place in a list: those who may be harming users first, then those who wait for a person."""
    state = outline.state
    ranks = (
        state == State.ROLLING_BACK,
        state.guarded and outline.troubled,
        state == State.ROLLED_BACK and now - (outline.retreated_at or 0) < _RECENT,
        state == State.AWAITING_APPROVAL,
        state == State.PAUSED,
        state.live,
        True,
    )
    return ranks.index(True)


def _summary(rollout: Rollout) -> str:
    """What happened, why, and whether users are safe."""
    progress = rollout.progress
    cause = f"By {progress.actor}: {progress.cause}"
    if progress.state == State.ROLLED_BACK:
        move = f"from {progress.retreated_from}% to {progress.percent}%"
        return f"Rolled back {move}, confirmed by the store. {cause}"
    if progress.state == State.ROLLING_BACK:
        return (
            f"Rollback NOT confirmed: {progress.retreated_from}% of users may still have the feature. {cause}"
        )
    if progress.state == State.COMPLETED:
        return f"Completed at {progress.percent}%. It is no longer guarded."
    return f"At {progress.confirmed}%, waiting for {rollout.waiting_for}"


def _steps(rollout: Rollout) -> list[dict[str, Any]]:
    progress, steps = rollout.progress, rollout.schedule.steps
    reached = progress.retreated_from if progress.retreated_from is not None else progress.confirmed
    passed = [step for step in steps if step.percent <= reached]
    marks = ["done"] * len(passed) + ["ahead"] * (len(steps) - len(passed))
    if passed and progress.begun and progress.state != State.COMPLETED:
        marks[len(passed) - 1] = "rolled_back" if progress.state.retreating else "current"
    return [
        {
            "percent": json_number(step.percent),
            "hold_seconds": step.hold,
            "approval": step.approval,
            "state": mark,
        }
        for step, mark in zip(steps, marks, strict=True)
    ]


def _time(moment: float | None) -> str | None:
    return None if moment is None else say_time(moment)
