import subprocess
import sys
from dataclasses import replace

import pytest
from alembic.autogenerate import compare_metadata
from alembic.migration import MigrationContext
from alembic.script import ScriptDirectory
from sqlalchemy import func, select, text

from rollout_worker.db import audit, migrate, rollouts, tables
from rollout_worker.db.database import Database, DatabaseUnavailable
from rollout_worker.errors import BadInput, Failure
from tests.support.servers import free_port


@pytest.fixture
def world(new_world, database_url):
    return new_world(database_url=database_url)


def test_the_migrations_make_the_tables_that_the_code_expects(world):
    with world.runtime.database.read() as connection:
        assert compare_metadata(MigrationContext.configure(connection), tables.metadata) == []
    shipped = ScriptDirectory(str(migrate.SCRIPTS)).walk_revisions()
    assert tuple(reversed([each.revision for each in shipped])) == migrate.REVISIONS


def test_several_processes_may_migrate_at_once(database_url):
    script = (
        "import sys, alembic.command; from rollout_worker.db.database import Database;"
        "database = Database(sys.argv[1]); print(flush=True); input(); database.migrate()"
    )
    command = [sys.executable, "-c", script, database_url]
    processes = [subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) for _ in range(4)]
    for process in processes:
        process.stdout.readline()
    for process in processes:
        process.stdin.write(b"\n")
        process.stdin.flush()
    for process in processes:
        process.communicate(timeout=120)
    assert [process.returncode for process in processes] == [0] * 4


def test_a_newer_database_is_refused(world):
    with world.runtime.database.write() as connection:
        connection.execute(text("UPDATE alembic_version SET version_num = '0999'"))
    with pytest.raises(Failure, match="format 0999, from a newer rollout-worker"):
        world.runtime.database.migrate()


def test_the_database_itself_allows_one_live_rollout_a_flag(world):
    live = world.start().rollout
    with (
        pytest.raises(DatabaseUnavailable, match=r"(?i)unique"),
        world.runtime.database.write() as connection,
    ):
        rollouts.add(connection, live)


def test_a_save_from_a_stale_read_does_nothing(world):
    read = world.start().rollout
    with world.runtime.database.write() as connection:
        assert rollouts.save(connection, replace(read, waiting_for="first"))
        assert rollouts.save(connection, replace(read, waiting_for="second")) is None
    assert world.rollout().waiting_for == "first"


def test_a_change_and_its_audit_entry_commit_together_or_not_at_all(world, monkeypatch):
    def fail(*_, **__):
        raise Failure("disk full")

    monkeypatch.setattr(audit, "append", fail)
    with pytest.raises(Failure):
        world.start()
    with world.runtime.database.read() as connection:
        counts = [
            connection.scalar(select(func.count()).select_from(each))
            for each in (tables.rollouts, tables.flags)
        ]
    assert counts == [0, 0]


def test_an_unusable_address_is_named_without_its_password():
    with pytest.raises(BadInput, match="must be postgresql://") as wrong:
        Database("mysql://oncall:hunter2@db/rollout")
    with pytest.raises(DatabaseUnavailable, match="refused") as down:
        Database(f"postgresql://oncall:hunter2@127.0.0.1:{free_port()}/rollout").migrate()
    assert "hunter2" not in f"{wrong.value} {down.value}"
