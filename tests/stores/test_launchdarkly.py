from decimal import Decimal

import pytest
from ldclient import Context

from rollout_worker.stores import StoreError, Unrampable
from tests.support.harness import USERS
from tests.support.launchdarkly import OFF, ON, rollout

pytest_plugins = ["tests.support.stores"]

SOME = USERS[:1000]
SERVER_ORDERS = {
    "by index": sorted,
    "as sent": list,
    "reversed": lambda weights: sorted(weights, reverse=True),
}


@pytest.fixture
def store(launchdarkly):
    return launchdarkly.open()


def test_a_rule_keeps_its_context_kind_and_attribute_through_0_and_100(launchdarkly, store):
    def account(user):
        return Context.builder(f"key-of-{user}").kind("account").set("region", user).build()

    launchdarkly.create("f", fallthrough=rollout(25, contextKind="account", bucketBy="region"))
    fingerprint, members = store.read("f", None).fingerprint, launchdarkly.members("f", SOME, account)
    for percent in (100, 0, 25):
        store.write("f", None, Decimal(percent))
        assert store.read("f", None).fingerprint == fingerprint
    assert launchdarkly.members("f", SOME, account) == members


def test_a_rollback_reaches_contexts_that_are_not_users(launchdarkly, store):
    def device(key):
        return Context.create(key, "device")

    launchdarkly.create("f", fallthrough=rollout(0))
    assert launchdarkly.members("f", ["tv"], device) == {"tv"}
    store.write("f", None, Decimal(0))
    assert launchdarkly.members("f", ["tv"], device) == set()


def test_contexts_that_a_rollback_cannot_reach_are_named(launchdarkly, store):
    launchdarkly.create("f", fallthrough=rollout(25, contextKind="account"))
    store.write("f", None, Decimal(0))
    assert launchdarkly.members("f", ["user-1"]) == {"user-1"}
    assert "no account kind" in store.read("f", None).keepers[0]


@pytest.mark.parametrize("server_order", SERVER_ORDERS)
@pytest.mark.parametrize("group", [None, "pro"])
def test_a_rollout_with_off_first_keeps_its_users_however_weights_are_stored(
    launchdarkly, store, server_order, group
):
    def context(user):
        return Context.builder(user).set("plan", group).build()

    launchdarkly.server.stored_order = SERVER_ORDERS[server_order]
    launchdarkly.create("f", fallthrough=rollout(10, order=(OFF, ON)))
    launchdarkly.add_group("f", "staff", 100)
    launchdarkly.add_group("f", "pro", 10, order=(OFF, ON))
    fingerprint, before = store.read("f", group).fingerprint, launchdarkly.members("f", SOME, context)
    store.write("f", group, Decimal(25))
    assert before < launchdarkly.members("f", SOME, context)
    store.write("f", group, Decimal(0))
    assert launchdarkly.members("f", SOME, context) == set()
    assert store.read("f", group).fingerprint == fingerprint


def test_a_server_that_reorders_in_mid_ramp_is_an_error_and_a_changed_fingerprint(launchdarkly, store):
    launchdarkly.create("f", 25)
    launchdarkly.server.stored_order = SERVER_ORDERS["reversed"]
    before = store.read("f", None).fingerprint
    with pytest.raises(StoreError, match="another order"):
        store.write("f", None, Decimal(50))
    assert store.read("f", None).fingerprint != before


def test_an_order_chosen_at_the_first_step_shows_and_is_then_kept(launchdarkly, store):
    launchdarkly.create("f")
    launchdarkly.server.stored_order = SERVER_ORDERS["reversed"]
    fixed = store.read("f", None).fingerprint
    store.write("f", None, Decimal(5))
    chosen, members = store.read("f", None).fingerprint, launchdarkly.members("f", SOME)
    store.write("f", None, Decimal(25))
    assert fixed != chosen == store.read("f", None).fingerprint
    assert members < launchdarkly.members("f", SOME)


def test_an_outside_swap_of_the_order_changes_the_fingerprint(launchdarkly, store):
    launchdarkly.create("f", 25)
    before = store.read("f", None)
    launchdarkly.production("f")["fallthrough"] = rollout(25, order=(OFF, ON))
    after = store.read("f", None)
    assert after.percent == 25
    assert after.fingerprint != before.fingerprint


