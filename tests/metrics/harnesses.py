"""One harness for each source, so that `test_contract.py` can give them all the same requests.

A harness has `options` for the settings, `record(at, requests)`, and `stop()` to take the source down.
`requests` maps (cohort, code) to a count. Guards select them as `tests.support.service.errors_guard` does.
"""

import contextlib
import itertools
import json
from collections import Counter
from datetime import UTC, datetime

import psycopg

from rollout_worker.metrics import MetricsUnavailable
from rollout_worker.metrics.windowed.backend import Row
from rollout_worker.metrics.windowed.reader import Timing
from rollout_worker.metrics.windowed.source import WindowedSource
from rollout_worker.promql import matches
from tests.support.clickhouse import ClickHouse
from tests.support.datadog import Datadog
from tests.support.plugins import installed_plugin
from tests.support.prometheus import Prometheus, VictoriaMetrics, series
from tests.support.receiver import HANG_UP
from tests.support.servers import Redis


class CounterHarness:
    def __init__(self, server):
        self.options, self.stop = {"type": "prometheus", "url": server.url}, server.stop
        self._server, self._counters = server, Counter()

    def record(self, at, requests):
        for (cohort, code), count in requests.items():
            self._counters[series("requests_total", job="checkout", cohort=cohort, code=code)] += count
        self._server.write_at(at, self._counters)


class StreamHarness:
    """For the manual's plug-in."""

    def __init__(self, server, type_name):
        self.options, self.stop = {"type": type_name, "url": server.url}, server.stop
        self._server, self._numbers = server, itertools.count()

    def record(self, at, requests):
        with self._server.client() as client, client.pipeline() as entries:
            for (cohort, code), count in requests.items():
                for _ in range(count):
                    entry = {"job": "checkout", "cohort": cohort, "code": code}
                    entries.xadd("requests_total", entry, f"{int(at * 1000)}-{next(self._numbers)}")
            entries.execute()


class _RequestsHarness:
    """For a source that is given single requests, by `add(at, count, **fields)`."""

    def record(self, at, requests):
        for (cohort, code), count in requests.items():
            self.add(at, count, cohort=cohort, code=code)

    @staticmethod
    def row(**fields):
        usual = {"job": "checkout", "cohort": "on", "code": 200, "took_ms": 80, "user_id": "", "extra": {}}
        return usual | fields


class PostgresHarness(_RequestsHarness):
    def __init__(self, server):
        self._server, url = server, server.new_database()
        self.options = {"type": "sql", "url": url, "time_column": "at", "duration_column": "took_ms"}
        self.execute(
            "CREATE TABLE requests_total (at timestamptz, job text, cohort text, code int, took_ms real, "
            "user_id text, extra jsonb); CREATE INDEX ON requests_total (at)"
        )

    def execute(self, statement, values=None):
        with psycopg.connect(self.options["url"], connect_timeout=10) as connection:
            connection.execute(statement, values)

    def add(self, at, count, **fields):
        *values, extra = self.row(**fields).values()
        self.execute(
            "INSERT INTO requests_total SELECT %s, %s, %s, %s::int, %s::real, %s, %s::jsonb "
            "FROM generate_series(1, %s)",
            [datetime.fromtimestamp(at, UTC), *values, json.dumps(extra), count],
        )

    def stop(self):
        with psycopg.connect(self._server.address(), autocommit=True, connect_timeout=10) as connection:
            connection.execute(f"DROP DATABASE {self.options['url'].rpartition('/')[2]} WITH (FORCE)")


class ClickHouseHarness(_RequestsHarness):
    def __init__(self, server):
        self.server, self.execute = server, server.execute
        self.options = {
            "type": "sql",
            "url": server.address,
            "time_column": "at",
            "duration_column": "took_ms",
        }
        self.execute(
            "CREATE TABLE requests_total (at DateTime64(3), job LowCardinality(String), cohort String, "
            "code UInt16, took_ms Nullable(Float32), user_id String, extra Map(String, String)) "
            "ENGINE Memory"
        )

    def add(self, at, count, **fields):
        row = json.dumps({"at": f"{at:.3f}", **self.row(**fields)})
        if count:
            self.execute(f"INSERT INTO requests_total FORMAT JSONEachRow {row * count}")

    def stop(self):
        self.server.outage = HANG_UP


class DatadogHarness(_RequestsHarness):
    def __init__(self, server):
        self.server, self.options = server, {"type": "datadog", "url": server.url, **server.KEYS}
        server.types["requests_total"] = "distribution"

    def add(self, at, count, **fields):
        tags = self.row(**fields)
        took, extra = tags.pop("took_ms"), tags.pop("extra")
        self.server.submit("requests_total", at, took / 1000, count, tags | extra)

    def stop(self):
        self.server.outage = HANG_UP


class InMemory(_RequestsHarness):
    """A table with no server behind it, for tests that play hours of checks."""

    def __init__(self):
        self.source = WindowedSource(self, Timing(10, 15, 180, whole_intervals=False))
        self._rows, self.steps, self.longest_fetch = [], [], float("inf")

    def add(self, at, count, **fields):
        if count:
            self._rows.append((at, int(count), {key: str(each) for key, each in self.row(**fields).items()}))

    def has_label(self, name, label):
        return label in self.row() or None

    def fetch(self, query, start, end, step):
        self.steps.append(step)
        if end - start > self.longest_fetch:
            raise MetricsUnavailable("statement timeout")
        return [
            Row(int(at // step * step), at, tuple(labels.get(each, "") for each in query.by), "", [count])
            for at, count, labels in self._rows
            if start <= at < end and matches(query.where, labels)
        ]


@contextlib.contextmanager
def _served(harness, server):
    with server:
        yield harness(server)


@contextlib.contextmanager
def _plugin(folder, monkeypatch):
    with Redis() as server, installed_plugin("docs/sources.md", folder, monkeypatch) as name:
        yield StreamHarness(server, name)


#: Each takes a function that gives pytest's fixtures by name, and returns a context manager.
OF_REQUESTS = {
    "postgresql": lambda fixture: contextlib.nullcontext(PostgresHarness(fixture("postgres"))),
    "clickhouse": lambda fixture: _served(ClickHouseHarness, ClickHouse(fixture("clickhouse_engine"))),
    "datadog": lambda _: _served(DatadogHarness, Datadog()),
}
EVERY_SOURCE = {
    "prometheus": lambda _: _served(CounterHarness, Prometheus()),
    "victoriametrics": lambda _: _served(CounterHarness, VictoriaMetrics()),
    "plug-in": lambda fixture: _plugin(fixture("tmp_path"), fixture("monkeypatch")),
    **OF_REQUESTS,
}
