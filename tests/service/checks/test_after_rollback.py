"""Whether a rollback helped, against a real Prometheus."""

import pytest

from rollout_worker.db import measurements
from rollout_worker.service.commands import controls
from tests.support.prometheus import series
from tests.support.service import errors_guard, query_guard, steps
from tests.support.world import FLAG

FINDINGS = ("recovered", "not_recovered", "recovery_unknown")


def rolled_back(world, fault="failing", percent=25, **fields):
    world.start(steps=steps("1h", percent, 100), **fields)
    world.until(percent=percent)
    getattr(world.service, fault)["on"] = 0.3
    world.until(state="rolled_back")


def finding(world):
    [entry] = [each for each in world.entries() if each["action"] in FINDINGS]
    assert (world.where(), world.percent(), world.rollout().due_at) == (("rolled_back", 0), 0, None)
    return entry["action"], entry["reason"]


@pytest.mark.parametrize(("fault", "guard"), [("failing", "errors at 0.1% (limit 1%)"), ("slow", "p95 at 2")])
def test_a_service_that_recovers_is_said_to_and_how_fast(world, fault, guard):
    rolled_back(world, fault)
    at_the_rollback = world.rollout()
    world.wait(285)
    assert world.actions()[-1] == "rolled_back"
    world.wait(30)
    action, reason = finding(world)
    assert (action, "within 30s of the rollback" in reason, guard in reason) == ("recovered", True, True)
    with world.runtime.database.read() as connection:
        measured = measurements.averaged(connection, at_the_rollback.id, 1)
    assert max(each.at for each in measured) == at_the_rollback.progress.retreated_at + 300
    assert world.rollout().verdicts == at_the_rollback.verdicts


@pytest.mark.parametrize("checking", [True, False], ids=["at once", "by a late worker"])
def test_a_slow_recovery_is_timed(world, checking):
    rolled_back(world)
    world.service.failing["off"] = 0.1
    world.wait(360, checking)
    world.service.failing["off"] = 0.001
    world.wait(600, checking)
    world.wait(30)
    assert finding(world)[1].startswith("The service recovered within 6m30s")


@pytest.mark.parametrize(("percent", "still_failing"), [(25, 0.075), (2, 0.007)], ids=["over", "diluted"])
def test_a_fault_that_outlives_the_rollback_is_said_to_lie_elsewhere(world, percent, still_failing):
    rolled_back(world, percent=percent)
    world.service.failing["off"] = still_failing
    world.wait(585)
    assert world.actions()[-1] == "rolled_back"
    world.wait(45)
    action, reason = finding(world)
    assert (action, "look for another cause" in reason) == ("not_recovered", True)
    assert f"errors at {still_failing:.1%}" in reason


@pytest.mark.parametrize("fault", ["failing", "slow"])
def test_an_application_that_never_gets_the_rollback_has_not_recovered(world, fault):
    rolled_back(world, fault, percent=2)
    world.exposure = lambda: 2
    world.wait(630)
    action, reason = finding(world)
    assert (action, "users still have the feature" in reason) == ("not_recovered", True)
    assert world.rollout().progress.recovery.still_on


def test_the_harm_is_brought_up_to_date_once_the_metrics_are_in(world):
    rolled_back(world)
    world.exposure = lambda: 25
    world.wait(15)
    world.exposure = world.percent
    world.wait(315)
    failed = world.service.counters[series("requests_total", code="500", job="checkout", cohort="on")]
    assert world.rollout().verdicts[0].counts["hurt"] == pytest.approx(failed, rel=0.05)
    assert finding(world)[0] == "recovered"


def test_a_service_that_goes_silent_is_not_said_to_have_recovered(world):
    rolled_back(world)
    world.wait(60)
    world.scraped = False
    world.wait(600)
    action, reason = finding(world)
    assert (action, "too little data from errors" in reason) == ("recovery_unknown", True)


def test_a_rollback_that_no_guard_asked_for_claims_no_recovery(world):
    world.start()
    world.until(percent=5)
    controls.roll_back(world.runtime, FLAG, "oncall")
    world.wait(630)
    action, reason = finding(world)
    assert (action, "no guard had breached" in reason) == ("recovery_unknown", True)


@pytest.mark.parametrize(("afterwards", "action"), [(5, "recovered"), (0, "not_recovered")])
def test_a_query_guard_must_stay_within_its_limits(world, afterwards, action):
    def serve(*values):
        for value in values:
            world.prometheus.write_at(world.now + 1, {series("orders"): value})
            world.wait(30)

    serve(5)
    world.start(guards=[errors_guard(), query_guard("orders", min=1)])
    serve(5, 0, 0, *[5, 5, afterwards] * 7)
    assert finding(world)[0] == action


def test_a_rollback_before_anyone_was_exposed_is_not_followed(world):
    world.start()
    controls.roll_back(world.runtime, FLAG, "oncall")
    assert world.rollout().due_at is None


def test_a_jump_of_the_clock_is_not_taken_for_the_minutes_after_a_rollback(world):
    rolled_back(world)
    world.runtime.database.clock.note_jump(world.now, 3600)
    world.now += 3600
    world.wait(15)
    assert "the clock was set" in finding(world)[1]


def test_a_worker_that_comes_hours_later_raises_no_alarm(world):
    rolled_back(world)
    world.now += 7200
    world.wait(15)
    assert "no worker ran in the hour" in finding(world)[1]
