"""What a person can do to a rollout. All of it goes through SQL and the store: no broker, no worker."""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from dataclasses import dataclass, replace
from decimal import Decimal

from sqlalchemy import Connection, update

from rollout_worker.db import audit, flags, rollouts, stores
from rollout_worker.db.database import Change
from rollout_worker.db.rollouts import Rollout
from rollout_worker.db.tables import head
from rollout_worker.engine import transitions
from rollout_worker.engine.progress import Decision, State
from rollout_worker.errors import Conflict, Failure
from rollout_worker.phrases import command, name_in
from rollout_worker.schedule.model import BUILTIN
from rollout_worker.service import store_sync
from rollout_worker.service.commit import record
from rollout_worker.service.runtime import Runtime
from rollout_worker.service.storable import storable
from rollout_worker.stores.builtin.publisher import NotPublished

_NO_REASON = "no reason given"


class NotRolledBack(Failure):
    """The store of a rollout that was rolled back earlier could not be read, so nothing was recorded."""


@dataclass(frozen=True)
class ControlResult:
    rollout: Rollout
    #: False if the rollout was in that state already.
    changed: bool
    #: The error, if the store has not confirmed a rollback.
    error: Exception | None = None


def pause(
    runtime: Runtime, flag: str, actor: str, reason: str = "", store: str | None = None
) -> ControlResult:
    """Stop a rollout from advancing. Its guards go on watching."""

    def pausing(rollout: Rollout, change: Change) -> Decision | None:
        require_guarded(change.connection, rollout)
        return decide_pause(rollout, change.now, actor, reason)

    return _lock_and_apply(runtime, flag, store, pausing)


def decide_pause(rollout: Rollout, now: float, actor: str, reason: str) -> Decision | None:
    """Return the decision to pause a guarded rollout, or None if it is paused already."""
    if rollout.progress.state == State.PAUSED:
        return None
    return transitions.pause(rollout.progress, now, storable(actor), storable(reason) or _NO_REASON)


def resume(
    runtime: Runtime, flag: str, actor: str, reason: str = "", store: str | None = None
) -> ControlResult:
    def resuming(rollout: Rollout, change: Change) -> Decision | None:
        require_guarded(change.connection, rollout)
        if rollout.progress.state != State.PAUSED:
            return None
        return transitions.resume(
            rollout.progress, change.now, storable(actor), storable(reason) or _NO_REASON
        )

    return _lock_and_apply(runtime, flag, store, resuming)


def approve(
    runtime: Runtime,
    flag: str,
    actor: str,
    reason: str = "",
    step: Decimal | None = None,
    store: str | None = None,
) -> ControlResult:
    """Approve the waiting step. With `step`, only that one, so that an old page cannot approve a later."""

    def approving(rollout: Rollout, change: Change) -> Decision:
        name = name_in(flag, stores.shown(change.connection, rollout.store))
        if rollout.progress.state != State.AWAITING_APPROVAL:
            raise Conflict(f"{name} is {rollout.progress.state}, not awaiting approval")
        require_second_person(runtime, change.connection, rollout, actor, "approve")
        decision = transitions.approve(rollout.schedule, rollout.progress, storable(actor), storable(reason))
        if step not in (None, decision.progress.approved):
            raise Conflict(f"{name} awaits approval for {decision.progress.approved}%, not {step}%")
        return decision

    return _lock_and_apply(runtime, flag, store, approving)


def roll_back(
    runtime: Runtime, flag: str, actor: str, reason: str = "", store: str | None = None
) -> ControlResult:
    """Commit a rollback, then write it to the store and read it back."""
    accepted = _accept_rollback(runtime, flag, store, actor, reason)
    if accepted.rollout.progress.state == State.ROLLED_BACK:
        return _roll_back_again(runtime, accepted.rollout, actor, reason)
    return finish_rollback(runtime, accepted)


def decide_rollback(rollout: Rollout, now: float, actor: str, reason: str) -> Decision | None:
    """Return the decision to roll back, or None if that has been decided already."""
    if rollout.progress.state.retreating:
        return None
    why = storable(reason) or _NO_REASON
    return transitions.begin_rollback(rollout.schedule, rollout.progress, now, storable(actor), why)


