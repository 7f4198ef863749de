"""Joins discovery, limits and a backtest into one proposed schedule."""

import time
from contextlib import closing
from dataclasses import dataclass, field
from typing import Any

from rollout_worker.errors import BadInput
from rollout_worker.metrics.sources.prometheus.client import Prometheus
from rollout_worker.metrics.sources.prometheus.discovery.cohorts import (
    CohortLabel,
    cohort_label,
    labels_named_for,
    slice_label,
)
from rollout_worker.metrics.sources.prometheus.discovery.counters import Failures, RequestCounter
from rollout_worker.metrics.sources.prometheus.discovery.discover import Discovered, Request, discover
from rollout_worker.metrics.sources.prometheus.discovery.histograms import Histogram
from rollout_worker.metrics.sources.prometheus.discovery.history import (
    History,
    error_history,
    latency_history,
)
from rollout_worker.metrics.sources.prometheus.discovery.narrowing import Narrowed
from rollout_worker.metrics.sources.prometheus.source import PrometheusSource
from rollout_worker.schedule.model import BUILTIN, DEFAULT_SOURCE, Schedule
from rollout_worker.schedule.promql import join_matchers
from rollout_worker.service.init.cohort_advice import CohortAdvice, cohort_advice, with_cause
from rollout_worker.service.init.draft import (
    HOLDBACK,
    Draft,
    Entry,
    opening_entries,
    write_seconds,
    write_share,
)
from rollout_worker.service.init.limits import Limit, error_limit, latency_limit
from rollout_worker.service.init.trial import Trial, affordable_seconds, try_limits
from rollout_worker.service.runtime import Runtime
from rollout_worker.units import say_duration, say_time

_DAY_SECONDS = 86400
_PATIENCE = 6
_WHAT_SLICES_BUY = (
    "No slice label was found, so one heavy user who always fails can look like a fault of the flag. "
    "With one, a breach has to show across groups of users. flags.labels() gives it beside the cohort."
)


@dataclass(frozen=True)
class ProposedGuard:
    name: str
    #: The guard's keys that select its series.
    selectors: list[Entry]
    limit: Limit
    #: The schedule's `cohorts` that its series allow, if any.
    cohorts: dict[str, str] | None
    is_latency: bool = False

    @property
    def max(self) -> str:
        return write_seconds(self.limit.value) if self.is_latency else write_share(self.limit.value)


@dataclass(frozen=True)
class Proposal:
    text: str
    schedule: Schedule
    guards: list[ProposedGuard]
    cohorts: dict[str, str] | None
    history_seconds: float
    trial: Trial
    warnings: list[str]
    advice: CohortAdvice | None

    def document(self) -> dict[str, Any]:
        guards = [
            {
                "name": guard.name,
                **{entry.key: entry.value for entry in guard.selectors},
                "limit": guard.limit.value,
                "usual": guard.limit.usual,
                "reason": guard.limit.reason,
            }
            for guard in self.guards
        ]
        return {
            "text": self.text,
            "guards": guards,
            "cohorts": self.cohorts,
            "cohort_advice": self.advice and vars(self.advice),
            "history_seconds": self.history_seconds,
            "backtest": vars(self.trial),
            "warnings": self.warnings,
        }


@dataclass
class _Notes:
    warnings: list[str] = field(default_factory=list)
    #: What the schedule lacks. These are warnings too, and stay in the file as comments.
    gaps: list[str] = field(default_factory=list)


def prometheus_of(runtime: Runtime, name: str) -> PrometheusSource:
    """Return a source that `init` can look through."""
    source = runtime.source(name)
    if not isinstance(source, PrometheusSource):
        raise BadInput(f"source {name} is no Prometheus, and init reads no other: write the schedule by hand")
    return source


