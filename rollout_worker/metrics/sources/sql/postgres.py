"""PostgreSQL, on a read-only connection for each statement, so that threads share nothing."""

import contextlib
import math
import os
import socket
import threading
from collections.abc import Iterator, Sequence
from typing import Any

import psycopg
from psycopg.conninfo import conninfo_to_dict

from rollout_worker.errors import BadInput
from rollout_worker.metrics.protocol import MetricsUnavailable
from rollout_worker.metrics.sources.sql.database import UNESCAPED_PASSWORD, Dialect, Kind, SqlOptions, Table
from rollout_worker.metrics.windowed.backend import Mistake
from rollout_worker.outbound.http import quotable

_KINDS: dict[str, Kind] = {
    "timestamptz": "time",
    "timestamp": "time",
    **dict.fromkeys(("int2", "int4", "int8", "float4", "float8"), "number"),
    "numeric": "decimal",
    **dict.fromkeys(("json", "jsonb"), "json"),
    "hstore": "map",
}
_COLUMNS = (
    "SELECT attname, typname FROM pg_attribute JOIN pg_type ON pg_type.oid = atttypid "
    "WHERE attrelid = to_regclass($1) AND attnum > 0"
)


class Postgres:
    name = "PostgreSQL"
    dialect = Dialect(
        placeholder="${0}",
        text="{0}::text",
        key={"json": "({0} ->> {1}::text)", "map": "({0} -> {1}::text)"},
        path="({0} #>> ARRAY[{1}]::text[])",
        decimal="trim_scale({0})::text",
        regex="({0} ~ {1})",
        slice="(get_byte(sha256(convert_to('slice:' || {0}, 'UTF8')), 0) % 16)::text",
        milliseconds="floor(date_part('epoch', {0}) * 1000)",
        time="to_timestamp({0} / 1000.0)",
        now="now()",
    )

    def __init__(self, table: str, options: SqlOptions) -> None:
        try:
            self._address: dict[str, Any] = conninfo_to_dict(options.url.get_secret_value())
        except psycopg.Error:
            raise BadInput(f"{table}.url is not an address that PostgreSQL understands") from None
        if any("@" in str(self._address.get(part)) for part in ("host", "port", "dbname")):
            raise BadInput(f"{table}.url {UNESCAPED_PASSWORD}")  # an error would quote the rest of it
        if password := options.password.get_secret_value():
            self._address["password"] = password
        if options.ca_file:
            self._address |= {"sslmode": "verify-full", "sslrootcert": str(options.ca_file)}
        self._address |= {"connect_timeout": math.ceil(options.timeout), "application_name": "rollout-worker"}
        self._timeout = options.timeout

    def quote(self, name: str) -> str:
        return '"' + name.replace('"', '""') + '"'

    def describe(self, table: Sequence[str]) -> Table:
        if not (found := self.run(_COLUMNS, [".".join(map(self.quote, table))])):
            raise Mistake(f"PostgreSQL has no table or view {'.'.join(table)}")
        return Table({name: _KINDS.get(kind, "other") for name, kind in found})

    def run(self, statement: str, values: Sequence[str | int | float] = ()) -> list[Sequence[Any]]:
        try:
            connection = psycopg.connect(**self._address, cursor_factory=psycopg.RawCursor)
            with contextlib.closing(connection), _hanging_up_after(self._timeout + 1, connection.fileno()):
                connection.read_only = True
                connection.execute(
                    f"SET LOCAL statement_timeout = {math.ceil(self._timeout * 1000)}; "
                    "SET LOCAL timezone = 'UTC'; SET LOCAL jit = off"
                )
                rows: list[Sequence[Any]] = list(connection.execute(statement, values))
                connection.rollback()  # a pooler drops a connection that is left in a transaction
                return rows
        except psycopg.Error as error:
            cause = quotable(error.diag.message_primary or str(error), [self._address.get("password", "")])
            # Classes 22 and 42 are bad values, unknown names and missing privileges.
            kind = Mistake if (error.sqlstate or "")[:2] in ("22", "42") else MetricsUnavailable
        raise kind(f"PostgreSQL: {cause}")


@contextlib.contextmanager
def _hanging_up_after(seconds: float, descriptor: int) -> Iterator[None]:
    """Cut a connection that takes too long. The server's own timeout is of no use if the server is frozen."""
    is_cut = threading.Event()

    def hang_up() -> None:
        is_cut.set()
        with contextlib.suppress(OSError):
            line.shutdown(socket.SHUT_RDWR)

    with socket.socket(fileno=os.dup(descriptor)) as line:
        timer = threading.Timer(seconds, hang_up)
        timer.start()
        try:
            yield
        except psycopg.Error:
            if is_cut.is_set():
                raise MetricsUnavailable(f"PostgreSQL did not answer within {seconds:g}s") from None
            raise
        finally:
            timer.cancel()