def roll_back_each(
    runtime: Runtime, flags_in_stores: Sequence[tuple[str, str]], actor: str, reason: str = ""
) -> list[ControlResult]:
    """Roll back several rollouts. All intents commit first, so a store that hangs holds up no other."""

    def finish(accepted: ControlResult) -> ControlResult:
        if accepted.rollout.progress.state != State.ROLLED_BACK:
            return finish_rollback(runtime, accepted)
        try:
            return _roll_back_again(runtime, accepted.rollout, actor, reason)
        except store_sync.STORE_ERRORS as error:
            return replace(accepted, error=NotRolledBack(f"NOT rolled back again: {error}"))

    intents = [_accept_rollback(runtime, flag, store, actor, reason) for flag, store in flags_in_stores]
    return in_each_store(finish, intents)


def in_each_store(
    act: Callable[[ControlResult], ControlResult], results: Sequence[ControlResult]
) -> list[ControlResult]:
    """Apply `act` to each result, on one thread for each store, and return the answers in order."""
    with ExitStack() as stack:
        names = {each.rollout.store for each in results}
        threads = {name: stack.enter_context(ThreadPoolExecutor(1)) for name in names}
        answers = [threads[each.rollout.store].submit(act, each) for each in results]
        return [answer.result() for answer in answers]


def finish_rollback(runtime: Runtime, accepted: ControlResult) -> ControlResult:
    """Write a committed rollback to the store. Any other outcome is returned as it is."""
    if accepted.rollout.progress.state != State.ROLLING_BACK:
        return accepted
    error = store_sync.send_rollback(runtime, accepted.rollout)
    with runtime.database.read() as connection:
        current = rollouts.require(connection, accepted.rollout.flag, accepted.rollout.store)
    return ControlResult(current, accepted.changed, error)


def abandon(
    runtime: Runtime, flag: str, actor: str, reason: str = "", store: str | None = None
) -> ControlResult:
    """End a live rollout whose store can no longer move its flag. A pending rollback is tried once more."""
    with runtime.database.read() as connection:
        rollout = rollouts.require(connection, flag, store)
        shown = stores.shown(connection, rollout.store)
    if rollout.progress.state == State.ABANDONED:
        return ControlResult(rollout, changed=False)
    if not rollout.progress.state.live:
        raise Conflict(
            f"{name_in(flag, shown)} is {rollout.progress.state}, so there is no rollout to abandon"
        )
    if rollout.progress.state == State.ROLLING_BACK:
        retried = finish_rollback(runtime, ControlResult(rollout, changed=True))
        if retried.error is None:
            return retried
        error = retried.error
    else:
        error = _why_unreadable(runtime, rollout, shown)

    def abandoning(current: Rollout, _: Change) -> Decision | None:
        if current.id != rollout.id or not current.progress.state.live:
            return None
        last_seen = f"The flag was last seen at {current.progress.confirmed}%"
        why = f"{storable(reason) or _NO_REASON}. {last_seen}, and cannot be moved: {error}"
        return transitions.abandon(current.progress, storable(actor), why)

    return _lock_and_apply(runtime, flag, rollout.store, abandoning)


def set_freeze(runtime: Runtime, frozen: bool, actor: str, reason: str = "") -> bool:
    """Set or lift the freeze. Return whether it changed."""
    actor, reason = storable(actor), storable(reason) or _NO_REASON
    with runtime.database.change() as change:
        if (change.freeze is not None) == frozen:
            return False
        change.connection.execute(update(head), {"freeze_reason": f"{actor}: {reason}" if frozen else None})
        audit.append(change, "frozen" if frozen else "unfrozen", actor, reason)
    return True


def apply_decision(change: Change, rollout: Rollout, decision: Decision | None) -> ControlResult:
    """Record a decision about a row that `change` has locked. None changes nothing."""
    saved = decision and record(change, rollout, decision, at_once=decision.progress.state.guarded)
    return ControlResult(saved or rollout, changed=saved is not None)


