"""The sequential test: is the share of bad trials above what is allowed?

Against `max`, a trial is a request and the allowed share is the limit. Against control, a trial is a bad
request of either cohort, and the allowed share is the part of them that may fall on the canary.

For each of a few effect sizes the test keeps a CUSUM: a sum of log-likelihood ratios that is dropped
whenever it falls to zero, so that hours of good data cannot bury a late fault. One such sum is a *streak*.
"""

import math
from typing import Any, NamedTuple, TypedDict

from rollout_worker.guards.tally import EMPTY, Tally, surprise

#: The faults looked for, as multiples of the allowed odds. One in between is caught nearly as fast.
EFFECTS = (1.1, 1.4, 2.0, 4.0, 10.0, 30.0)
#: The nats that make a breach at the first check.
FIRST_THRESHOLD = 8.5
#: The threshold rises by this much for each e-fold of checks. Above 1, the chances of a false breach at
#: every check there will ever be have a finite sum.
THRESHOLD_GROWTH = 1.2
#: Few streaks can last this many seconds, so for one that has, the threshold counts such spans, not checks.
LONG_STREAK = 12 * 3600.0
#: One check's bad requests may all be one client's retries, so it earns at most this many nats...
BURST_NATS = 4.0
#: ...and this many for each bad request beyond the allowed: a burst goes on about four times in five.
NATS_PER_RETRY = 0.2
#: Above this dispersion, bursts are known or not yet ruled out, and the more traffic the more of them.
BURSTY = 2.0
#: A streak with this many nats is no breach yet, but too suspicious to step up on.
MOUNTING = 3.0
#: The nats it takes to say that a trouble has ended.
ENDED = 6.0
#: A breach must be shown to be under this many times the limit, however much worse it was, to have ended.
WORST_REMEMBERED = 5.0
#: A standing breach remembers about this many of its bad requests, so that it describes the present.
BREACH_MEMORY = 500.0

_LOG_EFFECTS = tuple((effect, math.log(effect)) for effect in EFFECTS)


#: The effect, the nats so far, when it began, and its tally.
Streak = list[Any]


class Breach(TypedDict):
    began: float
    tally: list[float]
    #: The latest checks, which together stayed within bounds, and the bad requests they were allowed.
    calm: list[float]
    calm_allowed: float


class Test(TypedDict, total=False):
    """Empty while nothing is suspicious; then it has streaks, or else a breach."""

    streaks: list[Streak]
    breach: Breach


class Terms(NamedTuple):
    """What one check is weighed by."""

    #: When a trouble first seen at this check is taken to have begun.
    onset: float
    dispersion: float
    threshold: float
    long_threshold: float
    #: The share of requests that may be bad.
    limit: float


def threshold(checks: float) -> float:
    return FIRST_THRESHOLD + THRESHOLD_GROWTH * math.log(max(1, checks))


def weigh(test: Test, tally: Tally, trials: float, share: float, terms: Terms) -> Test:
    """Adds a check at which `tally.bad` of `trials` were bad, where `share` of them may be."""
    allowed = trials * share
    if not test and tally.bad <= allowed:
        return test
    if "breach" in test:
        return _follow(test["breach"], tally, allowed, terms)

    earlier = {streak[0]: streak for streak in test.get("streaks", ())}
    most = _most_from_one_check(tally.bad, allowed, share, terms.dispersion)
    streaks: list[Streak] = []
    proven = False
    for effect, log_effect in _LOG_EFFECTS:
        gain = (tally.bad * log_effect - trials * math.log1p(share * (effect - 1))) / terms.dispersion
        if gain > 0 or effect in earlier:
            _, nats, began, before = earlier.get(effect) or (effect, 0.0, terms.onset, EMPTY)
            nats += min(gain, most)
            if nats > 0:
                streaks.append([effect, nats, began, tally.added_to(before)])
                long = terms.onset - began >= LONG_STREAK
                proven = proven or nats >= (terms.long_threshold if long else terms.threshold)
    if proven:
        _, _, began, counted = _telling(streaks)
        return _breached(began, counted)
    return {"streaks": streaks} if streaks else {}


def mounting(test: Test, since_last_bad: float) -> bool:
    """Whether a streak is suspicious and still alive, `since_last_bad` requests after the last bad one.

    When neither cohort has any more bad requests, nothing wears down a streak against control. So it stops
    counting once its own rate would surely have brought another.
    """
    for _, nats, _, (requests, bad, _, _) in test.get("streaks", ()):
        if nats >= MOUNTING and since_last_bad * bad < ENDED * (requests - since_last_bad):
            return True
    return False


def _most_from_one_check(bad: float, allowed: float, share: float, dispersion: float) -> float:
    """How surprising it is that a burst landed on the canary, and that it went on for so long.

    Landing is less of a surprise where the allowed share is large, or several bad requests are allowed.
    """
    likely = max(share, allowed) if dispersion > BURSTY else share
    landing = min(BURST_NATS, max(0.0, 1 - math.log(likely)))
    return landing + NATS_PER_RETRY * max(0.0, bad - allowed) / (1 - share)


def _telling(streaks: list[Streak]) -> Streak:
    """The latest streak with half the top one's evidence. An older one may have been started by noise."""
    enough = max(nats for _, nats, _, _ in streaks) / 2
    return max((streak for streak in streaks if streak[1] >= enough), key=lambda streak: streak[2])


def _follow(breach: Breach, tally: Tally, allowed: float, terms: Terms) -> Test:
    """A breach stands until the latest checks are within bounds, and too good for it to be going on."""
    calm = Tally(*tally.added_to(breach["calm"]))
    allowed += breach["calm_allowed"]
    if calm.bad > allowed:
        return _breached(breach["began"], calm.added_to(breach["tally"], math.exp(-calm.bad / BREACH_MEMORY)))
    rate = min(Tally(*breach["tally"]).rate or 0.0, WORST_REMEMBERED * terms.limit)
    if_going_on = max(rate * calm.requests, EFFECTS[0] * allowed)
    if surprise(calm.bad, if_going_on) >= ENDED * terms.dispersion:
        return {}
    return {"breach": {**breach, "calm": list(calm), "calm_allowed": allowed}}


def _breached(began: float, tally: list[float]) -> Test:
    return {"breach": {"began": began, "tally": tally, "calm": list(EMPTY), "calm_allowed": 0.0}}
