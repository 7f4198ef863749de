"""Starts a rollout, or replaces the schedule of a live one."""

import contextlib
from dataclasses import dataclass, replace
from decimal import Decimal

from sqlalchemy import Connection

from rollout_worker.db import flags, rollouts, stores
from rollout_worker.db.database import Change
from rollout_worker.db.rollouts import Rollout
from rollout_worker.engine import transitions
from rollout_worker.engine.progress import State
from rollout_worker.errors import BadInput, Conflict
from rollout_worker.evaluator.flag import Flag
from rollout_worker.phrases import command, name_in
from rollout_worker.schedule.model import BUILTIN, Schedule
from rollout_worker.service.commands.flags import publish
from rollout_worker.service.commit import after_decision, log_events, record
from rollout_worker.service.dry_runs.metric_checks import check_metrics
from rollout_worker.service.runtime import Runtime
from rollout_worker.service.storable import storable
from rollout_worker.spelling import suggest
from rollout_worker.stores.builtin.store import state_of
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
    reason: str = "",
    skip_to: Decimal | None = None,
) -> Started:
    """Start a rollout, unless this schedule was started already.

    `retry` goes again after an attempt has ended. `swap` gives a live rollout this schedule. `dry_run` does
    all the same checks and keeps nothing. `skip_to` is the step to take first.
    """
    with runtime.database.read() as connection:
        earlier = rollouts.latest(connection, schedule.flag, schedule.store)
        unchanged = _is_already_started(connection, earlier, schedule, retry, swap)
    if unchanged and earlier:
        return Started(earlier, changed=False)
    seen = look_at_flag(runtime, schedule)
    # History can give a warning only for a guard without cohorts. The first check reads it in any case.
    with_history = not all(map(schedule.cohorts_of, schedule.guards))
    report = check_metrics(runtime, schedule, seen.percent, runtime.database.now(), with_history=with_history)
    of_metrics = report.warnings_or_refuse(f"cannot ramp {schedule.flag}")
    with contextlib.suppress(_DryRun), runtime.database.change() as change:
        started = _start_or_swap(
            runtime,
            change,
            schedule,
            seen,
            storable(actor),
            retry=retry,
            swap=swap,
            note=storable(reason),
            skip_to=skip_to,
        )
        if dry_run:
            raise _DryRun
    warnings = of_metrics + _rollback_warnings(started.rollout) if started.changed else ()
    if started.changed:
        warnings += _shared_metrics_warnings(runtime, schedule)
    if started.changed and not dry_run and schedule.store == BUILTIN:
        warnings += publish(runtime)
    return replace(started, warnings=warnings)


def start_again(
    runtime: Runtime,
    flag: str,
    actor: str,
    reason: str = "",
    store: str | None = None,
    first: Decimal | None = None,
) -> Started:
    """Ramp again with the stored schedule, from the step `first`. A live rollout is left as it is."""
    with runtime.database.read() as connection:
        last = rollouts.require(connection, flag, store)
    if first is not None and first > last.progress.peak and runtime.settings.needs_four_eyes(last.store):
        raise Conflict(
            f"store {last.store} has four_eyes, and the last attempt reached only {last.progress.peak}%: "
            f"retry from no higher, and let someone else promote it to {first}%"
        )
    return start(runtime, last.schedule, actor, retry=True, reason=reason, skip_to=first)


def _start_or_swap(
    runtime: Runtime,
    change: Change,
    schedule: Schedule,
    seen: FlagState,
    actor: str,
    *,
    retry: bool,
    swap: bool,
    note: str,
    skip_to: Decimal | None,
) -> Started:
    latest = rollouts.latest(change.connection, schedule.flag, schedule.store, lock=True)
    if _is_already_started(change.connection, latest, schedule, retry, swap) and latest:
        return Started(latest, changed=False)
    _refuse(schedule, _clashes(runtime, schedule, rollouts.in_every_store(change.connection, schedule.flag)))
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
    first = None if skip_to is None else transitions.chosen_step(schedule, seen.percent, skip_to)
    if first and first != schedule.step_after(seen.percent):
        reason = f"started, and skipped the evidence of every step below {first.percent}%"
    reason += f": {_steps(schedule, seen.percent, skip_to)}" + (f". {note}" if note else "")
    return Started(_add(change, schedule, seen, actor, reason, skip_to), changed=True)


