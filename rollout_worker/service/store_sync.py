"""Writes the percentage that a rollout wants to its store, and confirms it only after reading it back."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from decimal import Decimal

from rollout_worker.db import rollouts, stores
from rollout_worker.db.database import Change
from rollout_worker.db.rollouts import Rollout
from rollout_worker.engine import transitions
from rollout_worker.engine.progress import Decision, Event, Progress, State
from rollout_worker.errors import BadInput, Failure
from rollout_worker.phrases import command
from rollout_worker.schedule.model import BUILTIN
from rollout_worker.service.commit import log_events, record
from rollout_worker.service.runtime import Runtime
from rollout_worker.stores.optional import switch_off_instead
from rollout_worker.stores.protocol import FlagState, Store, StoreError, Unrampable, WriteRefused
from rollout_worker.units import plain

log = logging.getLogger(__name__)

#: BadInput is a store that this process's settings lack or get wrong.
STORE_ERRORS = (StoreError, BadInput)
#: A rollback that has failed for this long, in a store that can be read, is taken to be refused for good.
_SWITCH_OFF_AFTER_SECONDS = 60.0
_NEVER_RAISED = (State.ROLLING_BACK, State.ROLLED_BACK, State.ABANDONED)


class StoreFault(StoreError):
    """A store raised an exception that it never should."""


def read_store(runtime: Runtime, rollout: Rollout, *, urgent: bool = False) -> FlagState:
    with _store(runtime, rollout) as store:
        return store.read(rollout.flag, rollout.group, urgent=urgent)


def outside_edit(rollout: Rollout, seen: FlagState) -> str | None:
    """Describe what someone else has changed in the flag. Return None if nothing has changed."""
    changes = [
        f"{name} went from {before} to {seen.fingerprint[name]}"
        for name, before in rollout.fingerprint.items()
        if seen.fingerprint.get(name, before) != before
    ]
    if seen.percent not in (rollout.progress.percent, rollout.progress.confirmed):
        changes.insert(0, f"the percentage went from {rollout.progress.confirmed}% to {seen.percent}%")
    return f"changed outside the rollout: {'; '.join(changes)}" if changes else None


def send_step(runtime: Runtime, rollout: Rollout) -> None:
    """Write the step and read it back. If this fails, the next check tries again."""
    try:
        _write(runtime, rollout, rollout.progress.percent)
        seen = read_store(runtime, rollout)
        problem = None if seen.percent == rollout.progress.percent else f"it still has {seen.percent}%"
        problem = outside_edit(rollout, seen) or problem
    except STORE_ERRORS as error:
        problem = str(error)
    with runtime.database.change() as change:
        current = _with_same_intent(change, rollout)
        if current and problem:
            waiting_for = f"the store to confirm {current.progress.percent}% ({problem})"
            record(change, current, Decision(current.progress, waiting_for))
        elif current:
            record(change, current, transitions.confirm_step(current.schedule, current.progress, change.now))


def send_rollback(runtime: Runtime, rollout: Rollout) -> Exception | None:
    """Write the rollback and read it back. Return the error, or None. Workers go on trying without end."""
    try:
        seen, why_off = _lower_or_switch_off(runtime, rollout)
    except STORE_ERRORS as error:
        problem = str(error)
        for_good = isinstance(error, Unrampable | WriteRefused)
        with runtime.database.change() as change:
            if isinstance(error, Unrampable):
                abandon = command(
                    "abandon", rollout.flag, stores=[stores.shown(change.connection, rollout.store)]
                )
                problem += f". If it is gone for good, end this with `{abandon}`"
            if current := _with_same_intent(change, rollout):
                doubted = transitions.mark_rollback_unconfirmed(current.progress, problem, for_good=for_good)
                record(change, current, doubted)
        return error
    with runtime.database.change() as change:
        if current := _with_same_intent(change, rollout):
            record(change, current, _confirmation(current.progress, seen, why_off, change.now))
    return None


def describe_fault(error: Exception) -> str:
    """Describe an exception for the audit log. The text of an unexpected one may hold a secret."""
    if isinstance(error, Failure):
        return str(error)
    return f"an unexpected {type(error).__name__} in rollout-worker: the worker's log has the details"


def _confirmation(progress: Progress, seen: FlagState, why_off: str, now: float) -> Decision:
    if seen.percent <= progress.percent:
        return transitions.confirm_rollback(progress, seen.percent, now, seen.still_on_for)
    note = f"{why_off}. It still holds {seen.percent}%: lower that before switching it on"
    return transitions.confirm_rollback(
        progress, seen.exposed, now, seen.still_on_for, switched_off_at=seen.percent, note=note
    )


def _lower_or_switch_off(runtime: Runtime, rollout: Rollout) -> tuple[FlagState, str]:
    """Return the flag as read back with no more than the target exposed, and how it came to be off."""
    progress = rollout.progress
    try:
        return _lower(runtime, rollout), "The flag is switched off"
    except StoreError as error:
        if rollout.schedule.store == BUILTIN:  # reading it back shows the database, not what applications see
            raise
        failure = error
    try:
        seen = read_store(runtime, rollout, urgent=True)
    except StoreError:
        raise failure from None
    if seen.exposed <= progress.percent:
        return seen, "The flag is switched off"
    failing_for = runtime.database.now() - (progress.retreated_at or 0.0)
    keeps_failing = "rollback_unconfirmed" in progress.announced and failing_for >= _SWITCH_OFF_AFTER_SECONDS
    refused = isinstance(failure, WriteRefused) or keeps_failing
    if not refused or _newer_intent(runtime, rollout):
        raise failure
    try:
        with _store(runtime, rollout) as store:
            seen = switch_off_instead(store, rollout.flag, rollout.group, progress.percent)
    except StoreError as error:
        raise WriteRefused(f"{failure}; {error}") from None
    return seen, f"The store would not take {progress.percent}% ({failure}), so the flag was switched off"


def _lower(runtime: Runtime, rollout: Rollout) -> FlagState:
    """Write the target, or less if the flag is lower already, and return the flag as read back."""
    target = lowest = rollout.progress.percent
    if target:  # only a target above 0 could raise the flag, so only then is a read worth the wait
        before = read_store(runtime, rollout, urgent=True)
        lowest = min(target - target % before.finest_step, before.percent)
    _write(runtime, rollout, Decimal(plain(lowest)))
    seen = read_store(runtime, rollout, urgent=True)
    if seen.exposed > target:
        raise StoreError(f"it accepted {target}% but still has {seen.percent}%")
    return seen


@contextmanager
def _store(runtime: Runtime, rollout: Rollout) -> Iterator[Store]:
    """Give the rollout's store. Whatever unexpected exception it raises becomes a StoreFault."""
    try:
        yield runtime.store(rollout.schedule.store)
    except Failure:
        raise
    except Exception as error:
        log.exception("%s: store %s failed", rollout.flag, rollout.schedule.store)
        raise StoreFault(describe_fault(error)) from error


