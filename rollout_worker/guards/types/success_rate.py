"""The success_rate guard: a bad request is an attempt that no success makes up for.

The statistics want each interval's successes to be among its attempts. Real ones may come minutes later,
in batches, and several for one attempt. `_to_count` chooses what to count and when, and `_Matcher` evens out
the rest. From there on it is as for error_rate.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Literal, Self

from pydantic import field_validator, model_validator

from rollout_worker.files.fields import Duration, Share
from rollout_worker.guards import storage
from rollout_worker.guards.describe import Figures, describe, say_past_breaches
from rollout_worker.guards.kinds import Advice, Counters, Limits, Measure, ReadsCounters
from rollout_worker.guards.reading import Counts, Exposure, Reading, screen_counts, usable_history
from rollout_worker.guards.stats import likelihood
from rollout_worker.guards.stats.baseline import Baseline
from rollout_worker.guards.stats.bound import say_bound
from rollout_worker.guards.stats.conclusion import Conclusion, conclude
from rollout_worker.guards.stats.constants import AGREEMENT_Z
from rollout_worker.guards.stats.evidence import Comparison, Evidence, add_check, learn_history
from rollout_worker.guards.stats.harm import usual_rate
from rollout_worker.guards.stats.tally import Cohort
from rollout_worker.guards.verdict import Bound, Verdict
from rollout_worker.promql import Selector, split_selector
from rollout_worker.units import say_duration, say_value

#: The default of `max_delay` for a guard with `requests`.
_MAX_DELAY_SECONDS = 600.0
#: A rate means something once this many successes were due.
_ENOUGH_SUCCESSES = 20.0
#: At most this many successes wait for later attempts, in each cohort and each slice. More are dropped.
_MOST_WAITING = 50.0
#: Without cohorts, a smaller fall in the whole service may be its own ups and downs.
_VISIBLE_FALL = 0.15
#: The usual rate is that of about this long.
_USUAL_SECONDS = 6 * 3600.0
#: With less than this part of the usual successes in every cohort, the rest may be in a batch to come.
_BATCH_PART = 2 / 3
#: A reading from a step's start is left out whole. If it is this much longer than `max_delay`, it is blind.
_LONGEST_LEFT_OUT_SECONDS = 300.0


class SuccessRateGuard(ReadsCounters):
    """The share of attempts that succeed, such as carts that become orders."""

    type: Literal["success_rate"]
    successes: Selector
    """A counter of the successes."""
    requests: Selector | None = None
    """A counter of all attempts."""
    failures: Selector | None = None
    """In place of requests: a counter of the attempts that failed."""
    min: Share | None = None
    """The lowest rate allowed, as in 2%."""
    max_decrease: Share | None = None
    """How far below control the canary may be, relative to it, as in 10%. Needs cohorts."""
    max_delay: Duration | None = None
    """How long a success may trail its attempt. Default: 10m, or with failures 0s."""

    blames_shared_breach = False

    @field_validator("min", "max_decrease")
    @classmethod
    def _measurable(cls, share: float | None) -> float | None:
        if share is not None and not 0 < share < 1:
            raise ValueError("must be above 0% and below 100%")
        return share

    @model_validator(mode="after")
    def _complete(self) -> Self:
        if (self.requests is None) == (self.failures is None):
            raise ValueError("a success_rate guard needs either requests or failures")
        if self.min is None and self.max_decrease is None:
            raise ValueError("a success_rate guard needs min, max_decrease or both")
        (first, own), (second, others) = map(split_selector, self.counters[:2])
        if first == second and set(own) == set(others):
            other = "failures" if self.failures else "requests"
            raise ValueError(f"successes and {other} select the same series, so the rate could never change")
        return self

    @property
    def counters(self) -> Counters:
        if self.failures:
            return Counters(self.successes, self.failures, "failures", events_are_apart=True)
        return Counters(self.requests or "", self.successes, "successes", events_are_good=True)

    @property
    def delay(self) -> float:
        return (0.0 if self.failures else _MAX_DELAY_SECONDS) if self.max_delay is None else self.max_delay

    @property
    def limits(self) -> Limits:
        return Limits(min=self.min)

    @property
    def bad_share(self) -> float:
        return 1 - (self.min or 0.0)

    @property
    def comparison_key(self) -> str | None:
        return None if self.max_decrease is None else "max_decrease"

    @property
    def subject(self) -> str:
        return "The success rate"

    def count_successes(self, counts: Counts) -> float:
        return max(0.0, counts.requests - counts.errors) if self.failures else counts.errors

    def count_bad(self, counts: Counts) -> float:
        return counts.requests - self.count_successes(counts)

    def value_of(self, counts: Counts) -> float | None:
        return self.count_successes(counts) / counts.requests if counts.requests else None

    def judge(
        self, stored: dict[str, Any], reading: Reading, exposure: Exposure
    ) -> tuple[dict[str, Any], Verdict]:
        reading, evidence = screen_counts(reading), storage.load(SuccessEvidence, stored)
        if reading.history:
            past = _match_history(self, evidence.baseline, reading.history)
            learn_history(evidence, past, _limit(self, evidence.baseline), exposure)
        if evidence.step.since != exposure.since:
            evidence.balances, evidence.canary, evidence.control = {}, Seen(), Seen()
        counted, postponed = _to_count(self, evidence, reading, exposure)
        _learn(self, evidence.baseline, counted.control or counted.canary, counted.end - counted.start)
        if _rescale(evidence.baseline):
            evidence = SuccessEvidence(baseline=evidence.baseline)
        _add_check(self, evidence, counted, exposure)
        limit = _limit(self, evidence.baseline)
        conclusion = conclude(evidence, limit, self.max_decrease is not None, counted, exposure)
        if conclusion.outcome in ("healthy", "undecided") and not conclusion.slices:
            conclusion = (
                Conclusion("undecided", postponed)
                if postponed
                else _with_doubts(self, evidence, conclusion, exposure)
            )
        return storage.dump(evidence), _verdict(self, evidence, conclusion, reading, exposure)

    def measure(self, reading: Reading, verdict: Verdict) -> tuple[Measure | None, Measure | None]:
        """A counter that is missing would be drawn as a fall."""
        is_unsure = reading.problem and not reading.catching_up
        return (None, None) if is_unsure else super().measure(reading, verdict)

    def say_reached(self, verdict: Verdict) -> str:
        return f"fell to {_say(verdict.value)}"

    def say_harm(self, about: int) -> str:
        return f"About {about:,} successes were lost." if about > 1 else "About 1 success was lost."

    def say_past_breaches(self, history: Sequence[Reading]) -> str | None:
        baseline = SuccessBaseline()
        past = _match_history(self, baseline, history)
        return say_past_breaches(past, _limit(self, baseline)) if self.min else None

    def advise(
        self, reading: Reading, verdict: Verdict, *, is_over: bool, has_cohorts: bool
    ) -> Iterator[Advice]:
        if self.min is None:
            yield Advice("warning", "it has no min, so with no control, as at 100%, only a full stop shows")
        if not has_cohorts and (verdict.value or 0.0) < 1 / 2:
            blind = f"without cohorts it cannot see a fall at a step of {_VISIBLE_FALL:.0%} or less"
            yield Advice("warning", f"{blind}, even if no user with the flag succeeds")

    def requests_to_tell(self, breach: Verdict | None = None) -> float:
        usual = (breach and breach.control) or self.min
        if not usual:
            return math.inf
        fall = usual - (breach.value or 0.0) if breach else 0.0
        if fall > 0 and self.delay and usual > 1 / 2:
            # Successes that trail are those of other attempts, so both counts vary: allow three deviations.
            return max(_ENOUGH_SUCCESSES / usual, 3**2 * 2 * usual / fall**2)
        return _ENOUGH_SUCCESSES / usual

    def still_shows(self, breach: Verdict, exposed: float, service: Measure) -> bool:
        """It does below halfway between control's rate and what the breach made of the whole service's.

        A fall within chance, or within what the guard allows, does not count.
        """
        if not breach.control:
            return False
        fall = breach.control - service.value
        allowed = (self.max_decrease or 0.2) * breach.control
        if self.max_decrease is None and breach.control < 1:
            allowed = min(allowed, 1 - breach.control)
        chance = 3 * math.sqrt(max(breach.control * abs(1 - breach.control), fall) / service.requests)
        return fall > max(exposed * (breach.control - (breach.value or 0.0)) / 2, allowed, chance)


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
class Held:
    """The readings since `start`, which wait for their successes."""

    start: float
    canary: Counts = field(default_factory=Counts)
    control: Counts = field(default_factory=Counts)


@dataclass(slots=True)
class SuccessEvidence(Evidence):
    baseline: SuccessBaseline = field(default_factory=SuccessBaseline)
    #: By "cohort" or "cohort slice". These three start afresh at each step.
    balances: dict[str, Balance] = field(default_factory=dict)
    canary: Seen = field(default_factory=Seen)
    control: Seen = field(default_factory=Seen)
    #: The successes that were due, at the usual rate, since the last one in any cohort.
    overdue: float = 0.0
    held: Held | None = None
    #: Whether attempts were left out for a problem, and their successes may be still to come.
    has_gap: bool = False


@dataclass(slots=True)
class _Matcher:
    """Turns one interval's attempts and successes into requests of which some are bad.

    Successes beyond the attempts wait for later attempts. Cutting them off would lower the rate.
    """

    guard: SuccessRateGuard
    baseline: SuccessBaseline
    balances: dict[str, Balance]
    seconds: float

    def match(self, name: str, counts: Counts, expected_rate: float) -> Cohort:
        cohort = Cohort(counts.requests, self._count_bad(name, counts, expected_rate))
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
        margin = _margin(balance)
        at_hand = balance.successes + self.guard.count_successes(counts) / self.baseline.scale
        good = min(max(expected_rate * attempts, at_hand - margin), at_hand + margin)
        good = min(max(good, 0.0), attempts)
        balance.successes = round(min(at_hand - good, margin + _MOST_WAITING), 4)
        if balance != Balance():
            self.balances[name] = balance
        return attempts - good


def _has_margin(guard: SuccessRateGuard, baseline: SuccessBaseline) -> bool:
    """Return whether timing could drown the failures: if successes trail, and most attempts succeed."""
    return baseline.trails and guard.delay > 0 and (baseline.recent.rate or 0.0) / baseline.scale > 1 / 2


def _margin(balance: Balance) -> float:
    """Return by how much the number of successes on their way may change: by chance, and with the traffic."""
    return 4 * math.sqrt(balance.attempts) + balance.attempts / 10


def _limit(guard: SuccessRateGuard, baseline: SuccessBaseline) -> float:
    return 1 - (guard.min or 0.0) / baseline.scale


def _expected_rate(guard: SuccessRateGuard, baseline: SuccessBaseline) -> float:
    """Return the usual rate, but well within `min`, since a few noisy intervals may be all that is known."""
    return min(1.0, max((baseline.recent.rate or 0.0) / baseline.scale, 1 - _limit(guard, baseline) / 2))


def _learn(guard: SuccessRateGuard, baseline: SuccessBaseline, counts: Counts, seconds: float) -> None:
    """Learn from counts without the flag."""
    baseline.recent.add(counts.requests, guard.count_successes(counts), math.exp(-seconds / _USUAL_SECONDS))
    parts = (counts, *counts.slices.values())
    baseline.trails |= any(guard.count_successes(each) > each.requests + 1 for each in parts)


def _rescale(baseline: SuccessBaseline) -> bool:
    """Raise the scale if successes outnumber attempts. Return True if so: earlier counts no longer fit."""
    recent = baseline.recent
    at_most = baseline.scale * (1.05 * recent.attempts + 6 * math.sqrt(recent.attempts))
    if recent.attempts < _ENOUGH_SUCCESSES or recent.successes <= at_most:
        return False
    baseline.scale = 3 * recent.successes / recent.attempts
    baseline.usual, baseline.high_rate = Cohort(), None
    return True


def _match_history(
    guard: SuccessRateGuard, baseline: SuccessBaseline, history: Sequence[Reading]
) -> list[tuple[Cohort, float]]:
    """Learn from the history, and return it as the statistics want it. It begins at its first success."""
    past = list(usable_history(history))
    first = next((at for at, (counts, _) in enumerate(past) if guard.count_successes(counts)), len(past))
    past, balances = past[first:], dict[str, Balance]()
    baseline.has_succeeded |= bool(past)
    for counts, seconds in past:
        _learn(guard, baseline, replace(counts, slices={}), seconds)
    _rescale(baseline)
    matched, held, held_seconds = [], Counts(), 0.0
    for at, (counts, seconds) in enumerate(past, 1):
        held, held_seconds = _sum(held, counts), held_seconds + seconds
        if at < len(past) and _awaits_batch(guard, baseline, [held], held_seconds):
            continue
        matcher = _Matcher(guard, baseline, balances, held_seconds)
        cohort = matcher.match("", replace(held, slices={}), _expected_rate(guard, baseline))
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


def _sum(one: Counts, other: Counts) -> Counts:
    slices = {
        name: _sum(one.slices.get(name, Counts()), other.slices.get(name, Counts()))
        for name in {**one.slices, **other.slices}
    }
    return Counts(one.requests + other.requests, one.errors + other.errors, slices=slices)


def _awaits_batch(
    guard: SuccessRateGuard, baseline: SuccessBaseline, cohorts: Sequence[Counts], seconds: float
) -> bool:
    """Return whether every cohort is well short of successes, and they could yet come within `max_delay`."""
    least = _BATCH_PART * (baseline.recent.rate or 0.0)
    busy = [each for each in cohorts if each.requests]
    is_short = all(guard.count_successes(each) <= least * each.requests for each in busy)
    return bool(busy) and is_short and seconds < guard.delay


def _without_counts(reading: Reading) -> Reading:
    return replace(reading, start=reading.end, canary=Counts(), control=reading.control and Counts())


def _to_count(
    guard: SuccessRateGuard, evidence: SuccessEvidence, reading: Reading, exposure: Exposure
) -> tuple[Reading, str | None]:
    """Return what the statistics may count now, and why the step must wait if that is nothing.

    Attempts without their successes would look like a fall, and successes without their attempts would
    hide one.
    """
    baseline, cohorts = evidence.baseline, (reading.canary, reading.control or Counts())
    has_successes, has_attempts = (
        any(map(guard.count_successes, cohorts)),
        any(each.requests for each in cohorts),
    )
    baseline.has_succeeded |= has_successes
    if reading.problem and not reading.catching_up and not (guard.failures and has_successes):
        if has_attempts or reading.end > reading.start:
            evidence.held, evidence.has_gap = None, True
        return _without_counts(reading), None
    if has_attempts and not baseline.has_succeeded:
        problem = f"{guard.successes} has counted no success yet: is it misspelt, or not exported?"
        evidence.has_gap = True
        return replace(_without_counts(reading), problem=reading.problem or ("no_data", problem)), None
    if reading.end > reading.start:
        evidence.problem = None

    reading, due = _with_held(guard, evidence, reading)
    start, delay = evidence.held.start if evidence.held else reading.start, say_duration(guard.delay)
    if exposure.begun and guard.delay and start < exposure.since + guard.delay:
        return _left_out(
            guard, evidence, reading
        ), f"a step's first {delay} are left out, since successes trail (max_delay)"
    if evidence.held:
        waiting = f"about {due:,.0f} successes are late, and have up to {delay} to come (max_delay)"
        return reading, waiting if due >= _ENOUGH_SUCCESSES / 2 else None
    if evidence.has_gap and reading.end > reading.start:
        evidence.has_gap = False
        problem = "the first successes after a gap are left out, as its attempts were"
        return replace(_without_counts(reading), problem=("no_data", problem)), None
    cohorts = (reading.canary, reading.control or Counts())
    evidence.overdue = (
        0.0 if any(map(guard.count_successes, cohorts)) else evidence.overdue + due / baseline.scale
    )
    return reading, None


def _with_held(guard: SuccessRateGuard, evidence: SuccessEvidence, reading: Reading) -> tuple[Reading, float]:
    """Add the readings that were held back, or hold this one too. Also return the successes they lack."""
    held, evidence.held = evidence.held or Held(reading.start), None
    cohorts = _sum(held.canary, reading.canary), _sum(held.control, reading.control or Counts())
    usual = evidence.baseline.recent.rate or 0.0
    due = sum(usual * each.requests - guard.count_successes(each) for each in cohorts)
    if _awaits_batch(guard, evidence.baseline, cohorts, reading.end - held.start):
        evidence.held = Held(held.start, *cohorts)
        return _without_counts(reading), due
    return replace(reading, start=held.start, canary=cohorts[0], control=reading.control and cohorts[1]), due


def _left_out(guard: SuccessRateGuard, evidence: SuccessEvidence, reading: Reading) -> Reading:
    """Leave out a reading from a step's start, whose successes are those of the attempts before the step."""
    problem = reading.problem
    if reading.end - reading.start > guard.delay + _LONGEST_LEFT_OUT_SECONDS:
        problem = problem or (
            "no_data",
            "the step's first minutes could not be told from the time after them",
        )
    evidence.has_gap &= reading.end <= reading.start
    baseline, canary = evidence.baseline, reading.canary
    due = (1 - usual_rate(baseline, _limit(guard, baseline))) * canary.requests
    evidence.harm.add_unjudged(canary.requests, due - guard.count_successes(canary) / baseline.scale)
    return replace(_without_counts(reading), problem=problem)


