"""Notices requests that should have come and did not. One that hangs or crashes reaches no counter.

They show as a silent canary, as one that is short of its share, or as a fall in all traffic at a step.
"""

import math
from dataclasses import dataclass, field

from rollout_worker.guards.stats.constants import (
    AGREEMENT_Z,
    FALL_REQUESTS,
    ONSET_SECONDS,
    QUIET_REQUESTS,
    SHARE_REQUESTS,
    SHORT_IN_ALL,
    SHORT_IN_SLICE,
    TRICKLE,
    VANISHED_REQUESTS,
)
from rollout_worker.guards.stats.tally import Cohort, Tally, Window
from rollout_worker.units import say_duration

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
#: Traffic within this part of what is expected has not fallen.
_FALL_MARGIN = 0.9
#: Without slices to show how many users there are, a larger canary is taken to have some.
_LARGEST_EMPTY_PERCENT = 5

#: The canary's requests and control's, by slice.
_Requests = dict[str, tuple[float, float]]


@dataclass(slots=True)
class Silence:
    """The time since the canary last had its share of the requests."""

    seconds: float = 0.0
    #: What control served meanwhile.
    control_requests: float = 0.0
    #: The canary's missing requests, going by control's traffic, and by the clock when control had none.
    overdue_by_control: float = 0.0
    overdue_by_clock: float = 0.0


def update_silence(
    silence: Silence | None, tally: Tally, seconds: float, step: Tally, step_seconds: float, percent: float
) -> Silence | None:
    """Add one interval. `step` and `step_seconds` are what the step had before it."""
    silence = silence or Silence()
    per_control = odds_of(percent)
    control_before = step.control_requests - silence.control_requests
    share_is_known = step.requests > 0 and control_before > 0
    if share_is_known:
        per_control = min(per_control, step.requests / control_before)
    expected = per_control * tally.control_requests
    if tally.requests > (TRICKLE * expected if share_is_known else 0.0):
        return None
    active_seconds = step_seconds - silence.seconds
    if active_seconds > 0 and not tally.control_requests:
        silence.overdue_by_clock += step.requests * seconds / active_seconds
    silence.seconds += seconds
    silence.control_requests += tally.control_requests
    # One busy client in a small control must not stand for many times as many in the canary.
    silence.overdue_by_control += min(expected, tally.control_requests)
    return silence


def why_missing(silence: Silence | None, step: Tally) -> str | None:
    """Return why the step's traffic says nothing of the present, or None if it does."""
    if silence and silence.overdue_by_control >= VANISHED_REQUESTS:
        what = "has vanished" if step.requests else "has not appeared"
        return (
            f"canary traffic {what}: about {silence.overdue_by_control:,.0f} requests were due "
            f"in the last {say_duration(silence.seconds)}, while control served "
            f"{silence.control_requests:,.0f}; the new path may crash before it counts"
        )
    if not step.requests:
        return "no traffic in the canary yet" if step.control_requests else "no traffic"
    if silence and silence.overdue_by_clock >= QUIET_REQUESTS:
        return f"no traffic for {say_duration(silence.seconds)}, after {step.requests:,.0f} requests"
    return None


def may_be_empty(silence: Silence | None, control: Window, percent: float) -> bool:
    """Return whether a canary that has never had a request may well have had no user yet."""
    if not silence or not control.requests:
        return False
    if silence.overdue_by_control < VANISHED_REQUESTS:
        return True
    if not control.is_sliced():
        return percent <= _LARGEST_EMPTY_PERCENT
    # The fewer the users, the more unequal the slices. At most about three may be due in the canary.
    sizes = list(control.slice_requests.values())
    return len(sizes) * percent / 100 <= 3 * _spread(sizes)


def is_quiet(silence: Silence | None) -> bool:
    """Return whether the canary has been silent too long to step up on, though its users may be away."""
    return silence is not None and silence.overdue_by_control >= QUIET_REQUESTS


def is_control_missing(step: Tally, percent: float) -> bool:
    """Return whether control has had no request in this step, though the canary's volume says it should."""
    return not step.control_requests and 0 < QUIET_REQUESTS * odds_of(percent) <= step.requests


def odds_of(percent: float) -> float:
    """Return the canary's requests for each of control's, or 0 when there can be no control."""
    return percent / (100 - percent) if percent < 100 else 0.0


@dataclass(slots=True)
class Pace:
    """Requests a second, over the last ONSET_SECONDS or so of a step."""

    per_second: float = 0.0
    seconds: float = 0.0

    def add(self, requests: float, seconds: float) -> None:
        self.seconds += seconds
        self.per_second += (requests - self.per_second * seconds) / max(
            seconds, min(self.seconds, ONSET_SECONDS)
        )

    @property
    def level(self) -> float:
        """The pace that a later fall is measured from, or 0 if there were too few requests to tell."""
        pace = self.per_second
        if self.seconds < ONSET_SECONDS / 2:  # in so short a step, one scrape too many is a large error
            pace *= max(0.0, 1 - _SHORTEST_SECONDS / (self.seconds or 1))
        return pace if pace * min(self.seconds, ONSET_SECONDS) >= FALL_REQUESTS else 0.0


@dataclass(slots=True)
class Throughput(Pace):
    """Both cohorts' requests a second. The same users send them before a step and after it."""

    percent: float = 0.0
    #: The two at the end of the step before. The pace is 0 if that had too few requests to tell.
    pace_before: float = 0.0
    percent_before: float = 0.0
    #: For how long it has been down since the step.
    fallen_seconds: float = 0.0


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


def update_share(share: Share, canary: Cohort, control: Cohort, percent: float, seconds: float) -> None:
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


def update_throughput(
    whole: Throughput, share: Share, requests: float, seconds: float, percent: float, steepest_fall: float
) -> None:
    """Notice a fall at the step that is as large as if the users who got the flag were short of their share.

    `steepest_fall` is the least part of its traffic that the service ordinarily keeps in ONSET_SECONDS.
    """
    whole.add(requests, seconds)
    whole.percent = percent
    due, exposed = whole.pace_before * min(whole.seconds, ONSET_SECONDS), percent - whole.percent_before
    if due < FALL_REQUESTS or whole.seconds < _SHORTEST_SECONDS or exposed < _SMALLEST_PERCENT:
        return
    if_short = 1 - (1 - SHORT_IN_SLICE) * exposed / 100
    lowest = if_short * min(steepest_fall, 1 - 4 / math.sqrt(due)) * _FALL_MARGIN
    if whole.fallen_seconds:  # it must come halfway back, or the day's own rise would soon hide it
        lowest = (1 + lowest) / 2
    elif whole.seconds - seconds >= 2 * ONSET_SECONDS:
        return
    canary, control = share.latest.get(_ALL, (0.0, 0.0))
    has_its_share = control and canary >= _FALL_MARGIN * odds_of(percent) * control
    is_down = whole.per_second < lowest * whole.pace_before and not has_its_share
    whole.fallen_seconds = whole.fallen_seconds + seconds if is_down else 0.0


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
