"""Every way in which a rollout's state or percentage changes, with the event that records it."""

from collections.abc import Collection
from dataclasses import replace
from decimal import Decimal

from rollout_worker.engine import hold
from rollout_worker.engine.progress import Decision, Event, Progress, Recovery, State
from rollout_worker.errors import BadInput, Conflict
from rollout_worker.guards import storage
from rollout_worker.schedule.model import Schedule, Step
from rollout_worker.units import say_duration

_NEXT_CHECK = "the next check"


def start(
    percent: Decimal,
    now: float,
    actor: str,
    reason: str,
    *,
    holding: bool = False,
    skip_to: Decimal | None = None,
) -> Decision:
    """Start from the flag's percentage. With `holding`, the hold at that percentage is served first."""
    progress = Progress(
        state=State.RUNNING if holding else State.PENDING,
        percent=percent,
        confirmed=percent,
        peak=percent,
        lowest=percent,
        since=now,
        begun=percent > 0,
        hold_from=now if holding else None,
        skip_to=skip_to,
        coverage={},
    )
    return Decision(progress, "the first check", events=(Event("started", percent, percent, reason, actor),))


def guard_exposed_users(progress: Progress, now: float) -> Progress:
    """Mend stored progress that has users exposed but is not marked as begun, as format 0001 allowed."""
    if progress.begun or not progress.percent:
        return progress
    if progress.stepped_at is None:  # the flag was at this percentage before the rollout
        return replace(_without_evidence(progress, now), begun=True, lowest=progress.percent)
    paused = progress.state == State.PAUSED
    return replace(
        _without_evidence(progress, now),
        state=State.PAUSED if paused else State.RUNNING,
        begun=True,
        hold_from=now,
        paused_at=now if paused else None,
        lowest=Decimal(0),
    )


def advance(schedule: Schedule, progress: Progress, step: Step, now: float, reason: str) -> Decision:
    """Ask the store for the next step. Its hold starts once the store confirms it."""
    held_back = schedule.holdback_step
    stepped = replace(
        progress if progress.begun else _without_evidence(progress, now),
        state=State.RUNNING,
        begun=True,
        percent=step.percent,
        peak=max(progress.peak, step.percent),
        hold_from=None,
        holdback_served=(
            held_back is not None and progress.percent >= held_back.percent and progress.hold_from is not None
        ),
        stepped_at=now,
        # The held-back step and 100% are one written step, so one approval opens both.
        approved=Decimal(100)
        if held_back and held_back.approval and step.percent == held_back.percent
        else None,
        skip_to=None,
    )
    event = Event("advanced", progress.percent, step.percent, reason + _blind_time_note(progress))
    return Decision(stepped, f"the store to confirm {step.percent}%", events=(event,))


def confirm_step(schedule: Schedule, progress: Progress, now: float) -> Decision:
    """Start the hold, now that the store has the step. The step's event was made with its intent."""
    now = _not_before_last_check(progress, now)
    confirmed = replace(
        progress, confirmed=progress.percent, since=now, stepped_at=now, hold_from=now, coverage={}
    )
    if progress.state == State.PAUSED:
        return paused_wait(replace(confirmed, paused_at=now))
    return hold_wait(schedule, confirmed)


def next_step(schedule: Schedule, progress: Progress) -> Step | None:
    """Return the step to take next. One that is reached by skipping others needs their approval too."""
    if progress.skip_to is None:
        return schedule.step_after(progress.percent)
    passed = [step for step in schedule.ramp if progress.percent < step.percent <= progress.skip_to]
    return passed[-1].model_copy(update={"approval": any(step.approval for step in passed)})


def chosen_step(schedule: Schedule, above: Decimal, percent: Decimal) -> Step:
    """Return the step that a person has named. Raise BadInput unless it is one of those still ahead."""
    ahead = {step.percent: step for step in schedule.ramp if step.percent > above}
    if percent not in ahead:
        choices = ", ".join(f"{each}%" for each in ahead) or "none"
        raise BadInput(
            f"{percent}% is not one of {schedule.flag}'s steps above {above}%, which are: {choices}"
        )
    return ahead[percent]


