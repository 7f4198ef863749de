"""Starts a rollout, or replaces the schedule of a live one."""

import contextlib
from dataclasses import dataclass, replace
from decimal import Decimal

from sqlalchemy import Connection

from rollout_worker.db import flags, rollouts
from rollout_worker.db.database import Change
from rollout_worker.db.rollouts import Rollout
from rollout_worker.engine import transitions
from rollout_worker.engine.progress import State
from rollout_worker.errors import BadInput, Conflict
from rollout_worker.evaluator.flag import Flag
from rollout_worker.schedule.model import BUILTIN, Schedule
from rollout_worker.service.checks.record import after_decision, log_events, record
from rollout_worker.service.commands.flags import publish
from rollout_worker.service.dry_runs.metric_checks import check_metrics
from rollout_worker.service.runtime import Runtime
from rollout_worker.service.storable import storable
from rollout_worker.spelling import suggest
from rollout_worker.stores.builtin import state_of
from rollout_worker.stores.protocol import FlagState, Unrampable
from rollout_worker.units import plain


@dataclass(frozen=True)
class Started:
    rollout: Rollout
    #: False when this schedule had been started already.
    changed: bool
    warnings: tuple[str, ...] = ()
    #: Whether a live rollout was given this schedule.
    replaced: bool = False


class _DryRun(Exception):
    pass


def start(
    runtime: Runtime,
    schedule: Schedule,
    actor: str,
    *,
    retry: bool = False,
    swap: bool = False,
    dry_run: bool = False,
) -> Started:
    """Start a rollout, unless this schedule was started already.

    `retry` goes again after an attempt has ended. `swap` gives a live rollout this schedule. `dry_run` does
    all the same checks and keeps nothing.
    """
    with runtime.database.read() as connection:
        earlier = rollouts.latest(connection, schedule.flag)
    if _is_already_started(earlier, schedule, retry, swap) and earlier:
        return Started(earlier, changed=False)
    seen = look_at_flag(runtime, schedule)
    report = check_metrics(runtime, schedule, seen.percent, runtime.database.now())
    of_metrics = report.warnings_or_refuse(f"cannot ramp {schedule.flag}")
    with contextlib.suppress(_DryRun), runtime.database.change() as change:
        started = _start_or_swap(runtime, change, schedule, seen, storable(actor), retry=retry, swap=swap)
        if dry_run:
            raise _DryRun
    warnings = of_metrics + _rollback_warnings(started.rollout) if started.changed else ()
    if started.changed and not dry_run and schedule.store == BUILTIN:
        warnings += publish(runtime)
    return replace(started, warnings=warnings)


def _start_or_swap(
    runtime: Runtime,
    change: Change,
    schedule: Schedule,
    seen: FlagState,
    actor: str,
    *,
    retry: bool,
    swap: bool,
) -> Started:
    latest = rollouts.latest(change.connection, schedule.flag, lock=True)
    if _is_already_started(latest, schedule, retry, swap) and latest:
        return Started(latest, changed=False)
    if latest and latest.progress.state.live:
        _refuse(schedule, refusals(runtime, schedule, seen))
        return Started(_swap(change, latest, schedule, actor), changed=True, replaced=True)
    is_new = False
    if schedule.store == BUILTIN:  # read again under the lock, so that no edit can slip in between
        flag, is_new = _builtin_flag(change.connection, schedule)
        seen = state_of(flag, schedule.group)
        flags.put(change, flags.Stored(flag, schedule.group))
    _refuse(schedule, refusals(runtime, schedule, seen) + nothing_to_ramp(schedule, seen))
    reason = "created the flag at 0% and started" if is_new else "started"
    return Started(_add(change, schedule, seen, actor, reason), changed=True)


def _rollback_warnings(rollout: Rollout) -> tuple[str, ...]:
    wanted, lowest = rollout.schedule.rollback_to, rollout.progress.lowest
    if lowest is None or wanted <= lowest:
        return ()
    return (f"rollback_to is {wanted}%, but a rollback takes back all that this rollout gives: to {lowest}%",)


def look_at_flag(runtime: Runtime, schedule: Schedule) -> FlagState:
    """Read the flag before a start. A built-in flag that does not exist yet is at 0%."""
    try:
        if schedule.store != BUILTIN:
            return runtime.store(schedule.store).read(schedule.flag, schedule.group)
        with runtime.database.read() as connection:
            return state_of(_builtin_flag(connection, schedule)[0], schedule.group)
    except Unrampable as error:
        raise BadInput(str(error)) from None


