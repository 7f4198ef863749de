from decimal import Decimal

import pytest

from rollout_worker.stores import StoreError, Unrampable, WriteRefused
from tests.support.growthbook import rule
from tests.support.harness import USERS

pytest_plugins = ["tests.support.stores"]

SOME, ZERO = USERS[:300], Decimal(0)


def test_a_rule_that_became_a_forced_value_at_100_comes_back_with_the_same_users(growthbook):
    growthbook.create("f", 25)
    growthbook.add_group("f", "staff", 100)
    growthbook.server.features["f"]["rules"][0]["type"] = "force"
    store, first = growthbook.open(), growthbook.members("f", SOME)
    store.write("f", None, Decimal(100))
    assert growthbook.own_rule("f")["type"] == "force"
    store.write("f", None, Decimal(25), urgent=True)
    assert growthbook.members("f", SOME) == first


def test_a_step_cannot_undo_a_rollback_that_was_published_first(growthbook):
    growthbook.create("f", 25)
    growthbook.server.before_publish = lambda: growthbook.set_percent("f", 0)
    with pytest.raises(StoreError, match="someone else changed"):
        growthbook.open().write("f", None, Decimal(50))
    assert (growthbook.members("f", SOME), growthbook.server.drafts) == (set(), {})


def test_a_draft_that_needs_a_review_is_refused_and_discarded(growthbook):
    growthbook.create("f", 25)
    growthbook.refuse_percentages("f")
    with pytest.raises(WriteRefused, match="bypass approvals"):
        growthbook.open().write("f", None, ZERO, urgent=True)
    assert growthbook.server.drafts == {}


def test_the_older_hash_has_a_coarser_step(growthbook):
    growthbook.create("f", 5, hashVersion=None)
    with pytest.raises(StoreError, match=r"multiple of 0\.1%"):
        growthbook.open().write("f", None, Decimal("0.05"))


@pytest.mark.parametrize(
    ("fields", "problem"),
    [
        ({"allEnvironments": True}, "also applies in staging"),
        ({"environments": None}, "also applies in staging"),
        ({"enabled": False}, "is disabled"),
        ({"value": "false"}, "must serve the new one"),
        ({"rampScheduleId": "rs_1"}, "has a schedule"),
        ({"scheduleRules": [{"enabled": False, "timestamp": "2031-01-01"}]}, "has a schedule"),
        ({"prerequisites": [{"id": "parent"}]}, "has a prerequisite"),
    ],
)
def test_a_rule_that_is_unfit_to_ramp_shows_why_and_still_rolls_back(growthbook, fields, problem):
    growthbook.create("f", 25, **fields)
    store = growthbook.open()
    [found] = store.read("f", None).problems
    store.write("f", None, ZERO, urgent=True)
    assert (problem in found, store.read("f", None).percent) == (True, 0)


@pytest.mark.parametrize(
    ("value", "position", "refused"),
    [("true", 0, True), ("true", 2, True), ("false", 0, True), ("false", 2, False)],
)
def test_a_value_forced_on_everyone_is_refused_unless_it_only_repeats_the_default(
    growthbook, value, position, refused
):
    growthbook.create("f", 25)
    growthbook.server.features["f"]["rules"].insert(position, rule(100, type="force", value=value))
    state = growthbook.open().read("f", None)
    assert (bool(state.problems), bool(state.keepers)) == (refused, value == "true")


def test_a_default_of_true_and_an_experiment_are_named_as_keepers(growthbook):
    growthbook.create("f", 0)
    feature = growthbook.server.features["f"]
    feature["defaultValue"] = "true"
    feature["rules"].insert(0, rule(0, "trial", type="experiment-ref", value=None, coverage=None))
    keepers = growthbook.open().read("f", None).keepers
    assert keepers == ("rule trial (experiment-ref)", "everyone who gets the default value")


def test_a_rule_that_was_moved_to_another_environment_is_off_and_is_left_alone(growthbook):
    growthbook.create("f", 25)
    store = growthbook.open()
    anchor = store.read("f", None).anchor
    growthbook.own_rule("f")["environments"] = ["staging"]
    with pytest.raises(Unrampable, match="no longer applies in production"):
        store.write("f", anchor, ZERO, urgent=True)
    state = store.read("f", anchor)
    assert (state.off, state.percent) == (True, 25)
