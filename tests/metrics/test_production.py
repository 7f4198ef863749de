"""Set-ups that are ordinary in production, through the whole service. The simulation varies them."""

from collections import Counter

import pytest

from tests.metrics.counters import START, bucket, counter, follow, requests, rising, totals
from tests.support.prometheus import Proxy, series
from tests.support.receiver import Reply
from tests.support.service import errors_guard, latency_guard, steps


def also(world, more):
    """Export more series: `more(seconds, percent)` returns what each gains."""
    serve, counters = world.service.serve, Counter()

    def serve_more(seconds, percent):
        counters.update(more(seconds, percent))
        return serve(seconds, percent) | {labels: int(value) for labels, value in counters.items()}

    world.service.serve = serve_more


def test_a_balancers_requests_and_an_applications_errors_are_compared_over_the_same_time(world):
    def every_minute(first, name, gain, **labels):
        times = [world.now - 240 + first + 60 * each for each in range(20)]
        return {series(name, **labels): [(at, 10**4 + gain * each) for each, at in enumerate(times)]}

    for number in range(2):
        world.prometheus.write(every_minute(7 * number, "lb_total", 3000, job="lb", instance=f"lb-{number}"))
    world.prometheus.write(every_minute(20, "failed_total", 54, job="app", instance="app"))
    guard = errors_guard(requests='lb_total{job="lb"}', errors='failed_total{job="app"}')
    world.start(guards=[guard], cohorts=None, steps=steps("1h", 100))
    world.until(percent=100)
    for _ in range(10):
        world.wait(45)
        assert world.guard()["value"] in (None, pytest.approx(0.009, abs=0.0003))
    assert world.guard()["verdict"] == "healthy"


@pytest.mark.parametrize("scrapes", [[1000, 2000, 3000], [3000, 3000, 3000], [3000]], ids=str)
def test_a_pod_that_lives_for_moments_is_counted_beside_a_quiet_one(prometheus, scrapes):
    prometheus.write({requests(instance="steady"): counter(rising(9000, 15, 40))})
    for code in ("200", "500"):
        brief = requests(code, instance="brief")
        prometheus.write({brief: counter([each / 2 for each in scrapes], first=50)})
        prometheus.end(START + 50 + 15 * len(scrapes), [brief])
    readings = follow(prometheus, errors_guard(), 480)
    assert totals(readings) == (3000 + 15 * 32, 1500)
    assert not any(each.problem or each.blind_seconds for each in readings)


def test_a_hold_during_which_the_target_was_dead_is_served_again(world):
    world.start(steps=steps("6m", 25, 100))
    world.until(percent=25)
    world.prometheus.end(world.now + 1, world.service.counters)
    world.scraped = False
    world.wait(375)
    world.service.counters.clear()
    world.scraped = True
    world.wait(315)
    assert (world.where(), world.guard()["verdict"]) == (("running", 25), "healthy")
    world.wait(90)
    assert world.where() == ("running", 100)


@pytest.mark.parametrize(("drop", "verdict"), [(1, "healthy"), (60_000, "error")], ids=["dip", "two workers"])
def test_one_odd_series_is_judged_by_its_size_and_hides_no_breach_in_the_rest(world, drop, verdict):
    odd = series("requests_total", job="checkout", cohort="off", code="200", route="/odd")
    times = [world.now - 603 + 15 * each for each in range(90)]
    values = [126_000 + 10 * each - (each % 8 == 0) * (10 + drop) for each in range(90)]
    world.start(guards=[errors_guard()], steps=steps("1h", 25, 100))
    world.until(percent=25)
    world.prometheus.write({odd: list(zip(times, values, strict=True))})
    world.wait(300)
    assert world.guard()["verdict"] == verdict
    world.service.failing["on"] = 0.25
    world.wait(45)
    assert world.where() == ("rolled_back", 0)


@pytest.mark.parametrize("limit", ["1%", "2%"], ids=["the same guard", "another guard"])
def test_a_new_schedule_does_not_learn_failures_outside_the_cohorts_as_usual(world, limit):
    world.service.failing["on"] = 0.002
    world.start(guards=[errors_guard()], steps=steps("3m", 25, 100))
    world.until(percent=25)
    also(world, lambda seconds, _: {series("requests_total", job="checkout", code="500"): 50 * seconds})
    world.wait(240)
    world.start(guards=[errors_guard(max=limit)], steps=steps("2m", 25, 100), swap=True)
    world.wait(600)
    assert (world.where(), "in neither cohort" in world.guard()["reason"]) == (("running", 25), True)


