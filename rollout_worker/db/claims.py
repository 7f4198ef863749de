"""Claims the rollouts that are due. Those that no worker has time for yet stay due, and wait their turn."""

from collections.abc import Collection
from typing import Any, NamedTuple

from sqlalchemy import ColumnElement, Connection, Double, Integer, Select, bindparam, func, select, update

from rollout_worker.db.database import Database
from rollout_worker.db.rollouts import Lane, Rollout, for_check
from rollout_worker.db.tables import head, rollouts
from rollout_worker.engine.progress import State

#: The most that one claim takes of each kind. Every kind has a part in every claim, so none can starve.
#: A first check reads history, and costs as much as several others.
_MOST_URGENT, _MOST_ROLLED_BACK, _MOST_USUAL, _MOST_NEW = 12, 6, 6, 1
_MOST_ROLLBACKS = 1000
#: First checks take turns, so that only a wait this long shows that workers are behind.
_FIRST_CHECK_WAIT_SECONDS = 120.0
#: How far two processes' readings of the database's clock may differ.
_CLOCK_SPREAD_SECONDS = 1.0


class Claim(NamedTuple):
    """A worker's right to check a rollout, which lapses as soon as the row's version changes."""

    rollout: int
    version: int
    due_at: float
    store: str
    lane: Lane
    is_first_check: bool


class Busy(NamedTuple):
    """What a worker cannot begin now, and leaves due."""

    #: The values of `Lane`'s fields for which it has no thread to spare.
    systems: Collection[str] = ()
    queries: Collection[str] = ()
    #: Those whose check it is still running, long after it claimed them.
    rollouts: Collection[int] = ()


def _to_claim(most: int, *conditions: ColumnElement[bool]) -> Select[*tuple[Any, ...]]:
    names = ("id", "version", "due_at", "store", "lane_systems", "lane_queries", "checked_at")
    found = select(*(rollouts.c[name] for name in names)).where(*conditions)
    return found.order_by(rollouts.c.due_at).limit(most).with_for_update(skip_locked=True)


_NOW = bindparam("now", type_=Double)
_TIME_HAS_COME = rollouts.c.due_at <= _NOW
_CLOCK_WENT_BACK = rollouts.c.scheduled_at > _NOW + _CLOCK_SPREAD_SECONDS
_IS_DUE = _TIME_HAS_COME | _CLOCK_WENT_BACK
_IS_NEW = rollouts.c.checked_at.is_(None)
_ROLLING_BACK = rollouts.c.state == State.ROLLING_BACK.value
_ROLLED_BACK = rollouts.c.state == State.ROLLED_BACK.value
_CAN_BEGIN = (
    ~_ROLLING_BACK
    & rollouts.c.lane_systems.not_in(bindparam("systems", expanding=True))
    & rollouts.c.lane_queries.not_in(bindparam("queries", expanding=True))
    & rollouts.c.id.not_in(bindparam("rollouts", expanding=True))
)
_CHECKS = (
    _to_claim(
        _MOST_URGENT, _CAN_BEGIN, (_TIME_HAS_COME & rollouts.c.urgent & ~_ROLLED_BACK) | _CLOCK_WENT_BACK
    ),
    _to_claim(_MOST_ROLLED_BACK, _CAN_BEGIN, _TIME_HAS_COME, rollouts.c.urgent, _ROLLED_BACK),
    _to_claim(_MOST_USUAL, _CAN_BEGIN, _TIME_HAS_COME, ~rollouts.c.urgent, ~_IS_NEW),
    _to_claim(_MOST_NEW, _CAN_BEGIN, _TIME_HAS_COME, _IS_NEW),
)
_ROLLBACKS = _to_claim(_MOST_ROLLBACKS, _ROLLING_BACK, _IS_DUE)
_ANY_ROLLBACK = select(rollouts.c.id).where(_ROLLING_BACK, _IS_DUE).limit(1)
_COUNT = select(func.count()).select_from(
    select(rollouts.c.id).where(_CAN_BEGIN, _IS_DUE).limit(bindparam("most", type_=Integer)).subquery()
)
_LEASE = (
    update(rollouts)
    .where(rollouts.c.id.in_(bindparam("ids", expanding=True)))
    .values(due_at=rollouts.c.lease + _NOW, scheduled_at=_NOW)
)
_CLAIMED = select(rollouts, select(head.c.freeze_reason).scalar_subquery().label("freeze_reason")).where(
    rollouts.c.id == bindparam("row"), rollouts.c.version == bindparam("seen")
)
_EARLIEST_DUE = select(
    *(
        select(func.min(rollouts.c.due_at)).where(~_ROLLING_BACK, each).scalar_subquery()
        for each in (~_IS_NEW, _IS_NEW)
    )
)


def count_due(database: Database, busy: Busy, most: int) -> int:
    """Count the checks that could be claimed now, up to `most`. It takes no lock."""
    values = {**_lists(busy), "now": database.now(), "most": most}
    with database.read() as connection:
        return connection.execute(_COUNT, values).scalar_one()


def claim_checks(database: Database, busy: Busy) -> list[Claim]:
    """Claim the next few checks: urgent ones, looks at rolled-back flags, the longest overdue, a new one."""
    return _claim(database, _CHECKS, _lists(busy))


def claim_rollbacks(database: Database) -> list[Claim]:
    """Claim the rollbacks that are due. They are claimed apart, so that they never wait behind checks."""
    now = database.now()
    with database.read() as connection:
        if connection.scalar(_ANY_ROLLBACK, {"now": now}) is None:  # the usual case takes no lock
            return []
    return _claim(database, [_ROLLBACKS], {})


def claimed(connection: Connection, claim: Claim) -> tuple[Rollout, str | None] | None:
    """Return the rollout and the reason of any freeze, or None if it has moved on since the claim."""
    row = connection.execute(_CLAIMED, {"row": claim.rollout, "seen": claim.version}).first()
    return (for_check(connection, row), row.freeze_reason) if row else None


def longest_wait(connection: Connection, now: float) -> float:
    """Return how long the most overdue check has waited to be claimed."""
    usual, first = (0.0 if at is None else now - at for at in connection.execute(_EARLIEST_DUE).one())
    return max(0.0, usual, first if first >= _FIRST_CHECK_WAIT_SECONDS else 0.0)


def _claim(
    database: Database, queries: Collection[Select[*tuple[Any, ...]]], values: dict[str, list[Any]]
) -> list[Claim]:
    """Put off the rows that the queries find by their leases, so that they fall due again if not checked."""
    now = database.now()
    with database.write(durable=False) as connection:
        rows = {row.id: row for query in queries for row in connection.execute(query, {**values, "now": now})}
        if rows:
            connection.execute(_LEASE, {"now": now, "ids": list(rows)})
    return [
        Claim(number, version, min(due_at, now), store, Lane(systems, queries), checked_at is None)
        for number, version, due_at, store, systems, queries, checked_at in rows.values()
    ]


def _lists(busy: Busy) -> dict[str, list[Any]]:
    return {name: list(values) for name, values in busy._asdict().items()}
