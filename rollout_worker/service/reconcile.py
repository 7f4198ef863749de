"""Brings a store to a rollout's intent, and says so only after reading it back."""

from decimal import Decimal

from rollout_worker.db import rollouts
from rollout_worker.db.database import Change
from rollout_worker.db.rollouts import Rollout
from rollout_worker.engine import transitions
from rollout_worker.engine.progress import Decision, Event, State
from rollout_worker.errors import BadInput
from rollout_worker.schedule.model import BUILTIN
from rollout_worker.service.record import log_events, record
from rollout_worker.service.runtime import Runtime
from rollout_worker.stores.protocol import FlagState, StoreError

#: BadInput is a store that this process's settings lack or get wrong.
STORE_TROUBLE = (StoreError, BadInput)


def read_store(runtime: Runtime, rollout: Rollout, *, urgent: bool = False) -> FlagState:
    return runtime.store(rollout.schedule.store).read(rollout.flag, rollout.group, urgent=urgent)


def outside_edit(rollout: Rollout, seen: FlagState) -> str | None:
    """What someone else has changed, if anything."""
    changes = [
        f"{name} went from {before} to {seen.fingerprint[name]}"
        for name, before in rollout.fingerprint.items()
        if seen.fingerprint.get(name, before) != before
    ]
    if seen.percent not in (rollout.progress.percent, rollout.progress.confirmed):
        changes.insert(0, f"the percentage went from {rollout.progress.confirmed}% to {seen.percent}%")
    return f"changed outside the rollout: {'; '.join(changes)}" if changes else None


def send_step(runtime: Runtime, rollout: Rollout) -> None:
    """If this fails, the next check tries again."""
    try:
        _write(runtime, rollout, rollout.progress.percent)
        seen = read_store(runtime, rollout)
        trouble = None if seen.percent == rollout.progress.percent else f"it still has {seen.percent}%"
        trouble = outside_edit(rollout, seen) or trouble
    except STORE_TROUBLE as error:
        trouble = str(error)
    with runtime.database.change() as change:
        current = _with_same_intent(change, rollout)
        if current and trouble:
            waiting_for = f"the store to confirm {current.progress.percent}% ({trouble})"
            record(change, current, Decision(current.progress, waiting_for))
        elif current:
            record(change, current, transitions.confirm_step(current.schedule, current.progress, change.now))


def send_rollback(runtime: Runtime, rollout: Rollout) -> Exception | None:
    """What kept it from being confirmed, if anything. Workers go on trying without end."""
    target = rollout.progress.percent
    try:
        # Only a target above 0 could raise the flag, so only then is a read worth the wait.
        lowest = min(target, read_store(runtime, rollout, urgent=True).percent) if target else target
        _write(runtime, rollout, lowest)
        seen = read_store(runtime, rollout, urgent=True)
        if seen.percent > target:
            raise StoreError(f"it accepted {target}% but still has {seen.percent}%")
    except STORE_TROUBLE as error:
        with runtime.database.change() as change:
            if current := _with_same_intent(change, rollout):
                record(change, current, transitions.doubt_rollback(current.progress, str(error)))
        return error
    with runtime.database.change() as change:
        if current := _with_same_intent(change, rollout):
            done = transitions.confirm_rollback(current.progress, seen.percent, change.now, seen.keepers)
            record(change, current, done)
    return None


def watch_rollback(runtime: Runtime, rollout: Rollout) -> None:
    """A write that timed out, or whose worker died, may land after the rollback was confirmed."""
    progress = rollout.progress
    try:
        found = read_store(runtime, rollout).percent
    except STORE_TROUBLE:
        found = progress.percent
    # Any other percentage is a person's doing, and theirs to keep.
    ours = found <= progress.peak and any(step.percent == found for step in rollout.schedule.steps)
    with runtime.database.change() as change:
        decision = Decision(progress)
        if ours and found > progress.percent:
            reason = f"the flag went back to {found}% after its rollback, as a late write would leave it"
            decision = transitions.roll_back_again(
                rollout.schedule, progress, found, change.now, "worker", reason
            )
        saved = record(change, rollout, decision)
    if saved and saved.progress.state == State.ROLLING_BACK:
        send_rollback(runtime, saved)


def _write(runtime: Runtime, rollout: Rollout, percent: Decimal) -> None:
    """Looks at the intent before and after, since this worker may be frozen at any point for any time."""
    schedule = rollout.schedule
    store = runtime.store(schedule.store)
    if schedule.store == BUILTIN:
        store.write(rollout.flag, rollout.group, percent)
        return
    if _newer_intent(runtime, rollout):
        return
    try:
        store.write(rollout.flag, rollout.group, percent, urgent=rollout.progress.state.retreating)
    except StoreError:
        _take_back(runtime, rollout, percent, landed=False)
        raise
    _take_back(runtime, rollout, percent, landed=True)


def _take_back(runtime: Runtime, rollout: Rollout, written: Decimal, *, landed: bool) -> None:
    schedule = rollout.schedule
    while newer := _newer_intent(runtime, rollout):
        # Never a step that its own worker has yet to send, and upwards only over what we surely wrote.
        wanted = min(newer.progress.percent, newer.progress.confirmed)
        same_flag = (newer.schedule.store, newer.schedule.group) == (schedule.store, schedule.group)
        may_raise = landed and not newer.progress.state.retreating
        if not same_flag or wanted == written or (wanted > written and not may_raise):
            return
        runtime.store(schedule.store).write(rollout.flag, rollout.group, wanted, urgent=True)
        with runtime.database.change() as change:
            reason = f"a worker wrote {written}% after the rollout had moved on, and took it back"
            log_events(change, newer, [Event("late_write_undone", written, wanted, reason)])
        rollout, written, landed = newer, wanted, True


def _newer_intent(runtime: Runtime, rollout: Rollout) -> Rollout | None:
    with runtime.database.read() as connection:
        latest = rollouts.require(connection, rollout.flag)
    return None if _same_intent(latest, rollout) else latest


def _with_same_intent(change: Change, rollout: Rollout) -> Rollout | None:
    """The row as it is now, locked, if it still waits for the store to confirm what `rollout` wanted."""
    latest = rollouts.require(change.connection, rollout.flag, lock=True)
    return latest if _same_intent(latest, rollout) and not latest.progress.settled else None


def _same_intent(one: Rollout, other: Rollout) -> bool:
    first, second = (
        (each.id, each.progress.percent, each.progress.state.retreating) for each in (one, other)
    )
    return first == second
