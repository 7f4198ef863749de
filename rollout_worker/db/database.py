"""Connections, transactions and the one clock."""

import sqlite3
import time
from collections.abc import Collection, Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from sqlalchemy import Connection, create_engine, event, exc, select

from rollout_worker.db import migrate, stores
from rollout_worker.db.address import parse_address
from rollout_worker.db.clock import Clock
from rollout_worker.db.tables import head
from rollout_worker.errors import Failure

_LOCK_HEAD = select(head.c.freeze_reason).with_for_update()


class DatabaseUnavailable(Failure):
    pass


@dataclass(frozen=True, slots=True)
class Change:
    """A transaction that holds the head row's lock. Make no network call inside one."""

    connection: Connection
    now: float
    freeze: str | None


class Database:
    def __init__(self, address: str | Path, connections: int = 5, store_names: Collection[str] = ()) -> None:
        url = parse_address(address)
        self.name = url.set(query={}).render_as_string(hide_password=True)
        self.clock = Clock()
        self._postgres = None
        if url.get_backend_name() != "sqlite":
            from rollout_worker.db import postgres  # psycopg is slow to import

            self._postgres = postgres
        # Transactions are begun by hand, so that a plain read is one round trip and holds nothing.
        self._engine = create_engine(
            url,
            isolation_level="AUTOCOMMIT",
            connect_args=self._postgres.connect_arguments(url) if self._postgres else {"timeout": 30},
            pool_size=connections,
            max_overflow=10,
            pool_use_lifo=True,
            hide_parameters=True,
            execution_options={stores.CONFIGURED: tuple(store_names)},
        )
        if self._postgres:
            self._postgres.manage_connections(self._engine)
        else:
            event.listen(self._engine, "connect", _prepare_sqlite)

    def migrate(self) -> None:
        with self.read() as connection:
            if migrate.is_current(connection):
                return
        with (
            self.write() as connection,
            self._postgres.without_timeout(connection) if self._postgres else nullcontext(),
        ):
            migrate.upgrade(connection)

    @contextmanager
    def read(self) -> Iterator[Connection]:
        """Give a connection with no transaction: each statement stands alone."""
        try:
            with self._engine.connect() as connection:
                yield connection
        except (exc.DBAPIError, exc.TimeoutError) as error:
            cause = str(getattr(error, "orig", error)).strip().split("\n")[0]
            raise DatabaseUnavailable(f"database {self.name}: {cause}") from error

    @contextmanager
    def write(self, *, durable: bool = True) -> Iterator[Connection]:
        """Give a connection in a transaction, and read the clock afresh.

        Work that would simply be done again need not be `durable`, and then does not wait for the disk.
        """
        with self.read() as connection:
            if self._postgres:
                not_durable = "" if durable else "; SET LOCAL synchronous_commit = off"
                self._read_clock(connection, self._postgres.BEGIN + not_durable)
            else:
                connection.exec_driver_sql("BEGIN IMMEDIATE")
            try:
                yield connection
            except BaseException:
                connection.rollback()
                raise
            connection.commit()

    @contextmanager
    def change(self) -> Iterator[Change]:
        with self.write() as connection:
            freeze = connection.scalar(_LOCK_HEAD)
            yield Change(connection, self._known_time(), freeze)

    def now(self) -> float:
        """Return the database's time, so that a worker with a wrong clock cannot cut a hold short."""
        if self._postgres and self.clock.needs_reading():
            with self.read() as connection:
                self._read_clock(connection, self._postgres.READ_CLOCK)
        return self._known_time()

    def jump_since(self, then: float) -> float:
        """Return by how many seconds the clock has been set since it read `then`: usually 0.

        It does no I/O, so call it after `now()` or inside a transaction.
        """
        return self.clock.jump_between(then, self._known_time())

    def close(self) -> None:
        self._engine.dispose()

    def _read_clock(self, connection: Connection, statement: str) -> None:
        asked = time.monotonic()
        reading = connection.exec_driver_sql(statement).scalar_one()
        self.clock.follow(float(reading), asked, time.monotonic())

    def _known_time(self) -> float:
        if self._postgres:
            return self.clock.now()
        asked, reading = time.monotonic(), time.time()
        self.clock.follow(reading, asked, time.monotonic())
        return reading


def _prepare_sqlite(connection: sqlite3.Connection, _: Any) -> None:
    # Switching to WAL fails at once, whatever the timeout, while another process is doing the same.
    for tries_left in reversed(range(100)):
        try:
            connection.execute("PRAGMA journal_mode = WAL")
            return
        except sqlite3.OperationalError as error:
            if "locked" not in str(error) or not tries_left:
                raise
            time.sleep(0.05)
