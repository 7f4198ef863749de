"""Describes the metrics that discovery chose as guards, with their history and with what was a guess."""

from collections.abc import Iterator, Mapping
from contextlib import closing

from rollout_worker.metrics.discovery import Candidate, CannotTell, DiscoveryRequest, FoundGuard, FoundService
from rollout_worker.metrics.sources.prometheus.client import Prometheus
from rollout_worker.metrics.sources.prometheus.discovery.choose import Chosen, choose_metrics, list_services
from rollout_worker.metrics.sources.prometheus.discovery.cohorts import (
    CohortLabel,
    cohort_label,
    labels_named_for,
    slice_label,
)
from rollout_worker.metrics.sources.prometheus.discovery.counters import Failures, RequestCounter
from rollout_worker.metrics.sources.prometheus.discovery.history import (
    error_history,
    latency_history,
    requests_by_label,
)
from rollout_worker.metrics.sources.prometheus.discovery.narrowing import Narrowed
from rollout_worker.promql import join_matchers

#: Looking at every series of a service takes far longer than a check's queries.
_TIMEOUT_FACTOR = 6


def find_services(prometheus: Prometheus, flag: str, at: float) -> list[Candidate]:
    if services := list_services(prometheus, flag, at):
        return services
    raise CannotTell(
        f"Prometheus at {prometheus.url} has no request counter with a status label. Is "
        "ROLLOUT_PROMETHEUS_URL or the source's url right, is the service scraped, and has it answered a "
        "request?"
    )


def find_service(prometheus: Prometheus, request: DiscoveryRequest, at: float) -> FoundService:
    options = prometheus.options.model_copy(update={"timeout": _TIMEOUT_FACTOR * prometheus.options.timeout})
    with closing(Prometheus(options)) as patient:
        chosen = choose_metrics(patient, request, at)
    counter, metric = chosen.counter, chosen.counter.requests.metric
    failures = {"tasks" if counter.only_successes else "errors": counter.failures}
    failures |= {"grpc-errors": counter.grpc_failures} if counter.grpc_failures else {}
    guards = [_failure_guard(prometheus, *each, counter, request.flag, at) for each in failures.items()]
    slices = (guards[0].cohorts or {}).get("slices")
    return FoundService(
        counter=counter.name,
        labels=metric.values,
        series=len(metric.series),
        failure_guards=guards,
        latency_guards=_latency_guards(prometheus, chosen, request.flag, at),
        why_no_latency=_why_no_latency(chosen),
        doubts=list(_doubts(chosen, request.flag)),
        requests_by_slice=requests_by_label(prometheus, metric, slices, at) if slices else {},
    )


def _failure_guard(
    prometheus: Prometheus, name: str, failures: Failures, counter: RequestCounter, flag: str, at: float
) -> FoundGuard:
    metric, apart = counter.requests.metric, counter.only_successes
    counted, failed = ("successes", "failures") if apart else ("requests", "errors")
    shared = {label: values for label, values in metric.values.items() if label in failures.metric.values}
    return FoundGuard(
        name=name,
        type="success_rate" if apart else "error_rate",
        selectors={counted: metric.selector(), failed: failures.selector},
        comments={counted: _how_narrowed(counter.requests)},
        cohorts=_cohorts(counter.cohort(flag), shared),
        history=error_history(prometheus, metric, failures, at, only_successes=apart),
    )


def _latency_guards(prometheus: Prometheus, chosen: Chosen, flag: str, at: float) -> Iterator[FoundGuard]:
    for histogram in chosen.histograms:
        metric = histogram.observations.metric
        selectors, comments = {"histogram": metric.selector()}, {}
        if chosen.counter.requests.probes and not histogram.observations.probes:
            comments["histogram"] = "This histogram has no label by which to leave out health checks."
        if histogram.unit_is_guessed:
            comments["unit"] = "The name states no unit. This one fits its buckets."
        if histogram.unit_is_guessed or histogram.unit != "s":
            selectors["unit"] = histogram.unit
        yield FoundGuard(
            name="p95",
            type="latency",
            selectors=selectors,
            comments=comments,
            cohorts=_cohorts(cohort_label(flag, metric.values), metric.values),
            history=latency_history(prometheus, histogram, at),
            bounds=[histogram.seconds(bound) for bound in histogram.bounds],
            unit_is_guessed=histogram.unit_is_guessed,
        )


def _why_no_latency(chosen: Chosen) -> str:
    if chosen.histograms:
        return f"p95 is above the top bucket of {chosen.histograms[0].name}. Add higher buckets."
    timer = chosen.timer_without_buckets
    if timer == "http_server_requests_seconds":
        setting = "management.metrics.distribution.percentiles-histogram.http.server.requests=true"
        return f"{timer} has no buckets. In Spring Boot, set {setting} and run init again."
    if timer:
        return f"{timer} has no buckets. Export it as a histogram, and run init again."
    if chosen.counter.name == "grpc_server_handled_total":
        return "the gRPC server's handling time histogram is off by default. Turn it on, and run init again."
    return "no histogram times these requests. If there is one, name it with --histogram."


def _cohorts(cohort: CohortLabel | None, values_by_label: Mapping[str, set[str]]) -> dict[str, str] | None:
    if not cohort:
        return None
    slices = slice_label(values_by_label)
    return {
        "canary": join_matchers([(cohort.label, "=", cohort.canary)]),
        "control": join_matchers([(cohort.label, "=", cohort.control)]),
        **({"slices": slices} if slices else {}),
    }


def _how_narrowed(requests: Narrowed) -> str:
    sides = join_matchers([(label, "=", value) for label, value in requests.sides])
    once = f"{sides} counts each request once." if sides else ""
    left_out = (
        f"Left out as scrapes and health checks: {', '.join(requests.probes)}." if requests.probes else ""
    )
    return f"{once} {left_out}".strip()


def _doubts(chosen: Chosen, flag: str) -> Iterator[str]:
    counter = chosen.counter
    if not counter.failures.certain:
        yield f"which requests fail is a guess: see that {counter.failures.selector} selects them all"
    if counter.requests.only_leaving:
        yield f"{counter.name} counts requests where they are sent: see that they go to this service"
    if chosen.mixed_by:
        yield f"the guards add up several services, by {' and '.join(chosen.mixed_by)}, which dilutes a fault"
    for name in chosen.passed_over:
        yield f"{name} counts other requests, which are not guarded. To guard them, choose it with --requests"
    values = counter.requests.metric.values
    if not counter.cohort(flag):
        for label in labels_named_for(flag, values) or sorted(values.keys() & {"cohort"}):
            seen = ", ".join(sorted(values[label])[:5])
            if seen != "excluded":  # the advice on cohorts explains that
                yield f"if the label {label} ({seen}) says who has {flag}, write cohorts with it by hand"