def _add_check(
    guard: SuccessRateGuard, evidence: SuccessEvidence, reading: Reading, exposure: Exposure
) -> None:
    baseline, theirs = evidence.baseline, reading.control or Counts()
    matcher = _Matcher(guard, baseline, evidence.balances, reading.end - reading.start)
    expected, comparison = _expected_rate(guard, baseline), None
    control = matcher.match("control", theirs, expected)
    if control.requests:  # so that the canary follows a slump, and its end, as soon as control does
        expected = 1 - control.bad / control.requests
    canary = matcher.match("canary", reading.canary, expected)
    if (decrease := guard.max_decrease) is not None and control.requests:
        recent = evidence.step.recent
        of_late = (recent.control_bad + control.bad) / (recent.control_requests + control.requests)
        credit = decrease * (control.requests - control.bad)
        allowed_rate = of_late + decrease * (1 - of_late)
        comparison = Comparison(canary, control, 1.0, allowed_rate, credit=credit, max_decrease=decrease)
    add_check(evidence, canary, control, _limit(guard, baseline), comparison, reading, exposure)
    if reading.end > exposure.since:
        evidence.canary.add(reading.canary.requests, guard.count_successes(reading.canary))
        evidence.control.add(theirs.requests, guard.count_successes(theirs))


def _with_doubts(
    guard: SuccessRateGuard, evidence: SuccessEvidence, found: Conclusion, exposure: Exposure
) -> Conclusion:
    """Add what holds a step, though the statistics see no sign of a breach."""
    if evidence.overdue >= _ENOUGH_SUCCESSES * evidence.dispersion:
        due = evidence.overdue * evidence.baseline.scale
        return Conclusion(
            "no_data", f"{guard.successes} has stopped in every cohort, where about {due:,.0f} were due"
        )
    if found.outcome != "healthy":
        return found
    if not evidence.canary.successes:
        return replace(found, outcome="undecided", remark="needs a first success", lacks_traffic=True)
    judged, balance = evidence.step.judged, evidence.balances.get("canary", Balance())
    limit = min(_limit(guard, evidence.baseline), evidence.relative_limit if evidence.compared else 1.0)
    if exposure.begun and _margin(balance) > limit * evidence.step.total.requests:
        remark = "successes trail, which could hide more failures than it allows: count failures instead"
        return replace(found, outcome="undecided", remark=remark)
    if balance.successes < 0 and judged.bad - balance.successes > limit * judged.requests:
        return replace(
            found,
            outcome="undecided",
            remark="some of its latest successes are missing, and may be on their way",
        )
    if _is_below_control(guard, evidence):
        return replace(found, outcome="undecided", remark="the canary may be worse than control")
    if _has_service_fallen(guard, evidence, exposure):
        remark = "the service is well under its usual rate, so the exposed users may be below the limit"
        return replace(found, outcome="undecided", remark=remark)
    if guard.min is None and exposure.begun and not evidence.compared:
        return replace(found, remark="with no control, max_decrease is not checked")
    return found


