"""The Prometheus series that `RequestMetrics` records into.

Errors and events start at zero, because Prometheus cannot see the increase that creates a series.
"""

import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple, get_args

from prometheus_client import CollectorRegistry, Counter, Histogram, Metric
from prometheus_client.registry import Collector

from rollout_worker.evaluator.bucketing import NO_SLICE, SLICES
from rollout_worker.evaluator.result import Cohort
from rollout_worker.sdk.client import SLICE_LABEL, label_name

#: In `HttpSeries`, where each flag triples the number of series.
MAX_FLAGS = 5


class Placement(NamedTuple):
    """Where one flag puts a request."""

    flag: str
    cohort: str
    slice: str


def _every_placement(keys: Sequence[str]) -> list[Placement]:
    sliced = itertools.product(("on", "off"), map(str, range(SLICES)))
    # A request with no id is excluded, except at 100%, when it is on.
    places = [*sliced, ("on", NO_SLICE), ("excluded", NO_SLICE)]
    return [Placement(key, *place) for key in keys for place in places]


class SlicedSeries:
    """`rollout_requests_total` and `rollout_request_duration_seconds`. Each flag has series of its own."""

    def __init__(self, keys: Sequence[str], registry: CollectorRegistry, buckets: Sequence[float]) -> None:
        labels = ["flag", "cohort", SLICE_LABEL]
        self._requests = Counter(
            "rollout_requests_total", "Requests, once for each flag.", [*labels, "code"], registry=None
        )
        self._latency = Histogram(
            "rollout_request_duration_seconds",
            "Latency, once for each flag.",
            labels,
            registry=None,
            buckets=buckets,
        )
        if registry is not None:
            registry.register(_WithoutCreationTimes(self._requests, self._latency))
        for placement in _every_placement(keys):
            self._latency.labels(*placement)
            for code in ("2xx", "5xx"):
                self._requests.labels(*placement, code)

    def record(self, placements: Sequence[Placement], code: str, seconds: float) -> None:
        code_class = f"{code[0]}xx" if len(code) == 3 and code.isdigit() else code
        for placement in placements:
            self._requests.labels(*placement, code_class).inc()
            self._latency.labels(*placement).observe(seconds)


class EventSeries:
    """`rollout_events_total`, which has series for each flag and each of `events`."""

    def __init__(self, keys: Sequence[str], registry: CollectorRegistry, events: Sequence[str]) -> None:
        labels = ["flag", "cohort", SLICE_LABEL, "event"]
        self._counter = Counter("rollout_events_total", "Events, once for each flag.", labels, registry=None)
        if registry is not None and events:
            registry.register(_WithoutCreationTimes(self._counter))
        for placement, event in itertools.product(_every_placement(keys), events):
            self._counter.labels(*placement, event)

    def record(self, placements: Sequence[Placement], event: str) -> None:
        for placement in placements:
            self._counter.labels(*placement, event).inc()


class HttpSeries:
    """`http_requests_total` and `http_request_duration_seconds`, with one label for each flag."""

    def __init__(self, keys: Sequence[str], registry: CollectorRegistry, buckets: Sequence[float]) -> None:
        labels = [label_name(key) for key in keys]
        if len(labels) > MAX_FLAGS:
            raise ValueError(
                f"give 1 to {MAX_FLAGS} flags, or pass http_metrics=False: "
                "each flag triples the number of http_ series"
            )
        if len(set(labels)) < len(labels):
            raise ValueError(f"two of these flags would share a label: {', '.join(keys)}")
        self._requests = Counter(
            "http_requests_total", "Requests by status and cohort.", ["code", *labels], registry=None
        )
        self._latency = Histogram(
            "http_request_duration_seconds", "Latency by cohort.", labels, registry=None, buckets=buckets
        )
        try:
            if registry is not None:
                registry.register(self._requests)
                registry.register(self._latency)
        except ValueError as error:
            error.add_note(
                "The application has such metrics already: give RequestMetrics http_metrics=False."
            )
            raise
        for cohorts in itertools.product(get_args(Cohort), repeat=len(labels)):
            self._latency.labels(*cohorts)
            for code in ("200", "500", "501", "502", "503", "504"):
                self._requests.labels(code, *cohorts)

    def record(self, placements: Sequence[Placement], code: str, seconds: float) -> None:
        cohorts = [placement.cohort for placement in placements]
        self._requests.labels(code, *cohorts).inc()
        self._latency.labels(*cohorts).observe(seconds)


class _WithoutCreationTimes(Collector):
    """Exports metrics without the `_created` series that prometheus-client adds. No guard reads them."""

    def __init__(self, *metrics: Counter | Histogram) -> None:
        self._metrics = metrics

    def describe(self) -> Iterator[Metric]:
        for metric in self._metrics:
            yield from metric.describe()

    def collect(self) -> Iterator[Metric]:
        for metric in self._metrics:
            for family in metric.collect():
                family.samples = [each for each in family.samples if not each.name.endswith("_created")]
                yield family
