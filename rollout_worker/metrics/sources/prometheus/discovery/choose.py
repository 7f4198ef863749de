"""Chooses the counter and the histograms of one service, or says what stands in the way."""

from dataclasses import dataclass

from rollout_worker.errors import BadInput
from rollout_worker.metrics.discovery import Candidate, CannotTell, DiscoveryRequest
from rollout_worker.metrics.sources.prometheus.client import Prometheus
from rollout_worker.metrics.sources.prometheus.discovery import counters, histograms, names
from rollout_worker.metrics.sources.prometheus.discovery.counters import Failures, RequestCounter
from rollout_worker.metrics.sources.prometheus.discovery.histograms import Histogram
from rollout_worker.metrics.sources.prometheus.discovery.names import Likeness
from rollout_worker.metrics.sources.prometheus.discovery.narrowing import Narrowed, narrow
from rollout_worker.metrics.sources.prometheus.discovery.series import Inventory, Metric
from rollout_worker.metrics.sources.prometheus.discovery.services import (
    Service,
    labels_that_differ,
    services_in,
)
from rollout_worker.metrics.status_labels import status_labels
from rollout_worker.promql import Matcher, join_matchers
from rollout_worker.spelling import suggest


@dataclass(frozen=True)
class Chosen:
    counter: RequestCounter
    #: The best first. The next is of use if the buckets of one are too short for the service.
    histograms: list[Histogram]
    #: A timer of these requests that has no buckets, such as a summary.
    timer_without_buckets: str | None
    #: The labels by which the match covers several services, if the user accepted that.
    mixed_by: list[str]
    #: Counters of other requests, which the guards will not see.
    passed_over: list[str]


def list_services(prometheus: Prometheus, flag: str, at: float) -> list[Candidate]:
    """List every service that has a request counter, the busiest first."""
    inventory = Inventory(prometheus, [], at)
    found = counters.request_counters(inventory, inventory.counters(), flag)
    likely = [
        each
        for each in found
        if each.is_a_queue
        or each.likeness >= (Likeness.OTHER_WORK if each.has_http_status else Likeness.LIKE)
    ]
    ranked = sorted(likely, key=lambda each: counters.rank(each, flag))
    return _as_candidates(services_in([each.requests.metric for each in ranked], []))


def choose_metrics(prometheus: Prometheus, request: DiscoveryRequest, at: float) -> Chosen:
    """Find the service's counter and histograms. Raise CannotTell rather than guess between two."""
    inventory = Inventory(prometheus, request.match, at)
    if not inventory.sizes:
        raise CannotTell(
            f"no series of the last five minutes has {join_matchers(request.match)}: "
            "is it misspelt, or is the target down?",
            list_services(prometheus, request.flag, at),
        )
    metrics = inventory.counters()
    found = _counters(inventory, metrics, request)
    in_use = [each.requests.metric for each in found]
    mixed_by = labels_that_differ(in_use)
    if mixed_by and not request.together:
        raise CannotTell(
            f"{join_matchers(request.match)} covers several services, by {' and '.join(mixed_by)}. "
            "One's traffic would hide another's fault: choose one, or add --together to guard them as one",
            _as_candidates(services_in(in_use, request.match)),
        )
    counter, passed_over = _only_counter(found, request.flag)
    if request.errors:
        counter = _with_errors(counter.requests, *request.errors, metrics)
    _refuse_a_match_on_status(counter, request.match)
    timers = _histograms(inventory, counter, request)
    without_buckets = None if timers else _timer_without_buckets(inventory, counter)
    return Chosen(counter, timers, without_buckets, mixed_by, passed_over)


def _counters(inventory: Inventory, metrics: list[Metric], request: DiscoveryRequest) -> list[RequestCounter]:
    if request.requests:
        return [_chosen_counter(inventory, metrics, request.requests, request)]
    found = counters.request_counters(inventory, metrics, request.flag)
    if not any(each.is_a_queue or each.has_http_status or each.likeness == Likeness.LIKE for each in found):
        _refuse_successes_alone(metrics)
    if likely := counters.most_likely(found):
        return sorted(likely, key=lambda each: counters.rank(each, request.flag))
    others = [each.requests.metric for each in found] or [
        inventory.with_traffic(metric)
        for metric in metrics
        if names.likeness(metric.name) == Likeness.LIKE and inventory.is_counter(metric)
    ]
    message = f"found no counter of served requests with a status label under {join_matchers(request.match)}"
    if not others:
        services = list_services(inventory.prometheus, request.flag, inventory.at)
        raise CannotTell(f"{message}. Most libraries export none before the first request", services)
    advice = "choose one" if found else "choose one, and say with --errors which of its requests failed"
    raise CannotTell(
        f"{message}. If one of these will do, {advice}", _metric_candidates("--requests", others)
    )


