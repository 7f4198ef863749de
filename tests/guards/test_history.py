"""What the guards make of the service's history."""

from dataclasses import replace

import numpy as np
import pytest

from rollout_worker.engine.run import Run
from rollout_worker.guards.reading import Counts, Reading
from rollout_worker.schedule.model import Schedule
from tests.guards.watch import (
    Watch,
    bursting,
    compared,
    error_guard,
    failing,
    history,
    latency_guard,
    outcomes,
    query_guard,
    timed,
)

USUAL = Counts(3000, 6)


def test_a_steady_history_makes_it_quicker_than_none():
    def fault():
        return Counts(600, 18), Counts(59_400, 120)

    steady = compared(percent=1).learn([Counts(60_000, 120)] * 120)
    assert steady.until_breached(9, fault) == 1 < compared(percent=1).until_breached(9, fault)


def test_a_burst_is_no_breach_on_a_service_that_has_always_had_such_bursts():
    luck, burst = np.random.default_rng(1), (Counts(750, 150), Counts(59_400, 120))
    bursty = compared(percent=1).learn([bursting(luck, 60_000, 0.002, 50) for _ in range(600)])
    assert (bursty.check(*burst).verdict, compared(percent=1).check(*burst).verdict) == (
        "undecided",
        "breached",
    )


def test_no_history_is_so_wild_that_half_the_requests_failing_is_healthy():
    wild = [Counts(100_000, 90_000 if minute % 3 == 0 else 0) for minute in range(300)]
    watch = Watch(error_guard(), percent=100).learn(wild)
    assert watch.repeat(100, Counts(10_000, 2)).verdict == "healthy"
    assert watch.check(Counts(40, 20)).verdict != "healthy"


def test_a_breach_gives_controls_own_rate_even_when_it_is_better_than_usual():
    watch = Watch(error_guard(max="5%", max_increase="50%")).learn([Counts(2000, 8)] * 60)
    verdict = watch.repeat(10, Counts(1000, 30), Counts(1000, 1))
    assert (verdict.verdict, verdict.control) == ("breached", 0.001)


def test_a_thin_incident_is_caught_within_ten_minutes():
    luck = np.random.default_rng(1)
    learnt = Watch(error_guard(max="2%"), percent=100).learn([failing(luck, 120, 0.002) for _ in range(1440)])
    for _ in range(20):
        watch = Watch(learnt.guard, percent=100)
        watch.evidence = learnt.evidence
        assert watch.until_breached(10, lambda: [failing(luck, 120, 0.055)])


def test_however_far_over_they_are_too_few_slow_requests_are_no_breach():
    watch = Watch(latency_guard(), percent=100).learn([timed({0.1: 1000})] * 60)
    assert outcomes([watch.check(timed({0.1: 960, 9: 40})) for _ in range(30)]) == {"healthy"}


def troubled_day(luck, per_minute, troubles):
    """A day at 0.2% errors, but for each (first minute, minutes, rate)."""
    rates = np.full(1440, 0.002)
    for first, minutes, rate in troubles:
        rates[first : first + minutes] = rate
    return [failing(luck, per_minute, rate) for rate in rates]


TROUBLES = {
    "a 30-minute outage": [(600, 30, 0.6)],
    "an outage that rises and falls": [(600 + at, 1, (0.2, 0.9, 0.05)[at % 3]) for at in range(30)],
    "six hours of mild outage": [(600, 360, 0.04)],
    "an outage that has only just ended": [(1425, 15, 1.0)],
    "six blips": [(100 + 200 * at, 1, 1.0) for at in range(6)],
    "sixty blips": [(10 + 23 * at, 1, (0.3, 0.6, 1.0)[at % 3]) for at in range(60)],
}


@pytest.mark.parametrize("trouble", TROUBLES)
@pytest.mark.parametrize("per_minute", [300, 6000])
@pytest.mark.parametrize(("cohorts", "percent", "rate"), [(True, 5, 0.4), (True, 100, 0.1), (False, 1, 1.0)])
def test_trouble_in_the_history_makes_no_guard_lenient(trouble, per_minute, cohorts, percent, rate):
    def checks_needed(troubles):
        past = troubled_day(np.random.default_rng(1), per_minute, troubles)
        watch = Watch(error_guard(max="2%"), percent=percent, cohorts=cohorts).learn(past)
        exposed = per_minute * percent / 100
        canary, control = (
            Counts(exposed, exposed * rate),
            Counts(per_minute - exposed, (per_minute - exposed) / 500),
        )
        if not cohorts:
            canary = Counts(per_minute, canary.errors + control.errors)
        return watch.until_breached(30, lambda: (canary, control if cohorts and percent < 100 else None))

    assert checks_needed(TROUBLES[trouble]) <= checks_needed([]) * 1.25 + 1


