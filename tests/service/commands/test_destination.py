"""A rollback of a built-in flag is confirmed only where applications read it."""

import shutil
import socket

import pytest
import redis

from rollout_worker.sdk import FlagClient
from rollout_worker.service.background import housekeeping
from rollout_worker.service.commands import controls, flags
from rollout_worker.service.runtime import Runtime
from rollout_worker.settings import Settings
from rollout_worker.stores.builtin.publisher import NotPublished
from tests.support.service import steps
from tests.support.world import FLAG


@pytest.fixture
def world(new_world, redis_server):
    world = new_world(redis_url=redis_server.url)
    world.start(steps=steps("1h", 100))
    world.until(percent=100)
    return world


def terminal(redis_url=None):
    return Runtime(Settings(redis_url=redis_url))


def users_have_it(url):
    with FlagClient(url) as client:
        return client.enabled(FLAG, {"user_id": "user-1"})


@pytest.mark.parametrize("other", ["no Redis", "another Redis database"])
def test_a_terminal_that_publishes_elsewhere_confirms_nothing_until_a_worker_has(world, redis_server, other):
    with terminal(None if other == "no Redis" else f"redis://127.0.0.1:{redis_server.port}/7") as stray:
        for _ in range(2):
            outcome = controls.roll_back(stray, FLAG, "oncall")
            assert f"they read flags from Redis at redis://127.0.0.1:{redis_server.port}" in str(
                outcome.error
            )
        assert not flags.kill(stray, FLAG, "oncall").published
        assert controls.roll_back(stray, FLAG, "oncall").error
    assert (world.status()["state"], users_have_it(redis_server.url)) == ("rolling_back", True)
    world.wait(15)
    assert (world.status()["state"], users_have_it(redis_server.url)) == ("rolled_back", False)


def test_the_same_redis_under_another_name_confirms_even_after_a_flush(world, redis_server):
    with terminal(f"redis://localhost:{redis_server.port}") as other_name:
        other_name.publisher.publish()
        with redis.Redis.from_url(redis_server.url) as client:
            client.flushall()
        assert controls.roll_back(other_name, FLAG, "oncall").error is None
    assert not users_have_it(redis_server.url)


def test_a_second_rollback_is_not_confirmed_while_applications_may_have_more(world, redis_server):
    controls.roll_back(world.runtime, FLAG, "oncall")
    flags.set_flag(world.runtime, FLAG, "deployer", percent=100)
    with terminal() as stray:
        flags.set_flag(stray, FLAG, "oncall", percent=0)
        assert controls.roll_back(stray, FLAG, "oncall").error
    assert controls.roll_back(world.runtime, FLAG, "oncall").error is None
    assert not users_have_it(redis_server.url)


def test_a_worker_with_no_redis_does_not_take_over_until_a_person_says_so(world, new_world):
    embedded = new_world(now=world.now)
    embedded.tick()
    with pytest.raises(NotPublished, match="--move"):
        flags.republish(embedded.runtime, "oncall")
    flags.republish(embedded.runtime, "oncall", move=True)
    assert [each["actor"] for each in world.entries(action="flags_moved")] == ["oncall"]
    assert controls.roll_back(embedded.runtime, FLAG, "oncall").error is None


def test_a_worker_that_starts_with_redis_moves_flags_there_on_record(new_world, redis_server):
    embedded = new_world()
    embedded.start()
    grown = new_world(redis_url=redis_server.url, now=embedded.now)
    grown.until(percent=5)
    [moved] = grown.entries(action="flags_moved")
    assert moved["reason"].startswith("flags are now published to Redis")
    assert controls.roll_back(embedded.runtime, FLAG, "oncall").error


def test_only_a_worker_that_starts_with_another_redis_moves_flags_and_only_once(world, redis_server):
    with terminal(f"redis://localhost:{redis_server.port}") as same:
        housekeeping.report_alive(same, "same", 0)
    assert world.entries(action="flags_moved") == []
    with terminal(f"redis://127.0.0.1:{redis_server.port}/7") as other:
        for worker in (other, world.runtime, other):
            housekeeping.report_alive(worker, "worker", 0)
        assert len(world.entries(action="flags_moved")) == 1
        assert controls.roll_back(other, FLAG, "oncall").error is None


def test_a_loopback_address_on_another_machine_is_another_redis(world, redis_server, monkeypatch):
    with redis.Redis.from_url(redis_server.url) as client:
        client.flushall()
    monkeypatch.setattr(socket, "gethostname", lambda: "laptop")
    with terminal(redis_server.url) as elsewhere:
        assert "on laptop" in str(controls.roll_back(elsewhere, FLAG, "oncall").error)


def test_a_home_that_is_copied_whole_is_still_the_destination(new_world, tmp_path, monkeypatch):
    embedded = new_world()
    embedded.start()
    shutil.copytree(tmp_path / "home", tmp_path / "copy")
    monkeypatch.setenv("ROLLOUT_HOME", str(tmp_path / "copy"))
    with terminal() as moved:
        assert controls.roll_back(moved, FLAG, "oncall").error is None
