"""Says how often a service has broken a guard's limit in its history."""

import math
from collections.abc import Sequence

from rollout_worker.guards.stats.baseline import Baseline
from rollout_worker.guards.stats.sequential import SequentialTest, Terms
from rollout_worker.guards.stats.tally import Cohort, Window
from rollout_worker.units import say_duration


def say_past_breaches(intervals: Sequence[tuple[Cohort, float]], limit: float) -> str | None:
    """Say how often more than `limit` of the whole service's requests were bad beyond chance, if ever."""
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
