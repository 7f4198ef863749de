"""When applications last read the flags of live rollouts."""

from collections.abc import Collection

from sqlalchemy import Connection, select

from rollout_worker.db.database import Database
from rollout_worker.db.tables import flag_reads, rollouts
from rollout_worker.engine.progress import State

#: A read is recorded no more often than this for each rollout.
_EVERY_SECONDS = 5.0


def last(connection: Connection, rollout: int) -> float | None:
    read_at: float | None = connection.scalar(select(flag_reads.c.read_at).filter_by(rollout=rollout))
    return read_at


def record(database: Database, flags: Collection[str]) -> None:
    """Record that applications have read these flags just now."""
    from sqlalchemy.dialects import postgresql, sqlite  # slow to import, and commands only read

    now, guarded = database.now(), [state.value for state in State if state.guarded]
    lately = select(flag_reads.c.rollout).where(flag_reads.c.read_at.between(now - _EVERY_SECONDS, now))
    due = select(rollouts.c.id, rollouts.c.flag).where(
        rollouts.c.state.in_(guarded), rollouts.c.id.not_in(lately)
    )
    with database.read() as connection:
        ids = sorted(row.id for row in connection.execute(due) if row.flag in flags)
    if ids:
        with database.write(durable=False) as connection:
            insert = (sqlite if connection.dialect.name == "sqlite" else postgresql).insert(flag_reads)
            upsert = insert.on_conflict_do_update(
                index_elements=["rollout"], set_={"read_at": insert.excluded.read_at}
            )
            connection.execute(upsert, [{"rollout": each, "read_at": now} for each in ids])
