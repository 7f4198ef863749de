"""From the answer to a count query to one cohort's counts."""

import math
from collections import defaultdict

from rollout_worker.guards.reading import Counts
from rollout_worker.metrics.prometheus import QueryFailed, Sample


def counts_of(samples: list[Sample], *cohorts: str) -> Counts:
    """These cohorts together. A counter with no series yet has counted nothing."""
    totals: dict[str, float] = defaultdict(float)
    by_bound: dict[str, dict[float, float]] = {"buckets": defaultdict(float), "series": defaultdict(float)}
    for sample in samples:
        cohort, _, part = sample.labels.get("part", "").partition(" ")
        if not part or not 0 <= sample.value < math.inf:
            raise QueryFailed(f"Prometheus answered {sample.value} where a count was asked for")
        if cohort in cohorts and part in by_bound:
            by_bound[part][_bound(sample)] += sample.value
        elif cohort in cohorts:
            totals[part] += sample.value
    buckets, series = by_bound["buckets"], by_bound["series"]
    if not buckets:
        return Counts(totals["requests"], totals["errors"])
    requests = buckets.pop(math.inf, 0.0)
    # A bound that only some pods have would make the others' requests look slow. One that counts more than
    # all requests is an old series under a new spelling of `le`.
    usable = [
        (bound, count)
        for bound, count in sorted(buckets.items())
        if series[bound] == series[math.inf] and count <= requests * 1.01 + 5
    ]
    return Counts(requests, buckets=tuple(usable))


def _bound(sample: Sample) -> float:
    """As a number, so that le="1" and le="1.0" are one bucket."""
    try:
        bound = float(sample.labels.get("le", ""))
    except ValueError:
        bound = math.nan
    if math.isnan(bound):
        raise QueryFailed("a bucket of the histogram has no numeric le label")
    return bound
