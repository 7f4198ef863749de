"""Adds the history, and each check's counts, to a counting guard's evidence."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

from rollout_worker.guards import last_resort
from rollout_worker.guards.reading import Exposure, Reading
from rollout_worker.guards.stats import likelihood, slices, traffic
from rollout_worker.guards.stats.baseline import level_of
from rollout_worker.guards.stats.constants import (
    BLOCK_SECONDS,
    CLEAR_NATS,
    DRIFT,
    ONSET_SECONDS,
    PENDING_DECAY_SECONDS,
    RECENT_COUNT,
    STEP_DECAY_SECONDS,
    SURGE,
    VISIT_BAD,
    VISIT_WORTH,
)
from rollout_worker.guards.stats.evidence import Evidence, StepEvidence
from rollout_worker.guards.stats.harm import Excess, Harm
from rollout_worker.guards.stats.outage import follow_outage
from rollout_worker.guards.stats.sequential import Terms, is_worse_than_control
from rollout_worker.guards.stats.tally import Cohort, Tally, Window, events, upper_bound, worse

#: The characters of a reading's problem that are stored.
_LONGEST_PROBLEM_CHARACTERS = 400


@dataclass(slots=True)
class Comparison:
    """One interval, counted for `max_increase`."""

    canary: Cohort
    control: Cohort
    #: How many times control's rate the canary's may be.
    allowance: float
    #: Control's rate of late.
    control_rate: float
    #: The dispersion of these counts, if they are not the ones that `max` is tested on.
    dispersion: float | None = None
    #: Bad requests to add to control's, for the users who have left it.
    credit: float = 0.0
    #: For a guard on successes. `control_rate` and `credit` then allow for it.
    max_decrease: float | None = None


def learn_history(
    evidence: Evidence, intervals: Sequence[tuple[Cohort, float]], limit: float, exposure: Exposure
) -> None:
    """Learn what is usual from the whole service's counts in each interval, given with its length."""
    baseline = evidence.baseline
    baseline.learn_history(intervals, limit)
    # Where the good requests are few, even a history with the fault in it is nearer the truth than the limit.
    if not exposure.found_on or limit > 1 / 2:
        baseline.rate_without_flag = baseline.rate
    if exposure.found_on and exposure.cohorts:  # control will show what is usual without the flag
        baseline.usual = Cohort()


def add_check(
    evidence: Evidence,
    canary: Cohort,
    control: Cohort,
    limit: float,
    comparison: Comparison | None,
    reading: Reading,
    exposure: Exposure,
) -> None:
    """Add one interval to the evidence. `limit` is the share of requests that may be bad."""
    if evidence.step.since != exposure.since:
        last = evidence.step
        if last.throughput.percent != exposure.percent and last.judged.bad < limit * last.judged.requests:
            # Whatever passed the limit then is over. Only a comparison with control runs on across steps.
            evidence.harm = Harm(slight=evidence.harm.slight if exposure.cohorts else Excess())
        if last.since is not None and last.throughput.percent != exposure.percent:
            evidence.outage = None
        evidence.step = _new_step(last, exposure)
    seconds = reading.end - reading.start
    if reading.problem:
        evidence.problem = reading.problem[0], reading.problem[1][:_LONGEST_PROBLEM_CHARACTERS]
    elif seconds > 0:
        evidence.problem = None
    if seconds <= 0:
        return

    check = Window.of(canary, control, limit * canary.requests)
    if canary.requests or control.requests:
        evidence.compared = reading.control is not None
        evidence.burst = round(evidence.burst * max(0.0, 1 - seconds / BLOCK_SECONDS) + canary.bad, 2)
        evidence.largest_burst = max(evidence.largest_burst, evidence.burst)
        # A backlog does not say when in it the fault was, so that is dated from its middle.
        onset = reading.start + (seconds / 2 if seconds > ONSET_SECONDS / 2 else 0)
        if comparison and comparison.max_decrease is not None:
            evidence.max_decrease, evidence.relative_limit = comparison.max_decrease, comparison.control_rate
        terms = Terms(onset, evidence.dispersion, evidence.baseline)
        _test_control(evidence, control, canary, limit, terms)
        tested = check
        if exposure.begun and (weight := _weight(evidence.step, check, seconds)) < 1:
            tested = Window.of(canary.scaled(weight), control, limit * canary.requests * weight)
            comparison = comparison and replace(comparison, canary=comparison.canary.scaled(weight))
        _test_against_control(evidence, comparison, terms)
        _test_against_limit(evidence, tested, limit, comparison, terms, exposure)
        if exposure.begun and not reading.catching_up:
            _follow_outage(evidence, check, limit, onset, reading, exposure)
        if exposure.begun and not exposure.cohorts:
            _test_against_history(evidence, tested, limit, terms, exposure)
        _learn(evidence, canary, control, limit, seconds, exposure)
    if exposure.begun:
        in_force, times = evidence.limit_in_force(limit), (reading.start, reading.end)
        last_resort.follow(evidence.far_over, canary, control, *times, in_force, exposure.rollback_after)
        _test_slices(evidence, canary, control, in_force, reading.end)
        evidence.harm.add(replace(check, bad=canary.bad_so_far), in_force, evidence.baseline)
        evidence.has_had_canary |= canary.requests > 0
    if reading.end > exposure.since:
        _count_step(evidence, check, limit, reading, exposure)
    # A reading that began before the step holds requests of the one before.
    if reading.start >= exposure.since:
        if exposure.begun:
            _count_cohorts(evidence.step, check, control, comparison, limit, seconds)
        if not reading.problem and not reading.blind_seconds:
            _count_traffic(evidence, canary, control, reading, exposure)