def promote(
    schedule: Schedule, progress: Progress, step: Step | None, now: float, actor: str, note: str
) -> Decision:
    """End the hold on a person's word: ask the store for `step`, or complete if it is None."""
    passed = [each for each in schedule.ramp if step and progress.percent < each.percent <= step.percent]
    reason = f"skipped the evidence at {progress.percent}%"
    if len(passed) > 1:
        reason += f", and every step below {passed[-1].percent}%"
    if gated := [
        f"{each.percent}%" for each in passed if each.approval and each.percent != progress.approved
    ]:
        reason += f". This also approves {', '.join(gated)}"
    reason += f". {note}" if note else ""
    if step is None:
        completed = replace(_without_troubles(progress), state=State.COMPLETED, cause=reason, actor=actor)
        events = (_in_place(progress, action, reason, actor) for action in ("promoted", "completed"))
        return Decision(completed, events=tuple(events))
    event = Event("promoted", progress.percent, step.percent, reason, actor)
    return replace(advance(schedule, progress, step, now, reason), events=(event,))


def needs_approval(schedule: Schedule, step: Step) -> bool:
    return step.approval or (step.percent == 100 and schedule.steps[-1].approval)


def ask_approval(progress: Progress, step: Step) -> Decision:
    waiting_for = f"approval to go to {step.percent}%"
    if progress.state == State.AWAITING_APPROVAL:
        return Decision(progress, waiting_for)
    event = _in_place(
        progress, "awaiting_approval", f"every guard is healthy; {step.percent}% needs approval"
    )
    return Decision(replace(progress, state=State.AWAITING_APPROVAL), waiting_for, events=(event,))


def approve(schedule: Schedule, progress: Progress, actor: str, reason: str) -> Decision:
    """Approve the step that is waiting. The step itself still needs fresh evidence."""
    step = next_step(schedule, progress)
    if progress.state != State.AWAITING_APPROVAL or step is None:
        raise Conflict(f"{schedule.flag} is {progress.state}, not awaiting approval")
    event = _in_place(progress, "approved", reason or f"approved the step to {step.percent}%", actor)
    approved = replace(progress, state=_unpaused_state(progress), approved=step.percent)
    return Decision(approved, _NEXT_CHECK, events=(event,))


def complete(progress: Progress, evidence: str) -> Decision:
    reason = f"healthy at the end of the last hold: {evidence}{_blind_time_note(progress)}"
    if progress.hold_from is None:  # a new schedule, whose last step the flag had passed before it started
        reason = f"healthy, and no step is above {progress.percent}%: {evidence}"
    completed = replace(_without_troubles(progress), state=State.COMPLETED)
    return Decision(completed, events=(_in_place(progress, "completed", reason),))


def pause(progress: Progress, now: float, actor: str, reason: str) -> Decision:
    paused = replace(progress, state=State.PAUSED, paused_at=now, cause=reason, actor=actor)
    return replace(paused_wait(paused), events=(_in_place(progress, "paused", reason, actor),))


def resume(progress: Progress, now: float, actor: str, reason: str) -> Decision:
    """End a pause. The time spent paused does not count towards the hold."""
    hold_from = progress.hold_from
    if hold_from is not None and progress.paused_at is not None:
        hold_from += max(0.0, _not_before_last_check(progress, now) - progress.paused_at)
    resumed = replace(
        progress, state=_unpaused_state(progress), hold_from=hold_from, paused_at=None, cause="", actor=""
    )
    return Decision(resumed, _NEXT_CHECK, events=(_in_place(progress, "resumed", reason, actor),))


