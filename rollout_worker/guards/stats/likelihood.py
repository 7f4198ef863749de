"""The formulas that turn counts into evidence, in nats.

The pooled ones take bad requests to come in bursts: a Poisson number of them, each of geometric length.
Their *dispersion* is the count's variance over its mean. It is 1 without bursts, and 9 for bursts of five.
"""

import math

from rollout_worker.guards.stats.constants import AGREEMENT_Z, AS_BAD, EFFECTS, SLICE_NATS, SLICE_STAKE
from rollout_worker.guards.stats.tally import Tally, Window, worse

#: Beyond these odds of the canary to control, rounding would swamp what little control can tell.
_MOST_ODDS = 1e9


def surprise(seen: float, expected: float) -> float:
    """Return the evidence that a Poisson count does not have this mean, in either direction."""
    if expected <= 0:
        return math.inf if seen > 0 else 0.0
    return expected - seen + (seen * (math.log(seen) - math.log(expected)) if seen > 0 else 0.0)


def rarer(bad: float, allowed: float, requests: float) -> tuple[float, float]:
    """Return the bad requests seen and allowed, or the good ones if most requests may be bad.

    Counts are Poisson only while they are rare, and a rate of 93% cannot grow by a fifth.
    """
    return (requests - bad, max(0.0, requests - allowed)) if allowed > requests / 2 else (bad, allowed)


def how_unlikely(bad: float, expected: float, requests: float) -> float:
    """Return the evidence that so many bad requests are not to be expected, going by the rarer outcome."""
    return surprise(*rarer(bad, expected, requests))


def over_allowed(
    bad: float, allowed: float, effect: float, dispersion: float, requests: float = math.inf
) -> float:
    """Return the log-likelihood ratio of a mean of `effect` times `allowed` against a mean of `allowed`.

    If most of the `requests` may be bad, it looks for as large a fall in the good ones.
    """
    if allowed > requests / 2:
        (bad, allowed), effect = rarer(bad, allowed, requests), 1 / effect
    cost = _cost(effect, dispersion)
    return bad * _gain(cost, dispersion) - allowed * cost


def worse_than_allowed(bad: float, allowed: float, dispersion: float, requests: float = math.inf) -> float:
    """Return the evidence that more requests are bad than allowed, by any effect."""
    return max([over_allowed(bad, allowed, effect, dispersion, requests) for effect in EFFECTS])


def over_control(
    tally: Tally, allowance: float, effect: float, dispersion: float, control_rate: float = 0.0
) -> float:
    """Return the log-likelihood ratio of a canary `effect` times worse than `allowance` times control.

    The two cohorts' costs cancel, so the result does not depend on a rate that they share. If control's
    usual rate allows most requests to be bad, it looks for as large a fall in the good ones.
    """
    if not tally.requests or not tally.control_requests:
        return 0.0
    ours, theirs = tally.bad, tally.control_bad
    if allowance * control_rate > 1 / 2:
        ours, theirs, effect = tally.requests - ours, tally.control_requests - theirs, 1 / effect
        allowance = max(0.0, 1 - allowance * control_rate) / max(1 - control_rate, 1e-12)
    odds = min(allowance * tally.requests / tally.control_requests, _MOST_ODDS)
    cost = _cost(effect * (1 + odds) / (1 + odds * effect), dispersion)
    return ours * _gain(cost, dispersion) + theirs * _gain(-odds * cost, dispersion)


def worse_than_control(tally: Tally, allowance: float, dispersion: float) -> float:
    """Return the evidence that the canary is worse than `allowance` times control, by any effect."""
    control_rate = tally.control_rate or 0.0
    return max([over_control(tally, allowance, effect, dispersion, control_rate) for effect in EFFECTS])


def as_bad_as_control(tally: Tally) -> float:
    """Return how many times control's rate the canary's may be, and still be called as bad."""
    rate = tally.control_rate
    return worse(rate, AS_BAD) / rate if rate else AS_BAD


def more_events(tally: Tally, ratio: float, dispersion: float) -> float:
    """Return the evidence that the first cohort's rate is above `ratio` times the second's, by any effect."""
    return max([over_control(tally, ratio, effect, dispersion) for effect in EFFECTS])


def highest_rate(bad: float, requests: float, dispersion: float, nats: float) -> float:
    """Return the rate of bad requests above which these counts are too good, by `nats` for some effect."""
    highest = requests
    for effect in EFFECTS:
        fall, rise = _cost(1 / effect, dispersion), _cost(effect, dispersion)
        highest = min(highest, (nats - bad * _gain(fall, dispersion)) / -fall)
        if bad > requests / 2:
            highest = min(highest, requests - ((requests - bad) * _gain(rise, dispersion) - nats) / rise)
    return highest / requests


def across_slices(window: Window, allowed_rate: float, effect: float) -> float:
    """Return the evidence from betting, slice by slice, that each has more bad requests than allowed.

    A bet pays in proportion to bad over allowed. If the users' mean rate is allowed, it cannot be expected
    to gain, however unequal they are and however their requests cluster. So it needs no dispersion.
    """
    nats, slice_bad = 0.0, window.slice_bad
    for name, requests in window.slice_requests.items():
        if allowed := requests * allowed_rate:
            stake = min(SLICE_STAKE, -math.expm1(-allowed * (effect - 1)))
            nats += min(SLICE_NATS, math.log1p(stake * (slice_bad.get(name, 0.0) / allowed - 1)))
    return nats


def agreement(window: Window, allowed_rate: float, slice_count: float) -> float:
    """Return how far the slices agree that they are over the allowed rate. 1 is enough.

    It is a sign test in which a slice within one standard deviation of the allowed rate has a smaller vote.
    A label with too few values to reach the z-score needs nearly all of them.
    """
    total = squares = 0.0
    rare = max(1e-12, min(allowed_rate, 1 - allowed_rate))
    for name, requests in window.slice_requests.items():
        if allowed := requests * allowed_rate:
            vote = max(
                -1.0, min(1.0, (window.slice_bad.get(name, 0.0) - allowed) / math.sqrt(requests * rare))
            )
            total, squares = total + vote, squares + vote * vote
    needed = min(AGREEMENT_Z, math.sqrt(0.8 * slice_count))
    return total / math.sqrt(squares) / needed if total > 0 else 0.0


def _cost(effect: float, dispersion: float) -> float:
    """Return the nats lost for each allowed bad request. Without bursts, that is effect - 1."""
    square = dispersion * dispersion
    return 2 * (effect - 1) / (dispersion + math.sqrt(square + (square - 1) * (effect - 1)))


def _gain(cost: float, dispersion: float) -> float:
    """Return the nats gained for each bad request that make this cost fair. Without bursts, ln(effect)."""
    mean_burst = (dispersion + 1) / 2
    return math.log1p(cost / (1 + (mean_burst - 1) * cost))
