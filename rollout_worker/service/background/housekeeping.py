"""What workers do for the fleet as a whole: report that they are alive, and delete old rows."""

import contextlib

from sqlalchemy import exists, select

from rollout_worker.db import flag_reads, measurements, outbox, tables, thinning, workers
from rollout_worker.db.database import Database
from rollout_worker.service.runtime import Runtime
from rollout_worker.service.views.history import exposed_span
from rollout_worker.stores.builtin.publisher import NotPublished

THIN_EVERY_SECONDS = 7200
_TURN_SECONDS = 60
_TURNS = THIN_EVERY_SECONDS // _TURN_SECONDS


def report_alive(runtime: Runtime, name: str, lateness: float) -> None:
    """Record that a worker lives, which flags are read where it publishes them and, once, where that is."""
    now = runtime.database.now()
    with runtime.database.write() as connection:
        workers.report(connection, name, now, lateness)
    with contextlib.suppress(NotPublished):  # tried again at the next report
        runtime.publisher.claim_for_worker()
    if being_read := runtime.publisher.flags_being_read():
        flag_reads.record(runtime.database, being_read)


def report_gone(runtime: Runtime, name: str) -> None:
    with runtime.database.write() as connection:
        workers.leave(connection, name)


def prune(runtime: Runtime) -> None:
    """Delete measurements, abandoned messages and dead workers that are older than the retention period."""
    before = runtime.database.now() - runtime.settings.retention
    for table in (measurements, outbox, workers):
        with runtime.database.write() as connection:
            table.prune(connection, before)
    thin_measurements(runtime.database, runtime.database.now())


def thin_measurements(database: Database, now: float) -> None:
    """Thin the rollouts whose turn is this minute, ended ones too. Call it about once a minute."""
    turn = int(now // _TURN_SECONDS) % _TURNS
    rollouts = tables.rollouts
    measured = exists().where(tables.measurements.c.rollout == rollouts.c.id)
    chosen = select(rollouts.c.id, rollouts.c.flag).where(rollouts.c.id % _TURNS == turn, measured)
    with database.read() as connection:
        found = connection.execute(chosen).all()
    for rollout, flag in found:
        first_step, rollback = exposed_span(database, flag, rollout)
        thinning.thin(database, rollout, now, first_step=first_step, rollback=rollback)