def _has_service_fallen(guard: SuccessRateGuard, evidence: SuccessEvidence, exposure: Exposure) -> bool:
    """Return whether, without cohorts, the step's rate is lower than exposed users at `min` would make it."""
    step, usual_bad = evidence.step.total, evidence.baseline.rate
    if exposure.cohorts or not exposure.begun or usual_bad is None:
        return False
    usual, exposed, least = 1 - usual_bad, exposure.percent / 100, 1 - _limit(guard, evidence.baseline)
    due = step.requests * min((1 - exposed) * usual + exposed * least, (1 - _VISIBLE_FALL) * usual)
    return due - (step.requests - step.bad) > math.sqrt(due)


def _is_below_control(guard: SuccessRateGuard, evidence: SuccessEvidence) -> bool:
    """Return whether the step's rate is past `max_decrease` by a standard deviation, in all and by slice.

    That is far from a breach, but too much to call healthy. The slices keep a few users from holding a step.
    """
    ours, theirs = evidence.step.canary, evidence.step.control
    if guard.max_decrease is None or not (evidence.compared and ours.requests and theirs.requests):
        return False
    allowed_rate = (1 - guard.max_decrease) * (1 - theirs.bad / theirs.requests)
    missing = allowed_rate * ours.requests - (ours.requests - ours.bad)
    if (evidence.canary.rate or 0.0) >= (1 - guard.max_decrease) * (evidence.control.rate or 0.0):
        return False  # its successes are there, and have only been carried over
    if missing <= math.sqrt(allowed_rate * (1 - allowed_rate) * ours.requests):
        return False
    agreement = likelihood.agreement(ours, 1 - allowed_rate, len(ours.slice_requests))
    return not ours.is_sliced() or agreement >= 1 / AGREEMENT_Z


