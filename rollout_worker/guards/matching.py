"""Matches successes to attempts, so that the statistics can take each attempt as a good or a bad request.

They want each interval's successes to be among its attempts. Real ones may come minutes later, in batches,
and several for one attempt.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Protocol

from rollout_worker.guards.reading import Counts, Reading, usable_history
from rollout_worker.guards.stats.baseline import Baseline
from rollout_worker.guards.stats.constants import DRIFT
from rollout_worker.guards.stats.tally import Cohort

#: A rate means something once this many successes were due.
ENOUGH_SUCCESSES = 20.0
#: At most this many successes wait for later attempts, in each cohort and each slice. More are dropped.
_MOST_WAITING = 50.0
#: The usual rate is that of about this long.
_USUAL_SECONDS = 6 * 3600.0
#: With less than this part of the usual successes in every cohort, the rest may be in a batch to come.
_BATCH_PART = 2 / 3


class CountsSuccesses(Protocol):
    """What matching needs to know of a guard."""

    @property
    def min(self) -> float | None: ...

    @property
    def delay(self) -> float: ...

    def count_successes(self, counts: Counts) -> float: ...


@dataclass(slots=True)
class Seen:
    """Counts as the source gave them."""

    attempts: float = 0.0
    successes: float = 0.0

    @property
    def rate(self) -> float | None:
        return self.successes / self.attempts if self.attempts else None

    def add(self, attempts: float, successes: float, keep: float = 1.0) -> None:
        self.attempts, self.successes = self.attempts * keep + attempts, self.successes * keep + successes


@dataclass(slots=True)
class SuccessBaseline(Baseline):
    #: The counts of late without the flag.
    recent: Seen = field(default_factory=Seen)
    #: Successes count for one part in this many, so that they are fewer than the attempts.
    scale: float = 1.0
    #: Whether an interval has had more successes than attempts, which shows that they trail.
    trails: bool = False
    has_succeeded: bool = False


@dataclass(slots=True)
class Balance:
    """One cohort's or slice's successes that the statistics have not had yet. Negative if they had more."""

    successes: float = 0.0
    #: Its attempts in about the last `max_delay`.
    attempts: float = 0.0


@dataclass(slots=True)
class Matcher:
    """Turns one interval's attempts and successes into requests of which some are bad.

    Successes beyond the attempts wait for later attempts. Cutting them off would lower the rate.
    """

    guard: CountsSuccesses
    baseline: SuccessBaseline
    balances: dict[str, Balance]
    seconds: float

    def match(self, name: str, counts: Counts, expected_rate: float) -> Cohort:
        cohort = Cohort(counts.requests, self._count_bad(name, counts, expected_rate))
        if _has_margin(self.guard, self.baseline):
            good = self.guard.count_successes(counts) / self.baseline.scale
            cohort.perhaps_late = counts.requests - good - cohort.bad
        for label, part in counts.slices.items():
            bad = self._count_bad(f"{name} {label}", part, expected_rate)
            if part.requests:
                cohort.slice_requests[label] = part.requests
            if bad:
                cohort.slice_bad[label] = bad
        return cohort

    def _count_bad(self, name: str, counts: Counts, expected_rate: float) -> float:
        """A balance within the margin is put down to timing, and the interval counts at the expected rate."""
        balance, attempts = self.balances.pop(name, Balance()), counts.requests
        if _has_margin(self.guard, self.baseline):
            balance.attempts = round(
                balance.attempts * math.exp(-self.seconds / self.guard.delay) + attempts, 2
            )
        margin = margin_of(balance)
        at_hand = balance.successes + self.guard.count_successes(counts) / self.baseline.scale
        good = min(max(expected_rate * attempts, at_hand - margin), at_hand + margin)
        good = min(max(good, 0.0), attempts)
        balance.successes = round(min(at_hand - good, margin + _MOST_WAITING), 4)
        if balance != Balance():
            self.balances[name] = balance
        return attempts - good


def _has_margin(guard: CountsSuccesses, baseline: SuccessBaseline) -> bool:
    """Return whether timing could drown the failures: if successes trail, and most attempts succeed."""
    return baseline.trails and guard.delay > 0 and (baseline.recent.rate or 0.0) / baseline.scale > 1 / 2


def margin_of(balance: Balance, *, with_traffic: bool = True) -> float:
    """Return by how much the number of successes on their way may change: by chance, and with the traffic."""
    return 4 * math.sqrt(balance.attempts) + (balance.attempts / 10 if with_traffic else 0.0)


def limit_of(guard: CountsSuccesses, baseline: SuccessBaseline) -> float:
    return 1 - (guard.min or 0.0) / baseline.scale


def expected_rate_of(guard: CountsSuccesses, baseline: SuccessBaseline) -> float:
    """Return the usual rate, but well within `min`, since a few noisy intervals may be all that is known."""
    limit = limit_of(guard, baseline)
    well_within = min(1 - limit / 2, DRIFT * (1 - limit))
    return min(1.0, max((baseline.recent.rate or 0.0) / baseline.scale, well_within))


def learn(guard: CountsSuccesses, baseline: SuccessBaseline, counts: Counts, seconds: float) -> None:
    """Learn from counts without the flag."""
    baseline.recent.add(counts.requests, guard.count_successes(counts), math.exp(-seconds / _USUAL_SECONDS))
    parts = (counts, *counts.slices.values())
    baseline.trails |= any(guard.count_successes(each) > each.requests + 1 for each in parts)


def rescale(baseline: SuccessBaseline) -> bool:
    """Raise the scale if successes outnumber attempts. Return True if so: earlier counts no longer fit."""
    recent = baseline.recent
    at_most = baseline.scale * (1.05 * recent.attempts + 6 * math.sqrt(recent.attempts))
    if recent.attempts < ENOUGH_SUCCESSES or recent.successes <= at_most:
        return False
    baseline.scale = 3 * recent.successes / recent.attempts
    baseline.usual, baseline.high_rate = Cohort(), None
    return True


def match_history(
    guard: CountsSuccesses, baseline: SuccessBaseline, history: Sequence[Reading]
) -> list[tuple[Cohort, float]]:
    """Learn from the history, and return it as the statistics want it. It begins at its first success."""
    past = list(usable_history(history))
    first = next((at for at, (counts, _) in enumerate(past) if guard.count_successes(counts)), len(past))
    past, balances = past[first:], dict[str, Balance]()
    baseline.has_succeeded |= bool(past)
    for counts, seconds in past:
        learn(guard, baseline, replace(counts, slices={}), seconds)
    rescale(baseline)
    matched, held, held_seconds = [], Counts(), 0.0
    for at, (counts, seconds) in enumerate(past, 1):
        held, held_seconds = held + counts, held_seconds + seconds
        if at < len(past) and awaits_batch(guard, baseline, [held], held_seconds):
            continue
        matcher = Matcher(guard, baseline, balances, held_seconds)
        cohort = matcher.match("", replace(held, slices={}), expected_rate_of(guard, baseline))
        for label, part in held.slices.items():  # they are totals of the whole history
            if part.requests:
                good = guard.count_successes(part) / baseline.scale
                cohort.slice_requests[label], cohort.slice_bad[label] = (
                    part.requests,
                    max(0.0, part.requests - good),
                )
        matched.append((cohort, held_seconds))
        held, held_seconds = Counts(), 0.0
    return matched


def awaits_batch(
    guard: CountsSuccesses, baseline: SuccessBaseline, cohorts: Sequence[Counts], seconds: float
) -> bool:
    """Return whether every cohort is well short of successes, and they could yet come within `max_delay`."""
    least = _BATCH_PART * (baseline.recent.rate or 0.0)
    busy = [each for each in cohorts if each.requests]
    is_short = all(guard.count_successes(each) <= least * each.requests for each in busy)
    return bool(busy) and is_short and seconds < guard.delay