def _refuse_successes_alone(metrics: list[Metric]) -> None:
    """Raise CannotTell for a queue with no counter of failures, rather than guard some lesser counter."""
    for name in (each.name for each in metrics):
        if names.counts_successes(name) and names.names_work(name):
            raise CannotTell(
                f"{name} counts successes, but no one counter is named like it for failures. If nothing has "
                "failed yet, start that counter at zero. Otherwise name both, as in "
                f"--requests {name} --errors NAME"
            )


def _chosen_counter(
    inventory: Inventory, metrics: list[Metric], name: str, request: DiscoveryRequest
) -> RequestCounter:
    metric = _named("--requests", name, metrics)
    requests = narrow(inventory.with_traffic(metric), request.flag)
    if request.errors:
        return RequestCounter(requests, Failures(requests.metric))  # _with_errors fills in the failures
    counter = counters.with_failures(requests, metrics)
    if not counter:
        raise CannotTell(
            f"no label of {name} looks like a status (it has {', '.join(sorted(metric.values))}). "
            """Say which requests failed, as in --errors 'result="crashed"' or --errors app_failures_total"""
        )
    return counter


def _only_counter(found: list[RequestCounter], flag: str) -> tuple[RequestCounter, list[str]]:
    """Return the counter to guard, and the names of those that count other requests."""
    kinds = counters.kinds_of_traffic(found, flag)
    if not kinds:
        probes = ", ".join(found[0].requests.probes)
        raise CannotTell(f"the service has answered nothing but {probes} so far: send it a real request")
    best, *rivals = counters.best_kinds(kinds, flag)
    if rivals:
        raise CannotTell(
            "the service counts several kinds of request. Choose the one that the flag affects",
            _metric_candidates("--requests", [each.requests.metric for each in kinds]),
        )
    others = [
        each for each in kinds if each is not best and not each.requests.has_same_traffic(best.requests)
    ]
    # A metric with this flag's cohorts was made for guarding it, so what it leaves out is no oversight.
    return best, [] if best.cohort(flag) else [each.name for each in others]


def _refuse_a_match_on_status(counter: RequestCounter, match: list[Matcher]) -> None:
    """Raise BadInput if --match selects by status.

    With code="200" in every selector, no guard could ever see a failure.
    """
    statuses = {each.label for each in status_labels(counter.requests.metric.values)}
    if chosen := [matcher for matcher in match if matcher[0] in statuses]:
        raise BadInput(
            f"--match: leave out {join_matchers(chosen)}. It selects requests by how they ended, "
            "which could hide those that fail"
        )


def _with_errors(
    requests: Narrowed, name: str | None, matchers: list[Matcher], metrics: list[Metric]
) -> RequestCounter:
    """Pair a counter with the failures that the user named."""
    if not name or name == requests.name:
        return RequestCounter(requests, Failures(requests.metric, tuple(matchers)))
    apart = names.counts_successes(requests.name)
    metric = counters.narrowed_like(_named("--errors", name, metrics), requests)
    return RequestCounter(requests, Failures(metric, tuple(matchers)), only_successes=apart)


def _histograms(inventory: Inventory, counter: RequestCounter, request: DiscoveryRequest) -> list[Histogram]:
    if request.histogram:
        name, known = request.histogram.removesuffix("_bucket"), inventory.histogram_names()
        if name not in known:
            raise BadInput(f"--histogram: the service has no histogram {name}{suggest(name, known)}")
        return [histograms.describe(inventory, narrow(inventory.histogram(name), request.flag))]
    found = histograms.latency_histograms(inventory, counter.requests, request.flag)
    if rivals := histograms.equally_likely(found, counter.requests, request.flag):
        raise CannotTell(
            "several histograms could be the latency. Choose the one that times whole requests",
            _metric_candidates("--histogram", [each.observations.metric for each in rivals]),
        )
    return found


def _timer_without_buckets(inventory: Inventory, counter: RequestCounter) -> str | None:
    timers = [name.removesuffix("_sum") for name in sorted(inventory.sizes) if name.endswith("_sum")]
    related = (name for name in timers if names.subject(name) == names.subject(counter.name))
    return next((name for name in related if names.measures_time(name)), None)


def _named(option: str, name: str, metrics: list[Metric]) -> Metric:
    by_name = {metric.name: metric for metric in metrics}
    if name not in by_name:
        raise BadInput(f"{option}: the service has no counter {name}{suggest(name, by_name)}")
    return by_name[name]


def _as_candidates(services: list[Service]) -> list[Candidate]:
    return [
        Candidate("--match", each.match, each.counter, round(each.requests_last_hour)) for each in services
    ]


def _metric_candidates(option: str, metrics: list[Metric]) -> list[Candidate]:
    return [Candidate(option, metric.name, None, round(metric.gained)) for metric in metrics]
