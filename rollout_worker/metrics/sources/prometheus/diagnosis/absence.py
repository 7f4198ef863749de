"""Explains why a selector matches no series."""

from typing import NamedTuple

from rollout_worker.guards.kinds import ReadsHistogram
from rollout_worker.metrics.sources.prometheus.client import Prometheus
from rollout_worker.metrics.sources.prometheus.queries import bare_histogram
from rollout_worker.promql import join_selector, split_selector
from rollout_worker.spelling import nearest, suggest

#: How to turn buckets on, by the name of a histogram that has none by default.
_BUCKET_SETTINGS = {
    "http_server_requests_seconds": (
        "set management.metrics.distribution.percentiles-histogram.http.server.requests=true in Spring Boot, "
        "or for a bound on the limit, management.metrics.distribution.slo.http.server.requests={limit}"
    ),
    "grpc_server_handling_seconds": (
        "turn on the handling-time histogram: WithServerHandlingTimeHistogram(), or in go-grpc-prometheus, "
        "EnableHandlingTimeHistogram()"
    ),
}


class Absence(NamedTuple):
    cause: str
    #: The metric and its labels exist, and only no series has the value yet, as with a first 5xx.
    may_appear: bool


def why_absent(prometheus: Prometheus, selector: str, at: float) -> Absence | None:
    """Say why a selector has no series. Return None if it has some."""
    if prometheus.instant(f"count({selector})", at):
        return None
    name, matchers = split_selector(selector)
    metric = join_selector(name, [])
    examples = prometheus.instant(f"topk(50, {metric})", at)
    if not examples:
        names = prometheus.metric_names()
        if name in names:
            return Absence(f"{name} has no current series: is its target down?", False)
        near = nearest(name, names)
        return Absence(f"there is no metric {name}" + (f": did you mean {near}?" if near else ""), False)
    found = []
    for matcher in matchers:
        label, sign, value = matcher
        if prometheus.instant(f"count({join_selector(name, [matcher])})", at):
            continue
        labelled = prometheus.instant(f"topk(200, {join_selector(name, [(label, '!=', '')])})", at)
        if not labelled:
            labels = sorted({key for each in examples for key in each.labels} - {"__name__"})
            return Absence(f"{name} has no label {label}{suggest(label, labels)}", False)
        values = sorted({each.labels.get(label, "") for each in labelled})
        found.append(f'no series of {name} has {label}{sign}"{value}" (seen: {", ".join(values[:10])})')
    return Absence("; ".join(found) or f"no series matches all of {selector}", True)


def why_no_buckets(prometheus: Prometheus, guard: ReadsHistogram, at: float) -> str | None:
    """Say so if the service is there, but exports this metric without buckets."""
    name, matchers = split_selector(bare_histogram(guard))
    stem = name.removesuffix("_count").removesuffix("_sum")
    if prometheus.exists(join_selector(f"{name}_bucket", [each for each in matchers if each[0] != "le"]), at):
        return (
            "histogram must select every bucket: remove le"
            if "le" in [each[0] for each in matchers]
            else None
        )
    if stem != name and prometheus.exists(join_selector(f"{stem}_bucket", matchers), at):
        return f"{name} is one part of a histogram: write histogram: {join_selector(stem, matchers)}"
    counter = "grpc_server_handled_total" if stem == "grpc_server_handling_seconds" else f"{stem}_count"
    if not any(prometheus.exists(join_selector(each, matchers), at) for each in (counter, name)):
        return None
    cure = _BUCKET_SETTINGS.get(stem, "export it as a histogram, or use a query guard")
    limit = f"{guard.max * 1000:g}ms"
    needs = "a latency guard needs classic _bucket series or a native histogram"
    return f"{stem} has no buckets, and {needs}: {cure.format(limit=limit)}"
