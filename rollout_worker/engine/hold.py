"""How long a step must be held. Only time that every guard has seen counts."""

from collections.abc import Sequence

from rollout_worker.engine.progress import Coverage, Progress, State
from rollout_worker.guards.verdict import Verdict
from rollout_worker.schedule.model import Schedule

#: A query guard's sample stands for two check intervals and this much more, so a late check loses nothing.
_LATE_CHECK_SECONDS = 30.0


def is_blind(verdict: Verdict) -> bool:
    """Return True if the guard had no usable metrics at this check."""
    return verdict.verdict in ("no_data", "error")


def hold_seconds(schedule: Schedule, progress: Progress) -> float:
    """Return the current step's hold. A flag that got to 100% without the holdback serves all of it there."""
    if progress.percent == 100 and not progress.holdback_served:
        return schedule.steps[-1].hold
    return schedule.step_at(progress.percent).hold


def missed_seconds(progress: Progress) -> float:
    """Return how much of the current hold was not seen by the guard that saw least."""
    return max((each.missed_seconds for each in (progress.coverage or {}).values()), default=0.0)


def hold_end(schedule: Schedule, progress: Progress) -> float | None:
    """Return when the current hold ends, with unseen time added. None if no hold has begun."""
    if progress.hold_from is None:
        return None
    return progress.hold_from + hold_seconds(schedule, progress) + missed_seconds(progress)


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
            before = progress.coverage.get(guard.name) or Coverage(hold_from)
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
        coverage[guard.name] = Coverage(through, total, blind)
    return coverage