def require_guarded(connection: Connection, rollout: Rollout) -> None:
    """Raise Conflict if the rollout has ended or is rolling back."""
    state = rollout.progress.state
    if not state.guarded:
        shown = stores.shown(connection, rollout.store)
        ended_early = state in (State.ROLLED_BACK, State.ABANDONED)
        again = (
            f": only `{command('retry', rollout.flag, stores=[shown])}` ramps it again" if ended_early else ""
        )
        raise Conflict(f"{name_in(rollout.flag, shown)} is {state}{again}")


def require_second_person(
    runtime: Runtime, connection: Connection, rollout: Rollout, actor: str, deed: str
) -> None:
    """Under `four_eyes`, raise Conflict for whoever started the rollout or changed its schedule."""
    if not runtime.settings.needs_four_eyes(rollout.store):
        return
    starters = audit.starters(connection, rollout.flag, rollout.id)
    if storable(actor).casefold() in {name.casefold() for name in starters}:
        raise Conflict(
            f"{actor} started or rescheduled {rollout.flag}, and store {rollout.store} has four_eyes: "
            f"someone else must {deed} it"
        )


def _lock_and_apply(
    runtime: Runtime, flag: str, store: str | None, act: Callable[[Rollout, Change], Decision | None]
) -> ControlResult:
    """Lock a flag's latest rollout in a store, and record what `act` decides about it."""
    with runtime.database.change() as change:
        rollout = rollouts.require(change.connection, flag, store, lock=True)
        return apply_decision(change, rollout, act(rollout, change))


def _accept_rollback(
    runtime: Runtime, flag: str, store: str | None, actor: str, reason: str
) -> ControlResult:
    with runtime.database.change() as change:
        rollout = _as_the_flag_is_now(change, rollouts.require(change.connection, flag, store, lock=True))
        return apply_decision(change, rollout, decide_rollback(rollout, change.now, actor, reason))


def _roll_back_again(runtime: Runtime, done: Rollout, actor: str, reason: str) -> ControlResult:
    """Roll back again if someone has raised the flag since its rollback."""
    found = store_sync.read_store(runtime, done, urgent=True).exposed
    if found <= done.progress.percent:
        if done.schedule.store == BUILTIN:  # applications may still have a percentage that was set since
            try:
                runtime.publisher.publish()
            except NotPublished as error:
                return ControlResult(done, changed=False, error=error)
        return ControlResult(done, changed=False)

    def again(rollout: Rollout, change: Change) -> Decision | None:
        if rollout.progress.state != State.ROLLED_BACK:
            return decide_rollback(rollout, change.now, actor, reason)
        why = storable(reason) or _NO_REASON
        return transitions.begin_rollback_again(
            rollout.schedule, rollout.progress, found, change.now, storable(actor), why
        )

    return finish_rollback(runtime, _lock_and_apply(runtime, done.flag, done.store, again))


def _as_the_flag_is_now(change: Change, rollout: Rollout) -> Rollout:
    """Bring an ended rollout up to date with its built-in flag, which people may have moved since."""
    progress, group = rollout.progress, rollout.schedule.group
    if progress.state not in (State.COMPLETED, State.ABANDONED) or rollout.schedule.store != BUILTIN:
        return rollout
    stored = flags.get(change.connection, rollout.flag)
    if stored is None or group not in stored.flag.splits():
        return rollout
    held = stored.flag.percent_of(group)
    return replace(rollout, progress=replace(progress, percent=held, confirmed=held))


def _why_unreadable(runtime: Runtime, rollout: Rollout, shown_store: str | None) -> Exception:
    """Return the error that reading the flag gives. Raise Conflict if it can be read."""
    try:
        seen = store_sync.read_store(runtime, rollout, urgent=True)
    except store_sync.STORE_ERRORS as error:
        return error
    raise Conflict(
        f"{rollout.flag} is still in its store, at {seen.percent}%, and abandoning would leave it unguarded: "
        f"end it with `{command('rollback', rollout.flag, stores=[shown_store])}`, or pause it"
    )