def _follow_outage(
    evidence: Evidence, check: Window, limit: float, onset: float, reading: Reading, exposure: Exposure
) -> None:
    seconds, earlier = reading.end - reading.start, evidence.outage
    breaches = [each for each in (evidence.over_limit.breach, evidence.new_breach_in_control) if each]
    seen_at = onset if seconds > ONSET_SECONDS else reading.end
    # As in the last resort, one long backlog counts for at most half of `rollback_after`.
    earliest = reading.end - exposure.rollback_after / 2 if seconds > exposure.rollback_after else -math.inf
    evidence.outage = follow_outage(earlier, breaches, check, limit, seen_at, earliest)
    if earlier and not evidence.outage:  # the next one counts only its own harm
        evidence.harm.shared = Excess()


def _new_step(last: StepEvidence, exposure: Exposure) -> StepEvidence:
    """A step that only starts again, as after `--replace`, still expects the requests that it did."""
    step = StepEvidence(exposure.since, rate_before=level_of(last.recent.bad, last.recent.requests))
    if last.throughput.percent == exposure.percent:
        step.throughput, step.canary_share = last.throughput, last.canary_share
    else:
        # At 100% only the canary is read. Control may go on, with users who can never get the flag.
        is_canary_alone = exposure.cohorts and exposure.percent == 100
        pace = last.canary_pace if is_canary_alone else last.throughput
        step.throughput = traffic.Throughput(pace_before=pace.level, percent_before=last.throughput.percent)
    return step


def _count_cohorts(
    step: StepEvidence,
    check: Window,
    control: Cohort,
    comparison: Comparison | None,
    limit: float,
    seconds: float,
) -> None:
    step.canary.extend(check)
    step.control.extend(Window.of(control, Cohort(), 0.0))
    step.scatter.add(check, seconds, limit)
    if comparison and comparison.dispersion is None:
        step.allowance = comparison.allowance
        step.canary.credit += comparison.credit


def _count_traffic(
    evidence: Evidence, canary: Cohort, control: Cohort, reading: Reading, exposure: Exposure
) -> None:
    step, seconds = evidence.step, reading.end - reading.start
    if reading.control:
        traffic.update_share(step.canary_share, canary, control, exposure.percent, seconds)
    requests, fall = canary.requests + control.requests, evidence.baseline.steepest_fall
    traffic.update_throughput(step.throughput, step.canary_share, requests, seconds, exposure.percent, fall)