def _write(runtime: Runtime, rollout: Rollout, percent: Decimal) -> None:
    """Write a percentage, and check the intent before and after: a worker can freeze at any point."""
    if rollout.schedule.store == BUILTIN:  # it checks the intent in the write's own transaction
        with _store(runtime, rollout) as store:
            store.write(rollout.flag, rollout.group, percent)
        return
    if _newer_intent(runtime, rollout):
        return
    try:
        with _store(runtime, rollout) as store:
            store.write(rollout.flag, rollout.group, percent, urgent=rollout.progress.state.retreating)
    except StoreError:
        _take_back(runtime, rollout, percent, landed=False)
        raise
    _take_back(runtime, rollout, percent, landed=True)


def _take_back(runtime: Runtime, rollout: Rollout, written: Decimal, *, landed: bool) -> None:
    """Undo a write if the rollout moved on while it was being made. `landed` says that it succeeded."""
    while newer := _newer_intent(runtime, rollout):
        # Never a step that its own worker has yet to send, and upwards only over what we surely wrote.
        wanted = min(newer.progress.percent, newer.progress.confirmed)
        same_flag = newer.schedule.group == rollout.schedule.group
        may_raise = landed and newer.progress.state not in _NEVER_RAISED
        if not same_flag or wanted == written or (wanted > written and not may_raise):
            return
        with _store(runtime, rollout) as store:
            store.write(rollout.flag, rollout.group, wanted, urgent=True)
        with runtime.database.change() as change:
            reason = f"a worker wrote {written}% after the rollout had moved on, and took it back"
            log_events(change, newer, [Event("late_write_undone", written, wanted, reason)])
        rollout, written, landed = newer, wanted, True


def _newer_intent(runtime: Runtime, rollout: Rollout) -> Rollout | None:
    """Return the latest rollout if it no longer wants what `rollout` wanted, or else None."""
    with runtime.database.read() as connection:
        latest = rollouts.require(connection, rollout.flag, rollout.store)
    return None if _same_intent(latest, rollout) else latest


def _with_same_intent(change: Change, rollout: Rollout) -> Rollout | None:
    """Return the row as it is now, locked, if the store has yet to confirm what `rollout` wanted."""
    latest = rollouts.require(change.connection, rollout.flag, rollout.store, lock=True)
    return latest if _same_intent(latest, rollout) and not latest.progress.settled else None


def _same_intent(one: Rollout, other: Rollout) -> bool:
    """Return True if both are the same attempt, and want the same percentage in the same direction."""
    first, second = (
        (each.id, each.progress.percent, each.progress.state.retreating) for each in (one, other)
    )
    return first == second
