"""Writes to a store while the rollout moves on, and answers that must not count as confirmation."""

from dataclasses import replace
from decimal import Decimal

import pytest

from rollout_worker.engine import transitions
from rollout_worker.engine.progress import Decision, State
from rollout_worker.service import store_sync
from rollout_worker.service.commands import controls
from rollout_worker.service.commit import record
from rollout_worker.stores import StoreError
from tests.stateful.surroundings import OutsideFlag
from tests.support.world import FLAG


class Store(OutsideFlag):
    """Keeps every write, and can run something in the middle of the next one."""

    def __init__(self):
        super().__init__(0, ())
        self.writes, self.meanwhile = [], None

    def write(self, flag, group, percent, *, urgent=False):
        meanwhile, self.meanwhile = self.meanwhile, None
        if meanwhile:
            meanwhile()
        self.writes.append(percent)
        super().write(flag, group, percent)


@pytest.fixture
def world(new_world):
    """At 5% in an outside store, with the step to 25% decided and not yet sent."""
    world = new_world(stores={"theirs": {}})
    world.store = world.runtime._stores["theirs"] = Store()
    world.start(store="theirs")
    world.store.percent = Decimal(5)
    world.stepping = move(world, State.RUNNING, 25, 5)
    return world


def move(world, state, percent, confirmed, **schedule):
    rollout = world.rollout()
    progress = replace(
        rollout.progress, state=state, percent=Decimal(percent), confirmed=Decimal(confirmed), begun=True
    )
    rollout = replace(rollout, schedule=rollout.schedule.model_copy(update=schedule))
    with world.runtime.database.change() as change:
        return record(change, rollout, Decision(progress), with_schedule=True)


def test_a_step_that_the_store_accepts_and_forgets_is_not_confirmed(world):
    world.store.mood = "forgetful"
    store_sync.send_step(world.runtime, world.stepping)
    assert (world.where(), "it still has 5%" in world.status()["waiting_for"]) == (("running", 5), True)


def test_a_step_is_not_confirmed_over_an_edit_that_came_with_it(world):
    world.store.meanwhile = lambda: world.store.reshuffle(world.runtime)
    store_sync.send_step(world.runtime, world.stepping)
    assert (world.where(), "salt went from 0 to 1" in world.status()["waiting_for"]) == (("running", 5), True)


def test_a_step_sent_twice_starts_its_hold_once(world):
    store_sync.send_step(world.runtime, world.stepping)
    first = world.rollout().progress.hold_from
    world.now += 60
    store_sync.send_step(world.runtime, world.stepping)
    assert (world.where(), world.rollout().progress.hold_from) == (("running", 25), first)


@pytest.mark.parametrize("mood", ["up", "down"])
def test_a_step_that_a_rollback_has_overtaken_is_not_sent_and_confirms_nothing(world, mood):
    overtaking = move(world, State.ROLLING_BACK, 0, 5)
    world.store.mood = mood
    store_sync.send_step(world.runtime, world.stepping)
    assert (world.store.writes, world.rollout().version) == ([], overtaking.version)


@pytest.mark.parametrize(
    ("newer", "mood", "writes"),
    [
        ((State.ROLLING_BACK, 0, 5), "up", [25, 0]),
        ((State.RUNNING, 100, 50), "up", [25, 50]),
        ((State.RUNNING, 100, 25), "up", [25]),
        ((State.RUNNING, 100, 50), "timing out", [25]),
        ((State.ROLLED_BACK, 0, 0), "timing out", [25, 0]),
        ((State.ROLLED_BACK, 50, 50), "up", [25]),
        ((State.ABANDONED, 50, 50), "up", [25]),
    ],
)
def test_a_late_write_is_taken_back_to_what_the_newer_intent_has_confirmed(world, newer, mood, writes):
    world.store.meanwhile, world.store.mood = lambda: move(world, *newer), mood
    store_sync.send_step(world.runtime, world.stepping)
    assert world.store.writes == writes


def test_a_late_write_is_not_corrected_with_the_percentage_of_another_group(world):
    world.store.meanwhile = lambda: move(world, State.RUNNING, 100, 100, group="pro")
    store_sync.send_step(world.runtime, world.stepping)
    assert world.store.writes == [25]


def test_a_rollback_that_is_out_of_date_switches_nothing_off(world):
    world.store.meanwhile, world.store.mood = lambda: move(world, State.RUNNING, 25, 5), "refusing"
    assert controls.roll_back(world.runtime, FLAG, "oncall").error
    assert not world.store.off


