"""Narrows a metric to the requests that users made, each counted once."""

import re
from dataclasses import dataclass

from rollout_worker.metrics.sources.prometheus.discovery.cohorts import names_flags
from rollout_worker.metrics.sources.prometheus.discovery.names import words
from rollout_worker.metrics.sources.prometheus.discovery.series import Metric
from rollout_worker.metrics.sources.prometheus.discovery.services import names_a_service

#: Where a request can be counted more than once, the values that mean "as it arrives", best first.
_ARRIVING = ("destination", "inbound", "server", "incoming", "ingress", "in", "consumer")
_LEAVING = {"source", "outbound", "client", "outgoing", "egress", "out", "producer"}
_BETWEEN = {"internal", "unspecified", "unknown", "waypoint"}
_SIDE_LABEL = re.compile("reporter|direction|kind|side")
_OUTER_HANDLERS = {"subroute", "encode", "headers", "rewrite", "vars"}

_HEALTH = re.compile(
    "health(z|y|check|checks)?|(ready|live)z|ready|readiness|liveness|(is)?alive|ping|heartbeat"
)
#: These mean a probe only at the top of a site: /api/metrics or /api/live may well be the product.
_PROBE_AT_THE_TOP = {"metrics", "prometheus", "actuator", "probe", "live", "up", "startup"}
_AROUND_ANY = {"get", "head", "http", "django", "rails", "grpc", "internal", "q", "check", "watch", "status"}
_AROUND_HEALTH = re.compile("api|v[0-9]+|home|view|views|management|manage|system")
#: The port on which Linkerd's proxy is scraped and probed.
_ADMIN_PORT = "4191"
_ROUTE_WORDS = {
    *("handler", "path", "route", "uri", "url", "view", "target", "span", "controller", "endpoint"),
    *("op", "operation", "action", "method", "resource", "page", "rule", "pattern", "api"),
}
_SCRAPE_LABELS = ("endpoint", "metrics_path")
_MOST_PROBES = 30


@dataclass(frozen=True)
class Narrowed:
    metric: Metric
    #: Before health checks were left out. Another metric of the same requests may be unable to do that.
    with_probes: Metric
    #: The label and value that count each request once.
    sides: tuple[tuple[str, str], ...]
    probes: tuple[str, ...]

    @property
    def name(self) -> str:
        return self.metric.name

    @property
    def only_leaving(self) -> bool:
        """Whether all of these requests were counted by their sender."""
        return any(
            _SIDE_LABEL.search(label) and set(map(_side, values)) <= _LEAVING
            for label, values in self.metric.values.items()
        )

    def has_same_traffic(self, other: "Narrowed") -> bool:
        pairs = [(a, b) for a in (self.metric, self.with_probes) for b in (other.metric, other.with_probes)]
        return any(_close(a.gained, b.gained) or _close(a.total, b.total) for a, b in pairs)


def narrow(metric: Metric, flag: str) -> Narrowed:
    """Keep one side of each request and leave out probes. A label that the user chose by is left alone."""
    chosen = {label for label, sign, _ in metric.matchers if sign in ("=", "=~")}
    sides, probes = [], list[str]()
    for label in sorted(metric.values.keys() - chosen):
        values = metric.values.get(label, set())
        if side := _one_flag(label, values, flag) or _arriving(label, values):
            metric = metric.only(label, side)
            sides.append((label, side))
    with_probes = metric
    for label in sorted(metric.values.keys() - chosen):
        if found := _probes(label, metric.values.get(label, set())):
            metric = metric.without(label, found)
            probes += found
    return Narrowed(metric, with_probes, tuple(sides), tuple(probes))


def is_probe(value: str) -> bool:
    """Return True for a route, view or span that serves /metrics or a health check."""
    if "/" not in value and not value.startswith("grpc."):
        value = re.split("[.:]", value)[-1]  # a view's name may begin with its module
    found = [word for word in words(value) if word not in _AROUND_ANY]
    if "/" not in value and set(found) & {"live", "up", "startup"}:  # as a name, these could be anything
        return False
    rest = [word for word in found if not _HEALTH.fullmatch(word) and word not in _PROBE_AT_THE_TOP]
    if any(map(_HEALTH.fullmatch, found)):
        return all(map(_AROUND_HEALTH.fullmatch, rest))
    return bool(found) and not rest


def _one_flag(label: str, values: set[str], flag: str) -> str | None:
    """Return the one value to select, if this label holds the names of flags.

    A metric that is labelled by flag counts each request once for each flag.
    """
    if names_flags(label) and flag in values:
        return flag
    return min(values, default=None) if label == "flag" else None


def _arriving(label: str, values: set[str]) -> str | None:
    """Return the value that counts requests as they arrive, if this label says where they were counted."""
    by_side = {_side(value): value for value in values}
    if label == "handler":  # Caddy counts a request in each handler that it passes through
        return by_side.get("reverse_proxy") if by_side.keys() & _OUTER_HANDLERS else None
    if not by_side.keys() <= {*_ARRIVING, *_LEAVING, *_BETWEEN} or names_a_service(label):
        return None
    best = next((by_side[side] for side in _ARRIVING if side in by_side), None)
    return best if _SIDE_LABEL.search(label) or by_side.keys() & _LEAVING else None


def _side(value: str) -> str:
    return value.lower().removeprefix("span_kind_")


def _probes(label: str, values: set[str]) -> list[str]:
    """Return the label's values that are health checks or scrapes.

    Only routes are looked at, since mode="live" or category="health" is the product's own traffic.
    """
    if label == "target_port" and _ADMIN_PORT in values:
        return [_ADMIN_PORT]
    holds_routes = bool(_ROUTE_WORDS & set(words(label))) or label == "grpc_service"
    found = sorted(value for value in values if (holds_routes or "/" in value) and is_probe(value))
    # A label that the scrape added, such as endpoint="metrics", has that one value on every series.
    from_the_scrape = len(found) == len(values) and (label in _SCRAPE_LABELS or not holds_routes)
    return [] if from_the_scrape or (names_a_service(label) and not holds_routes) else found[:_MOST_PROBES]


def _close(one: float, other: float) -> bool:
    return min(one, other) > 0 and abs(one - other) <= 0.1 * max(one, other) + 3
