"""What a step has ruled out."""

import numpy as np
import pytest

from rollout_worker.guards.reading import Counts
from tests.guards.watch import Watch, bursting, error_guard, failing, latency_guard, sliced, timed

FINE = sliced([Counts(1000, 2)] * 16)


def test_it_tightens_with_the_requests_and_starts_afresh_at_a_step():
    watch = Watch(error_guard())
    bounds = [watch.check(FINE, FINE).bound for _ in range(30)]
    assert bounds[0].bad_share > bounds[5].bad_share > bounds[-1].bad_share > 0.002
    assert bounds[-1].said == "errors are under 0.23%, and at most 1.2 times control's"
    watch.step_to(60)
    bound = watch.check(sliced([Counts(20)] * 16), sliced([Counts(15)] * 16)).bound
    assert not bound.limit_ruled_out
    assert bound.said.startswith("this step has shown little: only that errors are under")


@pytest.mark.parametrize("draw", [failing, bursting])
@pytest.mark.parametrize("rate", [0.01, 0.5])
def test_it_is_seldom_wrong_however_often_it_is_looked_at(draw, rate):
    wrong = 0
    for seed in range(20):
        luck, watch = np.random.default_rng(seed), Watch(error_guard(max="80%"))
        bounds = [watch.check(draw(luck, 300, rate), draw(luck, 300, rate / 2)).bound for _ in range(60)]
        wrong += any(each.bad_share < rate or (each.times_control or 2) < 2 for each in bounds if each)
    assert wrong <= 1


def test_unequal_slices_widen_it_and_a_few_slices_rule_nothing_out():
    def after(canary):
        return Watch(error_guard(max="5%")).learn([FINE] * 30).repeat(20, sliced(canary), FINE).bound

    even, uneven = after([Counts(1000, 2)] * 16), after([Counts(1000, 8)] * 4 + [Counts(1000)] * 12)
    assert even.doubling_ruled_out and uneven.bad_share > 2 * even.bad_share and not uneven.doubling_ruled_out
    assert after([Counts(4000)] * 4).said == "this step has shown too little to rule anything out"


def test_without_cohorts_every_error_may_be_an_exposed_users():
    def bound(percent):
        return Watch(error_guard(), percent=percent, cohorts=False).repeat(30, Counts(16_000, 32)).bound

    assert bound(5).bad_share > 0.04 and not bound(5).limit_ruled_out
    assert bound(50).limit_ruled_out and not bound(50).doubling_ruled_out


def test_a_service_with_no_bad_request_needs_no_ratio():
    fast = sliced([timed({0.1: 500})] * 16)
    bound = Watch(latency_guard()).repeat(10, fast, fast).bound
    assert (bound.limit_ruled_out, bound.doubling_ruled_out, bound.times_control) == (True, True, None)
    assert bound.said.startswith("slow requests are under 0.0")


def test_a_guard_that_is_blind_or_breached_gives_none():
    assert Watch(error_guard()).check(FINE, FINE, problem=("no_data", "stale")).bound is None
    assert Watch(error_guard()).repeat(3, sliced([Counts(1000, 200)] * 16), FINE).bound is None
