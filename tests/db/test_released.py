"""What each release stored opens in this one. Never change a file in released/: add one for a new format."""

import shutil
import sqlite3
import subprocess
from contextlib import closing
from pathlib import Path

import psycopg
import pytest

from rollout_worker.db import audit, migrate, rollouts, tables
from rollout_worker.errors import Conflict
from rollout_worker.sdk import FlagClient
from rollout_worker.service.commands import controls, flags, operations
from rollout_worker.service.commands.actor import Actor
from tests.support.environments import Environments
from tests.support.receiver import Receiver
from tests.support.servers import program, wait_for
from tests.support.world import FLAG

RELEASED = Path(__file__).with_name("released")
SAVED_AT = 1767603720.0
FLAGS_IN_EVERY_STATE = (
    *("pending", "running", "awaiting-approval", "paused", "rolling-back", "rolled-back", "completed"),
    *("pending-at-10", "lowered-and-raised", "group-gone"),
)
USERS = [{"user_id": f"user-{number}"} for number in range(1000)]


def members(client):
    return sum(client.enabled(FLAG, user) for user in USERS)


def restore(name, database_url):
    dump = (RELEASED / f"{name}.{database_url.partition(':')[0]}.sql").read_text()
    if database_url.startswith("sqlite"):
        with closing(sqlite3.connect(database_url.removeprefix("sqlite:///"))) as connection:
            connection.executescript(dump)
    else:
        with psycopg.connect(database_url) as connection:
            connection.execute(dump)


@pytest.fixture
def every_state(new_world, database_url):
    """Format 0001, with a flag named for each state, and for each that could lose its rollback."""
    restore("0001-every-state", database_url)
    world = new_world(database_url=database_url, now=SAVED_AT + 60)
    world.exposure = lambda: 25
    return world


def test_a_rollout_in_each_state_goes_on(every_state):
    world = every_state
    for state in (
        "pending",
        "running",
        "awaiting_approval",
        "paused",
        "rolling_back",
        "rolled_back",
        "completed",
    ):
        assert world.status(state.replace("_", "-"))["state"] == state
    controls.approve(world.runtime, "awaiting-approval", "oncall")
    controls.resume(world.runtime, "paused", "oncall")
    controls.resume(world.runtime, "lowered-and-raised", "oncall")
    controls.abandon(world.runtime, "group-gone", "oncall")
    world.wait(150)
    assert world.where("lowered-and-raised") == ("running", 25)
    world.wait(450)
    ended = {flag: (world.status(flag)["state"], world.percent(flag)) for flag in FLAGS_IN_EVERY_STATE}
    assert ended == dict.fromkeys(FLAGS_IN_EVERY_STATE, ("completed", 100)) | {
        "rolling-back": ("rolled_back", 0),
        "rolled-back": ("rolled_back", 0),
        "group-gone": ("abandoned", 0),
    }
    assert audit.verify(world.runtime.database).fault is None


@pytest.mark.parametrize("dump", ["0001-every-state", "0002-two-stores", "0003"])
def test_rollouts_have_their_lanes_before_their_first_check(new_world, database_url, dump):
    restore(dump, database_url)
    with new_world(database_url=database_url).runtime.database.read() as connection:
        rows = connection.execute(tables.rollouts.select().where(tables.rollouts.c.due_at.is_not(None))).all()
    assert rows and all((row.lane_systems, row.lane_queries) == rollouts.from_row(row).lane for row in rows)


def test_a_rollout_with_exposed_users_is_rolled_back_from_each_state(every_state):
    world = every_state
    world.service.failing["on"] = 0.5
    world.wait(120)
    for flag in ("running", "awaiting-approval", "paused", "lowered-and-raised", "pending-at-10"):
        assert (flag, world.where(flag), world.percent(flag)) == (flag, ("rolled_back", 0), 0)