def propose(
    runtime: Runtime, request: Request, preset: str, store: str, source: str = DEFAULT_SOURCE
) -> Proposal:
    """Propose a schedule, and try it. Raise CannotTell if the service's series leave a doubt."""
    now, opened = time.time(), prometheus_of(runtime, source)
    prometheus, at = opened.client, opened.readable_until(now)
    # Discovery looks at every series of the service once, which takes far longer than a check's queries.
    patient = prometheus.options.model_copy(update={"timeout": _PATIENCE * prometheus.options.timeout})
    with closing(PrometheusSource.of(patient)) as slow:
        found = discover(slow.client, request, at)
    counter, notes = found.counter, _Notes(_doubts(found, request.flag))
    guards, history = _error_guards(prometheus, counter, request.flag, at)
    guards += _latency_guard(prometheus, found, request.flag, at, notes)
    notes.warnings += [*_about(history), *filter(None, (guard.limit.warning for guard in guards))]

    cohorts = next((guard.cohorts for guard in guards if guard.cohorts), None)
    if cohorts and "slices" not in cohorts:
        notes.gaps.append(_WHAT_SLICES_BUY)
    entries = [
        *opening_entries(request.flag, store, source, preset),
        *_cohort_entries(cohorts),
        Entry("guards", [_guard_entries(guard, cohorts) for guard in guards]),
    ]
    heading = (
        f"Written by rollout init at {say_time(now)}, from the series of {join_matchers(request.match)}."
    )
    schedule = Draft(heading, entries, []).schedule()
    affordable = affordable_seconds(len(counter.requests.metric.series))
    if affordable < history.seconds:
        notes.warnings.append(
            f"The service has so many series that only {say_duration(affordable)} was backtested."
        )
    trial = try_limits(runtime, schedule, min(history.seconds, affordable), now)
    advice = None
    if not cohorts:
        first = float(schedule.steps[0].percent)
        values = counter.requests.metric.values
        advice = cohort_advice(request.flag, first, counter.name, values)
        if store == BUILTIN:
            advice = with_cause(advice, runtime, request.flag, values)
    gaps = [*notes.gaps, *([f"{advice.why} rollout init prints how to add them."] if advice else [])]
    text = Draft(f"{heading} Backtest: {trial.summary}.", entries, gaps).text()
    return Proposal(
        text, schedule, guards, cohorts, history.seconds, trial, notes.warnings + notes.gaps, advice
    )


def _error_guards(
    prometheus: Prometheus, counter: RequestCounter, flag: str, at: float
) -> tuple[list[ProposedGuard], History]:
    def guard(name: str, failures: Failures, history: History) -> ProposedGuard:
        selectors = [
            Entry("type", "error_rate"),
            Entry("requests", counter.requests.metric.selector(), _how_narrowed(counter.requests)),
            Entry("errors", failures.selector),
        ]
        shared = {label: values for label, values in in_requests.items() if label in failures.metric.values}
        return ProposedGuard(name, selectors, error_limit(history), _cohorts(counter.cohort(flag), shared))

    in_requests = counter.requests.metric.values
    history = error_history(prometheus, counter.requests.metric, counter.failures, at)
    guards = [guard("errors", counter.failures, history)]
    if grpc := counter.grpc_failures:
        guards.append(guard("grpc-errors", grpc, error_history(prometheus, grpc.metric, grpc, at)))
    return guards, history


def _latency_guard(
    prometheus: Prometheus, found: Discovered, flag: str, at: float, notes: _Notes
) -> list[ProposedGuard]:
    for histogram in found.histograms:
        bounds = [histogram.seconds(bound) for bound in histogram.bounds]
        history = latency_history(prometheus, histogram, at)
        if bounds and (limit := latency_limit(history, bounds, histogram.unit_is_guessed)):
            values = histogram.observations.metric.values
            cohorts = _cohorts(cohort_label(flag, values), values)
            return [
                ProposedGuard("p95", _histogram_entries(histogram, found), limit, cohorts, is_latency=True)
            ]
    notes.gaps.append(f"Latency is not guarded: {_why_no_latency(found)}")
    return []


def _histogram_entries(histogram: Histogram, found: Discovered) -> list[Entry]:
    observations = histogram.observations
    comment = ""
    if found.counter.requests.probes and not observations.probes:
        comment = "This histogram has no label by which to leave out health checks."
    entries = [Entry("type", "latency"), Entry("histogram", observations.metric.selector(), comment)]
    if histogram.unit_is_guessed:
        entries.append(Entry("unit", histogram.unit, "The name states no unit. This one fits its buckets."))
    elif histogram.unit != "s":
        entries.append(Entry("unit", histogram.unit))
    return entries


