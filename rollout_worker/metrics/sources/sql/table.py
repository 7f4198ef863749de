"""Counts a table's rows. Values are bound, and a name is used only if the database has it, and quoted."""

import re
import time
from collections.abc import Mapping
from typing import Any

from rollout_worker.guards.kinds import UNITS_PER_SECOND, ReadsHistogram, Unit, unit_in_name
from rollout_worker.metrics.protocol import MetricsUnavailable
from rollout_worker.metrics.sources.sql.clickhouse import ClickHouse
from rollout_worker.metrics.sources.sql.database import Database, Kind, SqlOptions, Table
from rollout_worker.metrics.sources.sql.postgres import Postgres
from rollout_worker.metrics.windowed.backend import Mistake, Query, Row
from rollout_worker.metrics.windowed.reader import Timing
from rollout_worker.metrics.windowed.source import WindowedSource
from rollout_worker.promql import Matcher
from rollout_worker.spelling import suggest

_STEP_SECONDS, _MOST_HISTORY_ROWS, _MOST_GROUPS = 10, 1_000_000, 150_000
#: For how long a table's columns are remembered, and that its times are in UTC.
_DESCRIBED_SECONDS = 60.0
#: Times are local if rows are this far ahead in so many different minutes, and outnumber the recent ones.
_AHEAD_SECONDS, _MINUTES_AHEAD = (1200, 15 * 3600), 5
#: A column that holds the SDK's slices already is not hashed again.
_SLICES = ", ".join(f"'{each}'" for each in ("", "none", *range(16)))
#: PostgreSQL accepts these in a pattern, and means something else by them than Prometheus does.
_READ_OTHERWISE = re.compile(r"(?<!\\)(\\\\)*\\[bB]")


def open_source(name: str, options: Mapping[str, Any]) -> WindowedSource:
    chosen = SqlOptions.of(f"sources.{name}", options)
    is_http = chosen.url.get_secret_value().startswith("http")
    database = ClickHouse(chosen) if is_http else Postgres(f"sources.{name}", chosen)
    timing = Timing(_STEP_SECONDS, chosen.ingestion_delay, chosen.max_age, whole_intervals=False)
    return WindowedSource(Tables(database, chosen), timing, _MOST_HISTORY_ROWS, chosen.breakdown_labels)


class Tables:
    def __init__(self, database: Database, options: SqlOptions) -> None:
        self._database, self._options = database, options
        self._described: dict[str, tuple[float, Table]] = {}
        self._utc_until: dict[tuple[str, tuple[Matcher, ...]], float] = {}

    def ping(self, now: float) -> None:
        self._database.run("SELECT 1")

    def clock(self) -> float:
        dialect = self._database.dialect
        return float(self._database.run(f"SELECT {dialect.milliseconds.format(dialect.now)}")[0][0]) / 1000

    def units_per_second(self, guard: ReadsHistogram) -> float:
        if not (column := self._options.duration_column):
            raise Mistake("a latency guard needs duration_column in the source's settings")
        named: Unit | None = "s" if column.endswith("_s") else unit_in_name(f"in_{column}")
        if not (unit := self._options.duration_unit or named or guard.unit):
            raise Mistake(f"the name {column} states no unit: set duration_unit to s, ms, us or ns")
        return UNITS_PER_SECOND[unit]

    def has_label(self, name: str, label: str) -> bool | None:
        columns = self._describe(name).columns
        may_be_key = self._options.labels_column or columns.get(label.partition(".")[0]) in ("map", "json")
        return True if label in columns else None if may_be_key else False

    def fetch(self, query: Query, start: float, end: float, step: int) -> list[Row]:
        self._require_utc(query.name, query.where)
        return self._count(query, start, end, step)

    def _count(self, query: Query, start: float, end: float, step: int) -> list[Row]:
        statement = _Statement(self._database, self._options, query.name, self._describe(query.name))
        text = statement.count(query, round(start * 1000), round(end * 1000), step * 1000)
        found, labels = self._database.run(text, statement.values), len(query.by)
        if len(found) > _MOST_GROUPS:
            raise Mistake(f"{', '.join(query.by)} of {query.name} have too many different values to count by")
        try:
            return [
                Row(
                    int(at) * step,
                    float(newest) / 1000,
                    tuple(rest[:labels]),
                    part,
                    [*map(int, rest[labels:])],
                )
                for newest, at, part, *rest in found
            ]
        except (TypeError, ValueError):
            raise MetricsUnavailable(
                f"{self._database.name} answered with something other than counts"
            ) from None

    def _describe(self, name: str) -> Table:
        until, table = self._described.get(name, (0.0, None))
        if table is None or time.monotonic() > until:
            table = self._database.describe(name.split(".", 1))
            self._described[name] = time.monotonic() + _DESCRIBED_SECONDS, table
        return table

    def _require_utc(self, name: str, where: tuple[Matcher, ...]) -> None:
        """Refuse times that are ahead of UTC, since old rows would pass for new. Stray rows are let be."""
        if time.monotonic() < self._utc_until.get((name, where), 0.0):
            return
        query, now = Query(name, where, by=()), self.clock()
        ahead = self._count(query, now + _AHEAD_SECONDS[0], now + _AHEAD_SECONDS[1], 60)
        if len(ahead) >= _MINUTES_AHEAD:
            behind = self._count(query, now - _AHEAD_SECONDS[0], now, 60)
            if sum(row.counts[0] for row in ahead) > sum(row.counts[0] for row in behind):
                column = self._options.time_column
                raise Mistake(f"{column} of {name} is ahead of UTC: give the column its time zone")
        self._utc_until[name, where] = time.monotonic() + _DESCRIBED_SECONDS


