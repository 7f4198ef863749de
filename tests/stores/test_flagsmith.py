from decimal import Decimal

import pytest

from rollout_worker.errors import BadInput
from rollout_worker.stores import WriteRefused
from rollout_worker.stores.optional import switch_off_instead
from tests.support.flagsmith import STAGING_ID, plan_is, rules, split
from tests.support.harness import USERS

pytest_plugins = ["tests.support.stores"]

SOME, ZERO = USERS[:300], Decimal(0)


def test_a_split_of_zero_admits_a_few_who_are_named_until_a_rollback_takes_them_off(flagsmith):
    flagsmith.create("f", 0)
    store, few = flagsmith.open(), flagsmith.members("f", USERS)
    assert few != set()
    assert "1 identity in 10,000" in str(store.read("f", None).still_on_for)
    store.write("f", None, ZERO, urgent=True)
    assert flagsmith.members("f", few) == set()
    assert store.read("f", None).still_on_for == ("any identity with an override, if there is one",)


@pytest.mark.parametrize(
    "use", [{"environment": STAGING_ID}, {"feature": {"id": 1, "name": "other"}}], ids=str
)
def test_a_segment_that_is_used_elsewhere_is_refused_pauses_a_rollout_and_still_rolls_back(flagsmith, use):
    flagsmith.create("f", 25)
    store = flagsmith.open()
    before = store.read("f", None)
    flagsmith.server.overrides.insert(0, {**flagsmith.override("f"), **use})
    after = store.read("f", None)
    assert "another environment or flag" in after.problems[0]
    assert after.fingerprint != before.fingerprint
    store.write("f", None, ZERO, urgent=True)
    assert flagsmith.members("f", SOME) == set()


@pytest.mark.parametrize("value", ["150", "abc", "1e1", "nan", ""])
def test_a_split_that_is_no_percentage_counts_as_100_and_rolls_back(flagsmith, value):
    flagsmith.create("f", value)
    store = flagsmith.open()
    state = store.read("f", None)
    assert (state.percent, len(state.problems)) == (100, 1)
    store.write("f", None, ZERO, urgent=True)
    assert flagsmith.members("f", SOME) == set()


@pytest.mark.parametrize(
    "edited",
    [rules([split(25)], kind="NONE"), rules([split(25), split(50)]), rules([plan_is("free")])],
    ids=["inverted", "two splits", "no split"],
)
def test_a_segment_with_no_one_percentage_is_rolled_back_by_disabling_its_override(flagsmith, edited):
    flagsmith.create("f", 25)
    store = flagsmith.open()
    anchor = store.read("f", None).anchor
    flagsmith.segment("f")["rules"] = edited
    with pytest.raises(WriteRefused, match="no one percentage"):
        store.write("f", anchor, ZERO, urgent=True)
    assert flagsmith.members("f", SOME) != set()
    assert switch_off_instead(store, "f", anchor, ZERO).off
    assert flagsmith.members("f", SOME) == set()


def test_those_who_are_in_without_the_split_are_named(flagsmith):
    flagsmith.create("f", -1)
    flagsmith.segment("f")["rules"] = rules([split(-1), plan_is("free")])
    assert flagsmith.members("f", SOME) == set(SOME)
    flagsmith.add_segment("f", "staff", rules([plan_is("staff")]))
    flagsmith.server.defaults["f"]["enabled"] = True
    state = flagsmith.open().read("f", None)
    assert "enabled for the whole environment" in state.problems[0]
    assert state.keepers == (
        "everyone who gets the environment's default",
        "identities that match segment ramp without its split",
        "segment staff (100%)",
    )


def test_a_disabled_override_still_serves_its_value_and_that_is_said(flagsmith):
    flagsmith.create("f", 25)
    flagsmith.override("f").update(enabled=False, feature_state_value="new")
    assert "reads the flag's value" in flagsmith.open().read("f", None).still_on_for[-1]


def test_a_cached_document_neither_hides_a_step_nor_spares_a_rollback(flagsmith):
    flagsmith.create("f", -1)
    flagsmith.server.cached = flagsmith.server.document()
    store = flagsmith.open()
    store.write("f", None, Decimal(25))
    assert store.read("f", None).percent == 25
    store.write("f", None, ZERO, urgent=True)
    assert flagsmith.members("f", SOME) == set()


def test_a_refusal_of_one_field_is_quoted(flagsmith):
    flagsmith.create("f", 25)
    flagsmith.refuse_percentages("f")
    with pytest.raises(WriteRefused, match="maximum allowed segments"):
        flagsmith.open().write("f", None, ZERO)


def test_a_server_side_key_is_refused_unseen(flagsmith):
    with pytest.raises(BadInput, match="client-side key") as caught:
        flagsmith.open(environment="ser.hunter2")
    assert "hunter2" not in str(caught.value)
