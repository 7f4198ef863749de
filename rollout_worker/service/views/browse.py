"""Reads the built-in flags and the audit log one page at a time."""

from dataclasses import replace
from typing import NamedTuple

from sqlalchemy import Connection, select

from rollout_worker.db import audit, flags, rollouts, tables
from rollout_worker.evaluator.flag import Flag
from rollout_worker.schedule.model import BUILTIN
from rollout_worker.service.runtime import Runtime
from rollout_worker.service.views.account import say_elsewhere


class FlagRow(NamedTuple):
    flag: Flag
    #: The state of its latest rollout, if it has had one.
    rollout_state: str | None
    #: Says in which other stores a flag of this name is on.
    elsewhere: str


def flag_rows(runtime: Runtime, most: int, offset: int, containing: str) -> tuple[int, list[FlagRow]]:
    """Return how many flags match, and one page of them by name. An exact match comes first."""
    with runtime.database.read() as connection:
        every_key = connection.scalars(select(tables.flags.c.key))
        keys = [key for key in every_key if containing.lower() in key.lower()]
        shown = sorted(keys, key=lambda key: (key != containing, key))[offset:][:most]
        return len(keys), [_flag_row(connection, key) for key in shown]


def _flag_row(connection: Connection, key: str) -> FlagRow:
    of_flag = rollouts.in_every_store(connection, key)
    state = next((each.progress.state for each in of_flag if each.store == BUILTIN), None)
    return FlagRow(flags.require(connection, key).flag, state, say_elsewhere(of_flag, BUILTIN))


def audit_entries(
    runtime: Runtime, wanted: audit.Filter, most: int, before: int | None
) -> tuple[list[audit.Entry], int | None]:
    """Return one page of entries, newest first, and the `before` of the next page if there is one."""
    entries = audit.newest(runtime.database, replace(wanted, before=before), most + 1)
    return entries[:most], entries[most - 1].id if len(entries) > most else None
