"""Latency histograms: which bounds to use, and what may be inferred between them.

A histogram here is a list: all its requests, then those slower than each bound in turn. Inside a bucket,
latency is taken to follow the log-normal curve that passes through the shares at the bucket's two ends.
"""

import math
from bisect import bisect_left
from collections.abc import Sequence
from functools import lru_cache
from statistics import NormalDist
from typing import NamedTuple

from rollout_worker.guards.reading import Counts

Histogram = list[float]

#: A longer layout is thinned to about this many bounds, which keeps the stored evidence small.
MOST_BOUNDS = 16
#: A bound this close to the limit is the limit: some clients print bounds in single precision, and
#: advice gives them to six digits.
SAME_BOUND_TOLERANCE = 1e-5
#: A bucket that holds more than this share of the requests hides their shape, and nothing is inferred in it.
SHAPELESS_SHARE = 0.9
#: Shares of 0 and 1 have no place on the curve. They are taken to be this far off.
_RAREST_SHARE = 1e-4
_NORMAL = NormalDist()


class Layout(NamedTuple):
    bounds: tuple[float, ...]
    #: The first bound at or above the limit: whatever is slower than it is surely slower than the limit.
    #: None when the limit lies outside the bounds.
    proof: int | None
    #: Whether that bound is the limit itself.
    exact: bool


@lru_cache(maxsize=256)
def layout_for(offered: tuple[float, ...], limit: float) -> Layout:
    bounds = sorted({bound for bound in offered if 0 < bound < math.inf})
    proof = bisect_left(bounds, limit * (1 - SAME_BOUND_TOLERANCE))
    if len(bounds) > MOST_BOUNDS:
        stride = math.ceil(len(bounds) / MOST_BOUNDS)
        needed = (0, proof - 1, proof, len(bounds) - 1)
        bounds = [bound for at, bound in enumerate(bounds) if at in needed or (at - proof) % stride == 0]
        proof = bisect_left(bounds, limit * (1 - SAME_BOUND_TOLERANCE))
    exact = proof < len(bounds) and bounds[proof] <= limit * (1 + SAME_BOUND_TOLERANCE)
    return Layout(tuple(bounds), proof if exact or 0 < proof < len(bounds) else None, exact)


def read(counts: Counts | None, bounds: Sequence[float]) -> Histogram:
    """Return the number of requests, followed by how many were slower than each bound.

    A count below an earlier one comes from a bound that only some instances have. The next one up stands in
    for it, so a request is never called slow for want of a bucket.
    """
    if counts is None or not counts.buckets:
        return [0.0] * (len(bounds) + 1)
    at_or_under = dict(counts.buckets)
    fast: list[float] = []
    highest = 0.0
    for at, bound in enumerate(bounds, 1):
        count = at_or_under.get(bound, math.nan)
        if count >= highest:
            highest = count
            fast += [count] * (at - len(fast))
    requests = max(counts.requests, highest)
    return [requests, *[requests - count for count in fast], *[0.0] * (len(bounds) - len(fast))]


def added(stored: Histogram, new: Histogram, keep: float = 1.0) -> Histogram:
    return [old * keep + count for old, count in zip(stored, new, strict=True)]


def bucket_of(histogram: Histogram, tail: float) -> int:
    """Return the index of the first bound that at most `tail` of the requests exceed.

    If there is none, that is the number of bounds.
    """
    allowed = tail * histogram[0]
    for at in range(1, len(histogram)):
        if histogram[at] <= allowed:
            return at - 1
    return len(histogram) - 1


def hides_shape(histogram: Histogram, bucket: int) -> bool:
    return bucket == 0 or histogram[bucket] - histogram[bucket + 1] > SHAPELESS_SHARE * histogram[0]


def quantile(histogram: Histogram, bounds: Sequence[float], tail: float) -> float | None:
    """Estimate the latency that `tail` of the requests exceed. Beyond the top bound, return that bound."""
    if not histogram[0]:
        return None
    bucket = bucket_of(histogram, tail)
    if bucket == len(bounds):
        return bounds[-1]
    if bucket == 0:
        return bounds[0] * (1 - tail) * histogram[0] / (histogram[0] - histogram[1])
    low, high = _z_score(histogram[bucket] / histogram[0]), _z_score(histogram[bucket + 1] / histogram[0])
    part = (_z_score(tail) - low) / (high - low) if high > low else 1.0
    return bounds[bucket - 1] * math.pow(bounds[bucket] / bounds[bucket - 1], part)


def share_slower(latency: float, shape: Histogram, bounds: Sequence[float]) -> float:
    """Return the share of the requests in this latency's bucket that took longer than it."""
    bucket = bisect_left(bounds, latency)
    if shape[bucket] <= shape[bucket + 1] or hides_shape(shape, bucket):
        return 0.0
    at_low, at_high = shape[bucket] / shape[0], shape[bucket + 1] / shape[0]
    part = math.log(latency / bounds[bucket - 1]) / math.log(bounds[bucket] / bounds[bucket - 1])
    low = _z_score(at_low)
    beyond = 1 - _NORMAL.cdf(low + part * (_z_score(at_high) - low))
    return min(1.0, max(0.0, (beyond - at_high) / (at_low - at_high)))


def slower_by_slice(
    counts: Counts, bounds: Sequence[float], bucket: int, share: float = 0.0
) -> tuple[dict[str, float], dict[str, float]]:
    """Return each slice's requests and its slow ones: those above this bucket, and `share` of it.

    Both are empty if a slice lacks a bound that this takes.
    """
    requests, slow = {}, {}
    for name, part in counts.slices.items():
        if not part.requests:
            continue
        at_or_under = dict(part.buckets)
        fast = at_or_under.get(bounds[bucket])
        faster = at_or_under.get(bounds[bucket - 1]) if share else fast
        if fast is None or faster is None:
            return {}, {}
        requests[name] = part.requests
        slower = part.requests - fast + share * (fast - faster)
        if 0 < slower <= part.requests:
            slow[name] = slower
    return requests, slow


def _z_score(slower: float) -> float:
    """Return the point of the standard normal curve that this share lies beyond."""
    return -_NORMAL.inv_cdf(min(max(slower, _RAREST_SHARE), 1 - _RAREST_SHARE))
