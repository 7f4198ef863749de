"""The sequential test: are more of the canary's requests bad than is allowed?

For each of a few effect sizes it keeps a CUSUM: a sum of log-likelihood ratios that is dropped whenever it
falls to zero, so that hours of good data cannot bury a late fault. One such sum is a *streak*.
"""

import math
from dataclasses import dataclass, field

from rollout_worker.guards.stats import likelihood
from rollout_worker.guards.stats.baseline import Baseline
from rollout_worker.guards.stats.constants import (
    BREACH_NATS,
    CLEAR_NATS,
    EFFECTS,
    LONG_STREAK_SECONDS,
    SUSPICIOUS_NATS,
    UNSLICED_FACTOR,
    WINDOW_BAD,
)
from rollout_worker.guards.stats.tally import Window, upper_bound, worse


@dataclass(slots=True)
class Streak:
    effect: float
    began: float
    window: Window = field(default_factory=Window)
    #: The CUSUM of the pooled counts.
    pooled_nats: float = 0.0
    #: The evidence as a share of what a breach takes, once the slices have had their say.
    strength: float = 0.0
    #: Whether it is enough to hold a step.
    suspicious: bool = False
    #: Canary requests since its last bad one.
    clean_requests: float = 0.0


@dataclass(slots=True)
class Breach:
    began: float
    window: Window
    #: The latest checks, for as long as they stay within what is allowed.
    calm: Window = field(default_factory=Window)


@dataclass(slots=True)
class Terms:
    """What one check is weighed by."""

    #: When a fault first seen at this check is taken to have begun.
    onset: float
    dispersion: float
    baseline: Baseline
    #: For a test against control: how many times control's rate the canary's may be.
    allowance: float | None = None
    #: For that test: control's rate of late.
    control_rate: float = 0.0
    #: Whether new streaks may begin.
    may_start: bool = True
    #: Whether the service's history stands in for a control.
    uses_history: bool = False


@dataclass(slots=True)
class SequentialTest:
    """Tests one question, check after check.

    It has streaks while something is suspicious, and a breach in their place once one is proven.
    """

    streaks: list[Streak] = field(default_factory=list)
    breach: Breach | None = None
    #: How many streaks have begun, for each of the effects. Each raises that effect's threshold.
    starts: list[int] = field(default_factory=lambda: [0] * len(EFFECTS))

    @property
    def is_suspicious(self) -> bool:
        return any(streak.suspicious for streak in self.streaks)

    def clear(self) -> None:
        self.streaks, self.breach = [], None

    def update(self, check: Window, terms: Terms) -> None:
        if self.breach:
            self._follow_breach(self.breach, check, terms)
        elif check.requests and (self.streaks or check.bad > check.allowed):
            self._extend_streaks(check, terms)

    def _extend_streaks(self, check: Window, terms: Terms) -> None:
        earlier = {streak.effect: streak for streak in self.streaks}
        may_start = terms.may_start and check.bad > check.allowed
        self.streaks = []
        for index, effect in enumerate(EFFECTS):
            streak = earlier.get(effect)
            if not streak and not may_start:
                continue
            pooled_nats = _pooled_nats(check, effect, terms) + (streak.pooled_nats if streak else 0.0)
            if pooled_nats <= 0:
                continue
            if not streak:
                streak = Streak(effect, terms.onset)
                self.starts[index] += 1
            streak.pooled_nats = pooled_nats
            streak.window.extend(check, WINDOW_BAD)
            streak.clean_requests = 0.0 if check.bad else streak.clean_requests + check.requests
            nats, strength = _streak_evidence(streak, math.log(max(1, self.starts[index])), terms)
            streak.strength = math.floor(strength * 1000) / 1000
            streak.suspicious = nats >= SUSPICIOUS_NATS and not _has_stopped(streak)
            if nats >= 0:
                self.streaks.append(streak)

        if any(streak.strength >= 1 for streak in self.streaks):
            # The latest streak with half the evidence dates it best: noise may have started an older one.
            telling = [streak for streak in self.streaks if streak.strength >= 0.5]
            latest = max(telling, key=lambda streak: (streak.began, streak.strength))
            self.streaks, self.breach = [], Breach(latest.began, latest.window)

    def _follow_breach(self, breach: Breach, check: Window, terms: Terms) -> None:
        """Add a check to a proven breach, and end the breach if it is over.

        A breach stands until the latest checks are within what is allowed, and too good for it.
        """
        calm = breach.calm
        calm.extend(check)
        if calm.bad > calm.allowed:
            # A small control needs a longer memory, or it could never show that it is better.
            window = breach.window
            odds = window.requests / max(1.0, window.control_requests) if window.control_requests else 1.0
            window.extend(calm, WINDOW_BAD * max(1.0, odds))
            breach.calm = Window()
            return
        # It must be shown to be far better than a moderate fault, however much worse it was.
        allowed_rate = min(1.0, calm.allowed / (calm.requests or 1))
        rate = min(breach.window.rate or 0.0, worse(allowed_rate, EFFECTS[-2]))
        if_going_on = max(rate, worse(allowed_rate, EFFECTS[0])) * calm.requests
        if likelihood.how_unlikely(calm.bad, if_going_on, calm.requests) >= CLEAR_NATS * terms.dispersion:
            self.breach = None


