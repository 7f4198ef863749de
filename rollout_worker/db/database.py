"""Connections, transactions and the one clock."""

import selectors
import sqlite3
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from sqlalchemy import URL, Connection, create_engine, event, exc, make_url, select, text

from rollout_worker.db import migrate
from rollout_worker.db.tables import head
from rollout_worker.errors import BadInput, Failure

_POSTGRES_TIMEOUTS = {
    "connect_timeout": 5,
    "keepalives_idle": 10,
    "keepalives_interval": 5,
    "keepalives_count": 3,
    "tcp_user_timeout": 20_000,
}
_CLOCK_KEPT = 10.0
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
    def __init__(self, address: str | Path, connections: int = 5) -> None:
        url = _parsed(address)
        self.name = url.set(query={}).render_as_string(hide_password=True)
        self._sqlite = url.get_backend_name() == "sqlite"
        timeouts = {key: value for key, value in _POSTGRES_TIMEOUTS.items() if key not in url.query}
        # Transactions are begun by hand, so that a plain read is one round trip and holds nothing.
        self._engine = create_engine(
            url,
            isolation_level="AUTOCOMMIT",
            connect_args={"timeout": 30} if self._sqlite else timeouts,
            pool_size=connections,
            max_overflow=10,
            pool_use_lifo=True,
            hide_parameters=True,
        )
        event.listen(self._engine, "connect", _prepare_sqlite if self._sqlite else _prepare_postgres)
        if not self._sqlite:
            event.listen(self._engine, "checkout", _drop_if_closed)
        self._clock = (-_CLOCK_KEPT, 0.0)

    def migrate(self) -> None:
        with self.read() as connection:
            if migrate.is_current(connection):
                return
        with self.write() as connection:
            migrate.upgrade(connection)

    @contextmanager
    def read(self) -> Iterator[Connection]:
        """Each statement stands alone."""
        try:
            with self._engine.connect() as connection:
                yield connection
        except (exc.DBAPIError, exc.TimeoutError) as error:
            cause = str(getattr(error, "orig", error)).strip().split("\n")[0]
            raise DatabaseUnavailable(f"database {self.name}: {cause}") from error

    @contextmanager
    def write(self, *, durable: bool = True) -> Iterator[Connection]:
        """What need not be durable, because it would simply be done again, does not wait for the disk."""
        begin = "BEGIN" if durable else "BEGIN; SET LOCAL synchronous_commit = off"
        with self.read() as connection:
            connection.exec_driver_sql("BEGIN IMMEDIATE" if self._sqlite else begin)
            try:
                yield connection
            except BaseException:
                connection.rollback()
                raise
            connection.commit()

    @contextmanager
    def change(self) -> Iterator[Change]:
        self.now()  # so that the clock is not fetched while the lock is held
        with self.write() as connection:
            freeze = connection.scalar(_LOCK_HEAD)
            yield Change(connection, self._known_time(), freeze)

    def now(self) -> float:
        """The database's time, so that a worker with a wrong clock cannot cut a hold short."""
        if not self._sqlite and time.monotonic() - self._clock[0] > _CLOCK_KEPT:
            with self.read() as connection:
                asked = time.monotonic()
                told = connection.execute(text("SELECT extract(epoch FROM clock_timestamp())")).scalar_one()
            answered = time.monotonic()
            # A slow answer leaves the clock behind, so it is used once and not kept.
            self._clock = (asked if answered - asked < 0.05 else -_CLOCK_KEPT, float(told) - answered)
        return self._known_time()

    def close(self) -> None:
        self._engine.dispose()

    def _known_time(self) -> float:
        return time.time() if self._sqlite else time.monotonic() + self._clock[1]


def _parsed(address: str | Path) -> URL:
    if isinstance(address, Path):
        return URL.create("sqlite", database=str(address))
    try:
        url = make_url(address)
    except (exc.ArgumentError, ValueError):
        url = URL.create("")
    if url.get_backend_name() in ("postgres", "postgresql"):
        return url.set(drivername="postgresql+psycopg")
    if url.get_backend_name() == "sqlite" and url.database not in (None, "", ":memory:"):
        return url.set(drivername="sqlite")
    raise BadInput("ROLLOUT_DATABASE_URL must be postgresql://user:password@host/name or sqlite:///path")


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


def _drop_if_closed(connection: Any, *_: Any) -> None:
    """With no round trip: an idle connection has something to read only if the server has ended it."""
    with selectors.PollSelector() as selector:
        selector.register(connection.fileno(), selectors.EVENT_READ)
        if selector.select(0):
            raise exc.InvalidatePoolError


def _prepare_postgres(connection: Any, _: Any) -> None:
    # A worker that freezes inside a transaction loses it, so that its locks cannot hold up a rollback.
    connection.execute("SET idle_in_transaction_session_timeout = '3s'; SET statement_timeout = '30s'")
    connection.commit()
