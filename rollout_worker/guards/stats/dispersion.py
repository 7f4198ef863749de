"""Measures how much bad requests cluster: the variance of their count, over that of independent requests.

The service's is measured from spikes: how far a block of time stands out from both of its neighbours.
A lasting change of level, such as an outage or the fault being looked for, is no spike and changes nothing.
A step's own is measured between its slices, or between its spans of time.
"""

import math
from dataclasses import dataclass, field

from rollout_worker.guards.stats.constants import (
    BLOCK_SECONDS,
    BOUND_NATS,
    DISPERSION_BLOCKS,
    DISPERSION_MARGIN,
    FULL_BLOCK_BAD,
    ONSET_SECONDS,
    PRIOR_BLOCKS,
    PRIOR_DISPERSION,
)
from rollout_worker.guards.stats.tally import Tally, Window, events


@dataclass(slots=True)
class Block:
    requests: float = 0.0
    bad: float = 0.0
    seconds: float = 0.0


@dataclass(slots=True)
class Dispersion:
    #: Up to two finished blocks, then the one being filled.
    blocks: list[Block] = field(default_factory=list)
    #: The weighted mean of the spikes, and the number of full blocks that it rests on.
    mean: float = 1.0
    weight: float = 0.0

    def estimate(self, largest_burst: float) -> float:
        """Return the measured dispersion, blended with the prior while there is little to go on.

        It is no higher than that of bursts as long as the canary's longest: lone failures are no retries.
        """
        margin = 1 + DISPERSION_MARGIN / math.sqrt(PRIOR_BLOCKS + self.weight)
        measured = 1 + margin * max(0.0, self.mean - 1)
        prior = max(measured, min(PRIOR_DISPERSION, largest_burst - 1))
        blended = measured + (prior - measured) * PRIOR_BLOCKS / (PRIOR_BLOCKS + self.weight)
        return min(blended, max(1.0, 2 * largest_burst - 1))

    def learn(self, requests: float, bad: float, seconds: float) -> None:
        if not self.blocks:
            self.blocks.append(Block())
        filling = self.blocks[-1]
        filling.requests += requests
        filling.bad += bad
        filling.seconds += seconds
        if filling.requests < 1 or filling.seconds < BLOCK_SECONDS:
            return
        if len(self.blocks) == 3:
            spike, weight = _spike(*self.blocks)
            # A spike far beyond those seen so far is a blip. Learning from it would blind the guard.
            if weight > 0 and spike <= FULL_BLOCK_BAD * self.estimate(math.inf):
                self.weight = min(DISPERSION_BLOCKS, self.weight + weight)
                self.mean += (spike - self.mean) * weight / max(1.0, self.weight)
        self.blocks = [*self.blocks[-2:], Block()]


@dataclass(slots=True)
class Scatter:
    """Sums over a step's spans of ONSET_SECONDS, from which their dispersion follows."""

    filling: Block = field(default_factory=Block)
    bad_squares: float = 0.0
    products: float = 0.0
    request_squares: float = 0.0
    spans_over_limit: int = 0

    def add(self, check: Tally, seconds: float, limit: float) -> None:
        span = self.filling
        if span.seconds >= ONSET_SECONDS:
            self.bad_squares += span.bad**2
            self.products += span.bad * span.requests
            self.request_squares += span.requests**2
            self.spans_over_limit += span.bad > limit * span.requests
            span = Block()
        self.filling = Block(span.requests + check.requests, span.bad + check.bad, span.seconds + seconds)

    def dispersion(self, total: Tally) -> float:
        rate, last = total.rate or 0.0, self.filling
        squares = self.bad_squares - 2 * rate * self.products + rate**2 * self.request_squares
        return _with_margin(squares + (last.bad - rate * last.requests) ** 2, total, self.spans_over_limit)


def between_slices(counts: Window, slices: int) -> float:
    """Return the dispersion of the counts between their slices, of which so many have anything to tell."""
    rate, squares = counts.rate or 0.0, 0.0
    for name, requests in counts.slice_requests.items():
        # A large slice draws the mean towards itself, so its distance from the mean understates its own.
        others = max(0.01, 1 - requests / counts.requests)
        squares += (counts.slice_bad.get(name, 0.0) - rate * requests) ** 2 / others
    return _with_margin(squares, counts, slices)


def _with_margin(squares: float, total: Tally, parts: int) -> float:
    """Turn squared distances from a mean into a dispersion. As in Student's t, few parts need a margin."""
    if parts < 2:
        return math.inf
    return max(
        1.0, (1 + BOUND_NATS / (parts - 1)) * squares / max(1.0, events(total.bad, total.requests, True))
    )


def _spike(before: Block, middle: Block, after: Block) -> tuple[float, float]:
    """Return the middle block's variance in binomial variances, and the weight that this deserves.

    For independent blocks, the product of the middle rate's two differences has that variance as its mean.
    It is negative on a slope, which counts as zero: a few slopes would otherwise cancel every burst seen.
    """
    requests, bad = before.requests + middle.requests + after.requests, before.bad + middle.bad + after.bad
    binomial = bad / requests * (requests - bad) / (requests - 1) / middle.requests
    if binomial <= 0:
        return 0.0, 0.0
    rate = middle.bad / middle.requests
    rise, fall = rate - before.bad / before.requests, rate - after.bad / after.requests
    return max(0.0, rise * fall) / binomial, min(1.0, min(bad, requests - bad) / FULL_BLOCK_BAD)