def adopt_edit(progress: Progress, percent: Decimal, now: float, actor: str, reason: str) -> Decision:
    """Take the percentage that someone else has set, pause, and start the step afresh."""
    now = _not_before_last_check(progress, now)
    adopted = replace(
        _without_evidence(progress, now),
        state=State.PAUSED,
        percent=percent,
        confirmed=percent,
        lowest=min(percent, progress.lowest) if progress.lowest is not None else None,
        begun=percent > 0,
        hold_from=now if percent > 0 else None,
        holdback_served=progress.holdback_served and percent == 100,
        stepped_at=now if percent > progress.confirmed else progress.stepped_at,
        paused_at=now,
        approved=None,
        skip_to=None,
        cause=reason,
        actor=actor,
    )
    event = Event("outside_edit", progress.percent, percent, reason, actor)
    return replace(paused_wait(adopted), events=(event,))


def reschedule(
    progress: Progress, now: float, actor: str, reason: str, *, same_guards: Collection[str] = ()
) -> Decision:
    """Go on under a new schedule, keeping the percentage and a pause. Its step starts afresh.

    The guards named in `same_guards` are unchanged, and keep the rest of what they know, such as a breach.
    """
    now = _not_before_last_check(progress, now)
    paused = progress.state == State.PAUSED
    afresh = _without_evidence(progress, now)
    fresh = replace(
        afresh,
        evidence=afresh.evidence
        | {name: each for name, each in progress.evidence.items() if name in same_guards},
        read_through={name: each for name, each in progress.read_through.items() if name in same_guards},
        state=State.PAUSED if paused else _unpaused_state(progress),
        hold_from=None if progress.hold_from is None else now,
        holdback_served=False,
        baselines={name: each for name, each in progress.baselines.items() if name in same_guards},
        reader_state={name: each for name, each in progress.reader_state.items() if name in same_guards},
        paused_at=now if paused else None,
        approved=None,
        skip_to=None,
    )
    return Decision(fresh, _NEXT_CHECK, events=(_in_place(progress, "rescheduled", reason, actor),))


def begin_rollback(
    schedule: Schedule, progress: Progress, now: float, actor: str, reason: str, *, breached: bool = False
) -> Decision:
    """Ask the store for the rollback's target. `breached` says that a guard has blamed the flag."""
    target = _rollback_target(schedule, progress, breached)
    exposed = max(progress.percent, progress.confirmed)
    retreating = replace(
        _without_troubles(progress),
        state=State.ROLLING_BACK,
        percent=target,
        lowest=target,
        retreated_from=exposed,
        retreated_at=now,
        keepers=(),
        switched_off_at=None,
        recovery=None,
        cause=reason,
        actor=actor,
    )
    event = Event("rolling_back", exposed, target, reason, actor)
    return Decision(retreating, f"the store to confirm {target}%", events=(event,))


def begin_rollback_again(
    schedule: Schedule, progress: Progress, found: Decimal, now: float, actor: str, reason: str
) -> Decision:
    """Roll back a flag that was found above its target after the rollback had been confirmed."""
    return begin_rollback(schedule, replace(progress, confirmed=found), now, actor, reason)


def mark_rollback_unconfirmed(progress: Progress, error: str, *, for_good: bool = False) -> Decision:
    """Announce that the store did not take the rollback: once, and once more if it never will."""
    action, waiting_for = "rollback_unconfirmed", f"the store to confirm {progress.percent}% ({error})"
    troubles = {action, f"{action} for good"} if for_good else {action}
    if troubles <= progress.announced:
        return Decision(progress, waiting_for)
    reason = f"{error}. Rolling back because: {progress.cause}"
    event = Event(action, progress.retreated_from or progress.percent, progress.percent, reason)
    return Decision(replace(progress, announced=progress.announced | troubles), waiting_for, events=(event,))


