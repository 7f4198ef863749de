"""Rollbacks in stores that will not change a percentage, through the service layer."""

from decimal import Decimal
from types import SimpleNamespace

import pytest

from rollout_worker.service.commands import controls
from rollout_worker.stores import FlagState, StoreError, WriteRefused
from rollout_worker.stores.optional import check_write, switch_off_instead
from rollout_worker.stores.plugin import Plugin
from tests.support.harness import USERS
from tests.support.launchdarkly import ON
from tests.support.receiver import Reply
from tests.support.service import steps

pytest_plugins = ["tests.support.stores"]

SOME = USERS[:300]
WITH_EVALUATOR = ["unleash", "flagd_yaml", "launchdarkly", "posthog", "growthbook", "flagsmith"]


def on(*names):
    return pytest.mark.parametrize("harness", names, indirect=True)


@pytest.fixture
def world(new_world, harness):
    """A rollout that has reached 25%."""
    world = new_world(stores={"theirs": harness.settings})
    world.flag = harness.new_flag()
    world.exposure = lambda: world.status(world.flag)["percent"]
    world.start(flag=world.flag, store="theirs", steps=steps("1h", 25, 100))
    world.until(world.flag, percent=25)
    return world


@on(*WITH_EVALUATOR, "shipeasy")
def test_a_breach_switches_the_flag_off_when_the_percentage_is_refused_and_says_so(world, harness):
    harness.refuse_percentages(world.flag)
    with pytest.raises(WriteRefused):
        harness.open().write(world.flag, None, Decimal(0), urgent=True)
    world.service.failing["on"] = 0.3
    world.until(world.flag, state="rolled_back")
    state = harness.open().read(world.flag, None)
    assert (state.off, state.percent, state.exposed) == (True, 25, 0)
    assert "switched off" in world.entries(action="rolled_back")[0]["reason"]
    assert "rollback_unconfirmed" not in world.actions()
    if hasattr(harness, "members"):
        assert harness.members(world.flag, SOME) == set()


@on(*WITH_EVALUATOR)
def test_with_users_outside_the_ramp_a_person_is_told_and_their_switching_off_confirms_it(world, harness):
    harness.add_group(world.flag, "staff", 100)
    harness.refuse_percentages(world.flag)
    assert "staff" in str(controls.roll_back(world.runtime, world.flag, "oncall").error)
    assert "by hand" in world.entries(action="rollback_unconfirmed")[0]["reason"]
    assert not harness.open().read(world.flag, world.rollout(world.flag).group).off
    harness.switch_off(world.flag)
    world.until(world.flag, state="rolled_back")


@on("launchdarkly", "shipeasy", "posthog", "growthbook", "flagsmith")
@pytest.mark.parametrize(
    "reply", [Reply(409, {}), Reply(500, {}), Reply(403, "<html>")], ids=lambda each: each.status
)
def test_trouble_that_may_pass_switches_nothing_off(world, harness, reply):
    answer = harness.server.answer
    harness.server.answer = lambda request: answer(request) if request.method == "GET" else reply
    assert not isinstance(controls.roll_back(world.runtime, world.flag, "oncall").error, WriteRefused | None)
    del harness.server.answer
    world.until(world.flag, state="rolled_back")
    state = harness.open().read(world.flag, None)
    assert (state.percent, state.off) == (0, False)


@on("shipeasy")
def test_a_shipeasy_rollback_says_that_overrides_keep_the_feature(world):
    controls.roll_back(world.runtime, world.flag, "oncall")
    assert "Still on for: any user with an override" in world.entries(action="rolled_back")[0]["reason"]


def test_a_target_above_zero_is_not_reached_by_switching_off(shipeasy):
    flag, store = shipeasy.new_flag(25), shipeasy.open()
    with pytest.raises(StoreError, match="also take it from the first 10%"):
        switch_off_instead(store, flag, None, Decimal(10))
    assert not store.read(flag, None).off


def test_a_flag_whose_off_variation_is_the_feature_is_neither_switched_off_nor_counted_as_off(launchdarkly):
    launchdarkly.create("f", 25, offVariation=ON)
    store = launchdarkly.open()
    with pytest.raises(StoreError, match="everyone would get it"):
        switch_off_instead(store, "f", None, Decimal(0))
    assert launchdarkly.production("f")["on"]
    launchdarkly.switch_off("f")
    assert not store.read("f", None).off


def test_only_a_rollback_overrides_a_pending_change_in_launchdarkly(launchdarkly):
    flag, store = launchdarkly.new_flag(25), launchdarkly.open()
    launchdarkly.server.has_pending_change = True
    with pytest.raises(StoreError, match="pending"):
        store.write(flag, None, Decimal(50))
    store.write(flag, None, Decimal(0), urgent=True)
    assert launchdarkly.members(flag, SOME) == set()


def test_a_dry_run_proves_that_launchdarkly_may_be_written_and_changes_nothing(launchdarkly):
    flag, store = launchdarkly.new_flag(25), launchdarkly.open()
    assert check_write(store, flag, None)
    assert (store.read(flag, None).percent, launchdarkly.server.flags[flag]["_version"]) == (25, 1)
    launchdarkly.server.needs_approval = True
    with pytest.raises(StoreError, match="bypass required approvals"):
        check_write(store, flag, None)


class OlderPlugin:
    """It has only the two methods that are required, and one of its own."""

    on = True

    def __init__(self, name, options):
        self.token = options["token"]

    def read(self, flag, group, *, urgent=False):
        return FlagState(percent=Decimal(25), fingerprint={}, finest_step=Decimal(1), off=not self.on)

    def write(self, flag, group, percent, *, urgent=False):
        raise WriteRefused(f"{self.token} may not")

    def check_write(self, answer):
        raise AssertionError


class NewerPlugin(OlderPlugin):
    def switch_off(self, flag, group):
        self.on = False


def plugin(kind):
    return Plugin(SimpleNamespace(name="theirs", load=lambda: kind), "theirs", {"token": "hunter2"})


def test_a_plugin_without_the_optional_methods_leaves_it_to_a_person():
    store = plugin(OlderPlugin)
    assert not check_write(store, "f", None)
    with pytest.raises(StoreError, match="cannot switch f off instead: lower it by hand"):
        switch_off_instead(store, "f", None, Decimal(0))


def test_a_plugin_can_refuse_for_good_and_switch_off():
    store = plugin(NewerPlugin)
    with pytest.raises(WriteRefused, match=r"^\[secret\] may not"):
        store.write("f", None, Decimal(0))
    assert switch_off_instead(store, "f", None, Decimal(0)).off


def test_a_plugin_that_takes_part_of_a_password_for_a_host_does_not_show_it():
    class Misreading(OlderPlugin):
        def read(self, flag, group, *, urgent=False):
            raise OSError("cannot resolve tail@cache")

    entry_point = SimpleNamespace(name="theirs", load=lambda: Misreading)
    store = Plugin(entry_point, "theirs", {"token": "hunter2", "url": "redis://user:head@tail@cache/0"})
    with pytest.raises(StoreError, match=r"cannot resolve \[secret\]@cache"):
        store.read("f", None)