class _Statement:
    """Writes one statement, and collects the values to bind."""

    def __init__(self, database: Database, options: SqlOptions, name: str, table: Table) -> None:
        self._database, self._options, self._name, self._table = database, options, name, table
        self._dialect = database.dialect
        self.values: list[str | int | float] = []

    def count(self, query: Query, start_ms: int, end_ms: int, step_ms: int) -> str:
        dialect, options = self._dialect, self._options
        at = self._column(options.time_column, "time_column", "time")
        groups = [f"floor({dialect.milliseconds.format(at)} / {step_ms})", self._slice(query.slices)]
        groups += [f"coalesce({self._label(label)}, '')" for label in query.by]
        counts = ["count(*)"]
        if query.bounds:  # a request with no duration, or a negative one, is slower than any bound
            took = self._column(options.duration_column or "", "duration_column", "number", "decimal")
            counts += [
                f"count(*) - count(CASE WHEN {took} BETWEEN 0 AND {self._bind(each)} THEN 1 END)"
                for each in query.bounds
            ]
        start, end = self._bind(start_ms), self._bind(end_ms)
        where = [f"{at} >= {dialect.time.format(start)}", f"{at} < {dialect.time.format(end)}"]
        where += map(self._condition, query.where)
        table = ".".join(map(self._database.quote, self._name.split(".", 1)))
        table += f"(from_ms = {start_ms}, to_ms = {end_ms})" if self._table.takes_times else ""
        return (
            f"SELECT {', '.join([dialect.milliseconds.format(f'max({at})'), *groups, *counts])} FROM {table} "
            f"WHERE {' AND '.join(where)} GROUP BY {', '.join(str(n + 2) for n in range(len(groups)))} "
            f"LIMIT {_MOST_GROUPS + 1}"
        )

    def _bind(self, value: str | int | float) -> str:
        self.values.append(value)
        kind = {str: "String", int: "Int64", float: "Float64"}[type(value)]
        return self._dialect.placeholder.format(len(self.values), kind)

    def _column(self, column: str, setting: str = "", *kinds: Kind) -> str:
        columns, role = self._table.columns, f" ({setting})" if setting else ""
        if column not in columns:
            raise Mistake(f"{self._name} has no column {column}{role}{suggest(column, columns)}")
        if kinds and columns[column] not in kinds:
            raise Mistake(f"the column {column} of {self._name}{role} must hold a {kinds[0]}")
        return self._database.quote(column)

    def _label(self, label: str) -> str:
        """Write a label's value: a column, `column.key`, or else a key of `labels_column`."""
        columns, (column, _, key) = self._table.columns, label.partition(".")
        if label not in columns and columns.get(column) in self._dialect.key and key:
            quoted = self._column(column)
        elif label not in columns and self._options.labels_column:
            column, key = self._options.labels_column, label
            quoted = self._column(column, "labels_column", *self._dialect.key)
        else:
            text = self._dialect.decimal if columns.get(label) == "decimal" else self._dialect.text
            return text.format(self._column(label))
        flat = self._dialect.key[columns[column]].format(quoted, self._bind(key))
        if columns[column] != "json" or "." not in key:
            return flat
        nested = self._dialect.path.format(quoted, ", ".join(map(self._bind, key.split("."))))
        return f"coalesce({flat}, {nested})"

    def _slice(self, label: str | None) -> str:
        if label is None:
            return "lower('')"  # PostgreSQL does not group by a constant
        value = f"coalesce({self._label(label)}, '')"
        return f"CASE WHEN {value} IN ({_SLICES}) THEN {value} ELSE {self._dialect.slice.format(value)} END"

    def _condition(self, matcher: Matcher) -> str:
        label, sign, wanted = matcher
        if sign == "=" and wanted:  # written so that an index can serve it
            return f"{self._label(label)} = {self._bind(wanted)}"
        value = f"coalesce({self._label(label)}, '')"
        if "~" not in sign:
            return f"{value} {sign} {self._bind(wanted)}"
        if _READ_OTHERWISE.search(wanted):
            raise Mistake(f"the pattern for {label} has \\b or \\B, which an SQL source does not take")
        flags = "(?i)" if wanted.startswith("(?i)") else ""  # PostgreSQL takes them only at the very start
        pattern = self._bind(f"{flags}^(?:{wanted.removeprefix(flags)})$")
        return ("NOT " if sign == "!~" else "") + self._dialect.regex.format(value, pattern)
