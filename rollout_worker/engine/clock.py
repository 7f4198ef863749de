"""Carries a rollout across a jump of the clock, so that guarding goes on and no hold is cut short."""

from dataclasses import replace

from rollout_worker.engine.progress import Progress
from rollout_worker.guards import storage

#: After a longer jump the evidence starts afresh: reading on would skip new samples, or take in old ones.
_SHORT_JUMP_SECONDS = 30.0


def after_clock_jump(progress: Progress, jump: float, now: float) -> Progress:
    """Return the progress in the clock's new time. `jump` is the seconds it was set by since the last check.

    A time may lie in the future even with no jump, if a person acted while the clock was fast.
    """
    latest = max(progress.since, progress.hold_from or 0.0, *progress.read_through.values())
    restart = abs(jump) > _SHORT_JUMP_SECONDS or latest > now + _SHORT_JUMP_SECONDS
    if not jump and not restart:
        return progress

    def moved(moment: float | None) -> float | None:
        return None if moment is None else min(moment + jump, now)

    shifted = replace(
        progress,
        hold_from=moved(progress.hold_from),
        stepped_at=moved(progress.stepped_at),
        checked_at=moved(progress.checked_at),
        paused_at=moved(progress.paused_at),
        blind_since=moved(progress.blind_since),
        stuck_since=moved(progress.stuck_since),
        frozen_since=moved(progress.frozen_since),
        retreated_at=moved(progress.retreated_at),
        clear_since={},
        coverage=progress.coverage
        and {
            name: replace(each, through=min(each.through + jump, now))
            for name, each in progress.coverage.items()
        },
    )
    return _restarted(shifted, _held_seconds(progress), jump, now) if restart else shifted


def _restarted(progress: Progress, held: float, jump: float, now: float) -> Progress:
    """Read the metrics afresh from now, and count `held` seconds of the hold as served."""
    kept = {name: storage.carried_over(each, jump) for name, each in progress.evidence.items()}
    return replace(
        progress,
        since=now,
        read_through={},
        evidence={name: each for name, each in kept.items() if each},
        last_read={},
        reader_state={},
        hold_from=None if progress.hold_from is None else now - held,
        paused_at=None if progress.paused_at is None else now,
        coverage={
            name: replace(each, through=now, was_blind=False)
            for name, each in (progress.coverage or {}).items()
        },
    )


def _held_seconds(progress: Progress) -> float:
    """Return how much of the hold the guards have accounted for. The clock's own count cannot be trusted."""
    if progress.hold_from is None or not progress.coverage:
        return 0.0
    through = min(each.through for each in progress.coverage.values())
    return max(0.0, min(through, progress.paused_at or through) - progress.hold_from)
