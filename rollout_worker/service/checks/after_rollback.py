"""What workers do after a rollback: undo a late write, and find out whether the rollback helped."""

import logging
from dataclasses import replace
from decimal import Decimal

from rollout_worker.db import measurements, rollouts
from rollout_worker.db.measurements import Measurement
from rollout_worker.db.rollouts import Rollout
from rollout_worker.engine import recovery, transitions
from rollout_worker.engine.progress import Decision, Recovery, State
from rollout_worker.engine.readings import add_readings
from rollout_worker.errors import BadInput
from rollout_worker.metrics.breakdown import say_where
from rollout_worker.schedule.model import BUILTIN
from rollout_worker.service import store_sync
from rollout_worker.service.checks.measure import measurements_of
from rollout_worker.service.commit import record
from rollout_worker.service.runtime import Runtime
from rollout_worker.stores.protocol import StoreError, Unrampable

log = logging.getLogger(__name__)

#: Readings are `check_every` apart, within these bounds.
_SHORTEST_INTERVAL_SECONDS, _LONGEST_INTERVAL_SECONDS = 5.0, 30.0
#: A worker that comes late reads the minutes after the rollback from history, this many intervals a check.
_INTERVALS_PER_CHECK = 20
#: Later than this, a finding would be old news, and is not looked for.
_TOO_LATE_SECONDS = 3600.0


def follow_rollback(runtime: Runtime, rollout: Rollout, now: float, *, clock_jumped: bool) -> None:
    """Look after a rollout that is rolled back. Nothing here ever raises the flag."""
    found, unanswered = _look_at_store(runtime, rollout)
    progress = replace(rollout.progress, checked_at=now, store_unanswered=unanswered)
    rollout, measured = replace(rollout, progress=progress), list[Measurement]()
    if found is not None and (again := _undo_late_write(rollout, found, now)):
        decision = again
    elif progress.recovery is None or not recovery.is_watching(progress):
        decision = Decision(progress)
    elif clock_jumped:
        decision = recovery.give_up(progress, progress.recovery, "the clock was set meanwhile")
    elif now - progress.recovery.read_at > _TOO_LATE_SECONDS:
        decision = recovery.give_up(progress, progress.recovery, "no worker ran in the hour after it")
    else:
        rollout, decision, measured = _watch_service(runtime, rollout, progress.recovery, now)
    with runtime.database.change() as change:
        if saved := record(change, rollout, decision):
            measurements.add(change.connection, rollout.id, measured)
    if saved and saved.progress.state == State.ROLLING_BACK:
        store_sync.send_rollback(runtime, saved)
    elif saved:
        locate_breach(runtime, saved, now)


def locate_breach(runtime: Runtime, rollout: Rollout, now: float) -> None:
    """Ask once where a confirmed rollback's breach was. If that fails, the account only lacks a sentence.

    The attempt is committed first, so that no other worker repeats a query that is slow.
    """
    progress = rollout.progress
    if not progress.recovery or progress.recovery.where is not None:
        return
    if now - (progress.retreated_at or 0.0) > _TOO_LATE_SECONDS or not _save_where(runtime, rollout, {}):
        return
    try:
        where = say_where(runtime.source, rollout.schedule, progress, rollout.verdicts, now)
    except Exception as error:
        log.warning("%s: where the breach was is unknown: %s", rollout.flag, store_sync.describe_fault(error))
        return
    if where:
        _save_where(runtime, rollout, where)


def _save_where(runtime: Runtime, rollout: Rollout, where: dict[str, str]) -> bool:
    """Save it in the row as it is now. Return False if that is no longer this rollback, or has it already."""
    with runtime.database.change() as change:
        current = rollouts.require(change.connection, rollout.flag, rollout.store, lock=True)
        progress, seen = current.progress, current.progress.recovery
        if current.id != rollout.id or progress.state != State.ROLLED_BACK:
            return False
        if not seen or seen.where or seen.where == where:
            return False
        located = replace(progress, recovery=replace(seen, where=where))
        return record(change, current, Decision(located)) is not None


def _look_at_store(runtime: Runtime, rollout: Rollout) -> tuple[Decimal | None, bool]:
    """Return the percentage that an outside store exposes, if known, and whether it failed to answer."""
    if rollout.schedule.store == BUILTIN:
        return None, False
    try:
        return store_sync.read_store(runtime, rollout).exposed, False
    except (Unrampable, BadInput):  # the flag or the store is gone, which waiting will not change
        return None, False
    except StoreError:
        return None, True


def _undo_late_write(rollout: Rollout, found: Decimal, now: float) -> Decision | None:
    """Roll back again if a write that timed out, or whose worker died, has landed after the rollback."""
    schedule, progress = rollout.schedule, rollout.progress
    if found == progress.switched_off_at:
        reason = f"the flag was switched on again at {found}% after its rollback"
    elif progress.percent < found <= progress.peak and any(step.percent == found for step in schedule.ramp):
        reason = f"the flag went back to {found}% after its rollback, as a late write would leave it"
    else:  # any other percentage is a person's doing, and theirs to keep
        return None
    return transitions.begin_rollback_again(schedule, progress, found, now, "worker", reason)


def _watch_service(
    runtime: Runtime, rollout: Rollout, seen: Recovery, now: float
) -> tuple[Rollout, Decision, list[Measurement]]:
    """Read the intervals since the last check, and decide whether the service has recovered.

    The rollout comes back with the harm that those intervals add to its breaches.
    """
    schedule, progress = rollout.schedule, rollout.progress
    interval = min(max(schedule.check_every, _SHORTEST_INTERVAL_SECONDS), _LONGEST_INTERVAL_SECONDS)
    decision, measured = Decision(progress), list[Measurement]()
    for _ in range(_INTERVALS_PER_CHECK):
        if decision.events or seen.read_at + interval > now:
            break
        try:
            rollout, seen, points, failed = _read(runtime, rollout, seen, seen.read_at + interval)
        except Exception as error:
            log.exception("%s: reading the service after its rollback failed", rollout.flag)
            return rollout, recovery.give_up(progress, seen, store_sync.describe_fault(error)), measured
        measured += points
        decision = recovery.conclude(schedule, progress, rollout.verdicts, seen, now)
        if failed:  # a Prometheus that hangs must not keep the next look at the store waiting
            break
    return rollout, decision, measured


def _read(
    runtime: Runtime, rollout: Rollout, seen: Recovery, at: float
) -> tuple[Rollout, Recovery, list[Measurement], bool]:
    """Read the service up to `at`. Also return the whole service's measurements, and if a query failed."""
    schedule, progress = rollout.schedule, rollout.progress
    to_read = recovery.progress_to_read(schedule, progress, seen)
    readings = runtime.reader().read_all(schedule, to_read, at)
    whole_service = {name: recovery.of_whole_service(each) for name, each in readings.items()}
    _, verdicts = add_readings(schedule, replace(to_read, begun=False), whole_service)
    return (
        replace(rollout, verdicts=recovery.with_harm(schedule, progress, rollout.verdicts, readings)),
        recovery.add_readings(schedule, progress, seen, readings, at),
        measurements_of(schedule, whole_service, verdicts, at),
        any(each.problem and each.problem[0] == "error" for each in readings.values()),
    )
