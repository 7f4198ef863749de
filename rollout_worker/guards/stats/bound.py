"""What a step has ruled out: bounds that stay valid however often they are looked at.

A rate is ruled out once the step's counts are too good for it, by the likelihood ratios that also prove a
breach. Their dispersion is measured between slices, so a few busy users do not pass for many.
"""

import math
from bisect import bisect_left

from rollout_worker.guards.reading import Exposure
from rollout_worker.guards.stats import likelihood
from rollout_worker.guards.stats.constants import BOUND_NATS, NEGLIGIBLE, UNSLICED_FACTOR
from rollout_worker.guards.stats.dispersion import between_slices
from rollout_worker.guards.stats.evidence import Evidence
from rollout_worker.guards.stats.tally import Tally, Window
from rollout_worker.guards.verdict import Bound
from rollout_worker.units import say_value

#: The multiples of control's rate that a bound may name.
_RATIOS = (1.01, 1.02, 1.05, 1.1, 1.2, 1.3, 1.4, 1.5, 1.6, 1.8, 2.0, 2.5, 3.0, 4.0, 5.0)


def bound_of(evidence: Evidence, limit: float, exposure: Exposure) -> Bound:
    """Return what the present step's counts rule out. With a `limit` of 1, only `max_decrease` is one."""
    canary, control = evidence.step.canary, evidence.step.control
    in_time = evidence.baseline.dispersion.estimate(math.inf)
    ours = _dispersion(canary, in_time, evidence.baseline.slice_count())
    if not canary.requests or ours == math.inf:
        return Bound()
    bad_share = likelihood.highest_rate(canary.bad, canary.requests, ours, BOUND_NATS)
    if not exposure.cohorts:  # every bad request may be an exposed user's
        bad_share = min(1.0, bad_share * 100 / (exposure.percent or 100))

    times = good_times = None
    decrease_ruled_out = False
    if evidence.compared and control.requests:
        theirs = _dispersion(control, in_time, 0)
        bad = Tally(control.requests, control.bad, canary.requests, canary.bad)
        good = Tally(
            canary.requests, canary.requests - canary.bad, control.requests, control.requests - control.bad
        )
        times = _lowest_ratio(bad, theirs, ours)
        good_times = max(1 - bad_share, 1 / (_lowest_ratio(good, ours, theirs) or math.inf))
        if (decrease := evidence.max_decrease) is not None:
            decrease_ruled_out = bad_share <= decrease or _is_above(good, 1 - decrease, ours, theirs)

    if canary.bad > canary.requests / 2:
        doubling_ruled_out = (good_times or 0.0) >= 1 / 2
    else:
        negligible = NEGLIGIBLE * (limit if limit < 1 else evidence.max_decrease or 0.0)
        doubling_ruled_out = (times or math.inf) <= 2 or bad_share <= negligible
    return Bound(
        bad_share=bad_share,
        times_control=times,
        good_times_control=good_times,
        limit_ruled_out=bad_share <= limit if limit < 1 else decrease_ruled_out,
        doubling_ruled_out=doubling_ruled_out,
    )


def say_bound(bound: Bound, bad_name: str, scale: float = 1.0) -> str:
    """Put a bound into words. Successes were divided by `scale` before they were counted."""
    if bound.bad_share >= 1:
        return "this step has shown too little to rule anything out"
    if bad_name == "successes":
        said = f"successes are over {_rounded((1 - bound.bad_share) * scale, up=False)}"
        if (times := bound.good_times_control) and times >= 1 / 2:
            said += f", and at least {_rounded(times, up=False)} of control's"
    else:
        said = f"{'slow requests' if bad_name == 'slow' else bad_name} are under {_rounded(bound.bad_share)}"
        if bound.times_control:
            said += f", and at most {bound.times_control:g} times control's"
    return said if bound.limit_ruled_out else f"this step has shown little: only that {said}"


def _rounded(share: float, *, up: bool = True) -> str:
    """Round to the side on which a bound is still true."""
    unit = 10.0 ** (math.floor(math.log10(share)) - (1 if share < 0.1 else 2))
    return say_value((math.ceil if up else math.floor)(share / unit) * unit, "ratio")


def _dispersion(counts: Window, in_time: float, usual_slices: float) -> float:
    """Return the dispersion of a cohort's counts: over time, or between its slices if that is higher.

    It is infinite while the cohort has reached fewer than half of the usual slices.
    """
    if not counts.is_sliced():
        return UNSLICED_FACTOR * in_time
    served = sum([requests > 0 for requests in counts.slice_requests.values()])
    return max(in_time, between_slices(counts, served)) if served >= usual_slices / 2 else math.inf


def _lowest_ratio(events: Tally, dispersion: float, other_dispersion: float) -> float | None:
    """Return the lowest of _RATIOS that the second cohort's rate of events is under, over the first's."""
    at = bisect_left(
        _RATIOS, True, key=lambda ratio: _is_above(events, 1 / ratio, dispersion, other_dispersion)
    )
    return _RATIOS[at] if at < len(_RATIOS) else None


def _is_above(events: Tally, ratio: float, dispersion: float, other_dispersion: float) -> bool:
    """Return whether the first cohort's rate of events is surely above `ratio` times the second's."""
    if ratio <= 0 or max(dispersion, other_dispersion) == math.inf:
        return ratio <= 0
    # The smaller cohort's noise decides most of the ratio's.
    first = events.requests / (events.requests + events.control_requests)
    both = (1 - first) * dispersion + first * other_dispersion
    return likelihood.more_events(events, ratio, both) >= BOUND_NATS
