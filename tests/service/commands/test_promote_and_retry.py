from decimal import Decimal

import pytest

from rollout_worker.errors import BadInput, Conflict
from rollout_worker.service.commands import controls, flags
from rollout_worker.service.commands.promote import promote
from rollout_worker.service.commands.start import start, start_again
from tests.support.service import errors_guard, query_guard, steps
from tests.support.world import FLAG


def at_5(world, **fields):
    world.start(**{"steps": steps("1h", 5, 25, 50, 100), **fields})
    world.until(percent=5)
    world.wait(60)


def test_a_promotion_takes_one_step_under_the_persons_name_and_the_guards_go_on(world):
    at_5(world)
    promote(world.runtime, FLAG, "ada", "launch")
    entry = world.entries()[-1]
    assert (world.where(), world.percent()) == (("running", 25), 25)
    assert (entry["action"], entry["actor"], entry["reason"]) == (
        "promoted",
        "ada",
        "skipped the evidence at 5%. launch",
    )
    world.wait(120)
    assert world.status()["waiting_for"] == "the 1h hold at 25% to end"
    world.service.failing["on"] = 0.5
    world.until(state="rolled_back", percent=0)


def test_a_promotion_to_a_later_step_says_what_it_passed_and_can_be_repeated(world):
    at_5(world, steps=steps("1h", 5, 25, 50, 100, approval=[25]))
    for wrong in (1, 30):
        with pytest.raises(BadInput, match="which are: 25%, 50%, 100%"):
            promote(world.runtime, FLAG, "ada", to=Decimal(wrong))
    assert [promote(world.runtime, FLAG, "ada", to=Decimal(50)).changed for _ in range(2)] == [True, False]
    assert world.entries()[-1]["reason"].endswith("every step below 50%. This also approves 25%")


def test_a_promotion_past_the_last_hold_never_says_that_the_guards_were_healthy(world):
    at_5(world, steps=steps("1h", 5))
    promote(world.runtime, FLAG, "ada")
    assert world.where() == ("completed", 5)
    assert world.status()["account"]["why"] == "By ada: skipped the evidence at 5%. It is no longer guarded."


def breach(world):
    world.service.failing["on"] = 0.5
    world.until(risk="over_limit")
    world.wait(30)


def breach_and_go_blind(world):
    breach(world)
    world.scraped = False
    world.wait(600)


def breach_and_replace(world):
    breach(world)
    world.start(swap=True, steps=steps("2h", 5, 25), guards=[errors_guard(on_breach="notify")])


def freeze(world):
    controls.set_freeze(world.runtime, True, "bob", "sale")


@pytest.mark.parametrize(
    ("trouble", "said"),
    [
        (breach, "over its limit"),
        (breach_and_go_blind, "errors"),
        (breach_and_replace, "over its limit"),
        (freeze, "freeze"),
    ],
)
def test_a_breach_or_a_freeze_refuses_a_promotion_unless_it_is_forced(world, trouble, said):
    at_5(world, guards=[errors_guard(on_breach="notify")])
    trouble(world)
    with pytest.raises(Conflict, match=said):
        promote(world.runtime, FLAG, "ada")
    assert world.percent() == 5
    promote(world.runtime, FLAG, "ada", force=True)
    assert world.percent() == 25 and "Forced, although" in world.entries()[-1]["reason"]


def test_a_breach_that_no_check_has_seen_refuses_a_promotion(world):
    at_5(world)
    world.service.failing["on"] = 0.5
    world.wait(60, checking=False)
    with pytest.raises(Conflict, match="over its limit"):
        promote(world.runtime, FLAG, "ada")


@pytest.mark.parametrize("patience", ["0s", "10m"])
def test_a_guard_that_is_over_its_limit_refuses_straight_after_a_start_a_replace_or_a_retry(world, patience):
    fields = {"guards": [query_guard("vector(9)", max=2, **{"for": patience})]}

    def retry():
        controls.roll_back(world.runtime, FLAG, "ada")
        start_again(world.runtime, FLAG, "ada")

    for begin in (
        lambda: world.start(**fields),
        lambda: world.start(swap=True, owner="ada", **fields),
        retry,
    ):
        begin()
        with pytest.raises(Conflict, match="over its limit"):
            promote(world.runtime, FLAG, "ada")


def test_force_does_not_pass_a_pause_a_kill_or_a_rollback(world):
    at_5(world)
    for act, said in [
        (flags.kill, "paused"),
        (controls.resume, "killed"),
        (controls.roll_back, "rollout retry checkout-v2"),
    ]:
        act(world.runtime, FLAG, "bob")
        with pytest.raises(Conflict, match=said):
            promote(world.runtime, FLAG, "ada", force=True)
    assert "promoted" not in world.actions()


def test_a_retry_from_a_later_step_waits_for_health_and_for_the_approvals_that_it_skips(world):
    at_5(world, steps=steps("1m", 5, 25, 50, 100, approval=[25]))
    controls.roll_back(world.runtime, FLAG, "bob")
    schedule = world.rollout().schedule
    start_again(world.runtime, FLAG, "ada", "fixed", first=Decimal(50))
    assert (
        world.entries()[-1]["reason"]
        == "started, and skipped the evidence of every step below 50%: 50%, 100%. fixed"
    )
    waiting = world.until(state="awaiting_approval", percent=0)
    assert (waiting["account"]["what"], waiting["steps"][0]["percent"]) == (
        "Awaiting approval to go to 50%",
        50,
    )
    assert not start_again(world.runtime, FLAG, "ada").changed
    controls.approve(world.runtime, FLAG, "bob")
    world.until(state="completed")
    moves = world.entries(action="advanced", rollout=world.rollout().id)
    assert ([each["to_percent"] for each in moves], world.rollout().schedule) == ([50, 100], schedule)


def test_a_percentage_below_the_first_step_gets_no_hold(world):
    world.start(steps=steps("1h", 10, 50))
    world.until(percent=10)
    world.start(swap=True, steps=steps("7d", 100))
    world.wait(120)
    assert (world.where(), world.status()["waiting_for"]) == (("running", 100), "the 7d hold at 100% to end")


def test_under_four_eyes_whoever_started_or_rescheduled_cannot_move_it_on(new_world):
    world = new_world(stores={"builtin": {"four_eyes": "true"}})
    world.start(steps=steps("30s", 5, 25, 100, approval=[25]))
    world.until(state="awaiting_approval")
    for control in (controls.approve, promote):
        with pytest.raises(Conflict, match="someone else must"):
            control(world.runtime, FLAG, "OnCall")
    start(world.runtime, world.rollout().schedule.model_copy(update={"min_requests": 1}), "ada", swap=True)
    with pytest.raises(Conflict, match="someone else must"):
        promote(world.runtime, FLAG, "ada", force=True)
    promote(world.runtime, FLAG, "bob")
    controls.roll_back(world.runtime, FLAG, "oncall")
    with pytest.raises(Conflict, match="reached only 25%"):
        start_again(world.runtime, FLAG, "bob", first=Decimal(100))
    start_again(world.runtime, FLAG, "bob", first=Decimal(25))
    with pytest.raises(Conflict, match="someone else must"):
        promote(world.runtime, FLAG, "bob")
