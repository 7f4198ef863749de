"""Things that people and clocks do which must not lose a rollback or cut a hold short."""

import math
from dataclasses import replace
from decimal import Decimal

import pytest

from rollout_worker.engine import readings
from rollout_worker.errors import Conflict
from rollout_worker.evaluator.flag import Flag
from rollout_worker.service import commit
from rollout_worker.service.checks import check
from rollout_worker.service.commands import controls, flags, start
from rollout_worker.stores.builtin.store import BuiltinStore
from tests.support.prometheus import series
from tests.support.receiver import Receiver
from tests.support.service import errors_guard, query_guard, schedule, steps
from tests.support.world import FLAG

PRO = {"id": "pro", "match": [{"attr": "plan", "op": "eq", "value": "pro"}], "percent": 0}


def apply(world, **fields):
    return flags.apply(
        world.runtime, [Flag.model_validate({"key": FLAG, "percent": 0, **fields})], "deployer"
    )


def set_percent(world, *percents):
    for percent in percents:
        flags.set_flag(world.runtime, FLAG, "deployer", percent=Decimal(percent))


def seconds_until(world, **wanted):
    began = world.now
    world.until(**wanted)
    return world.now - began


@pytest.mark.parametrize("resumed", [False, True])
def test_a_flag_set_to_0_and_back_is_still_rolled_back(world, resumed):
    world.start(steps=steps("1h", 25, 100))
    world.until(percent=25)
    set_percent(world, 0, 25)
    if resumed:
        controls.resume(world.runtime, FLAG, "deployer")
    world.service.failing["on"] = 0.5
    world.wait(90)
    assert (world.where(), world.percent()) == (("rolled_back", 0), 0)


def test_a_flag_set_from_0_to_100_gets_the_last_hold(world):
    world.start()
    set_percent(world, 100)
    controls.resume(world.runtime, FLAG, "deployer")
    assert 120 <= seconds_until(world, state="completed") <= 180


def test_a_flag_that_was_at_10_percent_before_the_start_is_guarded_while_it_waits(world):
    apply(world, percent=10)
    controls.set_freeze(world.runtime, True, "oncall")
    world.start()
    world.service.failing["on"] = 0.5
    world.wait(90)
    assert (world.where(), world.percent()) == (("rolled_back", 0), 0)


@pytest.mark.parametrize(("found_at", "warned"), [(0, True), (10, False)])
def test_a_rollback_goes_back_to_where_the_rollout_began_if_that_is_below_rollback_to(
    world, found_at, warned
):
    apply(world, percent=found_at)
    assert any("rollback_to" in each for each in world.start(rollback_to=10).warnings) is warned
    world.until(state="running")
    world.service.failing["on"] = 0.5
    world.until(state="rolled_back")
    assert world.percent() == found_at


@pytest.mark.parametrize(("edit", "left"), [({"percent": 3}, 3), ({"bucketing": "sha256"}, 10)])
def test_a_rollback_after_completion_never_raises_the_flag_and_fits_its_bucketing(world, edit, left):
    apply(world, percent=20)
    world.start(rollback_to=10.5, steps=steps("30s", 100))
    world.until(state="completed")
    set_percent(world, edit["percent"]) if "percent" in edit else apply(world, **edit)
    before = world.percent()
    assert controls.roll_back(world.runtime, FLAG, "oncall").error is None
    assert (world.percent(), world.entries()[-1]["from_percent"]) == (left, before)


@pytest.fixture
def group_gone(world):
    apply(world, groups=[PRO])
    world.start(group="pro", steps=steps("30s", 100))
    world.until(state="completed")
    apply(world, percent=20)
    assert "no group 'pro'" in str(controls.roll_back(world.runtime, FLAG, "oncall").error)
    assert f"rollout abandon {FLAG}" in world.entries(action="rollback_unconfirmed")[0]["reason"]
    return world


@pytest.mark.parametrize("how", ["kill", "off"])
def test_switching_off_a_flag_whose_group_is_gone_confirms_its_rollback(group_gone, how):
    world = group_gone
    set_percent(world, 5)
    if how == "kill":
        flags.kill(world.runtime, FLAG, "oncall")
    else:
        flags.set_flag(world.runtime, FLAG, "oncall", enabled=False)
    world.wait(15)
    assert world.where() == ("rolled_back", 0)


