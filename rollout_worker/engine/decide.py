"""The decision made at every check."""

from collections.abc import Sequence
from dataclasses import replace

from rollout_worker.engine import transitions
from rollout_worker.engine.progress import Decision, Event, Progress, State
from rollout_worker.guards.verdict import Verdict
from rollout_worker.schedule.model import Schedule
from rollout_worker.units import say_duration

#: A breach that hits control too is still laid at the flag's door if it began this soon after a step up.
BLAME_WINDOW = 600.0
_BLIND = ("no_data", "error")


def decide(
    schedule: Schedule,
    progress: Progress,
    verdicts: Sequence[Verdict],
    now: float,
    *,
    freeze: str | None = None,
    store_trouble: str | None = None,
) -> Decision:
    """At most one step. A person's rollback comes first: it has already left the guarded states."""
    if not progress.state.guarded:
        return Decision(progress)
    blind = [verdict for verdict in verdicts if verdict.verdict in _BLIND]
    blind_since = _since(progress.blind_since, bool(blind), now)
    if blind_since != progress.blind_since:
        progress = replace(progress, blind_since=blind_since)

    if fatal := _breaches(schedule, progress, verdicts, "rollback"):
        return transitions.roll_back(schedule, progress, now, "worker", _say(fatal))
    if progress.begun and schedule.on_no_data == "rollback" and _lasted(schedule, blind_since, now):
        reason = f"no usable evidence for {say_duration(schedule.stall_after)}: {_say(blind)}"
        return transitions.roll_back(schedule, progress, now, "worker", reason)
    if progress.state != State.PAUSED and (grave := _breaches(schedule, progress, verdicts, "pause")):
        paused = transitions.pause(progress, now, "worker", _say(grave))
        return _announce(schedule, paused, verdicts, False, now)

    decision, stuck = _proceed(schedule, progress, verdicts, now, freeze, store_trouble)
    return _announce(schedule, decision, verdicts, stuck or bool(blind), now)


def may_retry_step(
    schedule: Schedule, progress: Progress, verdicts: Sequence[Verdict], now: float, freeze: str | None
) -> bool:
    """A step that never reached the store is sent again only while it would still be taken."""
    # From 0% the canary has no traffic until the step arrives.
    fine = ("healthy",) if progress.confirmed else ("healthy", "undecided", "no_data")
    window = schedule.advance_during
    return (
        progress.state == State.RUNNING
        and all(verdict.verdict in fine for verdict in verdicts)
        and freeze is None
        and (window is None or window.is_open(now))
    )


def _proceed(
    schedule: Schedule,
    progress: Progress,
    verdicts: Sequence[Verdict],
    now: float,
    freeze: str | None,
    store_trouble: str | None,
) -> tuple[Decision, bool]:
    """What stands between here and the next step, in order of rank, and whether that counts as stuck."""
    hold_end = transitions.hold_end(schedule, progress)
    step = schedule.step_after(progress.percent)
    window = schedule.advance_during

    if progress.state == State.PAUSED:
        return transitions.paused_wait(progress), False
    if breached := [verdict for verdict in verdicts if verdict.verdict == "breached"]:
        return Decision(progress, f"a breach to clear ({_say(breached)})"), not progress.begun
    if blind := [verdict for verdict in verdicts if verdict.verdict in _BLIND]:
        return Decision(progress, f"usable evidence ({_say(blind)})"), True
    if store_trouble or not progress.settled:
        trouble = store_trouble or f"{progress.percent}% is not confirmed yet"
        return Decision(progress, f"the store ({trouble})"), True
    if hold_end is not None and now < hold_end:
        return transitions.hold_wait(schedule, progress), False
    if hold_end is not None and any(verdict.end < hold_end for verdict in verdicts):
        return Decision(progress, "metrics that cover the end of the hold"), True
    if undecided := [verdict for verdict in verdicts if verdict.verdict != "healthy"]:
        return Decision(progress, f"more evidence ({_say(undecided)})"), True
    if step is None:
        return transitions.complete(progress, f"healthy through the last hold: {_say(verdicts)}"), False
    if freeze is not None:
        return Decision(progress, f"the freeze to be lifted ({freeze})"), False
    if window and not window.is_open(now):
        opens = f"{', '.join(window.days)} {window.hours} {window.timezone}"
        return Decision(progress, f"the window to open ({opens})", window.next_open(now)), False
    if step.approval and progress.approved != step.percent:
        return transitions.ask_approval(progress, step), False
    return transitions.advance(progress, step, now, _say(verdicts)), False


def _breaches(
    schedule: Schedule, progress: Progress, verdicts: Sequence[Verdict], action: str
) -> list[Verdict]:
    """The breaches that the flag is blamed for, among the guards that ask for this action."""
    return [
        verdict
        for guard, verdict in zip(schedule.guards, verdicts, strict=True)
        if verdict.verdict == "breached"
        and guard.on_breach == action
        and _blamed(schedule, progress, verdict)
    ]


def _blamed(schedule: Schedule, progress: Progress, verdict: Verdict) -> bool:
    if not progress.begun:
        return False
    if not verdict.shared or schedule.on_shared_breach == "rollback":
        return True
    began = verdict.end if verdict.began is None else verdict.began
    return progress.stepped_at is not None and began <= progress.stepped_at + BLAME_WINDOW


def _announce(
    schedule: Schedule, decision: Decision, verdicts: Sequence[Verdict], stuck: bool, now: float
) -> Decision:
    """Adds an event for each trouble that changes nothing but needs a person, once while it lasts."""
    progress = decision.progress
    stuck_since = _since(progress.stuck_since, stuck, now)
    troubles: dict[str, tuple[str, str]] = {}
    for verdict in verdicts:
        if verdict.verdict == "breached" and progress.begun:
            action = "breached" if _blamed(schedule, progress, verdict) else "shared_breach"
            troubles[f"{action} {verdict.name}"] = (action, _say([verdict]))
    if _lasted(schedule, stuck_since, now):
        blind = [verdict for verdict in verdicts if verdict.verdict in _BLIND]
        cause = f"usable evidence ({_say(blind)})" if blind else decision.waiting_for
        troubles["stalled"] = ("stalled", f"waiting {say_duration(schedule.stall_after)} or more for {cause}")
    if stuck_since == progress.stuck_since and troubles.keys() == progress.announced:
        return decision
    events = tuple(
        Event(action, progress.percent, progress.percent, reason)
        for trouble, (action, reason) in troubles.items()
        if trouble not in progress.announced
    )
    progress = replace(progress, stuck_since=stuck_since, announced=frozenset(troubles))
    return replace(decision, progress=progress, events=events + decision.events)


def _since(earlier: float | None, holds: bool, now: float) -> float | None:
    if not holds:
        return None
    return now if earlier is None else earlier


def _lasted(schedule: Schedule, since: float | None, now: float) -> bool:
    return since is not None and now - since >= schedule.stall_after


def _say(verdicts: Sequence[Verdict]) -> str:
    return "; ".join(f"{verdict.name}: {verdict.reason}" for verdict in verdicts)