def _verdict(
    guard: SuccessRateGuard,
    evidence: SuccessEvidence,
    conclusion: Conclusion,
    reading: Reading,
    exposure: Exposure,
) -> Verdict:
    ours, theirs, scale = evidence.canary, evidence.control, evidence.baseline.scale

    def as_successes(bad_rate: float | None) -> float | None:
        return None if bad_rate is None else (1 - bad_rate) * scale

    rate, control_rate = ours.rate, theirs.rate
    said = f"{exposure.who} had {ours.successes:,.0f} successes in {ours.attempts:,.0f} attempts"
    said += "" if rate is None else f" ({_say(rate)})"
    if breach := conclusion.breach:  # a late fault hardly moves the step's totals
        rate, control_rate = as_successes(breach.window.rate), as_successes(breach.window.control_rate)
        said = f"successes fell to {_say(rate)}"
    control_rate = control_rate if evidence.compared else None
    allowance = f"{_say(guard.max_decrease)} worse"
    said_limit = _say(guard.min) if guard.min else f"{allowance} than control"
    figures = Figures("successes", rate, control_rate, said, _say(control_rate), said_limit, allowance)
    if conclusion.against == "control" and guard.limits.exclude(rate or 0.0):
        conclusion = replace(conclusion, against="limit")  # it is past both, and the account names min
    conclusion = replace(conclusion, remark=_reversed(conclusion.remark), rule=_reversed(conclusion.rule))
    verdict = describe(guard, evidence, conclusion, figures, reading, exposure)

    counts, reason = {**verdict.counts, "successes": ours.successes}, verdict.reason
    if conclusion.outcome == "undecided" and not ours.attempts:  # none has been judged, though some were made
        reason = conclusion.remark
    if evidence.compared:
        counts["control_successes"] = theirs.successes
    if "hurt" in counts:
        counts["hurt"] = float(round((conclusion.hurt + _hidden_harm(evidence)) * scale))
    if "exposed_rate" in counts:
        counts["exposed_rate"] = (1 - counts["exposed_rate"]) * scale
        reason = (
            f"about {_say(counts['exposed_rate'])} of exposed attempts succeeded, going by the service's "
            f"fall at this step; the limit is {said_limit}"
        )
    usual_share = 1 - (1 - verdict.usual_share) * scale if breach else 0.0
    bound = verdict.bound and _bound(guard, evidence, verdict.bound)
    return replace(verdict, reason=reason, counts=counts, usual_share=usual_share, bound=bound)