def test_a_group_that_is_restored_comes_back_at_the_rollbacks_target(group_gone):
    [edit] = apply(group_gone, groups=[{**PRO, "percent": 100}])
    group_gone.wait(15)
    assert (edit.flag.percent_of("pro"), group_gone.where()) == (0, ("rolled_back", 0))


def test_abandon_ends_a_rollout_whose_group_is_gone_and_a_retry_may_follow(group_gone):
    world = group_gone
    with pytest.raises(Conflict, match="rollout abandon"):
        world.start(retry=True)
    assert [controls.abandon(world.runtime, FLAG, "oncall", "gone").changed for _ in range(2)] == [
        True,
        False,
    ]
    entry = world.entries()[-1]
    assert (entry["action"], entry["actor"], world.where()) == ("abandoned", "oncall", ("abandoned", 100))
    assert (world.percent(), world.rollout().due_at, "no group 'pro'" in entry["reason"]) == (20, None, True)
    with pytest.raises(Conflict, match="--retry"):
        world.start()
    world.start(retry=True)
    world.until(state="completed")


def test_a_rollout_whose_flag_can_be_moved_is_not_abandoned(world, monkeypatch):
    world.start()
    world.until(percent=5)
    with pytest.raises(Conflict, match="rollout rollback"):
        controls.abandon(world.runtime, FLAG, "oncall")
    with monkeypatch.context() as patch:
        patch.setattr(BuiltinStore, "write", lambda *_, **__: None)
        assert controls.roll_back(world.runtime, FLAG, "oncall").error
        with pytest.raises(Conflict, match="cannot be raised"):
            set_percent(world, 50)
    assert controls.abandon(world.runtime, FLAG, "oncall").rollout.progress.state == "rolled_back"
    with pytest.raises(Conflict, match="no rollout to abandon"):
        controls.abandon(world.runtime, FLAG, "oncall")


def test_an_unconfirmed_step_is_not_sent_during_a_freeze(world, monkeypatch):
    world.start()
    world.until(percent=5)
    with monkeypatch.context() as patch:
        patch.setattr(BuiltinStore, "write", lambda *_, **__: None)
        world.until(wanted_percent=25)
    controls.set_freeze(world.runtime, True, "oncall")
    world.wait(120)
    assert world.percent() == 5
    controls.set_freeze(world.runtime, False, "oncall")
    world.wait(30)
    assert world.where() == ("running", 25)


def with_a_wrong_clock(world, seconds, noticed):
    for jump in (seconds, -seconds):
        if noticed:
            world.runtime.database.clock.note_jump(world.now, jump)
        world.now += jump
        world.tick()


@pytest.mark.parametrize(("seconds", "noticed"), [(3600, True), (3600, False), (-3600, True)])
def test_after_a_wrong_clock_is_corrected_the_hold_is_whole_and_guarded(world, seconds, noticed):
    world.start(steps=steps("5m", 25, 50, 100))
    world.until(percent=25)
    world.wait(60)
    with_a_wrong_clock(world, seconds, noticed)
    assert 240 <= seconds_until(world, percent=50) <= 345
    with_a_wrong_clock(world, seconds, noticed)
    world.service.failing["on"] = 0.5
    assert seconds_until(world, state="rolled_back") <= 90


def test_no_guard_is_healthy_while_the_clock_is_far_behind_prometheus(world):
    world.start()
    world.until(percent=5)
    world.runtime.source_clock("prometheus").follow(world.now + 3600)
    world.wait(180)
    assert (world.where(), world.guard()["verdict"]) == (("running", 5), "error")


def test_a_claim_made_and_lost_while_the_clock_was_fast_is_made_again(new_world, database_url):
    world = new_world(database_url=database_url)
    world.start()
    world.now += 3600
    assert world.claims()
    world.now -= 3600
    assert (len(world.claims()), len(world.claims())) == (1, 0)


