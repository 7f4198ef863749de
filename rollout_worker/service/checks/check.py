"""One check of one rollout: read, decide, commit, then tell the store."""

import logging
from dataclasses import replace

from rollout_worker.db import claims, measurements, rollouts, stores
from rollout_worker.db.claims import Claim
from rollout_worker.db.database import Database, DatabaseUnavailable
from rollout_worker.db.rollouts import Rollout
from rollout_worker.engine import transitions
from rollout_worker.engine.clock import after_clock_jump
from rollout_worker.engine.decide import must_roll_back
from rollout_worker.engine.progress import State
from rollout_worker.engine.troubles import announce_fault
from rollout_worker.phrases import name_in
from rollout_worker.service import store_sync
from rollout_worker.service.checks import after_rollback
from rollout_worker.service.checks.guard_results import failed_verdicts, read_guards
from rollout_worker.service.checks.outcome import Outcome, StoreAnswer, decide_check
from rollout_worker.service.commit import after_decision, record
from rollout_worker.service.runtime import Runtime

log = logging.getLogger(__name__)

#: A clock that was set by less than this spoils neither a check nor the watch after a rollback.
_HARMLESS_JUMP_SECONDS = 5.0
#: A check that took longer than this, as in a worker that was frozen, neither takes a step nor sends one.
_OUTDATED_SECONDS = 180.0


def check(runtime: Runtime, claim: Claim) -> None:
    """Do whatever a claimed rollout is due for. Do nothing if it has changed since it was claimed."""
    with runtime.database.read() as connection:
        claimed = claims.claimed(connection, claim)
    if claimed is None:
        return
    rollout, freeze = claimed
    if rollout.progress.state == State.ROLLING_BACK:
        store_sync.send_rollback(runtime, rollout)
        return
    now = runtime.database.now()
    jump = jump_since_last_check(runtime.database, rollout)
    progress = after_clock_jump(rollout.progress, jump, now)
    rollout = replace(rollout, progress=progress)
    if progress.state == State.ROLLED_BACK:
        after_rollback.follow_rollback(runtime, rollout, now, clock_jumped=abs(jump) > _HARMLESS_JUMP_SECONDS)
    elif progress.state.guarded:
        try:
            _check_guards(runtime, rollout, freeze, now)
        except DatabaseUnavailable:
            raise
        except Exception as error:
            _record_fault(runtime, rollout, store_sync.describe_fault(error))
            raise


def _check_guards(runtime: Runtime, rollout: Rollout, freeze: str | None, now: float) -> None:
    schedule = rollout.schedule
    found = read_guards(runtime, schedule, transitions.guard_exposed_users(rollout.progress, now), now)
    urgent = must_roll_back(schedule, found.progress, found.verdicts, now)
    flag = None if urgent else _read_flag(runtime, rollout)  # a rollback does not wait for the store

    outcome = decide_check(rollout, found, flag, freeze, now)

    saved = commit(runtime, outcome, now)
    if saved is None:
        return

    if saved.progress.state == State.ROLLING_BACK:
        store_sync.send_rollback(runtime, saved)
    elif outcome.has_step_to_send and runtime.database.now() - now <= _OUTDATED_SECONDS:
        store_sync.send_step(runtime, saved)


def commit(runtime: Runtime, outcome: Outcome, began: float) -> Rollout | None:
    """Save the check. Return None if it is out of date, in which case the next one starts afresh."""
    database, rollout, decision = runtime.database, outcome.rollout, outcome.decision
    if not decision.events:  # the usual case, which needs no lock shared with other rollouts
        after = after_decision(rollout, decision, database.now())
        with database.write(durable=False) as connection:
            if saved := None if clock_jumped(database, began) else rollouts.save(connection, after):
                measurements.add(connection, rollout.id, outcome.measured)
        return saved
    with database.change() as change:
        if clock_jumped(database, began) and not decision.progress.state.retreating:
            return None
        advancing = any(event.action == "advanced" for event in decision.events)
        if advancing and change.freeze is not None:
            return None
        going_on = advancing or decision.progress.state == State.COMPLETED
        if going_on and change.now - began > _OUTDATED_SECONDS:
            return None
        if going_on and rollouts.state_of_earlier(change.connection, rollout.schedule) != rollout.earlier:
            return None
        if saved := record(change, rollout, decision):
            measurements.add(change.connection, rollout.id, outcome.measured)
        name = name_in(rollout.flag, stores.shown(change.connection, rollout.store))
    for event in decision.events if saved else ():
        extra = {"flag": rollout.flag, "store": rollout.store, "action": event.action}
        log.info("%s: %s: %s", name, event.action, event.reason, extra=extra)
    return saved


def jump_since_last_check(database: Database, rollout: Rollout) -> float:
    """Return by how many seconds the clock has been set since the rollout was last checked: usually 0."""
    return database.jump_since(rollout.progress.checked_at or rollout.checked_at or rollout.started_at)


def clock_jumped(database: Database, began: float) -> bool:
    """Return True if the clock has been set during a check, which makes its times wrong."""
    return abs(database.jump_since(began)) > _HARMLESS_JUMP_SECONDS


def _read_flag(runtime: Runtime, rollout: Rollout) -> StoreAnswer:
    try:
        return store_sync.read_store(runtime, rollout)
    except store_sync.STORE_ERRORS as error:
        return error


def _record_fault(runtime: Runtime, rollout: Rollout, fault: str) -> None:
    """Tell a person that the rollout is not being guarded, and stop showing its last verdicts as current."""
    failed = replace(rollout, verdicts=failed_verdicts(rollout.schedule, rollout.progress, fault))
    with runtime.database.change() as change:
        record(change, failed, announce_fault(replace(rollout.progress, checked_at=change.now), fault))
