"""Measures how much bad requests cluster: the variance of their count, over that of independent requests.

It is measured from spikes: how far a block of time stands out from both of its neighbours. A lasting change
of level, such as an outage or the fault being looked for, is no spike and changes nothing.
"""

import math
from dataclasses import dataclass, field

from rollout_worker.guards.stats.constants import (
    BLOCK_SECONDS,
    DISPERSION_BLOCKS,
    DISPERSION_MARGIN,
    FULL_BLOCK_BAD,
    PRIOR_BLOCKS,
    PRIOR_DISPERSION,
)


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