def confirm_rollback(
    progress: Progress,
    percent: Decimal,
    now: float,
    keepers: tuple[str, ...],
    *,
    switched_off_at: Decimal | None = None,
    note: str = "",
) -> Decision:
    """End a rollback whose flag was read back at or below the target, or switched off."""
    still_on = f"Still on for: {', '.join(keepers)}" if keepers else ""
    reason = ". ".join(filter(None, [progress.cause, note, still_on]))
    before = progress.retreated_from or percent
    done = replace(
        _without_troubles(progress),
        state=State.ROLLED_BACK,
        percent=percent,
        confirmed=percent,
        retreated_at=now,
        checked_at=now,
        cause=reason,
        keepers=keepers,
        switched_off_at=switched_off_at,
        recovery=Recovery(read_at=now) if before > percent else None,
    )
    return Decision(done, events=(Event("rolled_back", before, percent, reason, progress.actor),))


def abandon(progress: Progress, actor: str, reason: str) -> Decision:
    """End a rollout without moving its flag."""
    ended = replace(
        _without_troubles(progress),
        state=State.ABANDONED,
        percent=progress.confirmed,
        cause=reason,
        actor=actor,
    )
    return Decision(ended, events=(_in_place(ended, "abandoned", reason, actor),))


def hold_wait(schedule: Schedule, progress: Progress) -> Decision:
    length = say_duration(hold.hold_seconds(schedule, progress))
    waiting_for = f"the {length} hold at {progress.percent}% to end"
    if (least := hold.min_hold_seconds(schedule, progress)) is not None:
        waiting_for += f", or after {say_duration(least)} for the guards to show enough"
    if (missed := hold.missed_seconds(progress)) >= 1:
        waiting_for += f" ({say_duration(missed)} of blind time does not count)"
    return Decision(progress, waiting_for, hold.hold_end(schedule, progress))


def after_wait(schedule: Schedule, earlier: State | None) -> str | None:
    """Describe any wait for the rollout that `after` names, whose state is `earlier`."""
    if schedule.after is None or earlier == State.COMPLETED:
        return None
    state = (
        "has not started"
        if earlier is None
        else f"{'is' if earlier.live else 'was'} {earlier.replace('_', ' ')}"
    )
    return f"the rollout in {schedule.after.store} to complete (it {state})"


def paused_wait(progress: Progress) -> Decision:
    return Decision(progress, f"a person to resume it (paused by {progress.actor}: {progress.cause})")


def _rollback_target(schedule: Schedule, progress: Progress, breached: bool) -> Decimal:
    """Return `rollback_to`, lowered so as to take back all that this rollout gave."""
    target = min(schedule.rollback_to, progress.percent, progress.confirmed)
    if progress.lowest is not None:
        target = min(target, progress.lowest)
    # A breach at the target shows that it is not safe. With no record of the start, it may all be ours.
    may_be_ours = progress.lowest is None and progress.stepped_at is not None
    if target == progress.confirmed and (breached or may_be_ours):
        return Decimal(0)
    return target


def _blind_time_note(progress: Progress) -> str:
    missed = hold.missed_seconds(progress)
    if missed < 1:
        return ""
    return f". A guard was blind for {say_duration(missed)}, which did not count towards the hold"


def _not_before_last_check(progress: Progress, now: float) -> float:
    """Return a time at which a hold can safely start or go on, even while the clock is set back."""
    return max(now, progress.checked_at or now)


def _unpaused_state(progress: Progress) -> State:
    return State.PENDING if progress.hold_from is None and progress.settled else State.RUNNING


def _without_evidence(progress: Progress, now: float) -> Progress:
    """Return the progress with the guards starting afresh from `now`, but for what `carried_over` keeps."""
    kept = {name: storage.carried_over(each) for name, each in progress.evidence.items() if progress.begun}
    return replace(
        progress,
        since=now,
        read_through={},
        evidence={name: each for name, each in kept.items() if each},
        last_read={},
        coverage={},
        blind_since=None,
        net_blind_seconds=0.0,
        stuck_since=None,
    )


def _without_troubles(progress: Progress) -> Progress:
    return replace(progress, announced=frozenset(), clear_since={})


def _in_place(progress: Progress, action: str, reason: str, actor: str = "worker") -> Event:
    return Event(action, progress.percent, progress.percent, reason, actor)
