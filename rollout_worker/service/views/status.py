"""Where rollouts stand, as the JSON that the command line, the API and the page all show."""

from dataclasses import asdict, dataclass
from typing import Any

from sqlalchemy import Connection, select

from rollout_worker.db import rollouts, stores, workers
from rollout_worker.db.rollouts import Outline, Rollout
from rollout_worker.db.tables import head
from rollout_worker.engine.progress import State
from rollout_worker.engine.readings import verdicts_before_first_check
from rollout_worker.phrases import name_in
from rollout_worker.service.runtime import Runtime
from rollout_worker.service.storable import evidence_of
from rollout_worker.service.views.account import account_of, surroundings_of
from rollout_worker.service.views.risk import RECENT_SECONDS, RISKS, Risk, is_exposed, risk_of
from rollout_worker.units import json_number, say_duration, say_optional_time

UNGUARDED = "no worker is alive, so nothing is watching this flag: run `rollout up` or `rollout worker`"
#: A check this far overdue means that workers, though alive, are not getting to the rollout.
_OVERDUE_SECONDS = 120.0
#: A check dated further ahead than this means that the clock was set back.
_AHEAD_SECONDS = 5.0


@dataclass(frozen=True)
class Fleet:
    """What holds for all rollouts at one moment: how many workers are alive, and any freeze's reason."""

    now: float
    workers: int
    freeze: str | None
    several_stores: bool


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
    """Name the live rollouts."""
    with runtime.database.read() as connection:
        several, live = stores.several(connection), rollouts.overview(connection)
    return [name_in(each.flag, each.store if several else None) for each in live if each.state.live]


def status(runtime: Runtime, flag: str, store: str | None = None) -> dict[str, Any]:
    """Return the status document of a flag's latest rollout in a store, or else of the one started last."""
    return rollout_and_status(runtime, flag, store)[1]


def rollout_and_status(runtime: Runtime, flag: str, store: str | None) -> tuple[Rollout, dict[str, Any]]:
    now = runtime.database.now()
    with runtime.database.read() as connection:
        if store is None:
            rollout = rollouts.require_in_every_store(connection, flag)[-1]
        else:
            rollout = rollouts.require(connection, flag, store)
        return rollout, _describe(connection, rollout, _fleet(connection, now))


def listing(
    runtime: Runtime, most: int | None, offset: int = 0, containing: str = "", store: str | None = None
) -> Listing:
    """List the latest rollouts: those at risk by `RISKS`, then the other live ones, then the rest."""
    now = runtime.database.now()
    with runtime.database.read() as connection:
        if store is not None:
            stores.require(connection, store)
        everyone = _fleet(connection, now)
        found = [
            each
            for each in rollouts.overview(connection)
            if containing.lower() in each.flag.lower() and store in (None, each.store)
        ]
        shown = rollouts.several(connection, _ranked(connection, found, everyone)[offset:][:most])
        return Listing(everyone, len(found), [_describe(connection, each, everyone) for each in shown])


def _describe(connection: Connection, rollout: Rollout, everyone: Fleet) -> dict[str, Any]:
    """Return the status document."""
    schedule, progress = rollout.schedule, rollout.progress
    around = surroundings_of(connection, rollout, everyone.several_stores)
    warning, risk = _why_unguarded(rollout, everyone), _risk(rollout, everyone)
    watched = warning is None and everyone.workers > 0
    # The warning says that it is unguarded, so the account tells what else is known.
    account = account_of(rollout, risk_of(rollout, everyone.now), around, watched=watched)
    return {
        "flag": rollout.flag,
        "rollout": rollout.id,
        "store": schedule.store,
        "several_stores": everyone.several_stores,
        "other_stores": [
            {
                "store": each.store,
                "state": each.progress.state.value,
                "percent": json_number(each.progress.confirmed),
            }
            for each in around.others
        ],
        "group": schedule.group,
        "description": schedule.description,
        "owner": schedule.owner,
        "links": [link.model_dump() for link in schedule.links],
        "state": progress.state.value,
        "percent": json_number(progress.confirmed),
        "wanted_percent": json_number(progress.percent),
        "summary": _summary(rollout),
        "risk": risk,
        "account": asdict(account),
        "waiting_for": rollout.waiting_for,
        "until": say_optional_time(rollout.waiting_until),
        "seconds_left": rollout.waiting_until and max(0, round(rollout.waiting_until - everyone.now)),
        "needs_attention": risk is not None,
        "guarded": progress.state.guarded and warning is None and not _wholly_blind(rollout),
        "warning": warning,
        "unread": around.unread,
        "freeze": everyone.freeze,
        "started_at": say_optional_time(rollout.started_at),
        "checked_at": say_optional_time(rollout.checked_at),
        "steps": _steps(rollout),
        "guards": evidence_of(rollout.verdicts or verdicts_before_first_check(schedule, progress)),
    }


