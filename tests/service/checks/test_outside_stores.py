"""Rollouts on flag systems that others can edit, and that can fail."""

import pytest

from rollout_worker.errors import BadInput
from rollout_worker.service.commands import controls
from rollout_worker.service.commands.preflight import preflight
from tests.support.harness import USERS
from tests.support.receiver import Reply
from tests.support.service import schedule, steps

pytest_plugins = ["tests.support.stores"]


def on(*names):
    return pytest.mark.parametrize("harness", names, indirect=True)


@pytest.fixture
def world(new_world, harness):
    world = new_world(stores={"theirs": harness.settings})
    world.flag, reader = harness.new_flag(), harness.open()
    world.held = lambda: reader.read(world.flag, harness.own_group, urgent=True).percent
    world.ramp = lambda **fields: world.start(flag=world.flag, store="theirs", **fields)
    world.exposure = lambda: world.status(world.flag)["percent"]
    return world


def reach(world, percent):
    world.ramp()
    world.until(world.flag, percent=percent)


@on("unleash", "flagd", "launchdarkly")
def test_a_guarded_ramp_loses_no_user_and_a_breach_takes_all_off(world, harness):
    rest, before = harness.rest(world.flag), set()
    world.ramp(steps=steps("1m", 1, 5, 25, 50, 100))
    for percent in (1, 5, 25, 50, 100):
        world.until(world.flag, percent=percent)
        members = harness.members(world.flag, USERS)
        assert before < members
        before = members
    world.service.failing["on"] = 0.3
    world.until(world.flag, state="rolled_back")
    assert (len(before), harness.members(world.flag, USERS), harness.rest(world.flag)) == (
        20_000,
        set(),
        rest,
    )


@on("unleash", "flagd", "launchdarkly", "shipeasy")
@pytest.mark.parametrize(
    "edit", [("set_percent", 2), ("switch_off",), ("reshuffle",)], ids=lambda edit: edit[0]
)
def test_an_outside_edit_pauses_and_is_left_as_it_is(world, harness, edit):
    reach(world, 5)
    getattr(harness, edit[0])(world.flag, *edit[1:])
    held = world.held()
    world.wait(180)
    assert (world.where(world.flag), world.held(), world.actions()[-1]) == (
        ("paused", held),
        held,
        "outside_edit",
    )


@on("unleash")
def test_start_and_check_refuse_what_unleash_cannot_do_safely(world, harness):
    harness.bucket_by(world.flag, "random")
    with pytest.raises(BadInput, match=r"(?s)random.*0\.5% is finer"):
        world.ramp(steps=steps("1m", 0.5, 100))
    found = preflight(world.runtime, schedule(flag=world.flag, store="theirs")).findings
    assert any(each.level == "error" and "random" in each.message for each in found)


@on("unleash", "flagd", "launchdarkly", "posthog", "growthbook", "flagsmith")
def test_a_second_percentage_added_meanwhile_cannot_stop_a_rollback(world, harness):
    reach(world, 5)
    harness.add_group(world.flag, "pro", 40)
    assert controls.roll_back(world.runtime, world.flag, "oncall").error is None
    assert (world.held(), "pro (40%)" in world.status(world.flag)["summary"]) == (0, True)


@on("shipeasy")
def test_a_store_that_is_down_leaves_it_rolling_back_with_one_alert_until_it_is_up(world, harness):
    reach(world, 5)
    harness.server.outage = Reply(503)
    world.service.failing["on"] = 0.5
    world.wait(180)
    assert world.where(world.flag) == ("rolling_back", 5)
    harness.server.outage = None
    world.wait(15)
    assert (world.held(), world.actions()[-3:]) == (
        0,
        ["rolling_back", "rollback_unconfirmed", "rolled_back"],
    )


@on("shipeasy")
def test_a_write_that_is_accepted_and_not_made_is_not_called_a_rollback(world, harness):
    reach(world, 5)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(type(world.runtime.store("theirs")), "write", lambda *_, **__: None)
        assert "still has 5%" in str(controls.roll_back(world.runtime, world.flag, "oncall").error)
    assert world.where(world.flag) == ("rolling_back", 5)


@on("shipeasy")
def test_no_step_is_taken_while_the_store_cannot_be_read(world, harness):
    reach(world, 5)
    harness.server.outage = Reply(500)
    world.wait(300)
    assert (
        len(world.entries(action="advanced")),
        "the store" in world.status(world.flag)["waiting_for"],
    ) == (1, True)


@on("flagd")
def test_a_worker_that_wakes_and_writes_over_a_rollback_undoes_that_at_once(world, monkeypatch):
    reach(world, 5)
    store = world.runtime.store("theirs")
    write = store.write

    def frozen_until_after_a_rollback(*arguments, **options):
        monkeypatch.undo()
        controls.roll_back(world.runtime, world.flag, "oncall")
        write(*arguments, **options)

    monkeypatch.setattr(store, "write", frozen_until_after_a_rollback)
    world.until(world.flag, state="rolled_back")
    assert (world.held(), world.actions()[-1]) == (0, "late_write_undone")


@on("flagd")
@pytest.mark.parametrize(("found", "left"), [(5, 0), (3, 3), (25, 25)])
def test_after_a_rollback_a_late_write_of_ours_is_undone_and_a_persons_is_kept(world, harness, found, left):
    reach(world, 5)
    controls.roll_back(world.runtime, world.flag, "oncall")
    harness.set_percent(world.flag, found)
    world.wait(30)
    assert (world.status(world.flag)["state"], world.held()) == ("rolled_back", left)


@on("shipeasy")
@pytest.mark.parametrize("found", [5, 0])
def test_the_watch_for_a_late_write_ends_only_when_the_store_has_answered(world, harness, found):
    reach(world, 5)
    controls.roll_back(world.runtime, world.flag, "oncall")
    harness.set_percent(world.flag, found)
    harness.server.outage = Reply(400)
    world.now += 1000
    world.wait(120)
    harness.server.outage = None
    world.wait(90)
    assert (world.status(world.flag)["state"], world.held()) == ("rolled_back", 0)
    assert (world.rollout(world.flag).due_at is None) == (found == 0)


@on("flagd")
def test_a_rollback_does_not_raise_a_flag_that_someone_has_just_lowered(world, harness):
    harness.set_percent(world.flag, 10)
    world.ramp(rollback_to=10)
    world.until(world.flag, percent=25)
    harness.set_percent(world.flag, 3)
    assert controls.roll_back(world.runtime, world.flag, "oncall").error is None
    assert (world.held(), world.where(world.flag)) == (3, ("rolled_back", 3))