def _weight(step: StepEvidence, check: Window, seconds: float) -> float:
    """Return what a check counts for in the tests: less than 1 if it looks like one client's visit.

    A fault turns good requests bad, while a visit adds requests. Slices tell the two apart better.
    """
    seconds = max(seconds, BLOCK_SECONDS / 2)  # samples that came late make a very short reading
    worth = VISIT_WORTH * min(1.0, seconds / 60)
    usual = step.canary_pace.per_second * seconds
    is_surge = step.canary_pace.seconds >= ONSET_SECONDS and check.requests > SURGE * usual
    return worth / check.bad if is_surge and worth < check.bad <= VISIT_BAD and not check.is_sliced() else 1.0


def _test_slices(evidence: Evidence, canary: Cohort, control: Cohort, limit: float, now: float) -> None:
    """A slice that has stopped failing no longer counts against the step. Each is let off only once."""
    step, suspects = evidence.step, evidence.suspects
    if evidence.over_limit.breach:
        suspects.clear()
        return
    for name in slices.update(suspects, canary, control, limit, evidence.baseline, evidence.dispersion, now):
        if name not in evidence.struck:
            evidence.struck.append(name)
            step.judged.bad = max(0.0, step.judged.bad - step.judged_by_slice.get(name, 0.0))


def _test_control(evidence: Evidence, control: Cohort, canary: Cohort, limit: float, terms: Terms) -> None:
    """Control is usually the larger cohort, so it is the first to show that an outage has ended."""
    test = evidence.control_over_limit
    if not evidence.compared:
        test.clear()
        return
    outage = test.breach
    check = Window(control.requests, control.bad, canary.requests, canary.bad, limit * control.requests)
    test.update(check, terms)
    if not outage or test.breach or (evidence.over_limit.breach and not evidence.shared):
        return
    both = outage.window.swapped()
    if likelihood.worse_than_control(both, likelihood.as_bad_as_control(both), terms.dispersion) < CLEAR_NATS:
        evidence.over_limit.clear()
        evidence.step.judged, evidence.step.latest = Tally(), Tally()


def _test_against_control(evidence: Evidence, comparison: Comparison | None, terms: Terms) -> None:
    if not evidence.compared:
        evidence.over_control.clear()
    elif comparison and comparison.canary.requests and comparison.control.requests:
        canary, control, allowance = comparison.canary, comparison.control, comparison.allowance
        allowed_rate = allowance * (control.bad + comparison.credit) / control.requests
        check = Window.of(canary, control, allowed_rate * canary.requests)
        check.credit = comparison.credit
        dispersion = comparison.dispersion or terms.dispersion
        rate = comparison.control_rate
        evidence.over_control.update(check, Terms(terms.onset, dispersion, terms.baseline, allowance, rate))


def _test_against_limit(
    evidence: Evidence,
    check: Window,
    limit: float,
    comparison: Comparison | None,
    terms: Terms,
    exposure: Exposure,
) -> None:
    test, earlier = evidence.over_limit, evidence.over_limit.breach
    # Before the first step the question is the service's health, whichever users spoil it.
    counted = check if exposure.begun else replace(check, slice_requests={}, slice_bad={})
    test.update(
        counted, Terms(terms.onset, terms.dispersion, terms.baseline, uses_history=not evidence.compared)
    )
    if not test.breach:
        evidence.shared = False
        if earlier:
            evidence.step.judged = Tally(earlier.calm.requests, earlier.calm.bad)
    elif not earlier or evidence.shared:
        window = test.breach.window
        allowance = max(likelihood.as_bad_as_control(window), comparison.allowance if comparison else 1.0)
        has_control = evidence.compared and not traffic.is_control_missing(window, exposure.percent)
        # Control gets the allowance only if it is over the limit itself.
        also_over = window.control_bad > limit * window.control_requests
        evidence.shared = has_control and not is_worse_than_control(
            window, allowance if also_over else 1, terms
        )