@pytest.mark.parametrize(
    ("outcome", "named"),
    [
        ({"code": "200", "grpc_response_status": "13"}, 'grpc_response_status="13"'),
        ({"code": "0"}, 'code="0"'),
        ({"code": "429"}, 'code="429"'),
        ({"code": "302"}, None),
    ],
)
def test_a_warning_names_an_outcome_on_which_the_canary_is_far_worse(world, outcome, named):
    labels = series("requests_total", job="checkout", cohort="on", **outcome)
    also(world, lambda seconds, percent: {labels: seconds * percent * 2 / 3})
    world.start(guards=[errors_guard()], steps=steps("2m", 25, 50))
    world.until(state="completed")
    told = [each["reason"] for each in world.entries(action="warning")]
    assert len(told) == bool(named)
    assert not named or (f"25% of the canary's requests end in {named}" in told[0])
    assert not named or named in world.entries(action="completed")[0]["reason"]


def test_a_backlog_is_no_blindness_even_after_a_failed_check(new_world, prometheus):
    with Proxy(prometheus) as proxy:
        world = new_world(prometheus_url=proxy.url)
        world.start(steps=steps("10m", 25, 100), on_no_data="rollback", stall_after="5m")
        world.until(percent=25)
        proxy.outage = Reply(503, "")
        world.wait(30)
        proxy.outage = None
        world.wait(900, checking=False)
        world.wait(45)
    assert world.where() == ("running", 100)
    assert "blind" not in world.entries(action="advanced")[-1]["reason"]


@pytest.mark.parametrize(("lives", "ending"), [(1, "completed"), (9, "running")], ids=["a deploy", "crashes"])
def test_pods_that_keep_crashing_hold_the_ramp_and_one_restart_does_not(world, lives, ending):
    world.start(steps=steps("6m", 5, 25, 100), stall_after="10m")
    world.until(percent=5)
    for _ in range(lives):
        world.wait(180)
        world.prometheus.end(world.now + 1, world.service.counters)
        world.scraped = False
        world.wait(120)
        world.service.counters.clear()
        world.scraped = True
    world.wait(120 if lives > 1 else 1200)
    assert (world.where()[0], "stalled" in world.actions()) == (ending, lives > 1)


def test_samples_that_come_too_late_make_their_minutes_blind_and_later_ones_are_waited_for(world):
    """A fiftieth of the traffic is always six minutes late, and so is never seen in time at first."""
    late, on_the_way = series("requests_total", job="checkout", cohort="on", code="200", instance="far"), []
    world.start(guards=[errors_guard()], steps=steps("2h", 25, 100))
    world.until(percent=25)
    for number in range(200):
        world.wait(15)
        on_the_way.append((world.now - 3, 15 * number))
        if number >= 24:
            world.prometheus.write({late: [on_the_way.pop(0)]})
        if number == 160:
            before, waiting_for = world.guard()["counts"]["requests"], world.status()["waiting_for"]
    assert "of blind time does not count" in waiting_for and world.status()["waiting_for"] == waiting_for
    assert world.guard()["counts"]["requests"] - before == pytest.approx(39 * 15 * 51, rel=0.03)
    assert world.rollout().progress.last_read["errors"].settled < world.now - 360


def test_a_large_histogram_is_read_only_where_a_verdict_needs_it(prometheus):
    shares = {
        "0.01": 1,
        "0.025": 10,
        "0.05": 50,
        "0.1": 97,
        "0.25": 99,
        "0.5": 99,
        "1": 100,
        "2.5": 100,
        "5": 100,
    }
    for pod in range(16):
        every = {**shares, "+Inf": 100}
        prometheus.write(
            {bucket(le, pod=str(pod)): counter(rising(50 * each, each, 6)) for le, each in every.items()}
        )
    reading = follow(prometheus, latency_guard(), 60)[-1]
    assert reading.canary.buckets == tuple(
        (bound, 32 * shares[f"{bound:g}"]) for bound in (0.05, 0.1, 0.25, 0.5, 1)
    )
