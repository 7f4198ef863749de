import signal
from decimal import Decimal

import pytest

from rollout_worker.stores import StoreError
from tests.support.harness import USERS

pytest_plugins = ["tests.support.stores"]

SOME = USERS[:1000]


def test_a_rollback_is_unconfirmed_while_redis_is_down_and_arrives_once_it_is_back(
    builtin_on_servers, redis_server
):
    harness, store = builtin_on_servers, builtin_on_servers.open()
    flag = harness.new_flag(25)
    before = harness.members(flag, SOME)
    redis_server.stop(signal.SIGKILL)
    with pytest.raises(StoreError, match="applications cannot see the change"):
        store.write(flag, None, Decimal(0), urgent=True)
    assert {user for user in SOME if harness.client.enabled(flag, {"user_id": user})} == before
    redis_server.start()
    store.write(flag, None, Decimal(0), urgent=True)
    assert harness.members(flag, SOME) == set() != before


def test_a_killed_flag_is_a_problem_and_stays_killed(builtin):
    flag, store = builtin.new_flag(25), builtin.open()
    builtin.edit(flag, killed=True)
    store.write(flag, None, Decimal(100))
    assert f"rollout flags kill {flag} --undo" in store.read(flag, None).problems[0]
    assert builtin.members(flag, SOME) == set()