def _fleet(connection: Connection, now: float) -> Fleet:
    freeze = connection.scalar(select(head.c.freeze_reason))
    return Fleet(now, workers.liveness(connection, now).alive, freeze, stores.several(connection))


def _why_unguarded(rollout: Rollout, everyone: Fleet) -> str | None:
    """Say why nothing is checking a live rollout, or return None if something is."""
    progress = rollout.progress
    if not progress.state.live:
        return None
    if not everyone.workers:
        return f"UNGUARDED: {UNGUARDED}"
    if not progress.state.guarded:
        return None
    silence = everyone.now - (rollout.checked_at or rollout.started_at)
    if silence > rollout.schedule.check_every + _OVERDUE_SECONDS:
        return f"UNGUARDED: workers are alive, but have not checked this flag for {say_duration(silence)}"
    if silence < -_AHEAD_SECONDS:
        return "UNGUARDED: the clock was set back, and this flag has not been checked since"
    return None


def _wholly_blind(rollout: Rollout) -> bool:
    """Return True if users are exposed, and no guard has any usable metrics."""
    verdicts = {verdict.verdict for verdict in rollout.verdicts}
    return is_exposed(rollout.progress) and bool(verdicts) and verdicts <= {"no_data", "error"}


def _risk(rollout: Rollout, everyone: Fleet) -> Risk | None:
    return risk_of(rollout, everyone.now, unguarded=_why_unguarded(rollout, everyone) is not None)


def _ranked(connection: Connection, outlines: list[Outline], everyone: Fleet) -> list[int]:
    """Return the ids by risk, then by how many users are exposed to it, and otherwise in their order."""
    now = everyone.now
    healthy = rollouts.found_healthy(connection, now - _OVERDUE_SECONDS, now) if everyone.workers else set()
    doubtful = [
        each.id
        for each in outlines
        if each.id not in healthy and (each.state.live or now - (each.retreated_at or 0) < RECENT_SECONDS)
    ]
    ranks = {each.id: (len(RISKS) + (not each.state.live), 0.0) for each in outlines}
    for rollout in rollouts.several(connection, doubtful):
        if risk := _risk(rollout, everyone):
            ranks[rollout.id] = (RISKS.index(risk), -float(rollout.progress.confirmed))
    return sorted(ranks, key=ranks.__getitem__)


def _summary(rollout: Rollout) -> str:
    """Say on one line what happened, why, and whether users are safe. People are shown the account."""
    progress = rollout.progress
    cause = f"By {progress.actor}: {progress.cause}"
    if progress.state == State.ROLLED_BACK:
        move = f"from {progress.retreated_from}% to {progress.percent}%"
        return f"Rolled back {move}, confirmed by the store. {cause}"
    if progress.state == State.ROLLING_BACK:
        return (
            f"Rollback NOT confirmed: {progress.retreated_from}% of users may still have the feature. {cause}"
        )
    if progress.state == State.ABANDONED:
        return f"Abandoned, and last seen at {progress.confirmed}%. It is no longer guarded. {cause}"
    if progress.state == State.COMPLETED:
        return f"Completed at {progress.percent}%. It is no longer guarded."
    return f"At {progress.confirmed}%, waiting for {rollout.waiting_for}"


def _steps(rollout: Rollout) -> list[dict[str, Any]]:
    """Describe each step, marked as done, current, rolled back or ahead."""
    progress, steps = rollout.progress, rollout.schedule.ramp
    reached = progress.retreated_from if progress.retreated_from is not None else progress.confirmed
    passed = [step for step in steps if step.percent <= reached]
    # A step that a retry skips is left out until it is passed, so that the first one ahead is the next.
    steps = tuple(step for step in steps if not reached < step.percent < (progress.skip_to or 0))
    marks = ["done"] * len(passed) + ["ahead"] * (len(steps) - len(passed))
    if passed and progress.begun and progress.state != State.COMPLETED:
        marks[len(passed) - 1] = "rolled_back" if progress.state.retreating else "current"
    return [
        {
            "percent": json_number(step.percent),
            "hold_seconds": step.hold,
            "min_hold_seconds": step.min_hold,
            "approval": step.approval,
            "holdback": step == rollout.schedule.holdback_step,
            "state": mark,
        }
        for step, mark in zip(steps, marks, strict=True)
    ]
