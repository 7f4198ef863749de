"""Fetches the labels of a guard's series, and finds what would keep the guard from seeing a fault."""

import math
from difflib import get_close_matches

from rollout_worker.guards.kinds import (
    UNITS_PER_SECOND,
    CountingGuard,
    ReadsCounters,
    ReadsHistogram,
    ReadsQuery,
    unit_in_name,
)
from rollout_worker.metrics.error_selectors import (
    ErrorSelectors,
    Series,
    service_matchers,
    values_by_label,
    why_never_matches,
    why_no_counter,
)
from rollout_worker.metrics.sources.prometheus.client import Prometheus
from rollout_worker.metrics.sources.prometheus.queries import bare_histogram, selectors_of
from rollout_worker.metrics.sources.prometheus.state import Inspection
from rollout_worker.promql import Matcher, is_share, join_selector, named_selectors, split_selector
from rollout_worker.schedule.model import Schedule

#: Of a metric with very many series, this many of the busiest and of the quietest are looked at.
_MOST_SERIES = 1000
#: A histogram whose buckets would start below this many seconds is being read in the wrong unit.
_LOWEST_BOUND_SECONDS = 5e-4


def inspect(
    prometheus: Prometheus, schedule: Schedule, guard: CountingGuard, native: bool, at: float
) -> Inspection:
    if isinstance(guard, ReadsHistogram):
        return Inspection(blind=_why_wrong_unit(prometheus, guard, native, at))
    if cause := why_no_counter(guard.counters.requests) or why_no_counter(guard.counters.events):
        return Inspection(blind=cause, countable=False)
    selectors = error_selectors(prometheus, schedule, guard, native, at)
    blind = selectors.why_blind()
    if not blind and not selectors.error_series and not guard.counters.events_are_good:
        blind = _why_no_error_metric(prometheus, selectors, at)
    failures = selectors.failures_to_watch(schedule.guards)
    return Inspection(
        blind=blind,
        proven=selectors.is_proven(),
        failures=failures,
        cure=selectors.cure() if failures else "",
    )


def inspect_query(prometheus: Prometheus, guard: ReadsQuery, at: float) -> str | None:
    """Say why a query guard could never be breached."""
    if guard.min is None and guard.max is not None and guard.max >= 1 and is_share(guard.query):
        return (
            f"the query gives a share, on a scale of 0 to 1, so it never passes max: {guard.max:g}. "
            f"If you mean {guard.max:g} in 100, write max: {guard.max:g}%"
        )
    for selector in named_selectors(guard.query):
        name, matchers = split_selector(selector)
        for_outcome = [each for each in matchers if _is_for_outcome(each)]
        if not for_outcome or prometheus.exists(selector, at):
            continue
        service = join_selector(name, [each for each in matchers if each not in for_outcome])
        if cause := why_never_matches(name, for_outcome, labels_of(prometheus, service, at)):
            return f"{selector} in the query can match nothing: {cause}"
    return None


def error_selectors(
    prometheus: Prometheus, schedule: Schedule, guard: ReadsCounters, native: bool, at: float
) -> ErrorSelectors:
    queries = selectors_of(guard, native)
    service = join_selector(split_selector(guard.counters.requests)[0], service_matchers(guard))
    requests = labels_of(prometheus, queries.value(service), at)
    errors = (
        labels_of(prometheus, queries.value(queries.error_metric), at) if queries.error_metric else requests
    )
    return ErrorSelectors(guard, schedule.cohorts_of(guard), requests, errors)


def labels_of(prometheus: Prometheus, query: str, at: float) -> Series:
    samples = list(prometheus.instant(f"topk({_MOST_SERIES}, {query})", at))
    if len(samples) >= _MOST_SERIES:
        samples += prometheus.instant(f"bottomk({_MOST_SERIES}, {query})", at)
    return [sample.labels for sample in samples]


def _is_for_outcome(matcher: Matcher) -> bool:
    return any(word in matcher[0].lower() for word in ("code", "status")) or ".." in matcher[2]


def _why_no_error_metric(prometheus: Prometheus, selectors: ErrorSelectors, at: float) -> str | None:
    """Say why a separate counter of errors has no series, unless that may be because nothing has failed."""
    guard = selectors.guard
    (name, matchers), (requests, shared) = (
        split_selector(guard.counters.events),
        split_selector(guard.counters.requests),
    )
    elsewhere = labels_of(prometheus, join_selector(name, []), at)
    if cause := why_never_matches(name, matchers, elsewhere):
        return f"{guard.counters.events_key} cannot match a failed request: {cause}{selectors.cure()}"
    jobs = sorted(values_by_label(selectors.request_series)["job"])[:1]
    of_service = [("job", "=", job) for job in jobs]
    narrower = [each for each in matchers if each in shared and each[0] != "job"]
    if not narrower and any(not jobs or each.get("job") in jobs for each in elsewhere):
        return f"no series of {name} matches {guard.counters.events}{selectors.cure()}"
    alike = [
        each
        for each in prometheus.metric_names()
        if each != name and (each != requests or matchers != shared)
    ]
    for near in get_close_matches(name, alike, 5, 0.8):
        own, other = join_selector(name, of_service), join_selector(near, of_service)
        # Two counters that one target has had at the same time are no misspelling or new name of each other.
        together = f"count_over_time((count({other} and on (job, instance) {own}))[1d:1m])"
        if prometheus.exists(other, at) and not prometheus.exists(together, at):
            return (
                f"the service has no metric {name}: did you mean {near}? "
                "If the name is right and nothing has failed yet, start the counter at zero"
            )
    return None


def _why_wrong_unit(prometheus: Prometheus, guard: ReadsHistogram, native: bool, at: float) -> str | None:
    """Say so if `unit` makes durations smaller than the histogram's name does, and the buckets disagree."""
    name = split_selector(bare_histogram(guard))[0]
    named = unit_in_name(name)
    if guard.unit is None or named is None or UNITS_PER_SECOND[guard.unit] <= UNITS_PER_SECOND[named]:
        return None
    buckets = selectors_of(guard).read[0]
    bounds = [] if native else prometheus.instant(f"count by (le) ({buckets})", at)
    lowest = min(filter(None, (float(each.labels.get("le", "inf")) for each in bounds)), default=0.0)
    if _LOWEST_BOUND_SECONDS <= lowest / UNITS_PER_SECOND[guard.unit] < math.inf:
        return None
    return f"{name} is in {named}, not {guard.unit}, so slow requests would look fast: remove unit"
