from decimal import Decimal

import pytest

from rollout_worker.stores import StoreError, Unrampable, WriteRefused
from tests.support.harness import USERS
from tests.support.posthog import condition

pytest_plugins = ["tests.support.stores"]

SOME, ZERO = USERS[:300], Decimal(0)


def percents(posthog):
    return [each["rollout_percentage"] for each in posthog.server.flags["f"]["filters"]["groups"]]


def test_a_step_gives_way_to_an_edit_made_at_the_same_moment(posthog):
    posthog.create("f", 25)
    posthog.server.before_update = lambda: posthog.set_percent("f", 0)
    with pytest.raises(StoreError, match="someone else changed f") as caught:
        posthog.open().write("f", None, Decimal(50))
    assert (type(caught.value), percents(posthog)) == (StoreError, [0])


def test_a_rollback_goes_through_an_edit_made_at_the_same_moment_and_keeps_it(posthog):
    posthog.create("f", 25)
    posthog.server.before_update = lambda: posthog.add_group("f", "staff", 100)
    posthog.open().write("f", None, ZERO, urgent=True)
    assert percents(posthog) == [100, 0]


def test_a_change_request_is_a_refusal_and_is_not_sent_again_at_once(posthog):
    posthog.create("f", 25)
    posthog.refuse_percentages("f")
    for sent in (1, 2):  # the second finds the first one pending
        with pytest.raises(WriteRefused, match="bypass the approval policy"):
            posthog.open().write("f", None, ZERO, urgent=True)
        assert [each.method for each in posthog.server.requests].count("PATCH") == sent


def test_an_old_flag_with_no_version_and_no_percentage_is_at_100_and_rolls_back(posthog):
    posthog.create("f", None)
    posthog.server.flags["f"]["version"] = None
    store = posthog.open()
    assert (store.read("f", None).percent, posthog.members("f", SOME)) == (100, set(SOME))
    store.write("f", None, ZERO, urgent=True)
    assert posthog.members("f", SOME) == set()


def test_a_second_condition_for_the_same_users_is_seen_and_rolled_back_too(posthog):
    posthog.create("f", 25)
    store = posthog.open()
    anchor = store.read("f", None).anchor
    posthog.edit("f")["groups"].insert(0, condition(100))
    assert store.read("f", anchor).percent == 100
    store.write("f", anchor, ZERO, urgent=True)
    assert posthog.members("f", SOME) == set()


STAFF = condition(100, plan="staff")


@pytest.mark.parametrize(
    ("edited", "after"),
    [
        ([condition(25, "renamed", plan="pro"), STAFF], [0, 100]),
        ([condition(25, "pro", plan="team"), STAFF, condition(5)], [0, 100, 5]),
        ([STAFF, condition(25, plan="team")], [100, 0]),
    ],
    ids=["same filters", "same description", "same position"],
)
def test_a_rollout_follows_its_condition_through_edits(posthog, edited, after):
    described = condition(25, "pro", plan="pro") if edited[0] != STAFF else condition(25, plan="pro")
    posthog.create("f", groups=[STAFF, described])
    store = posthog.open()
    before = store.read("f", "2")
    posthog.edit("f")["groups"] = edited
    store.write("f", before.anchor, ZERO, urgent=True)
    assert (percents(posthog), store.read("f", before.anchor).fingerprint) == (after, before.fingerprint)


@pytest.mark.parametrize(("other", "target", "after"), [(0, 0, [0, 0]), (40, 0, [0, 0]), (0, 10, [10, 0])])
def test_if_the_filters_and_the_description_part_no_step_is_taken_and_a_rollback_lowers_both(
    posthog, other, target, after
):
    posthog.create("f", groups=[condition(25, "Ramp", plan="free")])
    store = posthog.open()
    anchor = store.read("f", "Ramp").anchor
    posthog.edit("f")["groups"] = [condition(25, "Ramp", plan="any"), condition(other, "Next", plan="free")]
    with pytest.raises(Unrampable, match="another its description"):
        store.write("f", anchor, Decimal(50))
    assert store.read("f", anchor, urgent=True).percent == max(25, other)
    store.write("f", anchor, Decimal(target), urgent=True)
    assert percents(posthog) == after


def test_a_new_condition_in_the_place_of_a_described_one_is_left_alone(posthog):
    posthog.create("f", groups=[STAFF, condition(25, "Ramp")])
    store = posthog.open()
    anchor = store.read("f", "2").anchor
    posthog.edit("f")["groups"] = [STAFF, condition(100, "Beta customers", plan="beta")]
    with pytest.raises(Unrampable, match="can no longer be found"):
        store.write("f", anchor, ZERO, urgent=True)
    assert percents(posthog) == [100, 100]


def test_a_condition_that_was_deleted_is_not_mistaken_for_the_one_that_is_left(posthog):
    posthog.create("f", groups=[condition(25, plan="pro"), STAFF])
    store = posthog.open()
    with pytest.raises(Unrampable, match=r"set `group`.* one of 1, 2"):
        store.read("f", None)
    anchor = store.read("f", "1").anchor
    del posthog.edit("f")["groups"][0]
    with pytest.raises(Unrampable, match="can no longer be found"):
        store.write("f", anchor, ZERO, urgent=True)


@pytest.mark.parametrize(
    ("filters", "problem"),
    [
        ({"multivariate": {"variants": [{"key": "control", "rollout_percentage": 100}]}}, "has variants"),
        ({"holdout": {"id": 7, "exclusion_percentage": 5}}, "has a holdout"),
        ({"groups": [{"properties": [{"key": 12, "type": "flag"}]}]}, "depends on another flag"),
        ({"groups": [condition(5, plan="pro"), condition(100)]}, "condition 2 already gives"),
    ],
)
def test_a_flag_that_is_unfit_to_ramp_still_rolls_back(posthog, filters, problem):
    posthog.create("f", 25, **filters)
    store = posthog.open()
    [found] = store.read("f", "1").problems
    store.write("f", "1", ZERO, urgent=True)
    assert (problem in found, percents(posthog)[0]) == (True, 0)


def test_those_who_are_enabled_at_zero_are_named(posthog):
    posthog.create("held", 0, holdout={"id": 7, "exclusion_percentage": 5})
    posthog.create("early", 0, feature_enrollment=True)
    store = posthog.open()
    assert posthog.members("held", SOME) != set()
    assert store.read("held", None).keepers == ("users in the holdout",)
    assert store.read("early", None).keepers == ("users who opted in to early access",)


def test_a_flag_is_found_behind_pages_of_others_even_if_they_are_odd_or_it_is_archived(posthog):
    posthog.create("f", 25)
    for number in range(5):
        posthog.create(f"f{number}", version=2, groups="none")
    store = posthog.open()
    assert store.read("f", None).percent == 25
    posthog.server.flags["f"] |= {"archived": True, "active": False}
    assert store.read("f", None).off


def test_the_newer_format_is_refused(posthog):
    posthog.create("f", version=2, rules=[])
    with pytest.raises(Unrampable, match="newer format"):
        posthog.open().read("f", None)
