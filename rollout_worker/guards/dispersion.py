"""How much bad requests cluster: the variance of their count, over what independent requests would give.

Retries in bursts of five give about 9. Evidence is divided by this number.

It is learnt from spikes, that is, from how far a block of time stands out from both of its neighbours.
A lasting change of level, such as an outage or the fault being looked for, is no spike and teaches nothing.
"""

import math
from typing import TypedDict

#: Short checks are pooled into blocks this long, since one client's retries span several of them...
BLOCK_SECONDS = 30.0
#: ...but at first into blocks of this part of the time watched so far, to learn something early.
EARLY_BLOCK = 0.05
#: A spike counts as much as the bad requests in its three blocks, up to this many.
FULL_WEIGHT = 30.0
#: The weight of the starting belief that requests are independent.
PRIOR_WEIGHT = 30.0
#: The weight remembered: about 200 busy blocks.
MEMORY = 6000.0
#: When one side of a spike is more than this many times the other, the rest is a change of level.
LOPSIDED = 3.0
#: No spike counts for more than this many times the present estimate, so one cannot blind the guard.
WILDEST = 30.0
#: Clustering is overstated by this factor: the estimate is noisy, and too low a one causes false breaches.
MARGIN = 1.4
#: Until clustering has been seen or ruled out, a breach must stand up to this much more of it...
CAUTION = 3.0
#: ...which shrinks by a factor of e for each such weight learnt: about twenty busy blocks.
CAUTION_WEIGHT = 600.0
#: It must also stand up to the estimate's error: this many times the clustering seen, after one busy block.
UNSURE = 3.0
#: So many bad requests in one check are no sign of a burst.
HANDFUL = 2.0


class Dispersion(TypedDict):
    #: Requests and bad ones: in up to two finished blocks, then in the one being filled.
    blocks: list[list[float]]
    filled_for: float
    watched_for: float
    #: The weighted mean of the spikes, in binomial variances, and the weight behind it.
    mean: float
    weight: float


UNKNOWN: Dispersion = {
    "blocks": [[0.0, 0.0]],
    "filled_for": 0.0,
    "watched_for": 0.0,
    "mean": 1.0,
    "weight": PRIOR_WEIGHT,
}


def factor(known: Dispersion) -> float:
    return 1 + MARGIN * max(0.0, known["mean"] - 1)


def cautious_factor(known: Dispersion, most_at_once: float = math.inf) -> float:
    """For weighing a breach. Bad requests that have only come in ones and twos call for no caution."""
    caution = CAUTION * math.exp((PRIOR_WEIGHT - known["weight"]) / CAUTION_WEIGHT)
    caution += UNSURE * max(0.0, known["mean"] - 1) * math.sqrt(FULL_WEIGHT / known["weight"])
    return factor(known) + min(caution, max(0.0, most_at_once - HANDFUL))


def learn(known: Dispersion, requests: float, bad: float, seconds: float) -> Dispersion:
    *blocks, filling = known["blocks"]
    blocks.append([filling[0] + requests, filling[1] + bad])
    filled_for, watched_for = known["filled_for"] + seconds, known["watched_for"] + seconds
    mean, weight = known["mean"], known["weight"]
    if blocks[-1][0] >= 1 and filled_for >= min(BLOCK_SECONDS, EARLY_BLOCK * watched_for):
        if len(blocks) == 3:
            spike, worth = _spike(*blocks)
            wildest = WILDEST * max(1.0, mean)
            weight = min(MEMORY, weight + worth)
            mean += (min(spike, wildest) - mean) * worth / weight
        blocks, filled_for = [*blocks[-2:], [0.0, 0.0]], 0.0
    return {
        "blocks": blocks,
        "filled_for": filled_for,
        "watched_for": watched_for,
        "mean": mean,
        "weight": weight,
    }


def _spike(before: list[float], middle: list[float], after: list[float]) -> tuple[float, float]:
    """The middle block's variance in binomial variances, and the weight that this estimate deserves.

    For independent blocks, the product of the middle rate's two differences has that variance as its mean.
    It is negative on a slope, which counts as zero: a few slopes would otherwise cancel every burst seen.
    """
    requests, bad = before[0] + middle[0] + after[0], before[1] + middle[1] + after[1]
    binomial = bad / requests * (requests - bad) / (requests - 1) / middle[0]
    if binomial <= 0:
        return 0.0, 0.0
    rate = middle[1] / middle[0]
    rise, fall = rate - before[1] / before[0], rate - after[1] / after[0]
    most = LOPSIDED * min(rise * rise, fall * fall)
    return max(0.0, min(rise * fall, most)) / binomial, min(bad, requests - bad, FULL_WEIGHT)
