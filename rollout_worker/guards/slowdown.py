"""`max_increase` for latency, as a comparison of counts.

By definition 5% of control is slower than its own p95. The canary's p95 is more than 20% above that
exactly when more than 5% of the canary is slower than 1.2 times it. So each cohort's requests are counted
against its own mark, and the two rates should be equal.
"""

from collections.abc import Sequence
from typing import TypedDict

from rollout_worker.guards import dispersion, histogram
from rollout_worker.guards.evidence import Comparison
from rollout_worker.guards.histogram import Histogram
from rollout_worker.guards.tally import Tally

#: The canary's shape is blended with this many requests of control's, so that a thin one is not all noise.
BORROWED_REQUESTS = 200.0
#: Clustering is learnt at one bound, for as long as control's share of slower requests stays in this range.
_TELLING_SHARES = (0.005, 0.6)


class Clustering(TypedDict):
    """How control's slow requests cluster near its quantile, which may be far below `max`."""

    #: The index of the bound.
    at: int
    dispersion: dispersion.Dispersion


def compare(
    interval: tuple[Histogram, Histogram],
    shapes: tuple[Histogram, Histogram],
    bounds: Sequence[float],
    tail: float,
    max_increase: float,
    clustering: Clustering | None,
) -> Comparison | None:
    """Each pair is the canary's and control's. None when the marks lie beyond the top bound."""
    (canary, control), (canary_shape, control_shape) = interval, shapes
    bucket = histogram.bucket_of(control_shape, tail)
    mark = histogram.quantile(control_shape, bounds, tail)
    if mark is None or bucket == len(bounds):
        return None
    if histogram.hides_shape(control_shape, bucket):
        # Control may be anywhere in the bucket: take the top, and credit it with the tail left out.
        mark = bounds[bucket]
        control_slow = control[bucket + 1] + control[0] * (
            tail - control_shape[bucket + 1] / control_shape[0]
        )
    else:
        control_slow = histogram.slower_than(min(mark, bounds[bucket]), control, control_shape, bounds)
    canary_mark = mark * (1 + max_increase)
    if canary_mark > bounds[-1]:
        return None
    blended = histogram.added(control_shape, canary_shape, keep=BORROWED_REQUESTS / control_shape[0])
    canary_slow = histogram.slower_than(canary_mark, canary, blended, bounds)
    factor = dispersion.cautious_factor(clustering["dispersion"] if clustering else dispersion.UNKNOWN)
    return Comparison(Tally(canary[0], canary_slow, control[0], max(0.0, control_slow)), 1.0, factor)


def learn(known: Clustering | None, control: Histogram, shape: Histogram, seconds: float) -> Clustering:
    least, most = _TELLING_SHARES
    if known and least * shape[0] <= shape[known["at"] + 1] <= most * shape[0]:
        at = known["at"]
    else:
        at = min(histogram.bucket_of(shape, most), len(shape) - 2)
    learnt = known["dispersion"] if known else dispersion.UNKNOWN
    if known and at != known["at"]:
        learnt = {**learnt, "blocks": dispersion.UNKNOWN["blocks"]}
    return {"at": at, "dispersion": dispersion.learn(learnt, control[0], control[at + 1], seconds)}
