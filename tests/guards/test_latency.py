import numpy as np
import pytest

from rollout_worker.guards.types.latency import bucket_advice
from tests.guards.watch import (
    BOUNDS,
    Watch,
    blamed,
    latency_guard,
    log_normal,
    outcomes,
    sampled,
    timed,
)

USUAL = log_normal(2000, 0.2)


def compared():
    return Watch(latency_guard(max_increase="20%"))


def test_the_quantile_is_estimated_between_bounds():
    verdict = compared().check(USUAL, USUAL)
    assert (verdict.verdict, verdict.value, verdict.limit) == ("healthy", pytest.approx(0.2, rel=0.02), 0.5)


@pytest.mark.parametrize(("stalled", "verdict"), [(30, "healthy"), (100, "breached")])
def test_p95_is_over_its_limit_when_more_than_5_percent_are_slower(stalled, verdict):
    assert Watch(latency_guard()).repeat(10, timed({0.05: 1000 - stalled, 8: stalled})).verdict == verdict


@pytest.mark.parametrize(("p95", "verdict"), [(0.22, "healthy"), (0.4, "breached")])
def test_under_the_limit_only_more_than_the_allowed_increase_is_a_breach(p95, verdict):
    assert compared().repeat(30, log_normal(2000, p95), USUAL).verdict == verdict


def test_a_slow_down_of_both_cohorts_is_shared_and_clears():
    watch, slow = compared(), log_normal(2000, 0.9)
    watch.repeat(30, USUAL, USUAL)
    during = [watch.check(slow, slow) for _ in range(20)]
    assert (during[-1].verdict, blamed(during), watch.repeat(5, USUAL, USUAL).verdict) == (
        "breached",
        [],
        "healthy",
    )


def test_batches_of_slower_requests_are_no_breach_on_a_service_that_has_always_had_them():
    luck = np.random.default_rng(1)

    def minute():
        batches = luck.geometric(1 / 40, luck.poisson(0.5)).sum()
        return sampled(np.append(luck.lognormal(np.log(0.06), 0.6, 500), np.full(batches, 0.3)))

    watch = compared().learn([minute() for _ in range(600)])
    assert "breached" not in outcomes([watch.check(minute(), minute()) for _ in range(200)])


SHAPES = {
    "uniform": lambda luck, count: luck.uniform(0.02, 0.2, count),
    "constant": lambda luck, count: luck.normal(0.098, 0.002, count),
    "two peaks": lambda luck, count: np.where(luck.random(count) < 0.05, 0.2, 0.003),
    "below every bound": lambda luck, count: luck.uniform(0.001, 0.003, count),
}


@pytest.mark.parametrize("shape", SHAPES)
def test_equal_cohorts_are_no_breach_whatever_their_shape(shape):
    luck, watch = np.random.default_rng(1), compared()
    verdicts = [
        watch.check(*(sampled(SHAPES[shape](luck, count)) for count in (500, 1500))) for _ in range(120)
    ]
    assert ("breached" in outcomes(verdicts), "healthy" in outcomes(verdicts)) == (False, True)


def test_a_limit_above_the_top_bucket_is_an_error_however_slow_requests_are():
    verdict = Watch(latency_guard(max="2s")).check(timed({10: 1000}, bounds=(0.5, 1.0)))
    assert (verdict.verdict, "above the top bucket, 1s" in verdict.reason) == ("error", True)


@pytest.mark.parametrize(("p95", "verdict"), [(0.27, "healthy"), (0.45, "undecided"), (0.9, "breached")])
def test_a_limit_between_bounds_holds_on_an_estimate_and_breaches_only_on_proof(p95, verdict):
    assert Watch(latency_guard(max="300ms")).repeat(20, log_normal(2000, p95)).verdict == verdict


@pytest.mark.parametrize("limit", ["200ms", "500ms", "600ms", "850ms"])
@pytest.mark.parametrize("slow", [1000, 800, 200, 60])
def test_an_estimate_in_a_wide_bucket_is_never_healthy(limit, slow):
    watch, bounds = Watch(latency_guard(max=limit)), (0.1, 1.0, 10.0)
    assert watch.repeat(3, timed({0.05: 1000}, bounds)).verdict == "healthy"
    canary = timed({0.05: 1000 - slow, 0.9: slow}, bounds)
    watch.check(canary)
    verdicts = [watch.check(canary) for _ in range(20)]
    assert (outcomes(verdicts), "add one with le=" in verdicts[-1].reason) == ({"undecided"}, True)


def test_a_healthy_verdict_never_shows_an_estimate_above_the_limit_in_its_bucket():
    watch = Watch(latency_guard(max="300ms"))
    watch.repeat(10, log_normal(2000, 0.45))
    verdicts = [watch.check(USUAL) for _ in range(100)]
    assert verdicts[-1].verdict == "healthy"
    assert all(verdict.value <= 0.3 for verdict in verdicts if verdict.verdict == "healthy")


def test_advice_fits_where_the_limit_lies():
    found = [bucket_advice(latency_guard(max=limit), BOUNDS) for limit in ("500ms", "300ms", "1ms", "20s")]
    assert [each and each[0] for each in found] == [None, "warning", "error", "error"]


def test_new_bounds_in_mid_step_keep_the_counts():
    watch = compared()
    watch.check(USUAL, USUAL)
    other = log_normal(2000, 0.2, bounds=(0.1, 0.5, 2.0))
    verdict = watch.check(other, other)
    assert (verdict.verdict, verdict.counts["requests"]) == ("healthy", 4000)


def test_a_breach_of_max_never_gives_a_quantile_within_it():
    watch = Watch(latency_guard(), percent=100).learn([timed({0.1: 25})] * 600)
    watch.repeat(40, timed({0.1: 25}))
    [breach, *_] = blamed([watch.check(timed({0.1: 5, 8: 3})) for _ in range(15)])
    assert breach.value == 0.5
    assert breach.reason.startswith("p95 reached more than 500ms")
