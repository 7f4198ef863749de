"""Part of a service goes unseen for a while. A failing flag must not complete, nor a harmless one go back."""

from collections import Counter

import pytest

from tests.support.prometheus import STALE, series
from tests.support.service import errors_guard, latency_guard, steps

#: What `delay` gives for a scrape that fails, and for a sample that is lost on the way.
UNSCRAPED, LOST = "unscraped", "lost"
BALANCED = errors_guard(requests="balanced_total", errors="failed_total")


def play(world, gains, delay=lambda *_: 0, *, hold="4m", seconds=900, **fields):
    """Run a rollout for so many seconds, and return its status.

    `gains(time, share)` gives each series' gain at a scrape, and `delay(time, labels)` how late that sample
    is. Times are from the rollout's start.
    """
    world.now += 3600
    counters, on_the_way, start = Counter(), [], world.now + 900

    def serve(_, percent):
        now, arrived = world.now - start, {}
        for labels, gain in gains(now, percent / 100).items():
            counters[labels] += gain * (1 if labels in counters or now > -880 else 1000)
            if (late := delay(now, dict(labels))) != LOST:
                value = STALE if late == UNSCRAPED else int(counters[labels])
                on_the_way.append(
                    (world.now + (0 if late == UNSCRAPED else late), labels, world.now - 3, value)
                )
        for sample in [each for each in on_the_way if each[0] <= world.now]:
            on_the_way.remove(sample)
            arrived.setdefault(sample[1], []).append(sample[2:])
        if arrived:
            world.prometheus.write(arrived)
        return {}

    world.service.serve, world.scraped = serve, False
    world.wait(900, checking=False)
    world.start(**{"guards": [errors_guard()], "steps": steps(hold, 25, 50), **fields})
    world.wait(seconds)
    return world.status()


def pod(name, share, requests=1500, on=0.001, off=0.001):
    gains = {}
    for cohort, part, failing in (("on", share, on), ("off", 1 - share, off)):
        labels = {"job": "checkout", "cohort": cohort, "instance": name}
        gains[series("requests_total", code="200", **labels)] = requests * part * (1 - failing)
        gains[series("requests_total", code="500", **labels)] = requests * part * failing
    return gains


def balanced(share, first=0.006, second=0.006):
    """Two balancers count the requests, and two pods the errors."""
    gains = {}
    for cohort, part in (("on", share), ("off", 1 - share)):
        for number, failing in enumerate((first, second)):
            gains[series("balanced_total", cohort=cohort, instance=f"lb-{number}")] = 3000 * part
            failed = 3000 * part * (failing if cohort == "on" else 0.006)
            gains[series("failed_total", cohort=cohort, instance=f"app-{number}")] = failed
    return gains


def during(first, last, how, **chosen):
    """These series go unseen between two times. With no `how`, their samples all come at the end."""

    def delay(now, labels):
        return (how or last - now) if first < now < last and chosen.items() <= labels.items() else 0

    return delay


def one_of_three_fails(_, share):
    return pod("a", share) | pod("b", share, on=0.5) | pod("c", share)


def own_canary_pods(now, share):
    canary = pod("a", share) | pod("b", share, on=0.5 if now > 45 else 0.001)
    return {
        labels: gain
        for labels, gain in (canary | pod("c", share, 30_000)).items()
        if (("cohort", "on") in labels) == (labels in canary)
    }


FAILING = {
    "a small region is always 10 minutes late": (
        lambda _, share: pod("a", share, 2700) | pod("b", share, 300, on=0.5),
        lambda _, labels: 600 * (labels["instance"] == "b"),
    ),
    "a pod fails its scrapes": (one_of_three_fails, during(0, 700, UNSCRAPED, instance="b")),
    "only the errors' series is held up": (
        one_of_three_fails,
        during(0, 700, None, instance="b", code="500"),
    ),
    "half of a small canary is cut off": (own_canary_pods, during(45, 700, None, instance="b")),
}


@pytest.mark.parametrize("case", FAILING)
def test_a_fault_that_goes_unseen_for_longer_than_the_holds_is_rolled_back_in_the_end(world, case):
    assert play(world, *FAILING[case])["state"] == "rolled_back"
    assert [each["to_percent"] for each in world.entries(action="advanced")] == [25]


def test_errors_that_fall_silent_behind_a_balancer_are_not_zero(world):
    gains, delay = (
        lambda now, share: balanced(share, second=0.5 * (now > 45)),
        during(45, 2000, LOST, instance="app-1"),
    )
    status = play(world, gains, delay, guards=[BALANCED])
    assert (status["percent"], status["guards"][0]["verdict"]) == (25, "no_data")


@pytest.mark.parametrize("instance", ["lb-1", "app-1"])
@pytest.mark.parametrize("seconds", [100, 500])
def test_a_balancer_or_a_pod_that_goes_unscraped_gives_no_false_rate(world, instance, seconds):
    delay = during(60, 60 + seconds, UNSCRAPED, instance=instance)
    status = play(world, lambda _, share: balanced(share), delay, guards=[BALANCED], hold="1h", cohorts=None)
    assert (status["state"], status["guards"][0]["verdict"]) == ("running", "healthy")


def test_errors_are_no_rate_while_the_successes_beside_them_are_held_up(world):
    delay = during(60, 560, None, cohort="on", code="200")
    assert (
        play(world, lambda _, share: pod("a", share, on=0.004), delay, seconds=1100)["state"] == "completed"
    )


def test_a_pod_that_returns_does_not_charge_an_earlier_incident_to_the_flag(world):
    def gains(now, share):
        return pod("a", share, 15_000) | pod("b", share, off=0.9 if -700 < now < -400 else 0.001)

    assert play(world, gains, during(-800, 90, UNSCRAPED, instance="b"), cohorts=None)["state"] == "completed"


def test_an_old_and_quiet_process_that_is_first_scraped_does_not_bring_its_whole_life(world):
    def gains(now, share):
        return pod("a", share, 3000) | pod(
            "b", 0, 35_000 if now == 0 else 30 * (now > 0), off=0.15 * (now == 0)
        )

    assert play(world, gains, during(-1000, 90, LOST, instance="b"), cohorts=None)["state"] == "completed"


def test_a_pod_with_other_bounds_hides_no_breach_in_the_rest(world):
    def histogram(name, share, requests, bounds, slow):
        return {
            series("latency_seconds_bucket", job="checkout", instance=name, cohort=cohort, le=le): requests
            * part
            * (1 - bad * (float(le) < 1))
            for cohort, part, bad in (("on", share, slow), ("off", 1 - share, 0))
            for le in (*bounds, "+Inf")
        }

    def gains(now, share):
        odd = histogram("b", share, 30, ("0.3", "1.2"), 0) if now > 30 else {}
        return histogram("a", share, 1500, ("0.25", "0.5", "1"), 0.5 * (now > 90)) | odd

    assert play(world, gains, guards=[latency_guard()], seconds=180)["state"] == "rolled_back"


def test_a_sample_that_is_no_count_is_passed_over(world):
    world.start(guards=[errors_guard()], steps=steps("1h", 25))
    world.until(percent=25)
    odd = series("requests_total", job="checkout", cohort="off", code="200", route="/odd")
    world.prometheus.write(
        {odd: [(world.now + 15 * each, float("inf") if each == 1 else 0) for each in range(9)]}
    )
    world.service.failing["on"] = 0.3
    world.wait(60)
    assert world.where() == ("rolled_back", 0)