def test_a_query_guard_that_was_blind_for_the_last_hold_must_watch_a_whole_one(world):
    def wait_with_samples(seconds):
        for _ in range(seconds // 15):
            world.prometheus.write_at(world.now + 1, {series("depth"): 0})
            world.wait(15)

    world.start(guards=[query_guard("depth", max=1)], steps=steps("10m", 100))
    wait_with_samples(30)
    world.wait(1200)
    wait_with_samples(60)
    assert (world.where(), world.guard("custom")["verdict"]) == (("running", 100), "healthy")
    wait_with_samples(600)
    assert "was blind for" in world.entries(action="completed")[0]["reason"]


def test_a_guard_that_raises_reaches_a_person_and_the_others_go_on_guarding(new_world, monkeypatch):
    judge = readings.judge

    def faulty(guard, *arguments, **options):
        if guard.name == "p95":
            raise KeyError("hunter2")
        return judge(guard, *arguments, **options)

    with Receiver() as hook:
        world = new_world(notifiers={"team": {"type": "webhook", "url": hook.url, "secret": "s" * 32}})
        world.start()
        world.until(percent=5)
        monkeypatch.setattr(readings, "judge", faulty)
        world.wait(300)
        [told] = [request.json["entry"] for request in hook.requests]
    assert (told["action"], "KeyError" in told["reason"], "hunter2" in str(told)) == (
        "check_failed",
        True,
        False,
    )
    assert (world.where(), world.guard("p95")["verdict"]) == (("running", 5), "error")
    world.service.failing["on"] = 0.5
    world.until(state="rolled_back")


def test_a_check_that_raises_elsewhere_is_announced_once_and_shows_no_old_verdict(world, monkeypatch):
    world.start()
    world.until(percent=5)
    monkeypatch.setattr(check, "decide_check", lambda *_, **__: 1 / 0)
    for _ in range(3):
        world.wait(30, checking=False)
        with pytest.raises(ZeroDivisionError):
            world.tick()
    assert (world.actions()[-2:], world.guard()["verdict"]) == (["advanced", "check_failed"], "error")
    monkeypatch.undo()
    world.until(percent=25)


def test_a_store_that_raises_reaches_a_person(world, monkeypatch):
    world.start()
    world.until(percent=5)
    monkeypatch.setattr(BuiltinStore, "read", lambda *_, **__: 1 / 0)
    world.wait(60)
    controls.roll_back(world.runtime, FLAG, "oncall")
    assert (world.actions()[-3:], world.percent()) == (
        ["check_failed", "rolling_back", "rollback_unconfirmed"],
        0,
    )


def test_no_odd_verdict_and_no_fault_in_a_notification_stops_a_rollback(new_world, database_url, monkeypatch):
    judge = readings.judge

    def odd(*arguments, **options):
        evidence, verdict = judge(*arguments, **options)
        return evidence, replace(
            verdict, reason="slice \0\udcff", value=math.inf, counts={"errors": math.nan}
        )

    monkeypatch.setattr(readings, "judge", odd)
    monkeypatch.setattr(commit, "notification_for", lambda *_: 1 / 0)
    with Receiver() as hook:
        notifiers = {"team": {"type": "webhook", "url": hook.url, "secret": "s" * 32}}
        world = new_world(database_url=database_url, notifiers=notifiers)
        world.start()
        world.until(percent=5)
        world.service.failing["on"] = 0.5
        world.until(state="rolled_back")
        assert hook.requests[-1].json["entry"]["action"] == "rolled_back"


def test_a_dry_run_refuses_what_a_start_would_and_keeps_nothing(world):
    def dry_run(swap=False, **fields):
        return start.start(world.runtime, schedule(**fields), "oncall", swap=swap, dry_run=True)

    assert (dry_run().changed, world.actions()) == (True, [])
    world.start()
    running = world.rollout()
    with pytest.raises(Conflict, match="--replace"):
        dry_run(guards=[errors_guard()])
    assert (dry_run().changed, dry_run(swap=True, guards=[errors_guard()]).replaced) == (False, True)
    assert (world.rollout(), world.actions()) == (running, ["started"])