def _hidden_harm(evidence: SuccessEvidence) -> float:
    """Return the canary's missing successes that the margin has put down to timing, beyond control's part."""
    ours, theirs = (evidence.balances.get(name, Balance()) for name in ("canary", "control"))
    shared = theirs.successes * ours.attempts / theirs.attempts if theirs.attempts else 0.0
    return max(0.0, min(0.0, shared) - ours.successes)


def _bound(guard: SuccessRateGuard, evidence: SuccessEvidence, bound: Bound) -> Bound:
    """Widen a bound by the successes that the margin may have made up, and put it into words."""
    attempts = evidence.step.canary.requests
    if attempts and (unsure := _margin(evidence.balances.get("canary", Balance())) / attempts):
        bad_share = min(1.0, bound.bad_share + unsure)
        limit = _limit(guard, evidence.baseline) if guard.min else guard.max_decrease or 0.0
        bound = Bound(
            bad_share=bad_share,
            good_times_control=bound.good_times_control and max(0.0, bound.good_times_control - 2 * unsure),
            limit_ruled_out=bound.limit_ruled_out and bad_share <= limit,
        )
    return replace(bound, said=say_bound(bound, "successes", evidence.baseline.scale))


def _reversed(text: str) -> str:
    """Turn the statistics' words for a rise in bad requests into those for a fall in successes."""
    for rise, fall in (
        ("above the limit", "below the limit"),
        ("far over", "far under"),
        ("it rose", "it fell"),
    ):
        text = text.replace(rise, fall)
    return text


def _say(rate: float | None) -> str:
    return say_value(rate, "ratio")
