"""What each check measured, for charts. Not part of the audit log, and dropped after the retention period."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from sqlalchemy import ColumnElement, Connection, delete, func, insert, select

from rollout_worker.db.tables import measurements

_INSERT = insert(measurements)
_PRUNED_AT_ONCE = 20_000


class Measurement(NamedTuple):
    guard: str
    at: float
    canary: float | None
    #: The requests behind the value.
    canary_weight: float
    control: float | None = None
    control_weight: float = 0.0


def add(connection: Connection, rollout: int, measured: Sequence[Measurement]) -> None:
    if measured:
        connection.execute(_INSERT, [{"rollout": rollout, **each._asdict()} for each in measured])


def averaged(connection: Connection, rollout: int, width: float) -> list[Measurement]:
    """One weighted mean for each guard and each `width` seconds, oldest first."""
    columns = measurements.c
    slot = func.round(columns.at / width).label("slot")
    query = (
        select(columns.guard, func.max(columns.at).label("last"), *_mean("canary"), *_mean("control"), slot)
        .where(columns.rollout == rollout)
        .group_by(columns.guard, "slot")
        .order_by("last")
    )
    return [Measurement(*row[:-1]) for row in connection.execute(query)]


def prune(connection: Connection, before: float) -> None:
    """A bounded amount at a time, so that shortening the retention does not lock the table for long."""
    old = select(measurements.c.at).where(measurements.c.at < before).order_by(measurements.c.at)
    cut = connection.scalar(old.offset(_PRUNED_AT_ONCE).limit(1))
    connection.execute(delete(measurements).where(measurements.c.at < (cut or before)))


def _mean(cohort: str) -> tuple[ColumnElement[Any], ColumnElement[Any]]:
    value, weight = measurements.c[cohort], measurements.c[f"{cohort}_weight"]
    return func.sum(value * weight) / func.nullif(func.sum(weight), 0), func.sum(weight)
