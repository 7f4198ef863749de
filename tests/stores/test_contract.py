"""What every store must do."""

from concurrent.futures import ThreadPoolExecutor
from decimal import Decimal

import pytest

from rollout_worker.stores import StoreError, Unrampable
from tests.support.harness import USERS
from tests.support.stores import WITH_EVALUATOR

pytest_plugins = ["tests.support.stores"]

STEPS = [Decimal(each) for each in (1, 5, 25, 50, 100)]
ZERO = Decimal(0)
with_evaluator = pytest.mark.parametrize("harness", WITH_EVALUATOR, indirect=True)


@pytest.fixture
def store(harness):
    return harness.open()


def test_a_new_flag_is_at_zero_and_fit_to_ramp(harness, store):
    state = store.read(harness.new_flag(), None)
    assert (state.percent, state.problems, state.keepers) == (0, (), ())


def test_each_step_reads_back_and_changes_nothing_else(harness, store):
    flag = harness.new_flag()
    fingerprint, rest = store.read(flag, None).fingerprint, harness.rest(flag)
    for percent in [*STEPS, Decimal(5), ZERO, Decimal(1)]:
        store.write(flag, None, percent)
        state = store.read(flag, None)
        # At 100% the hashing decides nothing, so a store may leave it out.
        seen = {**fingerprint, **state.fingerprint} if percent == 100 else state.fingerprint
        assert (str(state.percent), seen, state.problems) == (str(percent), fingerprint, ())
        assert harness.rest(flag) == rest


@with_evaluator
def test_a_ramp_loses_none_of_20000_users_and_a_rollback_takes_all_off(harness, store):
    flag, before = harness.new_flag(), set()
    for percent in STEPS:
        store.write(flag, None, percent)
        members = harness.members(flag, USERS)
        share = float(percent) / 100
        assert before <= members
        assert abs(len(members) - len(USERS) * share) <= 6 * (len(USERS) * share * (1 - share)) ** 0.5
        before = members
    store.write(flag, None, ZERO, urgent=True)
    assert harness.members(flag, USERS) == set()


@with_evaluator
def test_a_second_attempt_picks_the_same_users(harness, store):
    flag = harness.new_flag(25)
    first = harness.members(flag, USERS[:1000])
    store.write(flag, None, ZERO, urgent=True)
    store.write(flag, None, Decimal(25))
    assert harness.members(flag, USERS[:1000]) == first != set()


def test_writing_twice_is_harmless(harness, store):
    flag = harness.new_flag()
    store.write(flag, None, Decimal(25))
    once = store.read(flag, None), harness.rest(flag)
    store.write(flag, None, Decimal("25.0"))
    assert (store.read(flag, None), harness.rest(flag)) == once


def test_the_finest_step_is_exact(harness, store):
    flag = harness.new_flag()
    step = store.read(flag, None).finest_step
    for percent in (step, 7 * step, 100 - step):
        store.write(flag, None, percent)
        assert store.read(flag, None).percent == percent


def test_a_percentage_that_cannot_be_expressed_is_refused_not_rounded(harness, store):
    flag = harness.new_flag(5)
    for percent in (store.read(flag, None).finest_step / 2, Decimal(101), Decimal(-1)):
        with pytest.raises(StoreError):
            store.write(flag, None, percent)
    assert store.read(flag, None).percent == 5


def test_a_percentage_set_from_outside_is_seen_at_once(harness, store):
    flag = harness.new_flag(25)
    before = store.read(flag, None)
    harness.set_percent(flag, 10)
    after = store.read(flag, None)
    assert (after.percent, after.fingerprint) == (10, before.fingerprint)


@pytest.mark.parametrize(
    "edit", [("switch_off",), ("reshuffle",), ("bucket_by", "accountId")], ids=lambda e: e[0]
)
def test_an_outside_edit_changes_the_fingerprint_and_survives_a_rollback(harness, store, edit):
    flag = harness.new_flag(25)
    before = store.read(flag, None).fingerprint
    getattr(harness, edit[0])(flag, *edit[1:])
    edited, rest = store.read(flag, None).fingerprint, harness.rest(flag)
    assert edited != before
    store.write(flag, None, ZERO, urgent=True)
    after = store.read(flag, None, urgent=True)
    assert (after.percent, after.fingerprint, harness.rest(flag)) == (0, edited, rest)


def test_a_flag_that_is_off_is_a_problem_and_no_write_switches_it_on(harness, store):
    flag = harness.new_flag(25)
    harness.switch_off(flag)
    rest = harness.rest(flag)
    store.write(flag, None, Decimal(50))
    assert len(store.read(flag, None).problems) == 1
    assert harness.rest(flag) == rest


def test_a_missing_flag_is_unrampable(store):
    with pytest.raises(Unrampable, match="never-made"):
        store.read("never-made", None)


def test_a_missing_group_is_unrampable_and_nothing_is_written(harness, store):
    flag = harness.new_flag(5)
    with pytest.raises(Unrampable, match="nobody"):
        store.read(flag, "nobody")
    with pytest.raises(Unrampable, match="nobody"):
        store.write(flag, "nobody", Decimal(50))
    assert store.read(flag, None).percent == 5


@with_evaluator
def test_a_group_ramps_apart_from_the_rest_of_the_flag(harness, store):
    flag = harness.new_flag(5)
    harness.add_group(flag, "pro", 0)
    store.write(flag, "pro", Decimal(50))
    assert store.read(flag, "pro").percent == 50
    assert store.read(flag, harness.own_group).percent == 5


@with_evaluator
def test_another_group_with_the_feature_is_named_as_a_keeper(harness, store):
    flag = harness.new_flag()
    harness.add_group(flag, "staff", 100)
    harness.add_group(flag, "trial", 0)
    [keeper] = store.read(flag, harness.own_group).keepers
    assert "staff (100%)" in keeper


@with_evaluator
def test_the_anchor_still_rolls_back_after_someone_adds_a_second_percentage(harness, store):
    flag = harness.new_flag(25)
    anchor = store.read(flag, None).anchor
    harness.add_group(flag, "pro", 40)
    store.write(flag, anchor, ZERO, urgent=True)
    assert (store.read(flag, anchor).percent, store.read(flag, "pro").percent) == (0, 40)


def test_threads_that_share_a_store_each_keep_their_own_flag(harness, store):
    def ramp(flag, last):
        for percent in range(1, last + 1):
            store.write(flag, None, Decimal(percent))

    lasts = {harness.new_flag(): last for last in (3, 4, 5, 6)}
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(ramp, lasts, lasts.values()))
    assert {flag: store.read(flag, None).percent for flag in lasts} == lasts
