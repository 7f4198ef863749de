"""Counts a guard's requests by every label in one query, to find where a breach was.

PromQL cannot group by labels that it is not told. So the query adds up the series twice: by the labels that
name a machine, and by all the others. The answer then grows with pods plus routes, not with their product.
"""

import math
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence

from rollout_worker.guards.kinds import CountingGuard, ReadsCounters, ReadsHistogram
from rollout_worker.guards.reading import Counts
from rollout_worker.metrics.breakdown import Breakdown, BreakdownRequest, Count, Span, Tally
from rollout_worker.metrics.sources.prometheus.client import Prometheus, Sample
from rollout_worker.metrics.sources.prometheus.discovery.cohorts import labels_named_for, slice_label
from rollout_worker.metrics.sources.prometheus.discovery.histograms import bound_of
from rollout_worker.metrics.sources.prometheus.queries import (
    add_matchers,
    join_parts,
    selectors_of,
    without_bounds,
)
from rollout_worker.metrics.sources.prometheus.state import ReaderState
from rollout_worker.metrics.status_labels import status_labels

#: The most series in each part of the answer. A grouping that has more is not used.
MOST_SERIES = 3000
#: Each end of a span reads only this much of every series, so that a long breach costs no more.
_LOOKBACK = "5m"
_PART = "rollout_part"
_MACHINES = (
    *("instance", "exported_instance", "service_instance_id", "host", "hostname", "host_name", "pid"),
    *("pod", "pod_name", "pod_ip", "exported_pod", "kubernetes_pod_name", "k8s_pod_name", "k8s_pod_uid"),
    *("statefulset_kubernetes_io_pod_name", "controller_pod", "container_id", "task_id"),
    *("node", "node_name", "kubernetes_node", "k8s_node_name", "zone", "availability_zone"),
)
_SPANS = ("affected", "usual")

#: Gains by column: `requests`, `events`, or a bucket's bound.
_Columns = dict[str | float, float]


def read_breakdown(
    prometheus: Prometheus, request: BreakdownRequest, readable_until: float
) -> Breakdown | None:
    at, state = min(request.affected.end, readable_until), ReaderState.load(request.state)
    groupings = {
        "machines": f"by ({', '.join([*_MACHINES, 'le'])})",
        "requests": f"without ({', '.join(sorted({*_MACHINES, *request.ignored}))})",
    }
    parts = {
        f"{grouping} {span} {column}": f"topk({MOST_SERIES + 1}, sum {clause} ({gains}) > 0)"
        for grouping, clause in groupings.items()
        for span in _SPANS
        for column, gains in _gains(request.guard, getattr(request, span), state, at).items()
    }
    answers = defaultdict(list)
    for sample in prometheus.instant(join_parts(parts, _PART), at):
        if math.isfinite(sample.value):
            answers[sample.labels.pop(_PART, "")].append(sample)
    cut_short = {part.split()[0] for part in parts if len(answers[part]) > MOST_SERIES}
    whole = {part: answers[part] for part in parts if part.split()[0] not in cut_short}
    if not whole:
        return None
    unwanted = _not_places(request.schedule.flag, [sample for each in whole.values() for sample in each])
    return Breakdown(*(_tally(request.guard, whole, span, unwanted) for span in _SPANS))


def _gains(guard: CountingGuard, span: Span, state: ReaderState, at: float) -> dict[str, str]:
    """Return, by column, a query for what each series gained in a span.

    increase() would lose the first sample of a new series, which is often all that an error's series has.
    """

    def gain(selector: str, template: str = "{0}") -> str:
        def value_at(moment: float) -> str:
            offset = f" offset {round(at - moment)}s" if at - moment >= 1 else ""
            narrowed = add_matchers(selector, list(span.matchers))
            if state.native:  # Prometheus 2.42 has no last_over_time() for these
                return template.format(f"{narrowed}{offset}")
            return template.format(f"last_over_time({narrowed}[{_LOOKBACK}]{offset})")

        old, new = value_at(span.start), value_at(span.end)
        return f"({new} - {old} >= 0) or {new}"  # a series that is new, or was reset, gained all it has

    selectors = selectors_of(guard, state.native)
    if isinstance(guard, ReadsCounters):
        template = selectors.value("{0}")
        return {
            "requests": gain(guard.counters.requests, template),
            "events": gain(guard.counters.events, template),
        }
    histogram = selectors.read[0]
    if not state.native:
        return {"buckets": gain(without_bounds(histogram, *(state.skipped_bounds or ())))}
    limit = guard.max * selectors.units_per_second
    fast = f"(histogram_fraction(-Inf, {limit}, {{0}}) * histogram_count({{0}}) >= 0)"
    return {"requests": gain(histogram, "histogram_count({0})"), "events": gain(histogram, fast)}


def _not_places(flag: str, samples: Iterable[Sample]) -> set[str]:
    """Return the labels that look like a status, a cohort or a slice, though the schedule does not say so."""
    values = defaultdict(set)
    for sample in samples:
        for label, value in sample.labels.items():
            values[label].add(value)
    slices = {label for label in values if slice_label({label: ()})}
    return {
        "le",
        "cohort",
        *slices,
        *labels_named_for(flag, values),
        *(each.label for each in status_labels(values)),
    }


def _tally(
    guard: CountingGuard, answers: Mapping[str, Sequence[Sample]], span: str, unwanted: set[str]
) -> Tally:
    totals: dict[str, _Columns] = defaultdict(lambda: defaultdict(float))
    by_value: dict[tuple[str, str], _Columns] = defaultdict(lambda: defaultdict(float))
    bounds = set()
    for part, samples in answers.items():
        grouping, of_span, name = part.split()
        for sample in samples:
            column: str | float = name
            if name == "buckets":
                bounds.add(column := bound_of(sample.labels))
            if of_span == span:
                totals[grouping][column] += sample.value
                for key in sample.labels.items():
                    if key[0] not in unwanted:
                        by_value[key][column] += sample.value
    finite = sorted(filter(math.isfinite, bounds))
    total = next(iter(totals.values()), defaultdict(float))  # each grouping has every request
    return Tally(
        _count(guard, total, finite), {key: _count(guard, each, finite) for key, each in by_value.items()}
    )


def _count(guard: CountingGuard, gains: _Columns, bounds: Sequence[float]) -> Count:
    requests, events = gains["requests"], gains["events"]
    if isinstance(guard, ReadsHistogram):
        if requests:  # of a native histogram, whose events are the fast requests
            return Count(requests, max(0.0, requests - events))
        seconds = selectors_of(guard).seconds
        counts = Counts(gains[math.inf], buckets=tuple((seconds(each), gains[each]) for each in bounds))
    else:
        counts = Counts(requests + events if guard.counters.events_are_apart else requests, events)
    return Count(counts.requests, guard.count_bad(counts))
