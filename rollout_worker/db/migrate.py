"""Brings a database up to this program's format."""

from pathlib import Path

from sqlalchemy import Connection, inspect, text

from rollout_worker.errors import Failure

#: Every migration, oldest first. Listed here so that an up-to-date database costs no import of Alembic.
REVISIONS = ("0001", "0002", "0003", "0004")
SCRIPTS = Path(__file__).with_name("migrations")
_ADVISORY_LOCK_ID = 0x726F6C6C


def is_current(connection: Connection) -> bool:
    if not inspect(connection).has_table("alembic_version"):
        return False
    found = connection.scalar(text("SELECT version_num FROM alembic_version"))
    if found is not None and found not in REVISIONS:
        raise Failure(
            f"the database has format {found}, from a newer rollout-worker or another program; "
            f"this one knows formats up to {REVISIONS[-1]}. Upgrade rollout-worker. Nothing was changed"
        )
    return bool(found == REVISIONS[-1])


def upgrade(connection: Connection) -> None:
    """Call it in a write transaction. Of several processes, one migrates and the others find it done."""
    if connection.dialect.name == "postgresql":
        connection.execute(text("SET LOCAL statement_timeout = 0"))
        connection.execute(text("SET LOCAL idle_in_transaction_session_timeout = '60s'"))
        connection.execute(text("SELECT pg_advisory_xact_lock(:lock)"), {"lock": _ADVISORY_LOCK_ID})
    if not is_current(connection):
        # Imported only now: that can outlast the usual timeout of an idle transaction.
        from alembic import command
        from alembic.config import Config

        config = Config(attributes={"connection": connection})
        config.set_main_option("script_location", str(SCRIPTS).replace("%", "%%"))
        command.upgrade(config, "head")
