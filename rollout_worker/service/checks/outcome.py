"""Decides a check from what the guards found and what the store holds. Nothing here does I/O."""

from dataclasses import dataclass, replace

from rollout_worker.db.measurements import Measurement
from rollout_worker.db.rollouts import Rollout
from rollout_worker.engine import transitions
from rollout_worker.engine.decide import decide, may_retry_step
from rollout_worker.engine.progress import Decision
from rollout_worker.service.checks.guard_results import GuardResults
from rollout_worker.service.store_sync import StoreFault, outside_edit
from rollout_worker.stores.protocol import FlagState

#: The flag, or the error from reading it. None if it was not read, because a rollback must not wait for it.
StoreAnswer = FlagState | Exception | None


@dataclass(frozen=True, slots=True)
class Outcome:
    """What a check has to commit, and whether it then has a step to write to the store."""

    #: With this check's verdicts, and still at the version that was read.
    rollout: Rollout
    decision: Decision
    measured: list[Measurement]
    has_step_to_send: bool = False


def decide_check(
    rollout: Rollout, found: GuardResults, flag: StoreAnswer, freeze: str | None, now: float
) -> Outcome:
    """Adopt an edit that someone else made to the flag, or else let the engine decide."""
    schedule, progress, verdicts = rollout.schedule, found.progress, found.verdicts
    rollout = replace(rollout, progress=progress, verdicts=verdicts, checked_at=now)

    if isinstance(flag, FlagState) and (edit := outside_edit(rollout, flag)):
        adopted = transitions.adopt_edit(replace(progress, checked_at=now), flag.percent, now, "worker", edit)
        return Outcome(replace(rollout, fingerprint=flag.fingerprint), adopted, found.measured)

    after = transitions.after_wait(schedule, rollout.earlier)
    decision = decide(
        schedule,
        progress,
        verdicts,
        now,
        freeze=freeze,
        after=after,
        store_error=_store_error(flag),
        fault=str(flag) if isinstance(flag, StoreFault) else found.fault,
    )
    if not isinstance(flag, FlagState) or flag.problems:
        send = False
    elif progress.settled:
        send = not decision.progress.settled
    else:  # an earlier step is unconfirmed: it has arrived after all, or may be sent again
        arrived = flag.percent == progress.percent
        send = arrived or (not after and may_retry_step(schedule, decision.progress, verdicts, now, freeze))
    return Outcome(rollout, decision, found.measured, has_step_to_send=send)


def _store_error(flag: StoreAnswer) -> str | None:
    if isinstance(flag, FlagState):
        return "; ".join(flag.problems) or None
    return None if flag is None else str(flag)
