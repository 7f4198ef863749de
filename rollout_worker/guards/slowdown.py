"""`max_increase` for latency, as a comparison of counts.

By definition 5% of control is slower than its own p95. The canary's p95 is more than 20% above that
exactly when more than 5% of the canary is slower than 1.2 times it. So each cohort's requests are counted
against its own mark, and the two rates should be equal.
"""

from bisect import bisect_left
from collections.abc import Sequence
from dataclasses import dataclass, field

from rollout_worker.guards import histogram
from rollout_worker.guards.histogram import Histogram
from rollout_worker.guards.reading import Counts
from rollout_worker.guards.stats.constants import BORROWED_REQUESTS
from rollout_worker.guards.stats.tally import Cohort


@dataclass(slots=True)
class Pair:
    """A histogram for each cohort."""

    canary: Histogram = field(default_factory=list)
    control: Histogram = field(default_factory=list)


def count_slow(
    interval: Pair,
    latest: Pair,
    canary_counts: Counts,
    bounds: Sequence[float],
    tail: float,
    max_increase: float,
    usual_quantile: float | None,
    exposed: float,
) -> tuple[Cohort, Cohort] | None:
    """Count the canary and control against their marks. Return None if the bounds do not allow it."""
    canary, control = interval.canary, interval.control
    bucket = histogram.bucket_of(latest.control, tail)
    mark = histogram.quantile(latest.control, bounds, tail)
    if mark is None or bucket == len(bounds):
        return None
    if histogram.hides_shape(latest.control, bucket):
        # Control may be anywhere in the bucket: take the top, and credit it with the tail left out.
        mark, share = bounds[bucket], 0.0
        left_out = control[0] * (tail - latest.control[bucket + 1] / latest.control[0])
    else:
        share, left_out = histogram.share_slower(min(mark, bounds[bucket]), latest.control, bounds), 0.0
    control_slow = control[bucket + 1] + share * (control[bucket] - control[bucket + 1]) + left_out

    # The users who have left control count at the service's usual latency, if control is faster than that.
    canary_mark = (mark + exposed * max(0.0, (usual_quantile or 0.0) - mark)) * (1 + max_increase)
    if canary_mark > bounds[-1]:
        return None
    blended = histogram.added(latest.control, latest.canary, keep=BORROWED_REQUESTS / latest.control[0])
    bucket, share = bisect_left(bounds, canary_mark), histogram.share_slower(canary_mark, blended, bounds)
    slow = Cohort(canary[0], canary[bucket + 1] + share * (canary[bucket] - canary[bucket + 1]))
    slow.slice_requests, slow.slice_bad = histogram.slower_by_slice(canary_counts, bounds, bucket, share)
    return slow, Cohort(control[0], max(0.0, control_slow))
