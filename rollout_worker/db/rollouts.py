"""Rollout rows. Every save is a compare-and-set on the version, so a late or repeated task does nothing."""

import json
import zlib
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, get_args

from pydantic import TypeAdapter
from sqlalchemy import Connection, Row, bindparam, func, insert, select, update

from rollout_worker.db.tables import rollouts
from rollout_worker.engine.progress import Progress, State
from rollout_worker.errors import Conflict, NotFound
from rollout_worker.guards.verdict import Outcome, Verdict
from rollout_worker.schedule.model import Schedule, from_saved
from rollout_worker.spelling import nearest

_PROGRESS = TypeAdapter(Progress)
_VERDICTS = TypeAdapter(list[Verdict])
_OF_FLAG = select(rollouts).where(rollouts.c.flag == bindparam("flag"), rollouts.c.latest)
_IN_STORE = _OF_FLAG.where(rollouts.c.store == bindparam("store"))
_SAVE = update(rollouts).where(rollouts.c.id == bindparam("row"), rollouts.c.version == bindparam("seen"))
_ADD = insert(rollouts).returning(rollouts.c.id)
_SUPERSEDE = (
    update(rollouts)
    .where(
        rollouts.c.flag == bindparam("of_flag"), rollouts.c.store == bindparam("in_store"), rollouts.c.latest
    )
    .values(latest=False, due_at=None, scheduled_at=None, version=rollouts.c.version + 1)
)
_IN_IDS = rollouts.c.id.in_(bindparam("ids", expanding=True))


class Lane(NamedTuple):
    """What a rollout's check may have to wait for. Workers limit the threads that each lane can hold."""

    #: Names its store and its sources, and says whether it has query guards.
    systems: str
    #: A checksum of those systems and its query guards' queries. Empty if it has none.
    queries: str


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
    #: Whether its next check goes before others, when workers cannot keep up.
    urgent: bool = False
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

    @property
    def lane(self) -> Lane:
        systems = " ".join([self.store, *sorted(self.schedule.sources)])
        queries = [guard.promql for guard in self.schedule.guards if guard.promql]
        if not queries:
            return Lane(systems, "")
        return Lane(f"{systems}, with queries", f"{zlib.crc32(ascii((systems, queries)).encode()):x}")


class Outline(NamedTuple):
    """Enough to put a rollout in its place in a list of thousands."""

    id: int
    flag: str
    store: str
    state: State
    retreated_at: float | None


def add(connection: Connection, rollout: Rollout) -> Rollout:
    """Insert a rollout as its flag's latest in its store. The earlier one is never checked again."""
    connection.execute(_SUPERSEDE, {"of_flag": rollout.flag, "in_store": rollout.store})
    fixed = {
        "flag": rollout.flag,
        "store": rollout.store,
        "schedule": rollout.schedule.saved(),
        "started_at": rollout.started_at,
    }
    added = connection.execute(_ADD, {**fixed, **_changing_columns(rollout), "latest": True})
    return replace(rollout, id=added.scalar_one())


def save(connection: Connection, rollout: Rollout, *, with_schedule: bool = False) -> Rollout | None:
    """Save the row. Return None, with nothing written, if someone else has saved it since it was read."""
    saved = replace(rollout, version=rollout.version + 1)
    values = {**_changing_columns(saved), "row": rollout.id, "seen": rollout.version}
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
        rows = connection.execute(select(rollouts).where(_IN_IDS), {"ids": ids[first : first + 1000]})
        found |= {row.id: from_row(row) for row in rows}
    return [found[each] for each in ids]


def count_by_state(connection: Connection) -> dict[State, int]:
    """Count every attempt ever made, by its state."""
    rows = connection.execute(select(rollouts.c.state, func.count()).group_by(rollouts.c.state))
    return dict.fromkeys(State, 0) | {State(state): count for state, count in rows}


def _changing_columns(rollout: Rollout) -> dict[str, Any]:
    """Return the values of the columns that a save writes."""
    lane = rollout.lane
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
        "urgent": rollout.urgent,
        "lane_systems": lane.systems,
        "lane_queries": lane.queries,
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
        urgent=row.urgent,
    )
