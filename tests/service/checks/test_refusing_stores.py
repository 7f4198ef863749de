"""A store that will not lower the percentage: the flag is switched off, or a person is paged."""

import uuid

import pytest

from rollout_worker.service.commands import controls
from rollout_worker.stores import StoreError, WriteRefused
from tests.support.harness import USERS
from tests.support.service import steps

pytest_plugins = ["tests.support.stores"]


def on(*names):
    return pytest.mark.parametrize("harness", names, indirect=True)


@pytest.fixture
def world(new_world, harness):
    world = new_world(stores={"theirs": harness.settings})
    world.flag, reader = harness.new_flag(), harness.open()
    world.seen = lambda: reader.read(world.flag, harness.own_group, urgent=True)
    world.exposure = lambda: world.status(world.flag)["percent"]
    world.start(flag=world.flag, store="theirs", steps=steps("1h", 25, 100))
    world.until(world.flag, percent=25)
    return world


@pytest.fixture
def fail_writes(world, monkeypatch):
    def fail_with(error):
        def write(*_, **__):
            raise error

        monkeypatch.setattr(world.runtime.store("theirs"), "write", write)

    return fail_with


@on("unleash")
def test_unleash_with_a_deleted_legal_value_is_switched_off(world, harness):
    field = {"name": f"region{uuid.uuid4().hex[:8]}", "legalValues": [{"value": "eu"}, {"value": "us"}]}
    harness.server.admin("POST", "/context", field)
    harness.edit(
        world.flag, "/constraints", [{"contextName": field["name"], "operator": "NOT_IN", "values": ["eu"]}]
    )
    harness.server.admin("PUT", f"/context/{field['name']}", {**field, "legalValues": [{"value": "us"}]})
    assert harness.members(world.flag, USERS[:200])
    world.service.failing["on"] = 0.5
    world.until(world.flag, state="rolled_back")
    assert harness.members(world.flag, USERS[:200]) == set()
    assert (
        "so the flag was switched off. It still holds 25%" in world.entries(action="rolled_back")[0]["reason"]
    )


@on("flagd", "launchdarkly", "shipeasy")
def test_a_refusal_switches_the_flag_off_and_says_so(world, fail_writes):
    fail_writes(WriteRefused("HTTP 400"))
    assert controls.roll_back(world.runtime, world.flag, "oncall").error is None
    world.wait(30)
    assert (world.where(world.flag), world.seen().off) == (("rolled_back", 0), True)
    assert world.actions()[-2:] == ["rolling_back", "rolled_back"]
    assert "would not take 0% (HTTP 400)" in world.entries()[-1]["reason"]
    assert not controls.roll_back(world.runtime, world.flag, "oncall").changed


@on("launchdarkly")
def test_users_outside_the_ramp_keep_it_and_a_person_is_paged_whose_switch_confirms(
    world, harness, fail_writes
):
    harness.add_group(world.flag, "pro", 40)
    fail_writes(StoreError("HTTP 503"))
    controls.roll_back(world.runtime, world.flag, "oncall")
    fail_writes(WriteRefused("HTTP 400"))
    world.wait(120)
    passing, for_good = (each["reason"] for each in world.entries(action="rollback_unconfirmed"))
    assert ("HTTP 503" in passing, "HTTP 400" in for_good, "pro (40%)" in for_good) == (True, True, True)
    assert (world.where(world.flag), world.seen().off) == (("rolling_back", 25), False)
    harness.switch_off(world.flag)
    world.wait(15)
    assert world.where(world.flag) == ("rolled_back", 0)


@on("shipeasy")
def test_writes_that_fail_for_a_minute_count_as_refused(world, fail_writes):
    fail_writes(StoreError("HTTP 500"))
    controls.roll_back(world.runtime, world.flag, "oncall")
    world.wait(45)
    assert not world.seen().off
    world.wait(15)
    assert (world.where(world.flag), world.seen().off) == (("rolled_back", 0), True)


@on("shipeasy")
def test_a_flag_that_is_switched_on_again_straight_away_is_rolled_back_again(world, harness, fail_writes):
    fail_writes(WriteRefused("HTTP 400"))
    controls.roll_back(world.runtime, world.flag, "oncall")
    harness.server.gates[world.flag]["enabled"] = 1
    world.wait(15)
    assert world.seen().off
    assert "switched on again at 25%" in world.entries()[-1]["reason"]


@on("shipeasy")
def test_a_live_rollout_whose_flag_was_deleted_can_be_abandoned(world, harness):
    del harness.server.gates[world.flag]
    controls.abandon(world.runtime, world.flag, "oncall")
    assert world.where(world.flag) == ("abandoned", 25)
