"""What workers do for the fleet as a whole: report that they are alive, and delete old rows."""

import contextlib

from rollout_worker.db import flag_reads, measurements, outbox, workers
from rollout_worker.service.background.thinning import thin_measurements
from rollout_worker.service.runtime import Runtime
from rollout_worker.stores.publisher import NotPublished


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