@pytest.mark.parametrize(
    ("fields", "percent"),
    [
        ({"fallthrough": {"variation": ON}}, 100),
        ({"values": (False, True), "fallthrough": {"variation": 0}, "offVariation": 0}, 0),
        ({"values": ("new", "old"), "fallthrough": rollout(30)}, 30),
        (
            {
                "fallthrough": {
                    "rollout": {
                        "variations": [{"variation": OFF, "weight": 90_000}, {"variation": ON, "weight": 0}]
                    }
                }
            },
            10,
        ),
    ],
    ids=["fixed", "false first", "strings", "the last takes the rest"],
)
def test_the_percentage_is_the_share_that_does_not_get_off(launchdarkly, store, fields, percent):
    launchdarkly.create("f", **fields)
    assert store.read("f", None).percent == percent
    store.write("f", None, Decimal(7))
    assert store.read("f", None).percent == 7


@pytest.mark.parametrize(
    ("fields", "said"),
    [
        ({"archived": True}, "restore it"),
        ({"prerequisites": [{"key": "payments", "variation": 0}]}, "prerequisite payments"),
        ({"values": ("a", "old", "b")}, "more than two variations"),
        ({"fallthrough": rollout(25, seed=7)}, "a seed"),
        ({"fallthrough": rollout(25, order=(ON, OFF, ON), experimentAllocation={})}, "an experiment"),
    ],
)
def test_an_unfit_flag_is_a_problem_and_can_still_be_rolled_back(launchdarkly, store, fields, said):
    launchdarkly.create("f", 25, **fields)
    [problem] = store.read("f", None).problems
    assert said in problem
    store.write("f", None, Decimal(0), urgent=True)
    assert store.read("f", None).percent == 0


def test_three_variations_are_not_given_a_step(launchdarkly, store):
    launchdarkly.create("f", values=("a", "old", "b"))
    with pytest.raises(Unrampable, match="only be set to 0%"):
        store.write("f", None, Decimal(5))


def test_targets_and_the_default_rule_are_keepers_of_a_named_rule(launchdarkly, store):
    targets = [{"variation": ON, "values": ["ana", "bo"]}, {"variation": OFF, "values": ["cy"]}]
    launchdarkly.create("f", 5, targets=targets)
    rule = launchdarkly.add_group("f", "pro", 50)
    assert store.read("f", rule).keepers == ("individual user targets (2)", "the default rule (5%)")


def test_an_off_variation_of_true_keeps_everyone_in_while_the_flag_is_off(launchdarkly, store):
    launchdarkly.create("f", on=False, offVariation=ON)
    assert launchdarkly.members("f", ["ana"]) == {"ana"}
    assert store.read("f", None).keepers[0].startswith("everyone")


def test_two_rules_with_one_description_need_an_id(launchdarkly, store):
    launchdarkly.create("f")
    ids = [launchdarkly.add_group("f", "pro", 0) for _ in range(2)]
    with pytest.raises(Unrampable, match=", ".join(ids)):
        store.read("f", "pro")


def test_required_approval_says_what_the_token_needs(launchdarkly, store):
    launchdarkly.create("f", 25)
    launchdarkly.server.needs_approval = True
    with pytest.raises(StoreError, match="bypass required approvals"):
        store.write("f", None, Decimal(0), urgent=True)


def test_a_wrong_environment_names_the_setting(launchdarkly):
    launchdarkly.create("f")
    with pytest.raises(Unrampable, match=r"stores\.flags\.environment"):
        launchdarkly.open(environment="prod").read("f", None)


def test_routine_reads_leave_enough_of_the_limit_for_a_rollback(launchdarkly, store):
    launchdarkly.create("f", 25)
    launchdarkly.server.route_limit = 30
    for _ in range(20):
        store.read("f", None)
    with pytest.raises(StoreError, match="kept for rollbacks"):
        store.read("f", None)
    assert len(launchdarkly.server.requests) == 20
    store.write("f", None, Decimal(0), urgent=True)
    assert store.read("f", None, urgent=True).percent == 0


def test_after_a_429_nothing_is_sent_until_the_reset(launchdarkly, store):
    launchdarkly.create("f", 25)
    launchdarkly.server.route_limit = launchdarkly.server.calls["GET"] = 5
    for urgent in (False, False, True):
        with pytest.raises(StoreError, match="rate limited"):
            store.read("f", None, urgent=urgent)
    assert len(launchdarkly.server.requests) == 1
