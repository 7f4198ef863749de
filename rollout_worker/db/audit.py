"""The audit log. Each entry's hash covers its content and the hash before it."""

import hashlib
import json
from collections.abc import Iterator, Sequence
from dataclasses import asdict, dataclass
from decimal import Decimal
from typing import Any, NamedTuple

from sqlalchemy import Connection, Select, case, func, insert, select, update

from rollout_worker.db.database import Change, Database
from rollout_worker.db.tables import audit, head, rollouts
from rollout_worker.schedule.model import BUILTIN
from rollout_worker.units import json_number, plain, say_time

_PAGE_ENTRIES = 2000
#: An entry's store is its rollout's. An entry with a flag but no rollout is an edit of a built-in flag.
_STORE = case(
    (
        audit.c.rollout.is_not(None),
        select(rollouts.c.store).where(rollouts.c.id == audit.c.rollout).scalar_subquery(),
    ),
    (audit.c.flag.is_not(None), BUILTIN),
)


class Entry(NamedTuple):
    """One row of the audit log. Its hash is taken over the fields before it, in this order."""

    id: int
    at_ms: int
    flag: str | None
    rollout: int | None
    action: str
    actor: str
    from_percent: str | None
    to_percent: str | None
    reason: str
    evidence: str
    hash: str = ""
    #: Looked up when the entry is read.
    store: str | None = None

    def hash_after(self, previous_hash: str) -> str:
        """Return the hash that this entry must have when it follows `previous_hash`."""
        # The evidence is JSON already, and most of the entry.
        return hashlib.sha256(
            f"{json.dumps([previous_hash, *self[:-3]], default=repr)}{self.evidence}".encode()
        ).hexdigest()

    def summary(self) -> dict[str, Any]:
        """Return the entry's JSON document without its evidence."""
        return {
            "id": self.id,
            "at": say_time(self.at_ms / 1000, "milliseconds"),
            "flag": self.flag,
            "store": self.store,
            "rollout": self.rollout,
            "action": self.action,
            "actor": self.actor,
            "from_percent": _number(self.from_percent),
            "to_percent": _number(self.to_percent),
            "reason": self.reason,
            "hash": self.hash,
        }

    def document(self) -> dict[str, Any]:
        return {**self.summary(), "evidence": json.loads(self.evidence)}

    def json_text(self) -> str:
        """Return `document()` as JSON text, without parsing the evidence only to write it again."""
        return f'{json.dumps(self.summary())[:-1]}, "evidence": {self.evidence}}}'


_COLUMNS = Entry._fields[:-1]


@dataclass(frozen=True, kw_only=True)
class Filter:
    flag: str | None = None
    store: str | None = None
    rollout: int | None = None
    action: str | None = None
    actor: str | None = None
    since: float | None = None
    until: float | None = None
    #: Bounds on the entries' ids.
    after: int = 0
    before: int | None = None


@dataclass(frozen=True)
class Verification:
    entries: int
    hash: str
    fault: str | None = None

    def document(self) -> dict[str, Any]:
        return {"ok": self.fault is None, **asdict(self)}


def append(
    change: Change,
    action: str,
    actor: str,
    reason: str,
    *,
    flag: str | None = None,
    store: str | None = None,
    rollout: int | None = None,
    percents: tuple[Decimal | None, Decimal | None] = (None, None),
    evidence: Sequence[dict[str, Any]] = (),
) -> Entry:
    """Add an entry in the transaction of the change that it records."""
    entries, last_hash = change.connection.execute(select(head.c.audit_entries, head.c.audit_hash)).one()
    before, after = (None if percent is None else plain(percent) for percent in percents)
    at_ms, proof = round(change.now * 1000), json.dumps(evidence, allow_nan=False)
    entry = Entry(entries + 1, at_ms, flag, rollout, action, actor, before, after, reason, proof)
    entry = entry._replace(hash=entry.hash_after(last_hash), store=store)
    change.connection.execute(insert(audit), {name: getattr(entry, name) for name in _COLUMNS})
    change.connection.execute(update(head), {"audit_entries": entry.id, "audit_hash": entry.hash})
    return entry


