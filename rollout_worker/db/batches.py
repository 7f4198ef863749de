"""Loads and saves many rollouts with a few statements. Each save is still a compare-and-set."""

import json
from collections.abc import Sequence
from functools import cache
from typing import Any, NamedTuple

from sqlalchemy import Connection, TextClause, bindparam, select, text

from rollout_worker.db import measurements, rollouts, tables
from rollout_worker.db.measurements import Measurement
from rollout_worker.db.rollouts import Claim, Rollout

_SEVERAL = rollouts.WITH_FREEZE.where(rollouts.IN_IDS)
_FLAGS = select(tables.flags.c.key, tables.flags.c.document).where(
    tables.flags.c.key.in_(bindparam("keys", expanding=True))
)


class Prepared(NamedTuple):
    """One check, ready to be saved. It is made before the transaction, which then holds its locks briefly."""

    rollout: Rollout
    row: dict[str, Any]
    measured: Sequence[Measurement]


def claimed(connection: Connection, claims: Sequence[Claim]) -> tuple[list[Rollout], str | None]:
    """Return the rollouts that are still as they were claimed, and the reason of any freeze."""
    versions = {claim.rollout: claim.version for claim in claims}
    rows = connection.execute(_SEVERAL, {"ids": list(versions)}).all()
    current = [rollouts.for_check(connection, row) for row in rows if row.version == versions[row.id]]
    return current, rows[0].freeze_reason if rows else None


def flag_documents(connection: Connection, keys: Sequence[str]) -> dict[str, str]:
    """Return the JSON of these built-in flags, by key."""
    return {row.key: row.document for row in connection.execute(_FLAGS, {"keys": keys}).all()}


def prepare(rollout: Rollout, measured: Sequence[Measurement]) -> Prepared:
    return Prepared(rollout, {**rollouts.changing_columns(rollout), "id": rollout.id}, measured)


def save(connection: Connection, checks: Sequence[Prepared]) -> set[int]:
    """Save each rollout that nobody has saved since it was read, with its measurements. Return their ids."""
    if connection.dialect.name == "sqlite":  # it is in this process, so statements cost little
        saved = {each.rollout.id for each in checks if rollouts.save(connection, each.rollout)}
        for each in checks:
            measurements.add(connection, each.rollout.id, each.measured if each.rollout.id in saved else ())
        return saved
    points = [{"rollout": each.rollout.id, **point._asdict()} for each in checks for point in each.measured]
    values = {"rows": json.dumps([each.row for each in checks]), "points": json.dumps(points)}
    return set(connection.scalars(_save_all(tuple(checks[0].row)), values))


@cache
def _save_all(columns: tuple[str, ...]) -> TextClause:
    """Return one PostgreSQL statement for a whole batch. It skips locked rows, so it never waits for one."""
    changes = ", ".join(f"{name} = given.{name}" for name in columns if name not in ("id", "version"))
    measured = ", ".join(("rollout", *Measurement._fields))
    return text(f"""
        WITH given AS (
            SELECT * FROM json_populate_recordset(NULL::rollouts, CAST(:rows AS json))
        ), free AS (
            SELECT id FROM rollouts WHERE id = ANY(ARRAY(SELECT id FROM given)) FOR UPDATE SKIP LOCKED
        ), saved AS (
            UPDATE rollouts SET version = given.version + 1, {changes} FROM given
            WHERE rollouts.id = ANY(ARRAY(SELECT id FROM free))
                AND rollouts.id = given.id AND rollouts.version = given.version
            RETURNING rollouts.id
        ), added AS (
            INSERT INTO measurements ({measured})
            SELECT {measured} FROM json_populate_recordset(NULL::measurements, CAST(:points AS json))
            WHERE rollout IN (SELECT id FROM saved)
        )
        SELECT id FROM saved
    """)
