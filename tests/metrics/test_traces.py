"""The manual's view of otel_traces, on spans from the real SDK and OpenFeature's hook."""

import json
import time
from decimal import Decimal

from openfeature import api
from openfeature.contrib.hook.opentelemetry import TracingHook
from openfeature.evaluation_context import EvaluationContext
from opentelemetry.sdk.resources import Resource
from opentelemetry.sdk.trace import TracerProvider
from opentelemetry.sdk.trace.export import SimpleSpanProcessor
from opentelemetry.sdk.trace.export.in_memory_span_exporter import InMemorySpanExporter
from opentelemetry.trace import SpanKind, StatusCode
from ruamel.yaml import YAML

from rollout_worker.engine import transitions
from rollout_worker.engine.readings import add_readings
from rollout_worker.metrics.reader import Reader
from rollout_worker.metrics.registry import open_source
from rollout_worker.sdk import FlagClient
from rollout_worker.sdk.openfeature import RolloutProvider
from tests.manual.blocks import Entry
from tests.sdk.sources import InFile
from tests.support.clickhouse import ClickHouse
from tests.support.service import schedule

#: The columns of the Collector's table that the view reads.
TABLE = """CREATE TABLE otel_traces (
    Timestamp DateTime64(9), TraceId String, SpanId String, SpanName LowCardinality(String),
    SpanKind LowCardinality(String), ServiceName LowCardinality(String), Duration UInt64,
    StatusCode LowCardinality(String), Events Nested (Attributes Map(LowCardinality(String), String))
) ENGINE MergeTree ORDER BY (ServiceName, SpanName, toDateTime(Timestamp))"""


def as_row(span):
    return {
        "Timestamp": f"{span.start_time // 10**9}.{span.start_time % 10**9:09}",
        "TraceId": f"{span.context.trace_id:032x}",
        "SpanId": f"{span.context.span_id:016x}",
        "SpanName": span.name,
        "SpanKind": span.kind.name.title(),
        "ServiceName": span.resource.attributes["service.name"],
        "Duration": span.end_time - span.start_time,
        "StatusCode": span.status.status_code.name.title(),
        "Events.Attributes": [dict(event.attributes) for event in span.events],
    }


def test_the_manuals_view_counts_each_request_once_in_the_cohort_of_its_trace(clickhouse_engine):
    InFile().put("checkout-v2", percent=50)
    spans, provider = InMemorySpanExporter(), TracerProvider(resource=Resource({"service.name": "shop"}))
    provider.add_span_processor(SimpleSpanProcessor(spans))
    tracer, start, exposed = provider.get_tracer("test"), time.time() - 1, 0
    with FlagClient() as flags:
        api.set_provider_and_wait(RolloutProvider(flags))
        client = api.get_client()
        client.add_hooks([TracingHook()])
        for number in range(600):
            with tracer.start_as_current_span("GET /cart", kind=SpanKind.SERVER) as request:
                with tracer.start_as_current_span("render"):
                    for flag in ("checkout-v2", "another", "checkout-v2"):
                        is_on = client.get_boolean_value(flag, False, EvaluationContext(f"u{number}"))
                exposed += is_on
                if is_on:
                    request.set_status(StatusCode.ERROR)
        api.shutdown()
    rows = [json.dumps(as_row(span)) for span in spans.get_finished_spans()]
    with ClickHouse(clickhouse_engine) as server:
        server.execute(TABLE)
        server.execute(Entry("docs/sources.md", "CREATE VIEW").text)
        server.execute(f"INSERT INTO otel_traces FORMAT JSONEachRow {' '.join(rows + rows[:100])}")  # a retry
        options = {
            "type": "sql",
            "url": server.address,
            "time_column": "at",
            "duration_column": "duration_ns",
        }
        plan = schedule(**YAML(typ="safe").load(Entry("docs/sources.md", "source: events").text))
        progress = transitions.start(Decimal(50), start, "test", "", holding=True).progress
        readings = Reader(lambda _: open_source("events", options)).read_all(plan, progress, time.time() + 1)
    errors, latency = readings.values()
    assert (errors.problem, latency.problem) == (None, None) and 200 < exposed < 400
    assert (errors.canary.requests, errors.canary.errors, latency.canary.requests) == (exposed,) * 3
    assert (errors.control.requests, errors.control.errors, len(errors.canary.slices)) == (
        600 - exposed,
        0,
        16,
    )
    assert add_readings(plan, progress, readings)[1][0].verdict == "breached"