def test_after_an_upgrade_a_terminal_confirms_only_where_flags_had_been_published(every_state, tmp_path):
    runtime = every_state.runtime
    for _ in range(2):
        assert "applications cannot see" in str(controls.roll_back(runtime, "running", "oncall").error)
    (tmp_path / "home").mkdir(exist_ok=True)
    shutil.copy(RELEASED / "0001-every-state.flags.json", tmp_path / "home" / "flags.json")
    assert controls.roll_back(runtime, "running", "oncall").error is None


@pytest.mark.parametrize("revision", migrate.REVISIONS)
def test_a_rollout_in_mid_ramp_is_opened_whole_and_finished(new_world, database_url, revision):
    restore(revision, database_url)
    with Receiver() as slack:
        world = new_world(
            database_url=database_url, now=SAVED_AT, notifiers={"team": {"type": "slack", "url": slack.url}}
        )
        counted = world.guard()["counts"]["requests"]
        assert (world.where(), world.where("undone"), counted > 1000) == (
            ("running", 25),
            ("rolled_back", 0),
            True,
        )
        world.until(state="awaiting_approval", percent=50)
        assert "undone was rolled back" in slack.requests[0].body.decode()
    assert (
        world.entries(action="advanced")[1]["evidence"][0]["from"]
        == world.entries(action="advanced")[0]["at"]
    )
    controls.approve(world.runtime, FLAG, "oncall")
    world.until(state="completed", percent=100)
    assert audit.verify(world.runtime.database).fault is None


@pytest.mark.parametrize("revision", ["0001", "0002"])
def test_a_flag_that_was_ramped_in_two_stores_has_a_rollout_in_each(
    new_world, database_url, tmp_path, revision
):
    """It completed in production, and then reached 25% in staging."""
    restore(f"{revision}-two-stores", database_url)
    stores = Environments(tmp_path)
    stores.set_by_hand("production", 100)
    stores.set_by_hand("staging", 25)
    world = new_world(database_url=database_url, now=1767603465.0, stores=stores.settings)
    world.exposure = lambda: stores.percent("staging")
    assert world.status()["other_stores"] == [{"store": "production", "state": "completed", "percent": 100}]
    assert [each["action"] for each in world.entries(store="production")] == [
        "started",
        "advanced",
        "completed",
    ]
    with pytest.raises(Conflict, match="several stores"):
        operations.control(world.runtime, "rollback", FLAG, None, Actor("oncall"), "")
    operations.control(world.runtime, "rollback", FLAG, "production", Actor("oncall"), "")
    world.until(store="staging", state="completed")
    assert (stores.percents(), audit.verify(world.runtime.database).fault) == ((100, 0), None)


@pytest.mark.parametrize("revision", migrate.REVISIONS)
def test_a_snapshot_of_flags_picks_the_same_users(tmp_path, revision):
    (tmp_path / "home").mkdir()
    shutil.copy(RELEASED / f"{revision}.flags.json", tmp_path / "home" / "flags.json")
    with FlagClient() as client:
        assert (members(client), client.enabled(FLAG, {"user_id": "u_qa"})) == (244, True)


def test_after_a_restore_publish_makes_applications_take_the_older_flags(new_world, postgres, tmp_path):
    before, after = postgres.new_database(), postgres.new_database()
    world = new_world(database_url=before)
    world.start()
    world.until(percent=5)
    subprocess.run([program("pg_dump"), "--format=custom", f"--file={tmp_path}/dump", before], check=True)
    world.until(percent=100)
    subprocess.run([program("pg_restore"), f"--dbname={after}", tmp_path / "dump"], check=True)
    restored = new_world(database_url=after, now=world.now)
    with FlagClient() as client:
        assert (members(client), restored.where()) == (1000, ("running", 5))
        flags.republish(restored.runtime, "oncall")
        wait_for(lambda: 20 < members(client) < 80)
    assert audit.verify(restored.runtime.database).fault is None