def _clashes(runtime: Runtime, schedule: Schedule, of_flag: list[Rollout]) -> list[str]:
    """Return the reasons why this schedule cannot run beside the flag's live rollouts in other stores."""
    live = {
        each.store: each.schedule
        for each in of_flag
        if each.progress.state.live and each.store != schedule.store
    }
    settings = {
        name: {**options, "four_eyes": None}
        for name, options in runtime.settings.stores.items()
        if name != BUILTIN
    }
    found = [
        f"store {name} has the same settings as {schedule.store}, and is ramping this flag already"
        for name in live
        if name in settings and settings[name] == settings.get(schedule.store)
    ]
    waiting = schedule
    while waiting.after and waiting.after.store in live:
        waiting = live.pop(waiting.after.store)
    if waiting.after and waiting.after.store == schedule.store:
        found.append(
            f"its rollout in {waiting.store} waits for {schedule.store}, so with `after` neither would move"
        )
    return found


def _rollback_warnings(rollout: Rollout) -> tuple[str, ...]:
    wanted, lowest = rollout.schedule.rollback_to, rollout.progress.lowest
    if lowest is None or wanted <= lowest:
        return ()
    return (f"rollback_to is {wanted}%, but a rollback takes back all that this rollout gives: to {lowest}%",)


def _shared_metrics_warnings(runtime: Runtime, schedule: Schedule) -> tuple[str, ...]:
    """Warn of a schedule that was copied from another store, and so may watch that store's service."""

    def watches(each: Schedule) -> list[object]:
        return [(guard, each.source_of(guard), each.cohorts_of(guard)) for guard in each.guards]

    with runtime.database.read() as connection:
        of_flag = rollouts.in_every_store(connection, schedule.flag)
    return tuple(
        f"the guards read the same metrics as this flag's rollout in {other.store}, so they may not see "
        f"the users in {schedule.store}: give each store its own `source`, or its own labels"
        for other in of_flag
        if other.store != schedule.store and watches(other.schedule) == watches(schedule)
    )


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
    """Return the reasons why this schedule cannot run on this flag, each with how to fix it."""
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
    known = [BUILTIN, *runtime.settings.stores]
    if schedule.after and (earlier := schedule.after.store) not in known:
        found.append(
            f"`after` names {earlier}, but the settings have no [stores.{earlier}]{suggest(earlier, known)}"
        )
    return found


def nothing_to_ramp(schedule: Schedule, seen: FlagState) -> list[str]:
    """Return a reason to refuse, if no step is above the flag's percentage."""
    if schedule.step_after(seen.percent):
        return []
    return [
        f"the flag is at {seen.percent}% already and no step is above that: lower it first, or add a step"
    ]


def _is_already_started(
    connection: Connection, latest: Rollout | None, schedule: Schedule, retry: bool, swap: bool
) -> bool:
    """Return True if this schedule was started already. Raise Conflict if another rollout is in the way."""
    if latest is None:
        return False
    state, shown = latest.progress.state, stores.shown(connection, schedule.store)
    flag = name_in(schedule.flag, shown)
    if latest.schedule.is_saved_from(schedule) and (state.guarded or not retry):
        return True
    if state == State.ROLLING_BACK:
        raise Conflict(
            f"{flag} is still rolling back: wait until its store confirms that, "
            f"or run `{command('abandon', schedule.flag, stores=[shown])}` if the flag or its group is gone"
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


def _add(
    change: Change, schedule: Schedule, seen: FlagState, actor: str, reason: str, skip_to: Decimal | None
) -> Rollout:
    # A flag that is past the held-back step serves the last hold where it is: lowering it would flap users.
    holding = schedule.holdback_step is not None and seen.percent >= schedule.holdback_step.percent
    decision = transitions.start(seen.percent, change.now, actor, reason, holding=holding, skip_to=skip_to)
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
    if live.schedule.group != schedule.group:
        raise Conflict(f"a live rollout cannot change its group: roll {schedule.flag} back first")
    reason = f"a new schedule, with a fresh hold: {_steps(schedule, Decimal(0))}"
    same_guards = [
        guard.name
        for guard in schedule.guards
        if guard in live.schedule.guards
        and schedule.cohorts_of(guard) == live.schedule.cohorts_of(guard)
        and schedule.source_of(guard) == live.schedule.source_of(guard)
    ]
    decision = transitions.reschedule(live.progress, change.now, actor, reason, same_guards=same_guards)
    swapped = replace(live, schedule=schedule, verdicts=())
    return record(change, swapped, decision, at_once=True, with_schedule=True) or live


def _steps(schedule: Schedule, above: Decimal, first: Decimal | None = None) -> str:
    return ", ".join(
        f"{step.percent}%" for step in schedule.ramp if step.percent > above and step.percent >= (first or 0)
    )
