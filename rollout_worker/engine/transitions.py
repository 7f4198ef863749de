"""Every way in which a rollout's state or percentage changes, with the event that records it."""

from dataclasses import replace
from decimal import Decimal

from rollout_worker.engine.progress import Decision, Event, Progress, State
from rollout_worker.errors import Conflict
from rollout_worker.schedule.model import Schedule, Step
from rollout_worker.units import say_duration

_NEXT_CHECK = "the next check"


def start(percent: Decimal, now: float, actor: str, reason: str) -> Decision:
    progress = Progress(state=State.PENDING, percent=percent, confirmed=percent, peak=percent, since=now)
    return Decision(progress, "the first check", events=(Event("started", percent, percent, reason, actor),))


def advance(progress: Progress, step: Step, now: float, reason: str) -> Decision:
    ready = progress if progress.begun else _without_evidence(progress, now)
    stepped = replace(
        ready,
        state=State.RUNNING,
        begun=True,
        percent=step.percent,
        peak=max(progress.peak, step.percent),
        hold_from=None,
        stepped_at=now,
        approved=None,
    )
    event = Event("advanced", progress.percent, step.percent, reason)
    return Decision(stepped, f"the store to confirm {step.percent}%", events=(event,))


def confirm_step(schedule: Schedule, progress: Progress, now: float) -> Decision:
    """The store holds the step, so its hold starts. The step's event was made with its intent."""
    confirmed = replace(progress, confirmed=progress.percent, since=now, stepped_at=now)
    if progress.state == State.PAUSED:
        return paused_wait(replace(confirmed, hold_from=now, paused_at=now))
    return hold_wait(schedule, replace(confirmed, hold_from=now))


def ask_approval(progress: Progress, step: Step) -> Decision:
    waiting_for = f"approval to go to {step.percent}%"
    if progress.state == State.AWAITING_APPROVAL:
        return Decision(progress, waiting_for)
    event = _in_place(
        progress, "awaiting_approval", f"every guard is healthy; {step.percent}% needs approval"
    )
    return Decision(replace(progress, state=State.AWAITING_APPROVAL), waiting_for, events=(event,))


def approve(schedule: Schedule, progress: Progress, actor: str, reason: str) -> Decision:
    """Opens the gate. The step itself still needs fresh evidence."""
    step = schedule.step_after(progress.percent)
    if progress.state != State.AWAITING_APPROVAL or step is None:
        raise Conflict(f"{schedule.flag} is {progress.state}, not awaiting approval")
    event = _in_place(progress, "approved", reason or f"approved the step to {step.percent}%", actor)
    approved = replace(progress, state=_going(progress), approved=step.percent)
    return Decision(approved, _NEXT_CHECK, events=(event,))


def complete(progress: Progress, reason: str) -> Decision:
    event = _in_place(progress, "completed", reason)
    return Decision(replace(progress, state=State.COMPLETED), events=(event,))


def pause(progress: Progress, now: float, actor: str, reason: str) -> Decision:
    paused = replace(progress, state=State.PAUSED, paused_at=now, cause=reason, actor=actor)
    return replace(paused_wait(paused), events=(_in_place(progress, "paused", reason, actor),))


def resume(progress: Progress, now: float, actor: str, reason: str) -> Decision:
    hold_from = progress.hold_from
    if hold_from is not None and progress.paused_at is not None:
        hold_from += now - progress.paused_at
    resumed = replace(
        progress, state=_going(progress), hold_from=hold_from, paused_at=None, cause="", actor=""
    )
    return Decision(resumed, _NEXT_CHECK, events=(_in_place(progress, "resumed", reason, actor),))


