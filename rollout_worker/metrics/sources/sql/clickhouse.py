"""ClickHouse, through its HTTP interface."""

import base64
import math
import re
from collections.abc import Sequence
from typing import Any
from urllib.parse import quote, unquote, urlencode, urlsplit

from rollout_worker.metrics.protocol import MetricsUnavailable
from rollout_worker.metrics.sources.sql.database import Dialect, Kind, SqlOptions, Table
from rollout_worker.metrics.windowed.backend import Mistake
from rollout_worker.outbound.http import NoAnswer, exchange, quotable

_KINDS: dict[str, Kind] = {
    "DateTime": "time",
    "U?Int|Float": "number",
    "Decimal": "decimal",
    "Map": "map",
    "JSON": "json",
    "String": "json",
}
_ESCAPES = str.maketrans({"\\": "\\\\", "`": "\\`", "\t": "\\t", "\n": "\\n", "\0": "\\0"})
_MISTAKES = re.compile("UNKNOWN_(TABLE|IDENTIFIER|DATABASE)|CANNOT_COMPILE_REGEXP|ACCESS_DENIED")


class ClickHouse:
    name = "ClickHouse"
    dialect = Dialect(
        placeholder="{{p{0}:{1}}}",
        text="toString({0})",
        key={
            "map": "if(mapContains({0}, {1}), toString({0}[{1}]), NULL)",
            "json": "JSONExtract(toString({0}), {1}, 'Nullable(String)')",
        },
        path="JSONExtract(toString({0}), {1}, 'Nullable(String)')",
        decimal="toString({0})",
        regex="match({0}, {1})",
        slice="toString(reinterpretAsUInt8(SHA256(concat('slice:', {0}))) % 16)",
        milliseconds="toUnixTimestamp64Milli(toDateTime64({0}, 3))",
        time="fromUnixTimestamp64Milli({0})",
        now="now64()",
    )

    def __init__(self, options: SqlOptions) -> None:
        parts = urlsplit(options.url.get_secret_value())
        self._options, self._url = options, f"{parts.scheme}://{parts.netloc.rpartition('@')[2]}/"
        self._database = unquote(parts.path.strip("/")) or "default"
        password = options.password.get_secret_value() or unquote(parts.password or "")
        login = f"{unquote(parts.username or 'default')}:{password}"
        self._secrets = [password, base64.b64encode(login.encode()).decode()]

    def quote(self, name: str) -> str:
        return f"`{name.translate(_ESCAPES)}`"

    def describe(self, table: Sequence[str]) -> Table:
        database, name = [self._database, *table][-2:]
        found = self.run(
            "SELECT position(as_select, '{from_ms:') > 0 FROM system.tables "
            "WHERE database = {p1:String} AND name = {p2:String}",
            [database, name],
        )
        if not found:
            raise Mistake(f"ClickHouse has no table or view {database}.{name} that this user may read")
        takes_times = bool(found[0][0])
        source = f"{self.quote(database)}.{self.quote(name)}" + (
            "(from_ms = 0, to_ms = 0)" if takes_times else ""
        )
        columns = self.run(f"DESCRIBE {'(SELECT * FROM ' + source + ')' if takes_times else source}")
        return Table({column: _kind(kind) for column, kind, *_ in columns}, takes_times)

    def run(self, statement: str, values: Sequence[str | int | float] = ()) -> list[Sequence[Any]]:
        """Send the statement by GET, which ClickHouse takes as read-only."""
        parameters = {
            "query": f"{statement} FORMAT JSONCompact",
            "database": self._database,
            "max_execution_time": math.ceil(self._options.timeout),
            "wait_end_of_query": 1,  # or an error could follow the status 200
            # A user's profile could otherwise allow an answer from some of the rows.
            "skip_unavailable_shards": 0,
            "timeout_overflow_mode": "throw",
            "read_overflow_mode": "throw",
            **{f"param_p{n}": str(value).translate(_ESCAPES) for n, value in enumerate(values, 1)},
        }
        url = f"{self._url}?{urlencode(parameters, quote_via=quote)}"
        try:
            answer = exchange("GET", url, self._options, {"Authorization": f"Basic {self._secrets[1]}"})
        except NoAnswer as error:
            raise MetricsUnavailable(f"ClickHouse at {self._url} {error}") from None
        body = found if isinstance(found := answer.json(), dict) else {}
        if answer.status == 200 and "exception" not in body and isinstance(rows := body.get("data"), list):
            return rows
        cause = str(body.get("exception") or answer.body.decode(errors="replace"))
        kind = Mistake if _MISTAKES.search(cause) else MetricsUnavailable
        raise kind(f"ClickHouse at {self._url}: HTTP {answer.status}: {quotable(cause, self._secrets)}")


def _kind(written: str) -> Kind:
    inner = re.sub(r"^(LowCardinality\(|Nullable\()+", "", written)
    return next((kind for pattern, kind in _KINDS.items() if re.match(pattern, inner)), "other")
