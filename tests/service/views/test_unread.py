"""Without cohorts a service looks healthy while nobody gets the feature, so that is said."""

import pytest
import requests

from rollout_worker.db import flag_reads
from rollout_worker.evaluator.flag import Flag
from rollout_worker.sdk import FlagClient
from rollout_worker.service.commands import flags
from rollout_worker.web.server import serving
from tests.support.processes import rollout
from tests.support.servers import wait_for
from tests.support.service import errors_guard, schedule_file, steps
from tests.support.world import FLAG

USER = {"user_id": "u_1"}


def start(world, hold="2m"):
    world.start(cohorts=None, steps=steps(hold, 25, 100), guards=[errors_guard()])
    world.until(percent=25)


def is_read(world):
    world.tick()
    with world.runtime.database.read() as connection:
        return flag_reads.last(connection, world.rollout().id) == world.now


def test_a_ramp_that_no_application_reads_says_so_while_it_runs_and_for_ever_after(world):
    start(world)
    world.wait(45)
    status = world.status()
    assert "Nothing shows that any application has read the flag during" in status["unread"]
    assert status["unread"] in status["account"]["exposure"]
    world.until(state="completed")
    flag_reads.record(world.runtime.database, [FLAG])  # too late for any guard
    account = world.status()["account"]
    assert "its users would get it unguarded" in account["exposure"]
    assert account["next"]["command"] == f"rollout flags set {FLAG} --percent 0"


def test_a_canary_with_requests_shows_that_the_flag_is_read(world):
    world.start()
    assert world.until(state="completed")["unread"] is None


def test_reads_that_stop_are_noticed_soon_after_a_step_and_in_a_long_hold(world):
    start(world, hold="20m")
    flag_reads.record(world.runtime.database, [FLAG])
    world.wait(540)
    assert world.status()["unread"] is None
    world.wait(120)
    assert "has read the flag since" in world.status()["unread"]
    world.wait(420)
    flag_reads.record(world.runtime.database, [FLAG])
    assert world.until(percent=100)["unread"] is None
    world.wait(75)
    assert "has read the flag since" in world.status()["unread"]


@pytest.mark.parametrize("source", ["file", "redis", "http"])
def test_an_sdk_counts_for_the_flags_that_it_evaluates_and_no_others(new_world, request, source):
    url = request.getfixturevalue("redis_server").url if source == "redis" else None
    world = new_world(redis_url=url)
    flags.apply(world.runtime, [Flag(key="other")], "oncall")
    world.start(flag="a:b,é", cohorts=None, steps=steps("1h", 25, 100), guards=[errors_guard()])
    start(world, hold="1h")
    world.wait(45)
    with (
        serving(world.runtime, "127.0.0.1", 0) as server,
        FlagClient(server.url if source == "http" else url, wait=60) as client,
    ):
        assert client.enabled("other", USER) and world.status("a:b,é")["unread"]
        client.enabled("a:b,é", USER)
        wait_for(lambda: world.tick() or not world.status("a:b,é")["unread"])
        assert world.status()["unread"]


@pytest.mark.parametrize("path", ["flags", f"flags/{FLAG}"])
def test_an_evaluation_over_ofrep_counts(world, path):
    start(world)
    with serving(world.runtime, "127.0.0.1", 0) as server:
        assert not is_read(world)
        requests.post(f"{server.url}/ofrep/v1/evaluate/{path}", json={"context": USER}, timeout=60)
        wait_for(lambda: is_read(world))


def test_run_and_status_say_it_in_the_terminal(prometheus, tmp_path, monkeypatch):
    monkeypatch.setenv("ROLLOUT_PROMETHEUS_URL", prometheus.url)
    guard = {"name": "up", "type": "query", "query": "vector(1)", "min": 1}
    schedule = schedule_file(tmp_path, cohorts=None, steps=steps("1s", 100), check_every="1s", guards=[guard])
    for done in (rollout("run", schedule), rollout("status", FLAG)):
        assert "Completed" in done.stdout
        assert "Nothing shows that any application read the flag" in " ".join(done.stdout.split())
