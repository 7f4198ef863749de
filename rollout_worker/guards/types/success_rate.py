"""The success_rate guard: a bad request is an attempt that no success makes up for.

Successes may come late. `_to_count` chooses what to count and when, and guards/matching.py evens out the
rest. From there on it is as for error_rate.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Literal, Self

from pydantic import field_validator, model_validator

from rollout_worker.files.fields import Duration, Share
from rollout_worker.guards import matching, storage
from rollout_worker.guards.describe import Figures, describe, say_past_breaches
from rollout_worker.guards.kinds import Advice, Counters, Limits, Measure, ReadsCounters
from rollout_worker.guards.matching import ENOUGH_SUCCESSES, Balance, Seen, SuccessBaseline
from rollout_worker.guards.reading import Counts, Exposure, Reading, screen_counts
from rollout_worker.guards.stats import likelihood
from rollout_worker.guards.stats.bound import say_bound
from rollout_worker.guards.stats.conclusion import Conclusion, conclude
from rollout_worker.guards.stats.constants import AGREEMENT_Z
from rollout_worker.guards.stats.evidence import Evidence
from rollout_worker.guards.stats.harm import usual_rate
from rollout_worker.guards.stats.update import Comparison, add_check, learn_history
from rollout_worker.guards.verdict import Bound, Verdict
from rollout_worker.promql import Selector, split_selector
from rollout_worker.units import say_duration, say_value

#: The default of `max_delay` for a guard with `requests`.
_MAX_DELAY_SECONDS = 600.0
#: Without cohorts, a smaller fall in the whole service may be its own ups and downs.
_VISIBLE_FALL = 0.15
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
            past = matching.match_history(self, evidence.baseline, reading.history)
            learn_history(evidence, past, matching.limit_of(self, evidence.baseline), exposure)
        if evidence.step.since != exposure.since:
            evidence.balances, evidence.canary, evidence.control = {}, Seen(), Seen()
        counted, postponed = _to_count(self, evidence, reading, exposure)
        matching.learn(
            self, evidence.baseline, counted.control or counted.canary, counted.end - counted.start
        )
        if matching.rescale(evidence.baseline):
            evidence = SuccessEvidence(baseline=evidence.baseline)
        _add_check(self, evidence, counted, exposure)
        limit = matching.limit_of(self, evidence.baseline)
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
        lost = f"About {about:,} successes were lost" if about > 1 else "About 1 success was lost"
        return f"{lost}, or more if they trail their attempts." if self.delay else f"{lost}."

    def say_past_breaches(self, history: Sequence[Reading]) -> str | None:
        baseline = SuccessBaseline()
        past = matching.match_history(self, baseline, history)
        return say_past_breaches(past, matching.limit_of(self, baseline)) if self.min else None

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
            return max(ENOUGH_SUCCESSES / usual, 3**2 * 2 * usual / fall**2)
        return ENOUGH_SUCCESSES / usual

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
            if evidence.held:
                evidence.harm.add_unjudged(evidence.held.canary.requests)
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
        return reading, waiting if due >= ENOUGH_SUCCESSES / 2 else None
    if evidence.has_gap and reading.end > reading.start:
        evidence.has_gap = False
        evidence.harm.add_unjudged(reading.canary.requests)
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
    cohorts = held.canary + reading.canary, held.control + (reading.control or Counts())
    usual = evidence.baseline.recent.rate or 0.0
    due = sum(usual * each.requests - guard.count_successes(each) for each in cohorts)
    if matching.awaits_batch(guard, evidence.baseline, cohorts, reading.end - held.start):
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
    usual = 1 - usual_rate(baseline, matching.limit_of(guard, baseline))
    if baseline.rate_without_flag is None and reading.control and reading.control.requests:
        usual = guard.count_successes(reading.control) / reading.control.requests / baseline.scale
    due = usual * canary.requests
    evidence.far_over.skip(reading.start, reading.end)
    evidence.harm.add_unjudged(canary.requests, due - guard.count_successes(canary) / baseline.scale)
    return replace(_without_counts(reading), problem=problem)


def _add_check(
    guard: SuccessRateGuard, evidence: SuccessEvidence, reading: Reading, exposure: Exposure
) -> None:
    baseline, theirs = evidence.baseline, reading.control or Counts()
    matcher = matching.Matcher(guard, baseline, evidence.balances, reading.end - reading.start)
    expected, comparison = matching.expected_rate_of(guard, baseline), None
    control = matcher.match("control", theirs, expected)
    if control.requests:  # so that the canary follows a slump, and its end, as soon as control does
        expected = 1 - control.bad / control.requests
    canary = matcher.match("canary", reading.canary, expected)
    # A rise in traffic shows in control too, where the last resort takes it for a shared fall.
    balance = evidence.balances.get("canary", Balance())
    canary.unsure = round(matching.margin_of(balance, with_traffic=reading.control is None), 2)
    if (decrease := guard.max_decrease) is not None and control.requests:
        recent = evidence.step.recent
        of_late = (recent.control_bad + control.bad) / (recent.control_requests + control.requests)
        credit = decrease * (control.requests - control.bad)
        allowed_rate = of_late + decrease * (1 - of_late)
        comparison = Comparison(canary, control, 1.0, allowed_rate, credit=credit, max_decrease=decrease)
    add_check(evidence, canary, control, matching.limit_of(guard, baseline), comparison, reading, exposure)
    if guard.delay and baseline.high_rate is None:  # a few checks cannot show how far late successes vary
        evidence.over_history.clear()
    if reading.end > exposure.since:
        evidence.canary.add(reading.canary.requests, guard.count_successes(reading.canary))
        evidence.control.add(theirs.requests, guard.count_successes(theirs))


def _with_doubts(
    guard: SuccessRateGuard, evidence: SuccessEvidence, found: Conclusion, exposure: Exposure
) -> Conclusion:
    """Add what holds a step, though the statistics see no sign of a breach."""
    if evidence.overdue >= ENOUGH_SUCCESSES * evidence.dispersion:
        due = evidence.overdue * evidence.baseline.scale
        return Conclusion(
            "no_data", f"{guard.successes} has stopped in every cohort, where about {due:,.0f} were due"
        )
    if found.outcome != "healthy":
        return found
    if not evidence.canary.successes:
        return replace(found, outcome="undecided", remark="needs a first success", lacks_traffic=True)
    judged, balance = evidence.step.judged, evidence.balances.get("canary", Balance())
    limit = min(
        matching.limit_of(guard, evidence.baseline), evidence.relative_limit if evidence.compared else 1.0
    )
    if exposure.begun and matching.margin_of(balance) > limit * evidence.step.total.requests:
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
    usual, exposed, least = (
        1 - usual_bad,
        exposure.percent / 100,
        1 - matching.limit_of(guard, evidence.baseline),
    )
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
    counts |= {key: float(round(counts[key] * scale)) for key in ("hurt", "perhaps_hurt") if key in counts}
    if "exposed_rate" in counts:
        counts["exposed_rate"] = (1 - counts["exposed_rate"]) * scale
        reason = (
            f"about {_say(counts['exposed_rate'])} of exposed attempts succeeded, going by the service's "
            f"fall at this step; the limit is {said_limit}"
        )
    usual_share = 1 - (1 - verdict.usual_share) * scale if breach else 0.0
    bound = verdict.bound and _bound(guard, evidence, verdict.bound)
    return replace(verdict, reason=reason, counts=counts, usual_share=usual_share, bound=bound)


def _bound(guard: SuccessRateGuard, evidence: SuccessEvidence, bound: Bound) -> Bound:
    """Widen a bound by the successes that the margin may have made up, and put it into words."""
    attempts = evidence.step.canary.requests
    if attempts and (unsure := matching.margin_of(evidence.balances.get("canary", Balance())) / attempts):
        bad_share = min(1.0, bound.bad_share + unsure)
        limit = matching.limit_of(guard, evidence.baseline) if guard.min else guard.max_decrease or 0.0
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
