"""Prometheus as a `Source`."""

import time
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any
from urllib.parse import quote, urlencode

from rollout_worker.guards.kinds import ReadsQuery
from rollout_worker.guards.reading import Reading
from rollout_worker.metrics.breakdown import Breakdown, BreakdownRequest
from rollout_worker.metrics.discovery import Candidate, DiscoveryRequest, FoundService
from rollout_worker.metrics.protocol import Probe, ReadRequest
from rollout_worker.metrics.sources.prometheus.breakdown import read_breakdown
from rollout_worker.metrics.sources.prometheus.client import Prometheus, Server, without_credentials
from rollout_worker.metrics.sources.prometheus.counting.reader import CountReader
from rollout_worker.metrics.sources.prometheus.diagnosis.probe import probe_guard
from rollout_worker.metrics.sources.prometheus.discovery.describe import find_service, find_services
from rollout_worker.metrics.sources.prometheus.history import read_history
from rollout_worker.metrics.sources.prometheus.options import PrometheusOptions
from rollout_worker.metrics.sources.prometheus.query_reader import QueryReader
from rollout_worker.metrics.sources.prometheus.replay import Replay
from rollout_worker.metrics.sources.prometheus.state import ReaderState
from rollout_worker.units import say_duration, say_time

_SHORTEST_GRAPH_SECONDS = 900


def open_source(name: str, options: Mapping[str, Any]) -> "PrometheusSource":
    return PrometheusSource.of(PrometheusOptions.of(f"sources.{name}", options))


@dataclass(frozen=True)
class PrometheusSource:
    client: Prometheus
    #: Answers the queries that every check sends: the client itself, or in a backtest its cache.
    server: Server

    @classmethod
    def of(cls, options: PrometheusOptions) -> "PrometheusSource":
        client = Prometheus(options)
        return cls(client, client)

    def read(self, request: ReadRequest) -> Reading:
        """Read one guard. A query that fails becomes the reading's `problem`."""
        guard, state, at = request.guard, ReaderState.load(request.state), self.readable_until(request.now)
        request, began, state.is_mistake = (
            replace(request, start=round(request.start, 3)),
            time.monotonic(),
            False,
        )
        if isinstance(guard, ReadsQuery):
            reading = QueryReader(self.client, self.server, request, guard, state, at).read()
        else:
            reading = CountReader(self.client, self.server, request, guard, state, at).read()
        return replace(reading, reader_state=state.dump(), query_seconds=round(time.monotonic() - began, 1))

    def ping(self, now: float) -> None:
        self.client.instant("vector(1)", now)

    def history(self, request: ReadRequest, reading: Reading) -> tuple[Reading, ...]:
        return read_history(self.client, request, reading)

    def probe(self, request: ReadRequest) -> Probe:
        client = self.client.remembering()
        source = PrometheusSource(client, client if self.server is self.client else self.server)
        return probe_guard(client, request, self.readable_until(request.now), source.read)

    def replay(self, start: float, end: float, every: float) -> tuple["PrometheusSource", float]:
        cache = Replay(self.client, self.readable_until(start), self.readable_until(end), every)
        return replace(self, server=cache), round(cache.first + self.client.options.ingestion_delay, 3)

    def list_services(self, flag: str, now: float) -> list[Candidate]:
        return find_services(self.client, flag, self.readable_until(now))

    def discover(self, request: DiscoveryRequest, now: float) -> FoundService:
        return find_service(self.client, request, self.readable_until(now))

    def breakdown(self, request: BreakdownRequest) -> Breakdown | None:
        return read_breakdown(self.client, request, self.readable_until(request.now))

    def clock(self) -> float:
        return self.client.server_time()

    def link(self, query: str, start: float, end: float) -> str:
        public = self.client.options.public_url
        graph = {
            "g0.expr": query,
            "g0.tab": "0",
            "g0.range_input": say_duration(max(end - start, _SHORTEST_GRAPH_SECONDS)),
            "g0.end_input": say_time(end)[:-1].replace("T", " "),
        }
        site = without_credentials(public) if public else self.client.url
        return f"{site}/graph?{urlencode(graph, quote_via=quote)}"

    def readable_until(self, now: float) -> float:
        """Return the time that queries ask about. Samples are usually stored by then, but need not be."""
        return round(now - self.client.options.ingestion_delay, 3)

    def close(self) -> None:
        self.client.close()