def test_a_first_failure_switches_nothing_off_however_old_the_rollback(world):
    with world.runtime.database.change() as change:
        wanted = transitions.begin_rollback(
            world.stepping.schedule, world.stepping.progress, change.now, "oncall", ""
        )
        rolling_back = record(change, world.stepping, wanted)
    world.now, world.store.mood = world.now + 600, "forgetful"
    assert isinstance(store_sync.send_rollback(world.runtime, rolling_back), StoreError)
    assert not world.store.off


@pytest.mark.parametrize(("mood", "kept"), [("up", None), ("refusing", 5)])
def test_only_a_flag_that_keeps_its_percentage_is_said_to_be_switched_off(world, mood, kept):
    world.store.mood = mood
    progress = controls.roll_back(world.runtime, FLAG, "oncall").rollout.progress
    assert (progress.percent, progress.switched_off_at, "switched off" in progress.cause) == (
        0,
        kept,
        bool(kept),
    )


@pytest.mark.parametrize(
    ("newer", "group", "written", "left"),
    [
        ((State.RUNNING, 25, 5), None, 25, 25),
        ((State.RUNNING, 25, 5), None, 0, 5),
        ((State.RUNNING, 25, 5), "pro", 25, 5),
        ((State.ROLLING_BACK, 0, 5), None, 25, 5),
        ((State.ROLLING_BACK, 0, 5), None, 3, 5),
        ((State.ROLLING_BACK, 10, 25), None, 10, 5),
        ((State.ROLLED_BACK, 0, 0), None, 0, 5),
    ],
)
def test_a_builtin_flag_takes_only_the_write_that_its_rollout_wants_now(
    new_world, newer, group, written, left
):
    world = new_world()
    world.start()
    world.until(percent=5)
    move(world, *newer, group=group)
    world.runtime.store("builtin").write(FLAG, None, Decimal(written))
    assert world.percent() == left


def test_only_a_rollback_is_sent_as_one(world):
    paused = controls.pause(world.runtime, FLAG, "oncall")
    assert (controls.finish_rollback(world.runtime, paused), world.store.writes) == (paused, [])
    assert world.entries()[-1]["reason"] == "no reason given"


def during_the_next_read(world, act):
    def read(*arguments, **options):
        del world.store.read
        try:
            return world.store.read(*arguments, **options)
        finally:
            act()

    world.store.read = read


@pytest.mark.parametrize("retried", [False, True])
def test_a_rollout_that_ends_while_it_is_being_abandoned_is_left_alone(world, retried):
    def mend_and_roll_back():
        world.store.gone = False
        controls.roll_back(world.runtime, FLAG, "deployer")
        if retried:
            world.start(store="theirs", retry=True)

    world.store.gone = True
    during_the_next_read(world, mend_and_roll_back)
    assert not controls.abandon(world.runtime, FLAG, "oncall").changed
    assert world.status()["state"] == ("pending" if retried else "rolled_back")


def test_a_second_rollback_keeps_its_reason_and_stops_a_retry_that_began_meanwhile(world):
    controls.roll_back(world.runtime, FLAG, "oncall")
    world.store.percent = Decimal(3)
    assert controls.roll_back(world.runtime, FLAG, "oncall", "again").rollout.progress.cause == "again"
    world.store.percent = Decimal(3)
    during_the_next_read(world, lambda: world.start(store="theirs", retry=True))
    outcome = controls.roll_back(world.runtime, FLAG, "oncall")
    assert (outcome.rollout.id, outcome.rollout.progress.state, world.store.percent) == (2, "rolled_back", 0)


def test_watching_for_a_late_write_ends_and_gives_one_finding_across_a_jump(world):
    controls.roll_back(world.runtime, FLAG, "oncall")
    world.wait(15)
    world.runtime.database.clock.note_jump(world.now, 60)
    world.now += 60
    world.wait(870)
    assert world.rollout().due_at is not None
    world.wait(30)
    assert (world.rollout().due_at, world.actions()[-2:]) == (None, ["rolled_back", "recovery_unknown"])


def test_a_freeze_is_set_and_lifted_once_each(new_world):
    runtime = new_world().runtime
    changed = [controls.set_freeze(runtime, frozen, "oncall") for frozen in (False, True, True, False, False)]
    assert changed == [False, True, False, True, False]
