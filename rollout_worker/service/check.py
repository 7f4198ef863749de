"""One check of one rollout: read, weigh, decide, commit, then tell the store."""

import logging
from dataclasses import replace

from rollout_worker.db import measurements, rollouts
from rollout_worker.db.rollouts import Claim, Rollout
from rollout_worker.engine import transitions
from rollout_worker.engine.decide import decide, may_retry_step
from rollout_worker.engine.progress import Decision, State
from rollout_worker.engine.weigh import weigh
from rollout_worker.service import reconcile
from rollout_worker.service.measure import measure
from rollout_worker.service.record import decided, record
from rollout_worker.service.runtime import Runtime

log = logging.getLogger(__name__)


def check(runtime: Runtime, claim: Claim) -> None:
    with runtime.database.read() as connection:
        claimed = rollouts.claimed(connection, claim)
    if claimed is None:
        return
    rollout, freeze = claimed
    if rollout.progress.state == State.ROLLING_BACK:
        reconcile.send_rollback(runtime, rollout)
    elif rollout.progress.state == State.ROLLED_BACK:
        reconcile.watch_rollback(runtime, rollout)
    elif rollout.progress.state.guarded:
        _guard(runtime, rollout, freeze)


def _guard(runtime: Runtime, rollout: Rollout, freeze: str | None) -> None:
    schedule, now = rollout.schedule, runtime.database.now()
    readings = runtime.reader().read_all(schedule, rollout.progress, now)
    progress, verdicts = weigh(schedule, rollout.progress, readings)
    rollout = replace(rollout, progress=progress, verdicts=verdicts, checked_at=now)

    decision = decide(schedule, progress, verdicts, now, freeze=freeze)
    send = False
    if not decision.progress.state.retreating:  # a rollback does not wait for the store to be read
        rollout, decision, send = _against_the_store(runtime, rollout, decision, now, freeze)

    saved = _commit(runtime, rollout, decision, now, measure(schedule, readings, verdicts, now))
    if saved is None:
        return
    for event in decision.events:
        log.info(
            "%s: %s: %s",
            saved.flag,
            event.action,
            event.reason,
            extra={"flag": saved.flag, "action": event.action},
        )
    if saved.progress.state == State.ROLLING_BACK:
        reconcile.send_rollback(runtime, saved)
    elif send:
        reconcile.send_step(runtime, saved)


def _against_the_store(
    runtime: Runtime, rollout: Rollout, decision: Decision, now: float, freeze: str | None
) -> tuple[Rollout, Decision, bool]:
    """The decision in the light of what the store holds, and whether there is a step to send to it."""
    schedule, progress, verdicts = rollout.schedule, rollout.progress, rollout.verdicts
    try:
        seen = reconcile.read_store(runtime, rollout)
    except reconcile.STORE_TROUBLE as error:
        trouble = str(error)
    else:
        if edit := reconcile.outside_edit(rollout, seen):
            adopted = transitions.adopt_edit(progress, seen.percent, now, "worker", edit)
            return replace(rollout, fingerprint=seen.fingerprint), adopted, False
        trouble = "; ".join(seen.problems)
    if trouble:
        return rollout, decide(schedule, progress, verdicts, now, freeze=freeze, store_trouble=trouble), False
    if progress.settled:
        return rollout, decision, not decision.progress.settled
    arrived = seen.percent == progress.percent
    return rollout, decision, arrived or may_retry_step(schedule, decision.progress, verdicts, now, freeze)


def _commit(
    runtime: Runtime,
    rollout: Rollout,
    decision: Decision,
    began: float,
    measured: list[measurements.Measurement],
) -> Rollout | None:
    database = runtime.database
    if not decision.events:  # the usual case, which needs no lock shared with other rollouts
        after = decided(rollout, decision, database.now())
        with database.write(durable=False) as connection:
            if saved := rollouts.save(connection, after):
                measurements.add(connection, rollout.id, measured)
        return saved
    with database.change() as change:
        outdated = change.now - began > runtime.settings.prometheus_max_age
        advancing = any(event.action == "advanced" for event in decision.events)
        if advancing and (outdated or change.freeze is not None):
            return None
        if saved := record(change, rollout, decision):
            measurements.add(change.connection, rollout.id, measured)
    return saved