def is_worse_than_control(window: Window, allowance: float, terms: Terms) -> bool:
    """Return whether the canary is clearly worse than `allowance` times control, pooled or across slices."""
    if likelihood.worse_than_control(window, allowance, terms.dispersion) >= CLEAR_NATS:
        return True
    if not window.is_sliced() or not window.control_requests:
        return False
    allowed_rate = allowance * upper_bound(window.control_bad, terms.dispersion) / window.control_requests
    return any(likelihood.across_slices(window, allowed_rate, effect) >= CLEAR_NATS for effect in EFFECTS)


def _pooled_nats(check: Window, effect: float, terms: Terms) -> float:
    if terms.allowance is None:
        return likelihood.over_allowed(check.bad, check.allowed, effect, terms.dispersion, check.requests)
    return likelihood.over_control(
        check.with_credit(), terms.allowance, effect, terms.dispersion, terms.control_rate
    )


def _streak_evidence(streak: Streak, penalty: float, terms: Terms) -> tuple[float, float]:
    """Return a streak's evidence in nats, and as a share of what a breach takes.

    `penalty` is what earlier streaks add to the threshold. The evidence is negative once the slices show
    that a few users explain the streak.
    """
    window = streak.window
    is_sliced = window.is_sliced()
    factor = 1.0 if is_sliced else UNSLICED_FACTOR
    if terms.onset - streak.began >= LONG_STREAK_SECONDS:
        factor, penalty = 1.0, 0.0
    threshold = factor * (BREACH_NATS + penalty)
    pooled, needed = streak.pooled_nats, threshold
    if terms.uses_history and pooled >= SUSPICIOUS_NATS and _is_unusual(window, threshold, terms):
        needed = factor * (SUSPICIOUS_NATS + penalty)
    if not is_sliced:
        return pooled, pooled / needed
    # Most streaks are noise, and not worth the time that the slices take.
    if likelihood.how_unlikely(window.bad, window.allowed, window.requests) < SUSPICIOUS_NATS:
        return 0.0, 0.0

    # The slices may prove it alone...
    allowed_rate = window.allowed / window.requests
    if terms.allowance is None:
        bets = likelihood.across_slices(window, allowed_rate, streak.effect)
        strength = bets / threshold
    else:
        # Control may have had few requests at the checks when the canary was busy.
        allowed_rate = max(allowed_rate, terms.allowance * (window.control_rate or 0.0))
        bets = _bets_against_control(window, allowed_rate, terms.allowance, streak.effect, terms.dispersion)
        # Less will do here: what hits both cohorts cancels, and a harmless flag is well within the allowance.
        strength = bets / (CLEAR_NATS + penalty)
    if pooled < SUSPICIOUS_NATS:
        return max(0.0, bets), strength

    # ...or agree with the pooled counts.
    slice_count = terms.baseline.slice_count() or len(window.slice_requests)
    agreement = likelihood.agreement(window, allowed_rate, slice_count)
    if not agreement and pooled >= threshold:
        return bets, strength
    agreed = min(pooled, threshold * agreement**2)
    return max(bets, agreed), max(strength, agreed / needed)


def _bets_against_control(
    window: Window, allowed_rate: float, allowance: float, effect: float, dispersion: float
) -> float:
    """Return the evidence across slices, but no more than the cohorts' totals can support.

    Every slice is held against the same estimate of control, so their number does not cancel its error. The
    smaller control is, the more its own bursts matter.
    """
    margin = allowance * (1 + math.sqrt(window.control_bad)) / window.control_requests
    bets = likelihood.across_slices(window, allowed_rate + margin, effect)
    if bets <= 0:
        return bets
    exposed = window.requests / (window.requests + window.control_requests)
    totals = likelihood.worse_than_control(window.with_credit(), allowance, 1 + (dispersion - 1) * exposed)
    return min(bets, max(0.0, totals))


def _is_unusual(window: Window, threshold: float, terms: Terms) -> bool:
    """Return whether the canary is beyond doubt worse than the service's history, and across slices."""
    baseline, dispersion = terms.baseline, terms.dispersion
    highest = baseline.highest_rate()
    if highest is None or baseline.high_rate is None:
        return False
    usual_rate = upper_bound(baseline.usual.bad, 1.0, baseline.usual.requests) / baseline.usual.requests
    nats = likelihood.worse_than_allowed(window.bad, highest * window.requests, dispersion, window.requests)
    if nats < threshold or not window.is_sliced():
        return nats >= threshold
    return any(likelihood.across_slices(window, usual_rate, effect) >= threshold for effect in EFFECTS)


def _has_stopped(streak: Streak) -> bool:
    """Return whether the streak's own rate would surely have brought another bad request by now.

    When neither cohort has any more bad requests, nothing else wears down a streak against control.
    """
    before = streak.window.requests - streak.clean_requests
    return streak.clean_requests * streak.window.bad > CLEAR_NATS * before