def entries(database: Database, wanted: Filter) -> Iterator[Entry]:
    """Yield the entries that match, oldest first. No connection is held between pages."""
    after = wanted.after
    if wanted.since is not None and wanted.flag is None:
        with database.read() as connection:
            # "+ 0" makes both databases use the index on time, instead of walking the log from its start.
            first = connection.scalar(
                select(func.min(audit.c.id + 0)).where(audit.c.at_ms >= _ms(wanted.since))
            )
        if first is None:
            return
        after = max(after, first - 1)
    while True:
        with database.read() as connection:
            query = _matching(wanted).where(audit.c.id > after).order_by(audit.c.id).limit(_PAGE_ENTRIES)
            page = [Entry(*row) for row in connection.execute(query)]
        yield from page
        if len(page) < _PAGE_ENTRIES:
            return
        after = page[-1].id


def newest(database: Database, wanted: Filter, most: int) -> list[Entry]:
    """Return at most `most` of the entries that match, newest first."""
    with database.read() as connection:
        return [
            Entry(*row)
            for row in connection.execute(_matching(wanted).order_by(audit.c.id.desc()).limit(most))
        ]


def latest_by_action(connection: Connection, entry: Entry) -> dict[str, int]:
    """Return the id of each action's latest entry in the same rollout, before this one."""
    earlier = (audit.c.flag == entry.flag, audit.c.rollout == entry.rollout, audit.c.id < entry.id)
    query = select(audit.c.action, func.max(audit.c.id)).where(*earlier).group_by(audit.c.action)
    return dict(connection.execute(query).all())


def latest_without_flag(connection: Connection, actions: Sequence[str]) -> str | None:
    """Return the latest of these actions, among the entries that are about no flag."""
    found = select(audit.c.action).where(audit.c.flag.is_(None), audit.c.action.in_(actions))
    # "+ 0" makes both databases use the index on flag, instead of walking the log from its end.
    action: str | None = connection.scalar(found.order_by((audit.c.id + 0).desc()).limit(1))
    return action


def starters(connection: Connection, flag: str, rollout: int) -> set[str]:
    """Name whoever started a rollout, or gave it a new schedule."""
    mine = (audit.c.flag == flag, audit.c.rollout == rollout, audit.c.action.in_(("started", "rescheduled")))
    return set(connection.scalars(select(audit.c.actor).where(*mine)))


def verify(database: Database) -> Verification:
    """Follow the hash chain through the whole log, and report the first entry that breaks it."""
    with database.read() as connection:
        expected, head_hash = connection.execute(select(head.c.audit_entries, head.c.audit_hash)).one()
    count, last_hash = 0, ""
    for entry in entries(database, Filter(after=-(2**62))):
        if entry.id != count + 1:
            return Verification(count, last_hash, f"entry {count + 1} is missing or out of place")
        if entry.hash != entry.hash_after(last_hash) or (entry.id == expected and entry.hash != head_hash):
            return Verification(count, last_hash, f"entry {entry.id} was changed")
        count, last_hash = entry.id, entry.hash
    with database.read() as connection:  # the log may have grown meanwhile
        at_most = connection.execute(select(head.c.audit_entries)).scalar_one()
    if count < expected:
        return Verification(count, last_hash, f"entries {count + 1} to {expected}, the newest, are missing")
    if count > at_most:
        return Verification(count, last_hash, f"entries after {at_most} were not written by rollout-worker")
    return Verification(count, last_hash)


def _matching(wanted: Filter) -> Select[*tuple[Any, ...]]:
    query = select(*(audit.c[name] for name in _COLUMNS), _STORE)
    if wanted.store is not None:
        query = query.where(_STORE.in_([wanted.store]))
    for name in ("flag", "rollout", "action", "actor"):
        if getattr(wanted, name) is not None:
            query = query.where(audit.c[name] == getattr(wanted, name))
    if wanted.before is not None:
        query = query.where(audit.c.id < wanted.before)
    # "+ 0" keeps a page on the index that gives its order.
    if wanted.since is not None:
        query = query.where(audit.c.at_ms + 0 >= _ms(wanted.since))
    if wanted.until is not None:
        query = query.where(audit.c.at_ms + 0 <= _ms(wanted.until))
    return query


def _ms(moment: float) -> int:
    return round(moment * 1000)


def _number(percent: str | None) -> int | float | None:
    return None if percent is None else json_number(Decimal(percent))
