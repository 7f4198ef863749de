"""Rollout rows. Every save is a compare-and-set on the version, so a late or repeated task does nothing."""

import json
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache
from typing import Any, NamedTuple, get_args

from pydantic import TypeAdapter
from sqlalchemy import Connection, Double, Integer, Row, Select, bindparam, func, insert, select, update

from rollout_worker.db.tables import head, rollouts
from rollout_worker.engine.progress import Progress, State
from rollout_worker.errors import Conflict, NotFound
from rollout_worker.guards.verdict import Outcome, Verdict
from rollout_worker.schedule.model import Schedule, from_saved
from rollout_worker.spelling import nearest

_PROGRESS = TypeAdapter(Progress)
_VERDICTS = TypeAdapter(list[Verdict])
_OF_FLAG = select(rollouts).where(rollouts.c.flag == bindparam("flag"), rollouts.c.latest)
_IN_STORE = _OF_FLAG.where(rollouts.c.store == bindparam("store"))
_AT_VERSION = (rollouts.c.id == bindparam("row"), rollouts.c.version == bindparam("seen"))
WITH_FREEZE = select(rollouts, select(head.c.freeze_reason).scalar_subquery().label("freeze_reason"))
_CLAIMED = WITH_FREEZE.where(*_AT_VERSION)
_SAVE = update(rollouts).where(*_AT_VERSION)
_NOW = bindparam("now", type_=Double)
IN_IDS = rollouts.c.id.in_(bindparam("ids", expanding=True))
_LEASE = update(rollouts).where(IN_IDS).values(due_at=rollouts.c.lease + _NOW, scheduled_at=_NOW)
_SCHEDULES = select(rollouts.c.id, rollouts.c.schedule).where(IN_IDS)
#: How far two processes' readings of the database's clock may differ.
_CLOCK_SPREAD_SECONDS = 1.0


@dataclass(frozen=True, slots=True, kw_only=True)
class Rollout:
    """One attempt at ramping a flag in a store."""

    id: int = 0
    version: int = 0
    schedule: Schedule
    progress: Progress
    fingerprint: dict[str, str]
    #: The store's own lasting name for the percentage that is ramped.
    anchor: str | None = None
    verdicts: Sequence[Verdict] = ()
    waiting_for: str | None = None
    waiting_until: float | None = None
    started_at: float
    checked_at: float | None = None
    #: When a worker should look at it next; None when none ever need.
    due_at: float | None = None
    #: When `due_at` was set. If that lies in the future, the clock has been set back and the row is due.
    scheduled_at: float | None = None
    #: How long after being claimed it falls due again, should the task be lost.
    lease: float = 0.0
    #: The state of the rollout that the schedule's `after` names, if it has one. Loaded only for a check.
    earlier: State | None = None

    @property
    def store(self) -> str:
        return self.schedule.store

    @property
    def flag(self) -> str:
        return self.schedule.flag

    @property
    def group(self) -> str | None:
        """The group to name to the store. It still finds the percentage after a second one is added."""
        return self.anchor or self.schedule.group


class Claim(NamedTuple):
    """A worker's right to check a rollout, which lapses as soon as the row's version changes."""

    rollout: int
    version: int
    due_at: float


class Due(NamedTuple):
    """A claim, and when its rollout was last checked."""

    claim: Claim
    checked_at: float | None


class Outline(NamedTuple):
    """Enough to put a rollout in its place in a list of thousands."""

    id: int
    flag: str
    store: str
    state: State
    retreated_at: float | None


def add(connection: Connection, rollout: Rollout) -> Rollout:
    """Insert a rollout as its flag's latest in its store. The earlier one is never checked again."""
    earlier = update(rollouts).where(
        rollouts.c.flag == rollout.flag, rollouts.c.store == rollout.store, rollouts.c.latest
    )
    ended = {"latest": False, "due_at": None, "scheduled_at": None}
    connection.execute(earlier.values(**ended, version=rollouts.c.version + 1))
    fixed = {
        "flag": rollout.flag,
        "store": rollout.store,
        "schedule": rollout.schedule.saved(),
        "started_at": rollout.started_at,
    }
    adding = (
        insert(rollouts).values(**fixed, **changing_columns(rollout), latest=True).returning(rollouts.c.id)
    )
    return replace(rollout, id=connection.execute(adding).scalar_one())


