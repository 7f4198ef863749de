"""The finding after a rollback, from the whole service's values in each half minute."""

from dataclasses import replace
from decimal import Decimal

import pytest

from rollout_worker.engine.progress import Point, Recovery, State
from rollout_worker.engine.recovery import conclude, is_watching
from tests.engine.checks import at, found, plan
from tests.support.service import errors_guard, latency_guard, query_guard

ROLLED_BACK_AT = 1000
GOOD, BAD = 0.001, 0.2


def finding(values, requests=1000, percent=25, guard=None, others=(), verdict="breached", **breach):
    """Return the one event that these values end in, or None while the watch goes on."""
    points = tuple(
        Point(ROLLED_BACK_AT + 30 * place, value, requests) for place, value in enumerate(values, 1)
    )
    seen = Recovery(read_at=points[-1].end, points={"errors": points}, read_through={"errors": 1})
    progress = replace(at(0, State.ROLLED_BACK), retreated_at=ROLLED_BACK_AT, retreated_from=Decimal(percent))
    schedule = plan(guards=[guard or errors_guard(), *others])
    decision = conclude(schedule, progress, [found(0, verdict, **breach)], seen)
    assert is_watching(decision.progress) == (not decision.events)
    assert decision.progress.recovery.points == ({} if decision.events else seen.points)
    return next((f"{event.action}: {event.reason}" for event in decision.events), None)


def test_a_recovery_is_announced_after_five_minutes_and_its_absence_after_ten():
    assert (finding([GOOD] * 9), finding([BAD] * 19)) == (None, None)
    assert finding([GOOD] * 10) == (
        "recovered: The service recovered within 30s of the rollback. Now: errors at 0.1% (limit 1%)"
    )
    assert finding([BAD] * 20) == (
        "not_recovered: The service has not recovered 10m after the rollback, so look for another cause. "
        "Now: errors at 20% (limit 1%)"
    )


@pytest.mark.parametrize(
    ("values", "within"),
    [([0.02, *[GOOD] * 9], "1m"), ([GOOD, BAD, *[GOOD] * 8], "1m30s"), ([*[BAD] * 16, *[GOOD] * 4], "8m30s")],
)
def test_a_recovery_is_timed_from_when_the_service_stayed_well(values, within):
    assert f"recovered within {within} of" in finding(values)


def test_a_service_that_is_well_only_at_the_very_end_has_not_recovered():
    assert finding([BAD] * 17 + [GOOD] * 3).startswith("not_recovered")


@pytest.mark.parametrize(
    ("rate", "requests", "control", "action"),
    [
        (0.006, 1000, 0.001, "not_recovered"),
        (0.003, 10_000, 0.001, "recovered"),
        (0.006, 500, 0.001, "recovered"),
        (0.009, 10_000, 0.005, "recovered"),
        (0.006, 1000, None, "recovered"),
    ],
)
def test_errors_under_the_limit_still_count_if_they_stay_where_the_fault_put_them(
    rate, requests, control, action
):
    told = finding([rate] * 20, requests, percent=2, value=0.3, control=control)
    assert (told.partition(":")[0], "against 0.1% in control" in told) == (action, action == "not_recovered")


def test_latency_is_judged_against_its_limit_alone():
    guard = latency_guard(name="errors")
    assert finding([0.45] * 10, guard=guard, value=0.6, control=0.1).endswith("errors at 450ms (limit 500ms)")


@pytest.mark.parametrize(("odd", "action"), [(5, "recovered"), (0, "not_recovered"), (11, "not_recovered")])
def test_one_value_past_either_limit_of_a_query_guard_is_no_recovery(odd, action):
    told = finding([5] * 18 + [odd, 5], 1, guard=query_guard("depth", name="errors", min=1, max=10))
    assert told.startswith(action) and told.endswith(f"errors at {odd} (min 1, max 10)")


def test_only_the_guards_that_breached_are_judged_and_with_none_nothing_is_claimed():
    assert finding([GOOD] * 10, others=[latency_guard()]).startswith("recovered")
    assert "too little data from p95" in finding([GOOD] * 20, others=[latency_guard()], verdict="healthy")
    assert "no guard had breached" in finding([GOOD] * 20, verdict="healthy")
    assert "too little data from errors" in finding([0] * 20, requests=24)


def test_a_service_still_over_its_limit_is_not_compared_with_control():
    assert "control" not in finding([BAD] * 20, value=0.3, control=GOOD)


def test_the_slowest_guard_times_the_recovery():
    def points(bad):
        return tuple(Point(30 * place, 0.6 if place <= bad else GOOD, 1000) for place in range(1, 11))

    seen = Recovery(read_at=300, points={"errors": points(3), "p95": points(1)})
    breaches = [found(0, "breached", name=name) for name in seen.points]
    schedule = plan(guards=[errors_guard(), latency_guard()])
    progress = replace(at(0, State.ROLLED_BACK), retreated_at=0)
    assert conclude(schedule, progress, breaches, seen).progress.recovery.recovered_after == 120


@pytest.mark.parametrize("limit", [{"max": 10}, {"min": 1}])
def test_a_query_guard_may_have_one_limit(limit):
    assert finding([5] * 10, 1, guard=query_guard("depth", name="errors", **limit)).startswith("recovered")


def test_figures_that_a_late_worker_reads_are_dated():
    points = tuple(Point(ROLLED_BACK_AT + 30 * place, GOOD, 1000) for place in range(1, 11))
    seen = Recovery(read_at=points[-1].end, points={"errors": points})
    progress = replace(at(0, State.ROLLED_BACK), retreated_at=ROLLED_BACK_AT, retreated_from=Decimal(25))
    [event] = conclude(plan(), progress, [found(0, "breached")], seen, seen.read_at + 900).events
    assert event.reason.endswith("of the rollback. 15m ago: errors at 0.1% (limit 1%)")


@pytest.mark.parametrize(("attempts", "action"), [(400, "recovery_unknown"), (20_000, "recovered")])
def test_successes_that_trail_take_enough_attempts_to_show_that_a_small_fall_is_over(attempts, action):
    guard = {"name": "errors", "type": "success_rate", "requests": "a", "successes": "b", "min": "99%"}
    assert finding([0.995] * 20, attempts, guard=guard, value=0.97).startswith(f"{action}: ")
