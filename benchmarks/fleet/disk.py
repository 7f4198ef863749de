"""The disk that 14 days of measurements take in PostgreSQL, from a few rollouts in simulated time."""

from contextlib import closing

from sqlalchemy import text

from benchmarks.fleet.servers import Servers
from benchmarks.fleet.services import CHECK_SECONDS
from rollout_worker.db import thinning
from rollout_worker.db.database import Database
from rollout_worker.service.background.housekeeping import THIN_EVERY_SECONDS

DAYS = 14
_START = 1_800_000_000
_SIZE = text("SELECT pg_total_relation_size('measurements') + pg_total_relation_size('thinned_measurements')")
_ADD = text("""
    INSERT INTO measurements (rollout, guard, at, canary, canary_weight, control, control_weight)
    SELECT rollout, guard, at, random(), 750, random(), 2250
    FROM generate_series(CAST(:first AS bigint), :last, :gap) AS at,
        generate_series(1, CAST(:rollouts AS int)) AS rollout, unnest(ARRAY['errors', 'p95']) AS guard
    ORDER BY at
""")


def megabytes_for_a_thousand(servers: Servers, rollouts: int) -> float:
    """Return the size of the tables with their indexes and free space, scaled to 1,000 rollouts."""
    with closing(Database(servers.postgres.new_database())) as database:
        database.migrate()
        for now in range(_START + THIN_EVERY_SECONDS, _START + DAYS * 86400 + 1, THIN_EVERY_SECONDS):
            span = {"first": now - THIN_EVERY_SECONDS, "last": now - 1, "gap": CHECK_SECONDS}
            with database.write(durable=False) as connection:
                connection.execute(_ADD, {**span, "rollouts": rollouts})
            for rollout in range(1, rollouts + 1):
                thinning.thin(database, rollout, now, first_step=_START + 60, rollback=2.0 * _START)
            with database.read() as connection:  # as autovacuum would have by then
                connection.execute(text("VACUUM (TRUNCATE false) measurements, thinned_measurements"))
        with database.read() as connection:
            size = connection.scalar(_SIZE)
    return size / rollouts * 1000 / 1e6