def save(connection: Connection, rollout: Rollout, *, with_schedule: bool = False) -> Rollout | None:
    """Save the row. Return None, with nothing written, if someone else has saved it since it was read."""
    saved = replace(rollout, version=rollout.version + 1)
    values = {**changing_columns(saved), "row": rollout.id, "seen": rollout.version}
    if with_schedule:
        values["schedule"] = rollout.schedule.saved()
    return saved if connection.execute(_SAVE, values).rowcount else None


def latest(connection: Connection, flag: str, store: str, *, lock: bool = False) -> Rollout | None:
    """Return a flag's latest rollout in a store. With `lock`, hold its row until the transaction ends."""
    if not (flag + store).isprintable():  # nothing has such a name, and a database may refuse to look for it
        return None
    query = _IN_STORE.with_for_update() if lock else _IN_STORE
    row = connection.execute(query, {"flag": flag, "store": store}).first()
    return from_row(row) if row else None


def in_every_store(connection: Connection, flag: str) -> list[Rollout]:
    """Return a flag's latest rollout in each store, in the order in which they were started."""
    rows = connection.execute(_OF_FLAG.order_by(rollouts.c.id), {"flag": flag}) if flag.isprintable() else ()
    return [from_row(row) for row in rows]


def require_in_every_store(connection: Connection, flag: str) -> list[Rollout]:
    """Return `in_every_store`. If the flag has no rollout, raise NotFound, suggesting a near name."""
    if found := in_every_store(connection, flag):
        return found
    near = nearest(flag, connection.scalars(select(rollouts.c.flag).where(rollouts.c.latest)))
    raise NotFound(f"there is no rollout of {flag!r}" + (f": did you mean {near}?" if near else ""))


def require(connection: Connection, flag: str, store: str | None = None, *, lock: bool = False) -> Rollout:
    """Return a flag's latest rollout in a store, which may be left out if the flag is in only one."""
    if store is not None and (rollout := latest(connection, flag, store, lock=lock)):
        return rollout
    names = [each.store for each in require_in_every_store(connection, flag)]
    if store is not None:
        raise NotFound(f"there is no rollout of {flag!r} in {store!r}, only in {', '.join(names)}")
    if len(names) > 1:
        raise Conflict(f"{flag} has a rollout in each of {', '.join(names)}: name the store")
    return require(connection, flag, names[0], lock=lock)


def state_of_earlier(connection: Connection, schedule: Schedule) -> State | None:
    """Return the state of the rollout that the schedule's `after` names, or None if there is none."""
    earlier = schedule.after and latest(connection, schedule.flag, schedule.after.store)
    return earlier.progress.state if earlier else None


def for_check(connection: Connection, row: Row[Any]) -> Rollout:
    """Return a row's rollout, with the state of any that it waits for."""
    rollout = from_row(row)
    if rollout.schedule.after is None:
        return rollout
    return replace(rollout, earlier=state_of_earlier(connection, rollout.schedule))


def groups_ramped(connection: Connection, flag: str, store: str) -> set[str | None]:
    """Return the groups that any attempt has ramped. None is the flag's own percentage."""
    saved = connection.scalars(select(rollouts.c.schedule).where(rollouts.c.flag == flag).distinct())
    return {schedule.group for schedule in map(from_saved, saved) if schedule.store == store}


def claimed(connection: Connection, claim: Claim) -> tuple[Rollout, str | None] | None:
    """Return the rollout and the reason of any freeze, or None if it has moved on since the claim."""
    row = connection.execute(_CLAIMED, {"row": claim.rollout, "seen": claim.version}).first()
    return (for_check(connection, row), row.freeze_reason) if row else None


def claim_due(connection: Connection, now: float, most: int, most_new: int, rolling_back: bool) -> list[Due]:
    """Put off the rows that are due by their leases, and return them, the longest overdue first.

    `most_new` limits those that have never been checked, and `most` the others.
    """
    found = []
    for new, limit in ((False, most), (True, most_new)):
        rows = connection.execute(_to_claim(rolling_back, new), {"now": now, "most": limit}).all()
        for row_id, version, due_at, checked_at in rows:
            found.append(Due(Claim(row_id, version, min(due_at, now)), checked_at))
    if found:
        connection.execute(_LEASE, {"now": now, "ids": [each.claim.rollout for each in found]})
    return found


def saved_schedules(connection: Connection, ids: Sequence[int]) -> dict[int, str]:
    """Return each of these rollouts' schedule as JSON, by id."""
    return {row.id: row.schedule for row in connection.execute(_SCHEDULES, {"ids": ids})}


