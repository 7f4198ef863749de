"""The JSON files here hold what the guards of 10923b9, 2e39931 and f414695 stored. They never change."""

import json
from pathlib import Path

import pytest

from rollout_worker.guards.reading import Counts
from tests.guards.watch import Watch, compared, latency_guard, log_normal, query_guard, sliced

RELEASED = {
    name + release: case
    for release in ("", "_0002", "_0003")
    for name, case in json.loads(
        Path(__file__).with_name(f"released_evidence{release}.json").read_text()
    ).items()
}
FINE, USUAL = Counts(1000, 2), log_normal(2000, 0.2)
GOING_ON = {
    "errors over limit": (Counts(10, 1), Counts(10)),
    "errors over control": (Counts(100, 1), Counts(100)),
    "errors shared": (Counts(10, 1), Counts(10, 1)),
    "latency over limit": (log_normal(20, 0.9), log_normal(20, 0.2)),
    "latency over control": (log_normal(20, 0.4), log_normal(20, 0.2)),
}


def upgraded(name):
    watch = {
        "errors": compared(),
        "latency": Watch(latency_guard(max_increase="20%")),
        "query": Watch(query_guard(max=10, **{"for": "2m"})),
    }[name.split()[0]]
    watch.now, watch.evidence = RELEASED[name]["now"], RELEASED[name]["evidence"]
    return watch


@pytest.mark.parametrize("name", RELEASED)
def test_the_verdict_and_the_counts_are_what_they_were(name):
    verdict, was = upgraded(name).check(seconds=0), RELEASED[name]
    assert (verdict.verdict, verdict.shared, verdict.began) == (was["verdict"], was["shared"], was["began"])
    assert verdict.counts.get("requests") == was["requests"]


@pytest.mark.parametrize("name", [*GOING_ON, *(f"{name}_0002" for name in GOING_ON)])
def test_a_breach_stands_on_too_few_requests_to_prove_it_again_and_ends_with_the_fault(name):
    watch, fine = upgraded(name), FINE if name.startswith("errors") else USUAL
    verdict = watch.check(*GOING_ON[name.removesuffix("_0002")])
    assert (verdict.verdict, verdict.began) == ("breached", RELEASED[name]["began"])
    assert watch.repeat(30, fine, fine).verdict == "healthy"


def test_a_slice_stays_in_trouble_until_it_ends_or_the_last_resort_does():
    fine = sliced([Counts(500, 1)] * 16)
    broken = sliced([Counts(500, 250)] + [Counts(500, 1)] * 15)
    mended, going_on = upgraded("errors in a slice_0002"), upgraded("errors in a slice_0002")
    assert mended.check(seconds=0).slices == mended.check(fine, fine).slices == ("s0",)
    assert mended.repeat(10, fine, fine).verdict == "healthy"
    assert going_on.until_breached(99, lambda: (broken, fine)) == 60


def test_the_time_towards_rollback_after_and_the_requests_hurt_carry_over():
    fine = sliced([Counts(500, 1)] * 16)
    broken = sliced([Counts(500, 250)] + [Counts(500, 1)] * 15)
    watch = upgraded("errors far over for 40 minutes_0003")
    assert watch.until_breached(99, lambda: (broken, fine)) == 20
    assert watch.check(seconds=0).counts["hurt"] == 60 * 249
    assert upgraded("errors over limit_0003").check(seconds=0).counts["hurt"] == 5 * 98


def test_a_suspicion_goes_on_growing():
    def worse():
        return Counts(1000, 8), FINE

    afresh = compared()
    afresh.repeat(30, FINE, FINE)
    assert upgraded("errors suspicious").until_breached(60, worse) < afresh.until_breached(60, worse)
