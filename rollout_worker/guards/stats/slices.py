"""Some of the slices are failing: is it the flag's doing, or were their users always like that?

A slice holds the same users before and after they get the flag. So each slice whose canary is over the limit
is also compared, both cohorts together, with its own past.
"""

import math
from dataclasses import dataclass, field
from typing import Literal

from rollout_worker.guards.stats import likelihood
from rollout_worker.guards.stats.baseline import Baseline
from rollout_worker.guards.stats.constants import (
    BREACH_NATS,
    CLEAR_NATS,
    FEW_SLICES,
    ONSET_SECONDS,
    SLICE_SILENCE_SECONDS,
    SUSPICIOUS_NATS,
    WINDOW_BAD,
)
from rollout_worker.guards.stats.tally import Cohort, Tally, fading, worse

#: The SDK's number of slices, assumed while none has a past.
_USUAL_SLICES = 16


@dataclass(slots=True)
class Suspect:
    """A slice whose canary has been over the limit since `began`."""

    began: float = 0.0
    #: When it was last over the limit, and when last at half its own rate or more.
    last_over: float = 0.0
    last_as_bad: float = 0.0
    #: Its canary's counts beside all of control's, and its canary's since `last_over`.
    counts: Tally = field(default_factory=Tally)
    calm: Tally = field(default_factory=Tally)
    #: Its bad requests in both cohorts, and how many of them its past accounts for.
    all_bad: float = 0.0
    as_before: float = 0.0
    #: Its requests in both cohorts. They matter only where most may be bad.
    all_requests: float = 0.0
    #: "in trouble" is stored, and means failing: over the limit, and worse than before.
    finding: Literal["unclear", "as before", "in trouble"] = "unclear"


def update(
    suspects: dict[str, Suspect],
    canary: Cohort,
    control: Cohort,
    limit: float,
    baseline: Baseline,
    dispersion: float,
    now: float,
) -> list[str]:
    """Add one check. Return the slices that were failing, and have now shown that it is over."""
    for name, bad in canary.slice_bad.items():
        if name not in suspects and bad > limit * canary.slice_requests[name]:
            suspects[name] = Suspect(now, now, now)
    recovered = []
    for name, suspect in list(suspects.items()):
        counts, calm = suspect.counts, suspect.calm
        check = Tally(canary.slice_requests.get(name, 0.0), canary.slice_bad.get(name, 0.0))
        check.control_requests, check.control_bad = control.requests, control.bad
        calm.add(check)
        if check.bad and _is_half_as_bad(check, counts, limit):
            suspect.last_as_bad = now
        suspect.all_bad += check.bad + control.slice_bad.get(name, 0.0)
        requests = check.requests + control.slice_requests.get(name, 0.0)
        suspect.all_requests += requests if limit > 1 / 2 else 0.0
        suspect.as_before = round(suspect.as_before + baseline.slice_rate(name) * requests, 6)
        if calm.bad > limit * calm.requests:
            keep = fading(counts, calm, limit > 1 / 2, WINDOW_BAD)
            counts.add(calm, keep)
            suspect.all_bad, suspect.as_before = suspect.all_bad * keep, suspect.as_before * keep
            suspect.all_requests, suspect.last_over, suspect.calm = suspect.all_requests * keep, now, Tally()
            _weigh(suspect, limit, len(baseline.usual.slice_requests), dispersion)
        elif _has_ended(suspect, limit, dispersion, now):
            recovered += [name] if suspect.finding == "in trouble" else []
            del suspects[name]
    return recovered


def _is_half_as_bad(check: Tally, earlier: Tally, limit: float) -> bool:
    rate = check.rate or 0.0
    return rate >= worse(limit, 2) if limit > 1 / 2 else 2 * rate >= (earlier.rate or 0.0)


def _weigh(suspect: Suspect, limit: float, slice_count: int, dispersion: float) -> None:
    counts = suspect.counts
    over_limit = likelihood.worse_than_allowed(
        counts.bad, limit * counts.requests, dispersion, counts.requests
    )
    if over_limit < SUSPICIOUS_NATS:
        suspect.finding = "unclear"
        return
    requests = max(suspect.all_requests, suspect.all_bad) if limit > 1 / 2 else math.inf
    over_past = likelihood.worse_than_allowed(suspect.all_bad, suspect.as_before, dispersion, requests)
    # Any of the slices could get there by chance.
    needed = SUSPICIOUS_NATS if suspect.finding == "in trouble" else BREACH_NATS + math.log(slice_count or 1)
    if over_past < SUSPICIOUS_NATS:
        suspect.finding = "as before"
    elif min(over_limit, over_past) >= needed and (
        not counts.control_requests
        or likelihood.worse_than_control(counts, likelihood.as_bad_as_control(counts), dispersion)
        >= CLEAR_NATS
    ):
        suspect.finding = "in trouble"
    else:
        suspect.finding = "unclear"


def _has_ended(suspect: Suspect, limit: float, dispersion: float, now: float) -> bool:
    counts, calm, calm_seconds = suspect.counts, suspect.calm, now - suspect.last_over
    if counts.bad + calm.bad <= limit * (counts.requests + calm.requests):
        return True
    if_going_on, requests = (counts.rate or 0.0) * calm.requests, calm.requests if limit > 1 / 2 else math.inf
    too_good = likelihood.how_unlikely(calm.bad, if_going_on, requests) >= CLEAR_NATS * dispersion
    return calm_seconds >= (ONSET_SECONDS / 2 if too_good else SLICE_SILENCE_SECONDS)


def named(suspects: dict[str, Suspect], finding: str) -> list[str]:
    return sorted([name for name, suspect in suspects.items() if suspect.finding == finding])


def are_few(names: list[str], baseline: Baseline) -> bool:
    """Return whether failures in these slices may be put down to their users."""
    return len(names) <= max(1, FEW_SLICES * (len(baseline.usual.slice_requests) or _USUAL_SLICES))
