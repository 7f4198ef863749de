"""Troubles that change nothing but need a person. Each gets one event when it starts and one when it ends."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

from rollout_worker.engine.blame import is_blamed, is_over_limit, say_outlook
from rollout_worker.engine.hold import is_blind
from rollout_worker.engine.progress import Decision, Event, Progress, State
from rollout_worker.guards.verdict import Verdict
from rollout_worker.schedule.model import BUILTIN, Schedule
from rollout_worker.units import say_duration

FORGOTTEN_AFTER_SECONDS = 86400.0
_BLIND = "stalled blind"
_BREACHES = ("breached", "shared_breach", "slice_breach")
_ENDINGS = {
    _BLIND: "the guards have usable evidence again",
    "stalled": "it is no longer stalled",
    "check_failed": "checks work again",
    "forgotten pause": "it is no longer paused",
    "forgotten freeze": "the freeze no longer holds it",
}


@dataclass(frozen=True, slots=True)
class CheckResult:
    """What one check found."""

    verdicts: Sequence[Verdict]
    now: float
    freeze: str | None = None
    #: An unexpected exception, described.
    fault: str | None = None


def announce(schedule: Schedule, decision: Decision, check: CheckResult, *, stuck: bool) -> Decision:
    """Add events for the troubles that start or end at this check.

    `stuck` says that the rollout waits for something that neither a hold nor a person's choice explains.
    """
    progress, now = decision.progress, check.now
    stuck_since = since(progress.stuck_since, stuck, now)
    frozen_since = since(progress.frozen_since, check.freeze is not None, now)
    if _BLIND in progress.announced and not any(map(is_blind, check.verdicts)):
        stuck_since = since(None, stuck, now)  # what it waits for next gets its own time
        progress = replace(progress, net_blind_seconds=0.0)
    if (stuck_since, frozen_since) != (progress.stuck_since, progress.frozen_since):
        progress = replace(progress, stuck_since=stuck_since, frozen_since=frozen_since)

    present = dict(_troubles(schedule, progress, check, decision.waiting_for))
    if not present and not progress.announced:
        return decision if progress is decision.progress else replace(decision, progress=progress)

    clear_since = {
        trouble: progress.clear_since.get(trouble, now)
        for trouble in sorted(progress.announced - present.keys())
        if _is_clear(trouble, check.verdicts)
    }
    ended = {
        trouble: ending
        for trouble, clear_from in clear_since.items()
        if (ending := _ending(schedule, trouble, now - clear_from))
    }
    events = [_event(progress, "cleared", "; ".join(dict.fromkeys(ended.values())))] if ended else []
    events += [
        _event(progress, trouble.partition(" ")[0], reason)
        for trouble, reason in present.items()
        if trouble not in progress.announced
    ]
    progress = replace(
        progress,
        announced=progress.announced.union(present).difference(ended),
        clear_since={trouble: at for trouble, at in clear_since.items() if trouble not in ended},
    )
    return replace(decision, progress=progress, events=_in_order(events, decision.events))


def announce_fault(progress: Progress, fault: str) -> Decision:
    """Announce a check that failed before it could decide anything."""
    events = () if "check_failed" in progress.announced else (_event(progress, "check_failed", fault),)
    failed = replace(progress, announced=progress.announced | {"check_failed"}, clear_since={})
    return Decision(failed, f"a check that works ({fault})", events=events)


def since(earlier: float | None, holds: bool, now: float) -> float | None:
    """Return when a condition began to hold, or None if it does not hold now."""
    if not holds:
        return None
    return now if earlier is None else earlier


def describe(verdicts: Sequence[Verdict]) -> str:
    return "; ".join(f"{verdict.name}: {verdict.reason}" for verdict in verdicts)


def offer_promote(schedule: Schedule, progress: Progress, check: CheckResult) -> str:
    """Say how to go on, if a rollout has stalled for want of traffic alone. Otherwise return nothing."""
    waiting = [verdict for verdict in check.verdicts if verdict.verdict != "healthy"]
    has_stalled = (
        progress.stuck_since is not None and check.now - progress.stuck_since >= schedule.stall_after
    )
    if not (progress.begun and has_stalled and waiting and all(verdict.lacks_traffic for verdict in waiting)):
        return ""
    store = "" if schedule.store == BUILTIN else f" --store {schedule.store}"
    return (
        f". There is too little traffic at {progress.percent}% to judge it. If so few users are expected "
        f"there, go on without the evidence: rollout promote {schedule.flag}{store}"
    )


def _troubles(
    schedule: Schedule, progress: Progress, check: CheckResult, waiting_for: str | None
) -> Iterator[tuple[str, str]]:
    """Yield each trouble that is present now, with its reason."""
    if check.fault:
        yield "check_failed", check.fault
    if progress.begun:
        yield from _breaches(schedule, progress, check.verdicts)
    for name, read in progress.last_read.items():
        if read.warning:
            yield f"warning {name}", f"{name}: {read.warning}"
    yield from _stalls(schedule, progress, check, waiting_for)
    yield from _forgotten(schedule, progress, check)


def _breaches(
    schedule: Schedule, progress: Progress, verdicts: Sequence[Verdict]
) -> Iterator[tuple[str, str]]:
    for guard, verdict in zip(schedule.guards, verdicts, strict=True):
        outlook = (
            "" if verdict.verdict == "healthy" else f". {say_outlook(schedule, progress, guard, verdict)}"
        )
        if verdict.slices:
            named = all(name in verdict.reason for name in verdict.slices)
            slices = "" if named else f" (slices: {', '.join(verdict.slices)})"
            yield f"slice_breach {guard.name}", describe([verdict]) + slices + outlook
        elif verdict.verdict == "breached":
            shared = verdict.shared and not is_blamed(schedule, progress, guard, verdict)
            yield f"{'shared_breach' if shared else 'breached'} {guard.name}", describe([verdict]) + outlook


def _stalls(
    schedule: Schedule, progress: Progress, check: CheckResult, waiting_for: str | None
) -> Iterator[tuple[str, str]]:
    if progress.stuck_since is None:
        return
    blind = [verdict for verdict in check.verdicts if is_blind(verdict)]
    cause = f"usable evidence ({describe(blind)})" if blind else waiting_for
    offer = offer_promote(schedule, progress, check) if blind else ""  # otherwise `waiting_for` has it
    reason = f"waiting {say_duration(schedule.stall_after)} or more for {cause}"
    for guard, verdict in zip(schedule.guards, check.verdicts, strict=True):
        if progress.begun and is_over_limit(schedule, guard, verdict):
            reason += f". {say_outlook(schedule, progress, guard, verdict)}"
            break
    long_blind = progress.confirmed > 0 and progress.net_blind_seconds >= schedule.stall_after
    unwatched = bool(blind) and (long_blind or _BLIND in progress.announced)
    if unwatched:
        meanwhile = f"Meanwhile the flag is on at {progress.confirmed}% and a fault may go unseen"
        yield _BLIND, f"{reason}. {meanwhile}{offer}"
    lasted = check.now - progress.stuck_since >= schedule.stall_after
    # A guard that hovers at its limit is undecided between its breaches, which is the same trouble.
    hovering = any(
        verdict.verdict == "undecided" and f"{action} {verdict.name}" in progress.announced
        for verdict in check.verdicts
        for action in _BREACHES
    )
    if "stalled" in progress.announced or (lasted and not unwatched and not hovering):
        yield "stalled", reason + offer


def _forgotten(schedule: Schedule, progress: Progress, check: CheckResult) -> Iterator[tuple[str, str]]:
    def is_due(trouble: str, began: float | None) -> bool:
        return began is not None and (
            trouble in progress.announced or check.now - began >= FORGOTTEN_AFTER_SECONDS
        )

    if progress.state == State.PAUSED and is_due("forgotten pause", progress.paused_at):
        yield "forgotten pause", f"paused for a day or more, by {progress.actor}: {progress.cause}"
    if is_due("forgotten freeze", progress.frozen_since) and schedule.step_after(progress.percent):
        yield "forgotten freeze", f"frozen for a day or more, by {check.freeze}"


def _is_clear(trouble: str, verdicts: Sequence[Verdict]) -> bool:
    """Return True if an absent trouble is known to be gone, which only a healthy guard can show."""
    action, _, guard = trouble.partition(" ")
    if action == "warning":  # it is given once in a rollout
        return False
    return action not in _BREACHES or all(
        verdict.verdict == "healthy" for verdict in verdicts if verdict.name == guard
    )


def _ending(schedule: Schedule, trouble: str, clear_seconds: float) -> str | None:
    """Say how a trouble ended, or return None while it may only be hovering."""
    action, _, name = trouble.partition(" ")
    if action in _BREACHES and all(guard.name != name for guard in schedule.guards):
        return f"the schedule no longer has the guard {name}"
    if action in (*_BREACHES, "check_failed") and clear_seconds < schedule.stall_after:
        return None
    if action in _BREACHES:
        return f"{name} has been healthy for {say_duration(clear_seconds)}"
    return _ENDINGS.get(trouble, f"{trouble} has ended")


def _in_order(announcements: Sequence[Event], changes: Sequence[Event]) -> tuple[Event, ...]:
    """Put the announcements first, at the percentage that the flag had before any change."""
    if changes:
        before = changes[0].from_percent
        announcements = [replace(each, from_percent=before, to_percent=before) for each in announcements]
    return (*announcements, *changes)


def _event(progress: Progress, action: str, reason: str) -> Event:
    return Event(action, progress.percent, progress.percent, reason)
