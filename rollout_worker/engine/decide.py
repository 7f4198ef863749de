"""Decides what a check does: roll back, pause, wait, or take one step."""

from collections.abc import Sequence
from dataclasses import replace

from rollout_worker.engine import hold, transitions
from rollout_worker.engine.blame import is_blamed
from rollout_worker.engine.progress import Decision, Progress, State
from rollout_worker.engine.troubles import CheckResult, announce, describe, offer_promote, since
from rollout_worker.guards.verdict import Verdict
from rollout_worker.schedule.model import Schedule
from rollout_worker.units import say_duration


def decide(
    schedule: Schedule,
    progress: Progress,
    verdicts: Sequence[Verdict],
    now: float,
    *,
    freeze: str | None = None,
    store_error: str | None = None,
    fault: str | None = None,
    after: str | None = None,
) -> Decision:
    """Roll back, pause, wait, or take one step.

    `fault` describes an unexpected exception.
    `after` describes the rollout that must complete first, while it has not.
    """
    if not progress.state.guarded:
        return Decision(progress)
    check = CheckResult(verdicts, now, freeze, fault)
    blind = [verdict for verdict in verdicts if hold.is_blind(verdict)]
    progress = _with_check(schedule, progress, check, bool(blind))

    if rollback := _rollback(schedule, progress, verdicts, now):
        return rollback
    if progress.state != State.PAUSED and (grave := _breaches(schedule, progress, verdicts, "pause")):
        decision, stuck = transitions.pause(progress, now, "worker", describe(grave)), False
    else:
        decision, stuck = _proceed(schedule, progress, check, store_error, after)
    if decision.progress.state == State.COMPLETED:
        return decision
    return announce(schedule, decision, check, stuck=stuck or bool(blind))


def must_roll_back(schedule: Schedule, progress: Progress, verdicts: Sequence[Verdict], now: float) -> bool:
    """Return True if `decide` will roll back. That never depends on the store, which need not be read."""
    return progress.state.guarded and _rollback(schedule, progress, verdicts, now) is not None


def may_retry_step(
    schedule: Schedule, progress: Progress, verdicts: Sequence[Verdict], now: float, freeze: str | None
) -> bool:
    """Return True if a step that never reached the store would still be taken now."""
    # From 0% the canary has no traffic until the step arrives.
    fine = ("healthy",) if progress.confirmed else ("healthy", "undecided", "no_data")
    window = schedule.advance_during
    return (
        progress.state == State.RUNNING
        and all(verdict.verdict in fine and not verdict.slices for verdict in verdicts)
        and freeze is None
        and (window is None or window.is_open(now))
    )


def _rollback(
    schedule: Schedule, progress: Progress, verdicts: Sequence[Verdict], now: float
) -> Decision | None:
    """Return the rollback that these verdicts call for, or None."""
    if fatal := _breaches(schedule, progress, verdicts, "rollback"):
        return transitions.begin_rollback(schedule, progress, now, "worker", describe(fatal), breached=True)
    if schedule.on_no_data != "rollback" or not progress.begun:
        return None
    blind = [verdict for verdict in verdicts if hold.is_blind(verdict)]
    blind_since = since(progress.blind_since, bool(blind), now)
    if blind_since is None or now - blind_since < schedule.stall_after:
        return None
    reason = f"no usable evidence for {say_duration(schedule.stall_after)}: {describe(blind)}"
    return transitions.begin_rollback(schedule, progress, now, "worker", reason)


def _with_check(schedule: Schedule, progress: Progress, check: CheckResult, blind: bool) -> Progress:
    """Record what this check could and could not see."""
    elapsed = 0.0 if progress.checked_at is None else max(0.0, check.now - progress.checked_at)
    net_blind = progress.net_blind_seconds
    if blind == (progress.blind_since is not None):
        net_blind = max(0.0, net_blind + (elapsed if blind else -elapsed))
    seen_healthy = progress.seen_healthy
    if progress.stepped_at is None:
        seen_healthy |= {verdict.name for verdict in check.verdicts if verdict.verdict == "healthy"}
    return replace(
        progress,
        checked_at=check.now,
        blind_since=since(progress.blind_since, blind, check.now),
        net_blind_seconds=net_blind,
        seen_healthy=seen_healthy,
        coverage=hold.updated_coverage(schedule, progress, check.verdicts, check.now),
        # The coverage now has the blind time, which must not count again at the next check.
        last_read={
            name: replace(read, blind_seconds=0.0) if read.blind_seconds else read
            for name, read in progress.last_read.items()
        },
    )


