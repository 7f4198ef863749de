"""Tells apart the services whose requests a metric counts."""

import re
from collections import defaultdict
from collections.abc import Collection, Sequence
from dataclasses import dataclass

from rollout_worker.metrics.sources.prometheus.discovery.series import Metric, Series
from rollout_worker.promql import Matcher, join_matchers

_NAME = re.compile(
    "(.*_)?(service|svc|app|application|workload|deployment|statefulset|ingress|backend|upstream|proxy)(_name)?"
    "|.+_cluster_name|server|site|vhost|container|(app_)?kubernetes_(io_)?name"
)
_SCOPE = re.compile("(.*_)?(job|namespace|env|environment)(_name)?")
#: The caller is not the service. Istio has several more names for each destination, which add nothing.
_NOT_THE_SERVICE = re.compile("(source|src|client|peer|caller|dst|controller)_.*|destination_(?!workload).*")

Identity = tuple[tuple[str, str], ...]


@dataclass(frozen=True)
class Service:
    #: What to give to --match.
    match: str
    counter: str
    requests_last_hour: float


def names_a_service(label: str) -> bool:
    return bool(_NAME.fullmatch(label) or _SCOPE.fullmatch(label)) and not _NOT_THE_SERVICE.fullmatch(label)


def services_in(metrics: Sequence[Metric], match: Sequence[Matcher]) -> list[Service]:
    """List the services that these metrics count, the busiest first. Each metric may cover several."""
    gains: dict[Identity, dict[str, float]] = defaultdict(lambda: defaultdict(float))
    for metric in metrics:
        labels = _service_labels(metric)
        for series in metric.series:
            gains[_identity(series, labels)][metric.name] += series.gained
    # One metric may name a service more fully than another, as a proxy's backends do its listeners.
    fullest = [each for each in gains if not any(set(each) < set(other) for other in gains)]
    services = []
    for identity in fullest:
        kept = [matcher for matcher in match if matcher[0] not in dict(identity)]
        matchers = [*kept, *((label, "=", value) for label, value in identity)]
        counter, gained = next(iter(gains[identity].items()))
        services.append(Service(join_matchers(matchers or [("job", "=", "")]), counter, gained))
    return sorted(services, key=lambda service: (-service.requests_last_hour, service.match))


def labels_that_differ(metrics: Sequence[Metric]) -> list[str]:
    """Return the labels by which the requests in these metrics belong to more than one service."""
    values = defaultdict(set)
    for metric in metrics:
        labels = _service_labels(metric)
        for series in metric.series:
            if series.total > 0:
                for label, value in _identity(series, labels):
                    values[label].add(value)
    return sorted(label for label, seen in values.items() if len(seen) > 1)


def _service_labels(metric: Metric) -> list[str]:
    labels = [label for label in sorted(metric.values) if names_a_service(label)]
    if "server" in labels and "host" in metric.values:  # a web server's sites; elsewhere a host is a machine
        labels.append("host")
    if "destination_service" in metric.values and "destination_workload" not in metric.values:
        labels.append("destination_service")
    return labels


def _identity(series: Series, labels: Collection[str]) -> Identity:
    return tuple((label, series.labels[label]) for label in labels if label in series.labels)