def test_blips_of_every_size_make_no_guard_lenient_on_thin_traffic():
    def checks_needed(troubles):
        watch = Watch(error_guard(), percent=100).learn(troubled_day(np.random.default_rng(1), 30, troubles))
        return watch.until_breached(60, lambda: [Counts(30, 4)])

    blips = [(50 + 60 * at, 1, 0.1 + 0.045 * at) for at in range(20)]
    assert checks_needed(blips) <= checks_needed([]) + 5


def test_blips_during_the_rollout_make_no_guard_lenient():
    watch = compared(percent=5).learn([USUAL] * 60)
    for _ in range(6):
        watch.check(Counts(150, 150), Counts(2850, 2850))
        watch.repeat(19, Counts(150), Counts(2850, 6))
    assert watch.until_breached(2, lambda: (Counts(150, 60), Counts(2850, 6)))


def test_it_says_how_often_the_service_has_broken_a_limit():
    def said(troubles, guard=None):
        past = history(troubled_day(np.random.default_rng(1), 3000, troubles))
        return (guard or error_guard()).say_past_breaches(past)

    assert (said([]), said(TROUBLES["six blips"], query_guard(max=1))) == (None, None)
    assert said(TROUBLES["six blips"]).startswith("the service broke this limit 6 times in its last 1d of")
    assert "limit once in" in said(TROUBLES["a 30-minute outage"])
    slow = history([timed({0.1: 1000})] * 50 + [timed({3: 1000})] * 5 + [timed({0.1: 1000})] * 5)
    assert "once in its last 1h" in latency_guard().say_past_breaches(slow)
    assert error_guard().say_past_breaches(()) is None


def without_cohorts(past, percent=1):
    return Watch(error_guard(max="2%"), percent=percent, cohorts=False).learn(past)


def test_without_cohorts_a_rise_at_the_step_is_put_down_to_the_exposed_users():
    verdict = without_cohorts([USUAL] * 300).check(Counts(3000, 36))
    assert (verdict.verdict, verdict.shared, verdict.value) == ("breached", False, 0.012)
    assert verdict.reason.startswith("about 100% of exposed requests failed")


def test_without_cohorts_a_smaller_rise_holds_the_step_before_it_is_a_breach():
    watch = without_cohorts([USUAL] * 300)
    assert [watch.repeat(checks, Counts(3000, 12)).verdict for checks in (10, 30)] == [
        "undecided",
        "breached",
    ]


def test_without_cohorts_a_rise_that_begins_long_after_the_step_is_not_the_flags():
    watch = without_cohorts([USUAL] * 300)
    watch.repeat(30, USUAL)
    assert watch.repeat(30, Counts(3000, 36)).verdict == "healthy"


@pytest.mark.parametrize(
    ("past", "percent"),
    [
        ([USUAL] * 100 + [Counts(3000, 36)] * 40 + [USUAL] * 160, 1),
        ([USUAL] * 590 + [Counts(3000, 36)] * 10, 1),
        ([USUAL] * 300, 75),
        ([], 1),
    ],
    ids=["seen before", "began before the step", "within the exposed users' limit", "no history"],
)
def test_without_cohorts_other_rises_are_no_breach(past, percent):
    assert without_cohorts(past, percent).repeat(30, Counts(3000, 36)).verdict == "healthy"


def test_the_history_outlives_the_first_step_and_is_asked_for_until_it_has_come():
    guard = {"name": "errors", "type": "error_rate", "requests": "all", "errors": "failed", "max": "2%"}
    steps = [{"percent": 1, "hold": "1h"}, {"percent": 100, "hold": "1h"}]
    run = Run(Schedule.model_validate({"flag": "f", "steps": steps, "guards": [guard]}), 0.0)
    first = Reading(start=0, end=60, canary=Counts(10))
    run.check({"errors": first}, 60)
    assert run.progress.baselines == {}
    run.check(
        {"errors": replace(first, start=60, end=120, canary=USUAL, history=history([USUAL] * 300))}, 120
    )
    assert run.progress.percent == 1
    run.check({"errors": Reading(start=120, end=180, canary=Counts(3000, 36))}, 180)
    assert run.progress.state == "rolled_back"
