"""What each release stored opens in this one. Never change a file in released/: add one for a new format."""

import shutil
import sqlite3
import subprocess
from contextlib import closing
from pathlib import Path

import psycopg
import pytest

from rollout_worker.db import audit, migrate
from rollout_worker.sdk import FlagClient
from rollout_worker.service import controls, flags
from tests.support.receiver import Receiver
from tests.support.servers import program, wait_for
from tests.support.world import FLAG

RELEASED = Path(__file__).with_name("released")
SAVED_AT = 1767603720.0
USERS = [{"user_id": f"user-{number}"} for number in range(1000)]


def members(client):
    return sum(client.enabled(FLAG, user) for user in USERS)


@pytest.mark.parametrize("revision", migrate.REVISIONS)
def test_a_rollout_in_mid_ramp_is_opened_whole_and_finished(new_world, database_url, revision):
    dump = (RELEASED / f"{revision}.{database_url.partition(':')[0]}.sql").read_text()
    if database_url.startswith("sqlite"):
        with closing(sqlite3.connect(database_url.removeprefix("sqlite:///"))) as connection:
            connection.executescript(dump)
    else:
        with psycopg.connect(database_url) as connection:
            connection.execute(dump)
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