def _why_no_latency(found: Discovered) -> str:
    if found.histograms:
        return f"p95 is above the top bucket of {found.histograms[0].name}. Add higher buckets."
    timer = found.timer_without_buckets
    if timer == "http_server_requests_seconds":
        setting = "management.metrics.distribution.percentiles-histogram.http.server.requests=true"
        return f"{timer} has no buckets. In Spring Boot, set {setting} and run init again."
    if timer:
        return f"{timer} has no buckets. Export it as a histogram, and run init again."
    if found.counter.name == "grpc_server_handled_total":
        return "the gRPC server's handling time histogram is off by default. Turn it on, and run init again."
    return "no histogram times these requests. If there is one, name it with --histogram."


def _cohorts(cohort: CohortLabel | None, values_by_label: dict[str, set[str]]) -> dict[str, str] | None:
    if not cohort:
        return None
    slices = slice_label(values_by_label)
    return {
        "canary": join_matchers([(cohort.label, "=", cohort.canary)]),
        "control": join_matchers([(cohort.label, "=", cohort.control)]),
        **({"slices": slices} if slices else {}),
    }


def _cohort_entries(cohorts: dict[str, str] | None) -> list[Entry]:
    if not cohorts:
        return []
    return [
        Entry("cohorts", cohorts, "Users with the feature are compared with users without it."),
        Entry("holdback", HOLDBACK, "These users stay off during the hold at 100%, as a control."),
    ]


def _guard_entries(guard: ProposedGuard, cohorts: dict[str, str] | None) -> list[Entry]:
    entries = [Entry("name", guard.name), *guard.selectors, Entry("max", guard.max, guard.limit.reason)]
    if guard.cohorts:
        increase = "20%" if guard.is_latency else "50%"
        entries.append(Entry("max_increase", increase, "How much worse than control the canary may be."))
    if guard.cohorts != cohorts:
        entries.append(
            Entry("cohorts", guard.cohorts or "none", "These series lack a label that the others have.")
        )
    return entries


def _how_narrowed(requests: Narrowed) -> str:
    sides = join_matchers([(label, "=", value) for label, value in requests.sides])
    once = f"{sides} counts each request once." if sides else ""
    left_out = (
        f"Left out as scrapes and health checks: {', '.join(requests.probes)}." if requests.probes else ""
    )
    return f"{once} {left_out}".strip()


def _doubts(found: Discovered, flag: str) -> list[str]:
    counter, doubts = found.counter, []
    if not counter.failures.certain:
        doubts.append(
            f"which requests fail is a guess: see that {counter.failures.selector} selects them all"
        )
    if counter.requests.only_leaving:
        doubts.append(f"{counter.name} counts requests where they are sent: see that they go to this service")
    if found.mixed_by:
        doubts.append(
            f"the guards add up several services, by {' and '.join(found.mixed_by)}, which dilutes a fault"
        )
    for name in found.passed_over:
        doubts.append(
            f"{name} counts other requests, which are not guarded. To guard them, choose it with --requests"
        )
    values = counter.requests.metric.values
    if not counter.cohort(flag):
        for label in labels_named_for(flag, values) or sorted(values.keys() & {"cohort"}):
            seen = ", ".join(sorted(values[label])[:5])
            if seen != "excluded":  # the advice on cohorts explains that
                doubts.append(
                    f"if the label {label} ({seen}) says who has {flag}, write cohorts with it by hand"
                )
    return doubts


def _about(history: History) -> list[str]:
    if history.cut_short:
        return [f"only {say_duration(history.seconds)} of history could be read: {history.cut_short}"]
    if history.seconds < _DAY_SECONDS:
        span = f"only {say_duration(history.seconds)} of" if history.seconds else "no"
        return [f"the limits rest on {span} history, so they know nothing of the busiest hour of a day"]
    return []
