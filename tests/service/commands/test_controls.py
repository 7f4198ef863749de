from decimal import Decimal

import pytest

from rollout_worker.errors import Conflict, NotFound
from rollout_worker.metrics.reader import Reader
from rollout_worker.service.checks.check import check
from rollout_worker.service.commands import controls, flags, operations
from rollout_worker.service.commands.actor import Actor
from tests.support.service import steps
from tests.support.world import FLAG

GATED = steps("1m", 5, 25, 100, approval=[25, 100])


@pytest.fixture
def world(new_world, database_url):
    return new_world(database_url=database_url)


def during_the_next_check(monkeypatch, act):
    read_all = Reader.read_all

    def interrupted(*arguments):
        monkeypatch.setattr(Reader, "read_all", read_all)
        readings = read_all(*arguments)
        act()
        return readings

    monkeypatch.setattr(Reader, "read_all", interrupted)


def test_each_control_records_who_and_why_once(world):
    world.start(steps=GATED)
    world.until(state="awaiting_approval")
    controls.approve(world.runtime, FLAG, "oncall", "looks good")
    for _ in range(2):
        controls.pause(world.runtime, FLAG, "deployer", "lunch")
    for _ in range(2):
        controls.resume(world.runtime, FLAG, "lead", "back")
    for _ in range(2):
        controls.roll_back(world.runtime, FLAG, "support", "complaints")
    assert [(each["action"], each["actor"], each["reason"]) for each in world.entries()[3:]] == [
        ("approved", "oncall", "looks good"),
        ("paused", "deployer", "lunch"),
        ("resumed", "lead", "back"),
        ("rolling_back", "support", "complaints"),
        ("rolled_back", "support", "complaints"),
    ]


@pytest.mark.parametrize("control", [controls.roll_back, controls.pause, "freeze"])
def test_a_control_beats_a_check_that_was_about_to_advance(world, monkeypatch, control):
    world.start()
    world.until(percent=5)
    world.wait(180, checking=False)
    arguments = (controls.set_freeze, True) if control == "freeze" else (control, FLAG)
    during_the_next_check(monkeypatch, lambda: arguments[0](world.runtime, arguments[1], "oncall"))
    world.wait(120)
    assert world.percent() == (0 if control is controls.roll_back else 5)


def test_an_approval_is_not_lost_to_a_check_that_read_before_it(world, monkeypatch):
    world.start(steps=GATED)
    world.until(state="awaiting_approval")
    during_the_next_check(monkeypatch, lambda: controls.approve(world.runtime, FLAG, "oncall"))
    world.wait(45)
    assert world.where() == ("running", 25)


def test_a_task_queued_by_an_approval_does_nothing_after_a_rollback(world):
    world.start(steps=GATED)
    world.until(state="awaiting_approval")
    controls.approve(world.runtime, FLAG, "oncall")
    [queued] = world.claims()
    controls.roll_back(world.runtime, FLAG, "deployer")
    check(world.runtime, queued)
    assert (world.where(), world.percent()) == (("rolled_back", 0), 0)


def test_an_old_page_cannot_open_a_later_gate(world):
    world.start(steps=GATED)
    world.until(state="awaiting_approval")
    with pytest.raises(Conflict, match="for 25%, not 5%"):
        controls.approve(world.runtime, FLAG, "oncall", step=Decimal(5))


def test_a_freeze_stops_steps_and_no_rollback(world):
    world.start()
    world.until(percent=5)
    controls.set_freeze(world.runtime, True, "oncall", "incident")
    world.wait(240)
    assert (world.where(), world.status()["waiting_for"]) == (
        ("running", 5),
        "the freeze to be lifted (oncall: incident)",
    )
    world.service.failing["on"] = 0.5
    world.wait(60)
    assert world.where() == ("rolled_back", 0)


def test_a_completed_rollout_can_be_rolled_back_and_nothing_but_a_retry_restarts_it(world):
    world.start(steps=steps("30s", 100))
    world.until(state="completed")
    controls.roll_back(world.runtime, FLAG, "oncall")
    for control in (controls.resume, controls.pause, controls.approve):
        with pytest.raises(Conflict, match="rolled_back"):
            control(world.runtime, FLAG, "oncall")
    assert not world.start(steps=steps("30s", 100)).changed
    with pytest.raises(Conflict, match="--retry"):
        world.start()
    world.wait(60)
    assert (world.where(), world.percent()) == (("rolled_back", 0), 0)


def test_rolling_back_a_flag_that_was_raised_since_does_it_again(world):
    world.start()
    controls.roll_back(world.runtime, FLAG, "oncall")
    flags.set_flag(world.runtime, FLAG, "deployer", percent=Decimal(40))
    assert controls.roll_back(world.runtime, FLAG, "oncall").changed
    assert (world.percent(), world.entries()[-1]["from_percent"]) == (0, 40)


def test_rolling_back_everything_leaves_completed_rollouts(world):
    world.start(steps=steps("30s", 100))
    for flag in ("a", "b"):
        world.start(flag=flag, steps=steps("1h", 5), cohorts=None)
    world.until(state="completed")
    assert len(operations.roll_back_many(world.runtime, None, (), Actor("oncall"), "").statuses) == 2
    assert [world.percent(flag) for flag in ("a", "b", FLAG)] == [0, 0, 100]


def test_no_reason_is_too_odd_for_a_rollback(world):
    world.start()
    controls.roll_back(world.runtime, FLAG, "oncall", "a\0b \udcff '; DROP TABLE audit; " + "x" * 10**6)
    assert world.entries()[-1]["reason"].startswith("a\ufffdb ? '; DROP TABLE audit; xx")


def test_an_unknown_flag_gets_the_nearest_name(world):
    world.start()
    for name in ("checkout_v2", "checkout-v2\0"):
        with pytest.raises(NotFound, match="did you mean checkout-v2"):
            controls.roll_back(world.runtime, name, "oncall")


def test_with_redis_down_a_rollback_is_not_called_done_until_applications_can_see_it(new_world, redis_server):
    world = new_world(redis_url=redis_server.url)
    world.start()
    world.until(percent=5)
    redis_server.stop()
    assert "Redis" in str(controls.roll_back(world.runtime, FLAG, "oncall").error)
    assert (world.status()["state"], world.percent()) == ("rolling_back", 0)
    redis_server.start()
    world.wait(15)
    assert world.actions()[-3:] == ["rolling_back", "rollback_unconfirmed", "rolled_back"]
