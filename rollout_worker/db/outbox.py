"""Messages on their way out. One is written with its audit entry, then copied for each notifier."""

import json
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

from sqlalchemy import Connection, delete, func, insert, select, update

from rollout_worker.db.tables import outbox


class Letter(NamedTuple):
    id: int
    message: dict[str, Any]
    created_at: float
    attempts: int


class Backlog(NamedTuple):
    oldest: float | None
    waiting: int
    given_up: int


def post(connection: Connection, message: dict[str, Any], now: float) -> None:
    """Unaddressed, since whoever makes a change may not have the workers' notifier settings."""
    connection.execute(
        insert(outbox).values(message=json.dumps(message), created_at=now, due_at=now, attempts=0)
    )


def due_notifiers(connection: Connection, now: float) -> list[str | None]:
    """None stands for messages that are not addressed yet."""
    return list(connection.scalars(select(outbox.c.notifier).where(outbox.c.due_at <= now).distinct()))


def address(connection: Connection, recipients: Callable[[dict[str, Any]], Iterable[str]]) -> None:
    fresh = select(outbox).where(outbox.c.notifier.is_(None)).order_by(outbox.c.id).limit(200)
    for row in connection.execute(fresh.with_for_update(skip_locked=True)).all():
        copy = {"message": row.message, "created_at": row.created_at, "due_at": row.due_at, "attempts": 0}
        for name in recipients(json.loads(row.message)):
            connection.execute(insert(outbox).values(notifier=name, **copy))
        connection.execute(delete(outbox).where(outbox.c.id == row.id))


def claim(connection: Connection, notifier: str, now: float, lease: float) -> Letter | None:
    """The oldest, if it is due. The later ones wait behind it, which keeps their order and any back-off."""
    waiting = select(outbox).where(outbox.c.notifier == notifier, outbox.c.due_at.is_not(None))
    row = connection.execute(waiting.order_by(outbox.c.id).limit(1).with_for_update()).first()
    if row is None or row.due_at > now:
        return None
    connection.execute(update(outbox).where(outbox.c.id == row.id).values(due_at=now + lease))
    return Letter(row.id, json.loads(row.message), row.created_at, row.attempts)


def delivered(connection: Connection, letter: Letter) -> None:
    connection.execute(delete(outbox).where(outbox.c.id == letter.id))


def failed(connection: Connection, letter: Letter, error: str, retry_at: float | None) -> None:
    values = {"due_at": retry_at, "attempts": letter.attempts + 1, "error": error}
    connection.execute(update(outbox).where(outbox.c.id == letter.id).values(values))


def backlog(connection: Connection) -> Backlog:
    waiting = select(func.min(outbox.c.created_at), func.count()).where(outbox.c.due_at.is_not(None))
    given_up = select(func.count()).select_from(outbox).where(outbox.c.due_at.is_(None))
    oldest, count = connection.execute(waiting).one()
    return Backlog(oldest, count, connection.execute(given_up).scalar_one())


def prune(connection: Connection, before: float) -> None:
    connection.execute(delete(outbox).where(outbox.c.due_at.is_(None), outbox.c.created_at < before))