def _proceed(
    schedule: Schedule, progress: Progress, check: CheckResult, store_error: str | None, after: str | None
) -> tuple[Decision, bool]:
    """Return the first thing in the way of the next step, or the step, and whether the rollout is stuck."""
    verdicts, now = check.verdicts, check.now
    hold_end = (
        None if hold.has_shown_enough(schedule, progress, verdicts) else hold.hold_end(schedule, progress)
    )
    window = schedule.advance_during

    if progress.state == State.PAUSED:
        return transitions.paused_wait(progress), False
    if breached := [verdict for verdict in verdicts if verdict.verdict == "breached" or verdict.slices]:
        stuck = not progress.begun or "stalled" in progress.announced  # otherwise the breach is announced
        return Decision(progress, f"a breach to clear ({describe(breached)})"), stuck
    if blind := [verdict for verdict in verdicts if hold.is_blind(verdict)]:
        offer = offer_promote(schedule, progress, check)
        return Decision(progress, f"usable evidence ({describe(blind)}){offer}"), True
    if store_error or not progress.settled:
        why = store_error or f"{progress.percent}% is not confirmed yet"
        return Decision(progress, f"the store ({why})"), True
    if after is not None:
        return Decision(progress, after), False
    if hold_end is not None and now < hold_end:
        return transitions.hold_wait(schedule, progress), False
    if hold_end is not None and any(hold.settled(progress, verdict) < hold_end for verdict in verdicts):
        return Decision(progress, "metrics that cover the end of the hold"), True
    if undecided := [verdict for verdict in verdicts if not _lets_step(progress, verdict)]:
        offer = offer_promote(schedule, progress, check)
        return Decision(progress, f"more evidence ({describe(undecided)}){offer}"), True
    if (step := transitions.next_step(schedule, progress)) is None:
        return transitions.complete(progress, _evidence(schedule, progress, check)), False
    if check.freeze is not None:
        return Decision(progress, f"the freeze to be lifted ({check.freeze})"), False
    if window and not window.is_open(now):
        opens = f"{', '.join(window.days)} {window.hours} {window.timezone}"
        return Decision(progress, f"the window to open ({opens})", window.next_open(now)), False
    if transitions.needs_approval(schedule, step) and progress.approved != step.percent:
        return transitions.ask_approval(progress, step), False
    return transitions.advance(schedule, progress, step, now, _evidence(schedule, progress, check)), False


def _evidence(schedule: Schedule, progress: Progress, check: CheckResult) -> str:
    """Say what a step is passed on: each guard's counts, and what it has ruled out."""
    said = describe(check.verdicts)
    if bounds := [f"{each.name}: {each.bound.said}" for each in check.verdicts if each.bound]:
        said += f". Bounds: {'; '.join(bounds)}"
    if (early := (hold.hold_end(schedule, progress) or 0.0) - check.now) >= 1:
        said += f". That was enough to end the hold {say_duration(early)} early (min_hold)"
    return said


def _lets_step(progress: Progress, verdict: Verdict) -> bool:
    """Return True for a healthy guard, and for one that cannot see until the first step exposes someone."""
    return verdict.verdict == "healthy" or (verdict.awaits_exposure and not progress.begun)


def _breaches(
    schedule: Schedule, progress: Progress, verdicts: Sequence[Verdict], action: str
) -> list[Verdict]:
    """Return the breaches that the flag is blamed for, among the guards that ask for this action."""
    return [
        verdict
        for guard, verdict in zip(schedule.guards, verdicts, strict=True)
        if guard.on_breach == action and is_blamed(schedule, progress, guard, verdict)
    ]
