"""No history, dispersion or count of slices keeps a flag on that stays far over its limit."""

import math

import numpy as np
import pytest

from rollout_worker.guards.reading import Counts
from tests.guards.watch import (
    Watch,
    blamed,
    bursting,
    error_guard,
    failing,
    latency_guard,
    outcomes,
    sliced,
    timed,
)

FINE = sliced([Counts(500, 1)] * 16)
ONE_SLICE = sliced([Counts(500, 250)] + [Counts(500, 1)] * 15)


def minutes_until_blamed(watch, canary, control=FINE, most=300):
    for check in range(most):
        if blamed([watch.check(canary(check) if callable(canary) else canary, control)]):
            return watch.now / 60
    return None


@pytest.mark.parametrize("every", [15, 60, 600, 1800])
@pytest.mark.parametrize("control", [FINE, None], ids=["control", "no control"])
def test_one_slice_that_puts_the_canary_far_over_is_a_breach_after_rollback_after(every, control):
    watch = Watch(error_guard(), every=every, percent=50 if control else 100)
    assert watch.check(ONE_SLICE, control).breach_at == 3600
    assert minutes_until_blamed(watch, ONE_SLICE, control) == 60
    verdict = watch.check(ONE_SLICE, control)
    assert verdict.reason.endswith("the limit is 1%; far over it for 1h (rollback_after)")


@pytest.mark.parametrize(("seconds", "minutes"), [(300, 5), (7200, 120), (math.inf, None)])
def test_the_time_is_the_schedules(seconds, minutes):
    assert minutes_until_blamed(Watch(error_guard(), rollback_after=seconds), ONE_SLICE) == minutes


def test_a_slice_that_always_failed_is_no_excuse():
    past = sliced([Counts(10_000, 250)] + [Counts(10_000, 1)] * 15)
    watch = Watch(error_guard(), percent=5).learn([past] * 60)
    assert minutes_until_blamed(watch, ONE_SLICE, sliced([Counts(9500)] * 16)) == 60


def test_it_holds_for_latency_and_for_a_high_limit():
    fast = timed({0.1: 500})
    slow = sliced([timed({9: 1500})] + [fast] * 15)
    assert minutes_until_blamed(Watch(latency_guard()), slow, sliced([fast] * 16)) == 60
    nearly_all = sliced([Counts(50_000, 50_000)] + [Counts(100)] * 15)
    assert minutes_until_blamed(Watch(error_guard(max="70%")), nearly_all) == 60


@pytest.mark.parametrize(("seconds", "minutes"), [(1.5, 60), (0.6, None)])
def test_a_quantile_at_twice_its_limit_is_far_over_however_few_requests_make_it_so(seconds, minutes):
    fast = timed({0.1: 500})
    canary = sliced([timed({seconds: 500})] + [fast] * 15)
    assert minutes_until_blamed(Watch(latency_guard()), canary, sliced([fast] * 16), most=90) == minutes


def test_a_fault_that_comes_and_goes_adds_up_while_the_canary_is_over_its_limit_on_average():
    def failing_in(minutes, of):
        return lambda minute: ONE_SLICE if minute % of < minutes else FINE

    assert minutes_until_blamed(Watch(error_guard()), failing_in(4, of=5)) <= 62
    assert minutes_until_blamed(Watch(error_guard()), failing_in(50, of=70)) == pytest.approx(80, abs=5)
    assert minutes_until_blamed(Watch(error_guard()), failing_in(20, of=60)) == pytest.approx(140, abs=10)
    assert minutes_until_blamed(Watch(error_guard()), failing_in(20, of=140), most=600) is None


def test_a_burst_in_a_long_backlog_does_not_stand_for_all_of_it():
    watch = Watch(error_guard())
    watch.check(ONE_SLICE, FINE, seconds=4 * 3600)
    assert not blamed([watch.check(ONE_SLICE, FINE) for _ in range(10)])


def test_an_outage_of_both_cohorts_is_not_put_on_the_flag_but_does_not_excuse_what_follows():
    watch, down = Watch(error_guard()), sliced([Counts(500, 100)] * 16)
    assert minutes_until_blamed(watch, down, down, most=120) is None
    assert minutes_until_blamed(watch, ONE_SLICE) <= 120 + 65


@pytest.mark.parametrize("per_minute", [0.5, 3, 20, 200])
def test_at_any_traffic_it_takes_no_longer_than_rollback_after_from_the_thirtieth_bad_request(per_minute):
    for seed in range(5):
        luck, watch, bad, late = np.random.default_rng(seed), Watch(error_guard(max="5%"), percent=100), 0, 0
        watch.learn([sliced([Counts(100)] * 16)])
        watch.repeat(15, sliced([Counts(1)]))
        while True:
            counts = failing(luck, per_minute, 0.17)
            if blamed([watch.check(sliced([counts]))]):
                break
            bad += counts.errors
            late += bad >= 30
            assert late <= 62


@pytest.mark.parametrize(("limit", "rate"), [("40%", 0.8), ("60%", 0.87), ("80%", 0.93)])
def test_a_high_limit_is_far_over_once_the_good_requests_are_half_of_those_it_asks_for(limit, rate):
    canary = sliced([Counts(10_000, 10_000 * rate)] + [Counts(1)] * 15)
    assert minutes_until_blamed(Watch(error_guard(max=limit), percent=100), canary, None) <= 60


@pytest.mark.parametrize("rollback_after", [3600, math.inf])
def test_a_late_fault_is_not_healthy_while_the_steps_total_is_still_within_the_limit(rollback_after):
    luck, calm = np.random.default_rng(3), sliced([Counts(25)] * 16)
    watch = Watch(error_guard(), rollback_after=rollback_after)
    watch.learn([bursting(luck, 3000, 0.002, 20) for _ in range(300)]).repeat(120, calm, calm)
    verdicts = [watch.check(sliced([Counts(25, 3)] * 3 + [Counts(25)] * 13), calm) for _ in range(6)]
    assert verdicts[-1].value < 0.01
    assert "healthy" not in outcomes(verdicts[2:])
    assert watch.repeat(10, calm, calm).verdict == "healthy"
