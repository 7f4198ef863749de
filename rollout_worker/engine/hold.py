"""How long a step must be held. Only time that every guard has seen counts."""

from collections.abc import Sequence

from rollout_worker.engine.progress import Coverage, Progress, State
from rollout_worker.guards.verdict import Verdict
from rollout_worker.schedule.model import Schedule, Step

#: A query guard's sample stands for two check intervals and this much more, so a late check loses nothing.
_LATE_CHECK_SECONDS = 30.0
#: From this step up, a hold ends early only once a doubling is ruled out too. Smaller ones seldom can.
DOUBLING_FROM_PERCENT = 25


def is_blind(verdict: Verdict) -> bool:
    """Return True if the guard had no usable metrics at this check."""
    return verdict.verdict in ("no_data", "error")


def hold_seconds(schedule: Schedule, progress: Progress) -> float:
    return _step_served(schedule, progress).hold


def min_hold_seconds(schedule: Schedule, progress: Progress) -> float | None:
    return _step_served(schedule, progress).min_hold


def _step_served(schedule: Schedule, progress: Progress) -> Step:
    """Return the step whose hold applies. A flag that got to 100% without the holdback serves it all."""
    if progress.percent == 100 and not progress.holdback_served:
        return schedule.steps[-1]
    return schedule.step_at(progress.percent)


def missed_seconds(progress: Progress) -> float:
    """Return how much of the current hold was not seen by the guard that saw least."""
    return max((each.missed_seconds for each in (progress.coverage or {}).values()), default=0.0)


def hold_end(schedule: Schedule, progress: Progress) -> float | None:
    """Return when the current hold ends, with unseen time added. None if no hold has begun."""
    if progress.hold_from is None:
        return None
    return progress.hold_from + hold_seconds(schedule, progress) + missed_seconds(progress)


def has_shown_enough(schedule: Schedule, progress: Progress, verdicts: Sequence[Verdict]) -> bool:
    """Return True if `min_hold` is over, and every guard has ruled out what it must to end the hold."""
    least = min_hold_seconds(schedule, progress)
    if least is None or progress.hold_from is None:
        return False
    earliest = progress.hold_from + least + missed_seconds(progress)
    for guard, verdict in zip(schedule.guards, verdicts, strict=True):
        if verdict.verdict != "healthy" or settled(progress, verdict) < earliest:
            return False
        if guard.counts_requests:
            bound, is_small = verdict.bound, progress.percent < DOUBLING_FROM_PERCENT
            if not (bound and bound.limit_ruled_out and (is_small or bound.doubling_ruled_out)):
                return False
        elif not (progress.coverage and progress.coverage[guard.name].always_healthy):
            return False
    return True


def settled(progress: Progress, verdict: Verdict) -> float:
    """Return the time up to which a verdict rests on every sample that is expected."""
    read = progress.last_read.get(verdict.name)
    return min(verdict.end, read.settled) if read else verdict.end


def updated_coverage(
    schedule: Schedule,
    progress: Progress,
    verdicts: Sequence[Verdict],
    now: float,
) -> dict[str, Coverage] | None:
    """Add one check to each guard's account of the hold.

    Counters keep what happened while nobody looked, so a counting guard misses only the intervals that
    it read and could not judge, and those that its source found blind.
    A query guard sees single instants, so it also misses gaps between checks.
    """
    hold_from = progress.hold_from
    if hold_from is None:
        return progress.coverage
    coverage = {}
    for guard, verdict in zip(schedule.guards, verdicts, strict=True):
        sampled = not guard.counts_requests
        through = now if sampled else settled(progress, verdict)
        if progress.coverage is None:
            before = Coverage(max(through, hold_from))
        else:
            before = progress.coverage.get(guard.name) or Coverage(hold_from, always_healthy=True)
        blind = is_blind(verdict)
        elapsed = max(0.0, through - before.through)
        if progress.state == State.PAUSED:  # paused time is discounted as a whole, on resuming
            missed = 0.0
        elif sampled:
            late = max(0.0, elapsed - 2 * schedule.check_every - _LATE_CHECK_SECONDS)
            missed = elapsed if blind or before.was_blind else late
        else:
            read = progress.last_read.get(guard.name)
            missed = max(elapsed if blind else 0.0, read.blind_seconds if read else 0.0)
        through = max(through, before.through)
        total = min(before.missed_seconds + missed, max(0.0, through - hold_from))
        coverage[guard.name] = Coverage(
            through, total, blind, before.always_healthy and verdict.verdict == "healthy"
        )
    return coverage