def refusals(runtime: Runtime, schedule: Schedule, seen: FlagState) -> list[str]:
    """Return the reasons why this schedule cannot run on this flag, each with how to mend it."""
    found = list(seen.problems)
    percents = [("", step.percent) for step in schedule.steps] + [("", schedule.rollback_to)]
    if schedule.holdback and schedule.holdback_step:
        percents.append(("a holdback of ", schedule.holdback))
    found += [
        f"{what}{percent}% is finer than store {schedule.store} can express: "
        f"use multiples of {plain(seen.finest_step)}%"
        for what, percent in percents
        if percent % seen.finest_step
    ]
    found += [
        f"the settings have no [notifiers.{name}]{suggest(name, runtime.settings.notifiers)}"
        for name in schedule.notify or ()
        if name not in runtime.settings.notifiers
    ]
    return found


def nothing_to_ramp(schedule: Schedule, seen: FlagState) -> list[str]:
    """Return a reason to refuse, if no step is above the flag's percentage."""
    if schedule.step_after(seen.percent):
        return []
    return [
        f"the flag is at {seen.percent}% already and no step is above that: lower it first, or add a step"
    ]


def _is_already_started(latest: Rollout | None, schedule: Schedule, retry: bool, swap: bool) -> bool:
    """Return True if this schedule was started already. Raise Conflict if another rollout is in the way."""
    if latest is None:
        return False
    state, flag = latest.progress.state, schedule.flag
    if latest.schedule.is_saved_from(schedule) and (state.guarded or not retry):
        return True
    if state == State.ROLLING_BACK:
        raise Conflict(
            f"{flag} is still rolling back: wait until its store confirms that, "
            f"or run `rollout abandon {flag}` if the flag or its group is gone"
        )
    if state in (State.ROLLED_BACK, State.ABANDONED) and not retry:
        ended = state.replace("_", " ")
        raise Conflict(f"{flag} was {ended} ({latest.progress.cause}). To ramp it again, add --retry")
    if state.live and not swap:
        raise Conflict(f"{flag} is {state} under another schedule. To go on under this one, add --replace")
    return False


def _builtin_flag(connection: Connection, schedule: Schedule) -> tuple[Flag, bool]:
    """Return the stored flag, or a new one at 0%, and whether it is new."""
    if stored := flags.get(connection, schedule.flag):
        return stored.flag, False
    if schedule.group is not None:
        raise BadInput(
            f"there is no flag {schedule.flag} to have a group: create it with `rollout flags apply`"
        )
    return Flag(key=schedule.flag, percent=Decimal(0)), True


def _refuse(schedule: Schedule, reasons: list[str]) -> None:
    if reasons:
        raise BadInput("\n".join(f"cannot ramp {schedule.flag}: {reason}" for reason in reasons))


def _add(change: Change, schedule: Schedule, seen: FlagState, actor: str, reason: str) -> Rollout:
    reason = f"{reason}: {_steps(schedule, seen.percent)}"
    # A flag that is past the held-back step serves the last hold where it is: lowering it would flap users.
    holding = schedule.holdback_step is not None and seen.percent >= schedule.holdback_step.percent
    decision = transitions.start(seen.percent, change.now, actor, reason, holding=holding)
    new = Rollout(
        schedule=schedule,
        progress=decision.progress,
        fingerprint=seen.fingerprint,
        anchor=seen.anchor,
        started_at=change.now,
    )
    rollout = rollouts.add(change.connection, after_decision(new, decision, change.now, at_once=True))
    log_events(change, rollout, decision.events)
    return rollout


def _swap(change: Change, live: Rollout, schedule: Schedule, actor: str) -> Rollout:
    if (live.schedule.store, live.schedule.group) != (schedule.store, schedule.group):
        raise Conflict(f"a live rollout cannot change its store or group: roll {schedule.flag} back first")
    reason = f"a new schedule, with fresh evidence and hold: {_steps(schedule, Decimal(0))}"
    same_guards = [
        guard.name
        for guard in schedule.guards
        if guard in live.schedule.guards and schedule.cohorts_of(guard) == live.schedule.cohorts_of(guard)
    ]
    decision = transitions.reschedule(live.progress, change.now, actor, reason, same_guards=same_guards)
    swapped = replace(live, schedule=schedule, verdicts=())
    return record(change, swapped, decision, at_once=True, with_schedule=True) or live


def _steps(schedule: Schedule, above: Decimal) -> str:
    return ", ".join(f"{step.percent}%" for step in schedule.ramp if step.percent > above)
