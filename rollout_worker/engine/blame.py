"""Whether a breach is the flag's fault, and when a flag that is over a limit will be rolled back."""

import math

from rollout_worker.engine.progress import Progress
from rollout_worker.guards.kinds import Guard
from rollout_worker.guards.verdict import Verdict
from rollout_worker.schedule.model import Schedule
from rollout_worker.units import say_duration, say_time

#: A breach that hits control too is still blamed on the flag if it began this soon after a step up.
BLAME_WINDOW_SECONDS = 600.0
#: It must also last this many checks. Another flag at fault is rolled back by then.
BLAME_AFTER_CHECKS = 5
#: One that began this soon after a step up is blamed on the flag once it has lasted `rollback_after`.
LATE_BLAME_WINDOW_SECONDS = 7200.0


def is_blamed(schedule: Schedule, progress: Progress, guard: Guard, verdict: Verdict) -> bool:
    """Return True if the verdict is a breach that the flag is blamed for."""
    if verdict.verdict != "breached" or verdict.slices or not progress.begun:
        return False
    if _is_older_than_rollout(progress, guard):  # so only a control can show that the flag causes it
        return schedule.cohorts_of(guard) is not None and not verdict.shared
    if not verdict.shared or schedule.on_shared_breach == "rollback":
        return True
    if not guard.blames_shared_breach:
        return False
    if verdict.last_seen is None:
        return _is_soon(_began(verdict), BLAME_WINDOW_SECONDS, progress)
    return verdict.last_seen - _began(verdict) >= _patience(schedule, progress, verdict)


def is_over_limit(schedule: Schedule, guard: Guard, verdict: Verdict) -> bool:
    """Return True for a breach, for some failing slices, and for a value past the limit but in doubt."""
    if verdict.verdict == "breached" or verdict.slices:
        return True
    if verdict.verdict != "undecided" or verdict.value is None:
        return False
    needed = max(schedule.min_requests, guard.requests_to_tell()) if guard.counts_requests else 0
    return guard.limits.exclude(verdict.value) and verdict.counts.get("requests", 0) >= needed


def say_outlook(schedule: Schedule, progress: Progress, guard: Guard, verdict: Verdict) -> str:
    """Say when a rollout that holds, with users over this guard's limit, will roll back, or that it won't."""
    never = "It will not roll back by itself"
    if guard.on_breach != "rollback":
        return f"{never}: this guard has on_breach: {guard.on_breach}"
    is_older = _is_older_than_rollout(progress, guard)
    if is_older and schedule.cohorts_of(guard) is None:
        return f"{never}: the trouble is older than the rollout, and there is no control to compare with"
    due = verdict.breach_at or math.inf
    if verdict.shared and not is_older and guard.blames_shared_breach:
        due = min(due, _began(verdict) + _patience(schedule, progress, verdict))
    if due < math.inf:
        due = max(due, verdict.end)
        return f"If this goes on, it rolls back by about {say_time(due)}"
    if verdict.shared:
        return f"{never} while control is as bad"
    if schedule.rollback_after == math.inf:
        return f"{never} unless a breach is proven, since rollback_after is never"
    return (
        f"{never} unless a breach is proven, or the users with the flag stay far over the limit for "
        f"{say_duration(schedule.rollback_after)} while control does not"
    )


def _patience(schedule: Schedule, progress: Progress, verdict: Verdict) -> float:
    """Return how long a breach that control shares must last to be blamed on the flag. It may be infinite."""
    patience = math.inf
    first = _began(verdict) if verdict.first_began is None else verdict.first_began
    if schedule.on_shared_breach != "hold" and _is_soon(first, LATE_BLAME_WINDOW_SECONDS, progress):
        patience = schedule.rollback_after - verdict.earlier_seconds
    if _is_soon(_began(verdict), BLAME_WINDOW_SECONDS, progress):
        patience = min(patience, BLAME_AFTER_CHECKS * schedule.check_every)
    return patience


def _is_soon(moment: float, seconds: float, progress: Progress) -> bool:
    """Return whether a moment was at most so many seconds after the latest step up."""
    return progress.stepped_at is not None and moment <= progress.stepped_at + seconds


def _began(verdict: Verdict) -> float:
    return verdict.end if verdict.began is None else verdict.began


def _is_older_than_rollout(progress: Progress, guard: Guard) -> bool:
    return progress.stepped_at is None and guard.name not in progress.seen_healthy