def any_due(connection: Connection, now: float, rolling_back: bool) -> bool:
    return connection.execute(_due(rolling_back), {"now": now, "most": 1}).first() is not None


@cache
def _due(rolling_back: bool) -> Select[int, int, float]:
    is_due = (rollouts.c.due_at <= _NOW) | (rollouts.c.scheduled_at > _NOW + _CLOCK_SPREAD_SECONDS)
    due = select(rollouts.c.id, rollouts.c.version, rollouts.c.due_at).where(is_due)
    retreating = rollouts.c.state == State.ROLLING_BACK.value
    return due.where(retreating if rolling_back else ~retreating).limit(bindparam("most", type_=Integer))


@cache
def _to_claim(rolling_back: bool, new: bool) -> Select[*tuple[Any, ...]]:
    is_new = rollouts.c.checked_at.is_(None)
    due = _due(rolling_back).add_columns(rollouts.c.checked_at)
    return due.where(is_new if new else ~is_new).order_by(rollouts.c.due_at).with_for_update(skip_locked=True)


def overview(connection: Connection) -> list[Outline]:
    """Return an outline of each flag's latest rollout in each store, newest first."""
    query = select(*(rollouts.c[name] for name in Outline._fields)).where(rollouts.c.latest)
    rows = connection.execute(query.order_by(rollouts.c.id.desc()))
    return [Outline(number, flag, store, State(state), at) for number, flag, store, state, at in rows]


def found_healthy(connection: Connection, checked_from: float, checked_to: float) -> set[int]:
    """Return the ids of the running rollouts that were last checked in this span and found healthy.

    They need no closer look, so a list of thousands does not load them.
    """
    # Verdicts are stored as JSON, where a user's quotes are escaped. A false match only costs a closer look.
    others = [outcome for outcome in get_args(Outcome) if outcome != "healthy"]
    query = select(rollouts.c.id).where(
        rollouts.c.latest,
        rollouts.c.state == State.RUNNING.value,
        ~rollouts.c.troubled,
        rollouts.c.checked_at.between(checked_from, checked_to),
        *(~rollouts.c.verdicts.contains(f'"{outcome}"', autoescape=True) for outcome in others),
    )
    return set(connection.scalars(query))


def several(connection: Connection, ids: Sequence[int]) -> list[Rollout]:
    """Return the rollouts with these ids, in their order."""
    found: dict[int, Rollout] = {}
    for first in range(0, len(ids), 1000):  # a statement's parameters are limited
        rows = connection.execute(select(rollouts).where(IN_IDS), {"ids": ids[first : first + 1000]})
        found |= {row.id: from_row(row) for row in rows}
    return [found[each] for each in ids]


def count_by_state(connection: Connection) -> dict[State, int]:
    """Count every attempt ever made, by its state."""
    rows = connection.execute(select(rollouts.c.state, func.count()).group_by(rollouts.c.state))
    return dict.fromkeys(State, 0) | {State(state): count for state, count in rows}


def changing_columns(rollout: Rollout) -> dict[str, Any]:
    """Return the values of the columns that a save writes."""
    return {
        "version": rollout.version,
        "state": rollout.progress.state.value,
        "troubled": bool(rollout.progress.announced),
        "retreated_at": rollout.progress.retreated_at,
        "progress": _PROGRESS.dump_json(rollout.progress).decode(),
        "fingerprint": json.dumps(rollout.fingerprint),
        "anchor": rollout.anchor,
        "verdicts": _VERDICTS.dump_json(list(rollout.verdicts)).decode(),
        "waiting_for": rollout.waiting_for,
        "waiting_until": rollout.waiting_until,
        "checked_at": rollout.checked_at,
        "due_at": rollout.due_at,
        "scheduled_at": rollout.scheduled_at,
        "lease": rollout.lease,
    }


def from_row(row: Row[Any]) -> Rollout:
    return Rollout(
        id=row.id,
        version=row.version,
        schedule=from_saved(row.schedule),
        progress=_PROGRESS.validate_json(row.progress),
        fingerprint=json.loads(row.fingerprint),
        anchor=row.anchor,
        verdicts=_VERDICTS.validate_json(row.verdicts),
        waiting_for=row.waiting_for,
        waiting_until=row.waiting_until,
        started_at=row.started_at,
        checked_at=row.checked_at,
        due_at=row.due_at,
        scheduled_at=row.scheduled_at,
        lease=row.lease,
    )
