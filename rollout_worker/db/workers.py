"""Which workers are alive."""

from typing import NamedTuple

from sqlalchemy import Connection, delete, func, insert, select, update

from rollout_worker.db.tables import workers

#: A worker that has run no task for this many seconds is taken for dead.
DEAD_AFTER_SECONDS = 10.0


class Liveness(NamedTuple):
    """How many workers are alive, and when any of them last reported."""

    alive: int
    last_seen: float | None
    #: The worst lateness of a check that a live worker has reported of late.
    lateness: float


def report(connection: Connection, name: str, now: float, lateness: float) -> None:
    """Record that a worker is alive, and how late its checks have been."""
    values = {"seen_at": now, "lateness": lateness}
    if not connection.execute(update(workers).where(workers.c.name == name).values(values)).rowcount:
        connection.execute(insert(workers).values(name=name, **values))


def leave(connection: Connection, name: str) -> None:
    connection.execute(delete(workers).where(workers.c.name == name))


def liveness(connection: Connection, now: float, prefix: str = "") -> Liveness:
    """Count the live workers whose names start with `prefix`."""
    # A report from the future was made before the clock was set back, and says nothing about now.
    recent = workers.c.seen_at.between(now - DEAD_AFTER_SECONDS, now + DEAD_AFTER_SECONDS)
    alive = recent & workers.c.name.startswith(prefix, autoescape=True)
    query = select(
        func.count().filter(alive), func.max(workers.c.seen_at), func.max(workers.c.lateness).filter(alive)
    )
    count, last_seen, lateness = connection.execute(query).one()
    return Liveness(count, last_seen, lateness or 0.0)


def prune(connection: Connection, before: float) -> None:
    connection.execute(delete(workers).where(workers.c.seen_at < before))
