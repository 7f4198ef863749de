"""The built-in flags."""

import json
from typing import NamedTuple

from sqlalchemy import Connection, bindparam, insert, select, update

from rollout_worker.db.database import Change
from rollout_worker.db.tables import flags, head
from rollout_worker.errors import NotFound
from rollout_worker.evaluator.flag import Flag
from rollout_worker.sdk.snapshot import Entry, Snapshot
from rollout_worker.spelling import nearest

_ONE = select(flags.c.document, flags.c.ramped).where(flags.c.key == bindparam("key"))
_REPLACE = update(flags).where(flags.c.key == bindparam("of_key"))
_SINCE = select(flags).where(flags.c.revision > bindparam("since"))


class Stored(NamedTuple):
    flag: Flag
    #: The group that its latest rollout moves.
    ramped: str | None = None


def get(connection: Connection, key: str) -> Stored | None:
    row = connection.execute(_ONE, {"key": key}).first() if key.isprintable() else None
    return Stored(Flag.model_validate(json.loads(row.document)), row.ramped) if row else None


def require(connection: Connection, key: str) -> Stored:
    if stored := get(connection, key):
        return stored
    near = nearest(key, connection.scalars(select(flags.c.key)))
    raise NotFound(f"there is no built-in flag {key!r}" + (f": did you mean {near}?" if near else ""))


def every(connection: Connection) -> list[Stored]:
    rows = connection.execute(select(flags.c.document, flags.c.ramped).order_by(flags.c.key))
    return [Stored(Flag.model_validate(json.loads(document)), ramped) for document, ramped in rows]


def put(change: Change, stored: Stored) -> None:
    """Create or replace a flag, under a new revision."""
    connection, key = change.connection, stored.flag.key
    values = {
        "document": json.dumps(stored.flag.document()),
        "ramped": stored.ramped,
        "revision": _next_revision(change),
    }
    if not connection.execute(_REPLACE, {**values, "of_key": key}).rowcount:
        connection.execute(insert(flags), {**values, "key": key})


def renew_all(change: Change) -> int:
    """Give every flag a new revision, above any copy that an application holds. Return how many."""
    return change.connection.execute(update(flags).values(revision=_next_revision(change))).rowcount


def revision(connection: Connection) -> int:
    return int(connection.execute(select(head.c.flags_revision)).scalar_one())


def changed_since(connection: Connection, since: int) -> Snapshot:
    """Return a snapshot of the flags whose revision is above `since`."""
    rows = connection.execute(_SINCE, {"since": since})
    entries = {
        row.key: Entry(revision=row.revision, flag=json.loads(row.document), ramped=row.ramped)
        for row in rows
    }
    newest = max((entry.revision for entry in entries.values()), default=since)
    return Snapshot(revision=newest, since=since, flags=entries)


def _next_revision(change: Change) -> int:
    """Take the next revision. It is at least the time, so it still rises after a backup is restored."""
    following = max(revision(change.connection) + 1, round(change.now * 1000))
    change.connection.execute(update(head), {"flags_revision": following})
    return following