def _test_against_history(
    evidence: Evidence, check: Window, limit: float, terms: Terms, exposure: Exposure
) -> None:
    """Test whether the whole service got worse than its past and the exposed users explain.

    The unexposed users are allowed the service's high level, and the exposed ones the limit.
    """
    highest = evidence.baseline.highest_rate()
    if highest is None:
        return
    exposed, step = exposure.percent / 100, evidence.step
    allowed_rate = (1 - exposed) * worse(max(highest, step.rate_before), DRIFT) + exposed * limit
    if allowed_rate >= limit and not evidence.over_history.breach:
        evidence.over_history.clear()
        return
    # On thin traffic, a rise cannot show before a few bad requests were due.
    just_stepped = (
        step.seconds < ONSET_SECONDS or step.total.requests * min(allowed_rate, 1 - allowed_rate) < CLEAR_NATS
    )
    check = replace(check, allowed=min(allowed_rate, limit) * check.requests)
    evidence.over_history.update(check, replace(terms, may_start=just_stepped))


def _learn(
    evidence: Evidence, canary: Cohort, control: Cohort, limit: float, seconds: float, exposure: Exposure
) -> None:
    baseline, unflagged = evidence.baseline, control if evidence.compared else canary
    baseline.dispersion.learn(unflagged.requests, unflagged.bad, seconds)
    is_learning = not exposure.begun or (evidence.compared and baseline.is_learning(exposure.since))
    outage = evidence.control_over_limit.breach if evidence.compared else evidence.over_limit.breach
    if (
        is_learning
        and not outage
        and unflagged.bad <= upper_bound(limit * unflagged.requests, evidence.dispersion, unflagged.requests)
    ):
        baseline.learn(unflagged)
    if evidence.compared and control.requests and not (outage or evidence.control_over_limit.is_suspicious):
        ordinary = evidence.step.ordinary
        ordinary.add(Tally(control.requests, control.bad))
        if not ordinary.is_over(limit):
            baseline.rate_without_flag = baseline.blend(ordinary) if limit > 1 / 2 else ordinary.rate


def _count_step(
    evidence: Evidence, check: Window, limit: float, reading: Reading, exposure: Exposure
) -> None:
    step, seconds = evidence.step, reading.end - reading.start
    if check.requests or not reading.problem:
        step.silence = traffic.update_silence(
            step.silence, check, seconds, step.total, step.seconds, exposure.percent
        )
        step.seconds += seconds
    step.total.add(check)
    step.canary_pace.add(check.requests, seconds)
    seen = events(check.bad + check.control_bad, check.requests + check.control_requests, limit > 1 / 2)
    step.recent.add(check, math.exp(-seen / RECENT_COUNT))

    # No slice is excused while the whole service is over its limit, or the last resort's time is running.
    is_timed = evidence.far_over.spell and exposure.rollback_after < math.inf
    is_far_over = is_timed and (step.recent.rate or 0.0) >= last_resort.far_over(limit)
    as_before = slices.named(evidence.suspects, "as before")
    excusable = slices.are_few(as_before, evidence.baseline) and not step.recent.is_over(limit)
    step.left_out = as_before if excusable and not is_far_over else []
    judged = Tally(check.requests, check.bad)
    for name in step.left_out:
        judged.requests = max(0.0, judged.requests - check.slice_requests.get(name, 0.0))
        judged.bad = max(0.0, judged.bad - check.slice_bad.get(name, 0.0))
    keep = math.exp(-seconds / (STEP_DECAY_SECONDS if exposure.begun else PENDING_DECAY_SECONDS))
    keep = keep if step.judged.requests > exposure.min_requests else 1.0
    step.judged.add(judged, keep)
    step.judged_by_slice = {
        name: round(step.judged_by_slice.get(name, 0.0) * keep + check.slice_bad.get(name, 0.0), 2)
        for name in evidence.suspects
        if name not in step.left_out
    }
    keep = math.exp(-judged.requests / RECENT_COUNT) * RECENT_COUNT / max(RECENT_COUNT, step.latest.requests)
    step.latest.add(judged, keep)
