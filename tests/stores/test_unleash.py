from decimal import Decimal

import pytest

from rollout_worker.stores import StoreError, Unrampable
from tests.support.unleash import SDK_TOKEN

pytest_plugins = ["tests.support.stores"]


def rolled_back(store, flag, group=None):
    store.write(flag, group, Decimal(0), urgent=True)
    return store.read(flag, group, urgent=True).percent == 0


def test_the_test_server_sends_no_telemetry(unleash_server):
    assert set(unleash_server.admin("GET", "/telemetry/settings").values()) == {False}


@pytest.mark.parametrize(
    ("path", "value", "said"),
    [
        ("/parameters/stickiness", "random", "would flap: set it to userId"),
        ("/variants/0/stickiness", "random", "would flap: set it to userId"),
        ("/disabled", True, "is disabled: set it to 0%"),
        *[
            ("/parameters/rollout", odd, "set a whole number")
            for odd in ("0.5", "5.0", "101", "-1", "abc", "")
        ],
    ],
)
def test_an_unfit_strategy_is_a_problem_and_can_still_be_rolled_back(unleash, path, value, said):
    flag, store = unleash.new_flag(25), unleash.open()
    unleash.edit(flag, path, value)
    state = store.read(flag, None)
    assert said in " ".join(state.problems)
    assert state.percent > 0
    assert rolled_back(store, flag)


def test_an_archived_flag_is_a_problem_and_can_still_be_rolled_back(unleash):
    flag, store = unleash.new_flag(25), unleash.open()
    before = store.read(flag, None)
    unleash.call("DELETE", flag)
    after = store.read(flag, None)
    assert "revive it" in after.problems[0]
    assert after.fingerprint != before.fingerprint
    assert rolled_back(store, flag)


def test_a_parent_flag_is_a_problem(unleash):
    flag, parent = unleash.new_flag(), unleash.new_flag()
    unleash.call("POST", flag, "/dependencies", {"feature": parent})
    assert f"depends on {parent}" in unleash.open().read(flag, None).problems[0]


def test_a_standard_strategy_beside_the_ramp_is_a_problem_and_a_keeper(unleash):
    flag = unleash.new_flag()
    unleash.add_strategy(flag, 0, name="default", parameters={}, title="all")
    state = unleash.open().read(flag, None)
    assert "already gives the feature to everyone" in state.problems[0]
    assert state.keepers == ("strategy all (default)",)


def test_two_strategies_need_a_group_which_may_be_an_id(unleash):
    flag, store = unleash.new_flag(5), unleash.open()
    pro = unleash.add_group(flag, "pro", 20)
    with pytest.raises(Unrampable, match=rf"set `group` .* pro \({pro}\)"):
        store.read(flag, None)
    with pytest.raises(Unrampable, match="did you mean pro"):
        store.read(flag, "pros")
    assert store.read(flag, pro).percent == 20


def test_a_disabled_strategy_is_neither_a_candidate_nor_a_keeper(unleash):
    flag = unleash.new_flag(5)
    unleash.add_strategy(flag, 100, disabled=True)
    state = unleash.open().read(flag, None)
    assert (state.percent, state.problems, state.keepers) == (5, (), ())


def test_a_flag_with_no_strategy_is_not_given_one(unleash):
    unleash.create_empty("bare")
    with pytest.raises(Unrampable, match="add one at 0%"):
        unleash.open().write("bare", None, Decimal(5))
    assert unleash.production("bare")["strategies"] == []


def test_a_write_keeps_the_strategys_segments(unleash):
    segment = unleash.server.admin("POST", "/segments", {"name": "europe", "constraints": []})["id"]
    flag = unleash.new_flag()
    unleash.add_strategy(flag, 0, title="europe", segments=[segment])
    unleash.open().write(flag, "europe", Decimal(5))
    strategy = unleash.production(flag)["strategies"][1]
    assert (strategy["parameters"]["rollout"], strategy["segments"]) == ("5", [segment])


def test_an_edit_of_the_variants_changes_the_fingerprint(unleash):
    flag, store = unleash.new_flag(), unleash.open()
    before = store.read(flag, None).fingerprint
    unleash.edit(flag, "/variants/0/name", "z")
    assert store.read(flag, None).fingerprint != before


def test_the_address_that_sdks_use_works_too(unleash):
    assert unleash.open(url=f"{unleash.server.url}/api/").read(unleash.new_flag(5), None).percent == 5


def test_a_wrong_environment_or_project_is_named(unleash):
    flag = unleash.new_flag()
    with pytest.raises(Unrampable, match=r"stores\.flags\.environment.*did you mean production"):
        unleash.open(environment="producton").read(flag, None)
    with pytest.raises(Unrampable, match="not found in project shop"):
        unleash.open(project="shop").write(flag, None, Decimal(5))


@pytest.mark.parametrize(("token", "said"), [("*:*.not-the-one", "401"), (SDK_TOKEN, "403.*an admin token")])
def test_a_token_that_will_not_do_names_the_setting(unleash, token, said):
    with pytest.raises(StoreError, match=said) as caught:
        unleash.open(token=token).read(unleash.new_flag(), None)
    assert "stores.flags.token" in str(caught.value)
    assert not isinstance(caught.value, Unrampable)