def adopt_edit(progress: Progress, percent: Decimal, now: float, actor: str, reason: str) -> Decision:
    """Someone else changed the flag: take their percentage, pause, and start the step afresh."""
    begun = progress.begun and percent > 0
    adopted = replace(
        _without_evidence(progress, now),
        state=State.PAUSED,
        percent=percent,
        confirmed=percent,
        begun=begun,
        hold_from=now if begun else None,
        stepped_at=now if percent > progress.confirmed else progress.stepped_at,
        paused_at=now,
        approved=None,
        cause=reason,
        actor=actor,
    )
    event = Event("outside_edit", progress.percent, percent, reason, actor)
    return replace(paused_wait(adopted), events=(event,))


def reschedule(progress: Progress, now: float, actor: str, reason: str) -> Decision:
    """A new schedule inherits the percentage and a pause, but no evidence, time held or approval."""
    paused = progress.state == State.PAUSED
    fresh = replace(
        _without_evidence(progress, now),
        state=State.PAUSED if paused else _going(progress),
        hold_from=None if progress.hold_from is None else now,
        paused_at=now if paused else None,
        approved=None,
    )
    return Decision(fresh, _NEXT_CHECK, events=(_in_place(progress, "rescheduled", reason, actor),))


def roll_back(schedule: Schedule, progress: Progress, now: float, actor: str, reason: str) -> Decision:
    target = min(schedule.rollback_to, progress.percent, progress.confirmed)
    exposed = max(progress.percent, progress.confirmed)
    retreating = replace(
        progress,
        state=State.ROLLING_BACK,
        percent=target,
        retreated_from=exposed,
        retreated_at=now,
        announced=frozenset(),
        cause=reason,
        actor=actor,
    )
    event = Event("rolling_back", exposed, target, reason, actor)
    return Decision(retreating, f"the store to confirm {target}%", events=(event,))


def roll_back_again(
    schedule: Schedule, progress: Progress, found: Decimal, now: float, actor: str, reason: str
) -> Decision:
    """The flag was found above its target after the rollback had been confirmed."""
    return roll_back(schedule, replace(progress, confirmed=found), now, actor, reason)


def doubt_rollback(progress: Progress, trouble: str) -> Decision:
    """The store did not take the rollback. That is announced once, however often it is tried."""
    action, waiting_for = "rollback_unconfirmed", f"the store to confirm {progress.percent}% ({trouble})"
    if action in progress.announced:
        return Decision(progress, waiting_for)
    reason = f"{trouble}. Rolling back because: {progress.cause}"
    event = Event(action, progress.retreated_from or progress.percent, progress.percent, reason)
    return Decision(replace(progress, announced=frozenset([action])), waiting_for, events=(event,))


def confirm_rollback(progress: Progress, percent: Decimal, now: float, keepers: tuple[str, ...]) -> Decision:
    """The store was read back at or below the target."""
    reason = f"{progress.cause}. Still on for: {', '.join(keepers)}" if keepers else progress.cause
    event = Event("rolled_back", progress.retreated_from or percent, percent, reason, progress.actor)
    done = replace(
        progress, state=State.ROLLED_BACK, percent=percent, confirmed=percent, retreated_at=now, cause=reason
    )
    return Decision(done, events=(event,))


def hold_end(schedule: Schedule, progress: Progress) -> float | None:
    if progress.hold_from is None:
        return None
    return progress.hold_from + schedule.step_at(progress.percent).hold


def hold_wait(schedule: Schedule, progress: Progress) -> Decision:
    hold = say_duration(schedule.step_at(progress.percent).hold)
    return Decision(progress, f"the {hold} hold at {progress.percent}% to end", hold_end(schedule, progress))


def paused_wait(progress: Progress) -> Decision:
    return Decision(progress, f"a person to resume it (paused by {progress.actor}: {progress.cause})")


def _going(progress: Progress) -> State:
    return State.RUNNING if progress.begun else State.PENDING


def _without_evidence(progress: Progress, now: float) -> Progress:
    return replace(progress, since=now, read_through={}, evidence={}, blind_since=None, stuck_since=None)


def _in_place(progress: Progress, action: str, reason: str, actor: str = "worker") -> Event:
    return Event(action, progress.percent, progress.percent, reason, actor)
