"""Watches the bad requests that a guard's selectors leave out, and says when they are too many."""

import math
from collections.abc import Sequence

from rollout_worker.guards.kinds import CountingGuard, ReadsCounters
from rollout_worker.guards.reading import Counts
from rollout_worker.metrics.sources.prometheus.counting.counters import COHORTS, OUTSIDE, REQUESTS, UNSELECTED
from rollout_worker.metrics.sources.prometheus.counting.totals import column_sum, counts_of
from rollout_worker.metrics.sources.prometheus.state import ReaderState, Share, Totals
from rollout_worker.units import say_value

#: They are added up over about this long, and fewer than this many are let pass.
_DECAY_SECONDS = 300.0
_FEWEST_MISSED_REQUESTS = 5
#: The canary is far worse on an outcome that it has this many times as often as control, and this often.
_FAR_WORSE, _FEWEST_OUTCOMES = 5.0, 30
_MOST_OUTCOMES = 32


def count_missed(
    state: ReaderState,
    guard: CountingGuard,
    new: Totals,
    bounds: Sequence[float],
    seconds: float,
    *,
    exposed: bool,
) -> None:
    """Add one reading: failures that `errors` leaves out, bad requests in neither cohort, and outcomes."""
    keep, before = math.exp(-seconds / _DECAY_SECONDS), state.missed
    outside = _count_bad(guard, counts_of(new, [OUTSIDE], bounds, sliced=False)) if OUTSIDE in new else 0.0
    latest = {OUTSIDE: Share(outside, column_sum(new, list(new), REQUESTS))}
    for cohort in COHORTS if state.inspection.failures else ():
        latest[cohort] = Share(column_sum(new, [cohort], UNSELECTED), column_sum(new, [cohort], REQUESTS))
    state.missed = {}
    for name, share in latest.items():
        old = before.get(name, Share())
        state.missed[name] = Share(old.part * keep + share.part, old.whole * keep + share.whole)
    if not exposed:  # or the flag's own fault would be learnt as usual
        state.usual_outside = state.missed[OUTSIDE].ratio
    for cohort in COHORTS if isinstance(guard, ReadsCounters) and not guard.counters.events_are_good else ():
        recent = {name: count * keep for name, count in state.outcomes.get(cohort, {}).items()}
        for cells in new.get(cohort, {}).values():
            for name, count in cells.items():
                if name == REQUESTS or "=" in name:
                    recent[name] = recent.get(name, 0.0) + count
        commonest = sorted(recent.items(), key=lambda item: -item[1])[:_MOST_OUTCOMES]
        state.outcomes[cohort] = {name: round(count, 1) for name, count in commonest if count >= 0.5}


def why_missed(state: ReaderState, guard: CountingGuard) -> str | None:
    """Say so if more requests go bad unseen than the guard would allow in all."""
    limit = guard.bad_share
    for name, share in sorted(state.missed.items()):
        # Requests that never ask for the flag may always have been bad. Only a rise is suspect.
        allowed = limit + (2 * (state.usual_outside or 0.0) if name == OUTSIDE else 0.0)
        if share.part < _FEWEST_MISSED_REQUESTS or share.ratio <= allowed:
            continue
        how = "fail" if isinstance(guard, ReadsCounters) else "are slow"
        bad = f"{say_value(share.ratio, 'ratio')} of requests {how}"
        if name == OUTSIDE:
            return (
                f"{bad} in neither cohort, where the guard does not count them. If they can have the "
                "feature, label them by cohort; if not, leave them out of the guard's selectors"
            )
        return (
            f"{bad} without being counted by errors{state.inspection.cure}. "
            "To leave some out on purpose, add a matcher with != or !~"
        )
    return None


def worse_outcomes(state: ReaderState, limit: float) -> str | None:
    """Name the outcomes that do not count as errors, and that the canary has far more often than control."""
    canary, control = (state.outcomes.get(cohort, {}) for cohort in COHORTS)
    found = []
    for name, count in canary.items() if canary.get(REQUESTS) and control.get(REQUESTS) else ():
        share, usual = count / canary[REQUESTS], control.get(name, 0.0) / control[REQUESTS]
        is_far_worse = share > max(limit, _FAR_WORSE * (usual + 1 / control[REQUESTS]))
        if name != REQUESTS and count >= _FEWEST_OUTCOMES and is_far_worse:
            found.append(
                f"{say_value(min(share, 1.0), 'ratio')} of the canary's requests end in {name}, "
                f"against {say_value(usual, 'ratio')} of control's"
            )
    return f"{'; '.join(found[:3])}. The guard does not count that as an error" if found else None


def _count_bad(guard: CountingGuard, counts: Counts) -> float:
    """Return how many requests failed, or for a latency guard were certainly slower than its limit."""
    if isinstance(guard, ReadsCounters):
        return 0.0 if guard.counters.events_are_good else counts.errors
    within = (count for bound, count in counts.buckets if bound >= guard.max * (1 - 1e-5))
    return max(0.0, counts.requests - next(within, counts.requests))
