"""Notices a canary that serves too few requests. One that hangs or crashes reaches no counter."""

import math
from dataclasses import dataclass, field

from rollout_worker.guards.stats.constants import (
    AGREEMENT_Z,
    SHARE_REQUESTS,
    SHORT_IN_ALL,
    SHORT_IN_SLICE,
)
from rollout_worker.guards.stats.tally import Cohort
from rollout_worker.guards.stats.traffic import odds_of

#: The key of a cohort's total. Requests with no slice label are only counted there.
_ALL = ""
#: This many slices are followed, which keeps the stored evidence small.
_MOST_SLICES = 32
#: The latest requests reach back at least this far.
_SHORTEST_SECONDS = 60.0
#: In a smaller cohort than this, one busy client can decide the totals, so a canary must fall
#: further, and a control does not count.
_SMALLEST_PERCENT = 25
#: Beyond this skew, many slices have nobody in the canary, so the percentage says nothing of them.
_MOST_SKEW = 1.4
#: It takes this many slices to show how unequal the users are.
_FEWEST_SLICES = 9

#: The canary's requests and control's, by slice.
_Requests = dict[str, tuple[float, float]]


@dataclass(slots=True)
class Share:
    """One step's requests in both cohorts."""

    latest: _Requests = field(default_factory=dict)
    #: Those of the checks at which the canary had its share.
    usual: _Requests = field(default_factory=dict)
    #: For how long the canary has been short of it, and the part of it that the canary gets.
    short_seconds: float = 0.0
    part: float = 1.0
    #: How many times it has been short in this step, and for how long in all.
    times_short: int = 0
    all_short_seconds: float = 0.0

    def slices_served(self) -> int:
        """Return how many slices the canary has had requests from."""
        return len({name for name, (ours, _) in (*self.usual.items(), *self.latest.items()) if ours and name})


def update(share: Share, canary: Cohort, control: Cohort, percent: float, seconds: float) -> None:
    odds = odds_of(percent)
    check = {
        name: (canary.slice_requests.get(name, 0.0), control.slice_requests.get(name, 0.0))
        for name in {**canary.slice_requests, **control.slice_requests}
    }
    check[_ALL] = canary.requests, control.requests
    fade = min(min(odds, 1.0) * control.requests / SHARE_REQUESTS, seconds / _SHORTEST_SECONDS)
    share.latest = _added(share.latest, check, math.exp(-fade))
    if (part := _shortage(share, percent)) is None:
        share.usual, share.short_seconds = _added(share.usual, check, 1.0), 0.0
    else:
        share.times_short += not share.short_seconds
        share.all_short_seconds += seconds
        share.short_seconds, share.part = share.short_seconds + seconds, part


def _shortage(share: Share, percent: float) -> float | None:
    """Return the part of its share that the canary gets, if it is short. That takes less once it has been.

    Its share is what the step's percentage gives it, and then what it has had so far in the step.
    """
    odds, (canary, control) = odds_of(percent), share.latest[_ALL]
    if min(odds, 1.0) * control < SHARE_REQUESTS / 5:
        return None
    z, slack = (1.0, 1.5) if share.short_seconds else (AGREEMENT_Z + 0.5, 1.0)
    slices = {name: counts for name, counts in share.latest.items() if name != _ALL}
    spread = _spread([theirs for _, theirs in slices.values()])
    # With few or unequal users, a small step misses the busy ones in most slices. This says by how much.
    skew = math.sqrt(1 + spread * max(0.0, 100 - 2 * percent) / percent)
    lowest = (
        SHORT_IN_ALL * min(1.0, percent / _SMALLEST_PERCENT) if percent <= 100 - _SMALLEST_PERCENT else 0.0
    )
    if len(slices) >= _FEWEST_SLICES and lowest == SHORT_IN_ALL:
        by_chance = math.sqrt(spread / len(slices) * (1 + odds) ** 2 / odds + 1 / (min(odds, 1.0) * control))
        lowest = max(lowest, SHORT_IN_SLICE * math.exp(-4 * by_chance))

    # A slice with no request has no vote here, since it may have nobody in the canary.
    by_step = [(ours, odds * theirs / skew) for ours, theirs in slices.values() if ours]
    if canary < min(SHORT_IN_SLICE, lowest * slack) * odds * control or (
        skew <= _MOST_SKEW and _agree(by_step, z)
    ):
        return canary / (odds * control)

    before = {name: ours / theirs for name, (ours, theirs) in share.usual.items() if theirs}
    by_past = [(ours, before.get(name, 0.0) * theirs / skew) for name, (ours, theirs) in slices.items()]
    usual = before.get(_ALL, 0.0)
    # A busy client who leaves a canary that had more than its share is no fault.
    in_all = canary < 2 * min(lowest, SHORT_IN_ALL) * slack * min(odds, usual) * control
    return canary / (usual * control) if usual and (in_all or _agree(by_past, z)) else None


def _spread(sizes: list[float]) -> float:
    """Return the variance of the slices' sizes over their squared mean, which few or unequal users raise."""
    return (
        max(0.0, len(sizes) * sum([size * size for size in sizes]) / sum(sizes) ** 2 - 1)
        if any(sizes)
        else 0.0
    )


def _agree(slices: list[tuple[float, float]], z: float) -> bool:
    """Return whether nearly all slices are short. Each is its canary's requests, and those that were due."""
    votes = [1 if requests < SHORT_IN_SLICE * due else -1 for requests, due in slices if requests + due >= 3]
    return bool(votes) and sum(votes) >= z * math.sqrt(len(votes))


def _added(earlier: _Requests, check: _Requests, keep: float) -> _Requests:
    added = {
        name: (round(ours * keep * 100) / 100, round(theirs * keep * 100) / 100)
        for name, (ours, theirs) in earlier.items()
    }
    for name, (ours, theirs) in check.items():
        if had := added.get(name):
            added[name] = had[0] + ours, had[1] + theirs
        elif len(added) < _MOST_SLICES or name == _ALL:
            added[name] = ours, theirs
    return added
