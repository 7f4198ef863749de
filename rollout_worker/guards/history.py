"""Says how often a service has broken a guard's limit in its history."""

import math
from collections.abc import Sequence

from rollout_worker.guards import error_rate, latency
from rollout_worker.guards.reading import Reading
from rollout_worker.guards.screen import usable_history
from rollout_worker.guards.stats.baseline import Baseline
from rollout_worker.guards.stats.sequential import SequentialTest, Terms
from rollout_worker.guards.stats.tally import Window
from rollout_worker.schedule.guards import Guard, LatencyGuard, QueryGuard
from rollout_worker.units import say_duration


def say_past_breaches(guard: Guard, history: Sequence[Reading]) -> str | None:
    """Say how often the guard would have found the whole service over `max`. None if never, or unknown."""
    if isinstance(guard, QueryGuard):
        return None
    past = list(usable_history(history))
    if isinstance(guard, LatencyGuard):
        limit = 1 - guard.quantile
        intervals = [(latency.count_slow(guard, counts), seconds) for counts, seconds in past]
    else:
        limit = guard.max
        intervals = [(error_rate.count_errors(counts), seconds) for counts, seconds in past]
    baseline, test, times = Baseline(), SequentialTest(), 0
    baseline.learn_history(intervals, limit)
    terms = Terms(0.0, baseline.dispersion.estimate(math.inf), baseline, uses_history=True)
    for counts, seconds in intervals:
        earlier = test.breach
        test.update(Window(counts.requests, counts.bad, allowed=limit * counts.requests), terms)
        times += bool(test.breach and not earlier)
        terms.onset += seconds
    if not times:
        return None
    return (
        f"the service broke this limit {'once' if times == 1 else f'{times} times'} in its last "
        f"{say_duration(terms.onset)} of history. With no control, as without cohorts or at 100%, "
        f"{'that' if times == 1 else 'each'} would be a breach of this guard"
    )
