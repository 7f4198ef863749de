"""Reads one guard's last few minutes, and finds the series that it needs and Prometheus lacks."""

from collections.abc import Callable, Iterator
from dataclasses import replace

from rollout_worker.guards.cohorts import Cohorts
from rollout_worker.guards.kinds import CountingGuard, Guard, ReadsCounters, ReadsQuery
from rollout_worker.guards.reading import Reading
from rollout_worker.metrics.error_selectors import Series, values_by_label
from rollout_worker.metrics.protocol import Finding, Level, Probe, ReadRequest
from rollout_worker.metrics.sources.prometheus.client import Prometheus
from rollout_worker.metrics.sources.prometheus.counting.blindness import JUMPED
from rollout_worker.metrics.sources.prometheus.counting.fetching import count_series
from rollout_worker.metrics.sources.prometheus.diagnosis.absence import why_absent
from rollout_worker.metrics.sources.prometheus.diagnosis.inspection import labels_of
from rollout_worker.metrics.sources.prometheus.discovery.cohorts import cohort_label, slice_label
from rollout_worker.metrics.sources.prometheus.queries import selectors_of
from rollout_worker.metrics.sources.prometheus.state import ReaderState
from rollout_worker.promql import matches, named_selectors, required_selectors, split_matchers, split_selector
from rollout_worker.schedule.model import Schedule

#: The seconds of traffic that findings rest on, and the same for a service with this many series or more.
_SPAN_SECONDS, _SHORT_SPAN_SECONDS, _MANY_SERIES = 300.0, 60.0, 5000
#: More slices than this cost more than they tell.
_MOST_SLICES = 256


def probe_guard(
    prometheus: Prometheus, request: ReadRequest, at: float, read: Callable[[ReadRequest], Reading]
) -> Probe:
    """Read a guard's last few minutes. The findings send their queries only when they are looked at."""
    guard, span = request.guard, _SPAN_SECONDS
    if not isinstance(guard, ReadsQuery):
        series, _ = count_series(prometheus, selectors_of(guard), at)
        span = _SHORT_SPAN_SECONDS if series >= _MANY_SERIES else span
        # An audit finds samples that came after they were read, so it is not due in a single reading.
        audited = ReaderState(audit=(at - span, 2 * span)).dump()
        request = replace(request, exposed=False, state=audited)  # only a rise in what is missed is a mistake
    reading = read(replace(request, start=request.now - span))
    state = ReaderState.load(reading.reader_state)
    if reading.problem and reading.problem[1] == JUMPED:  # as old counters do when they are first scraped
        reading = replace(reading, problem=None)
    checks = _SeriesChecks(prometheus, request.schedule, guard, state, at)
    return Probe(reading, state.is_mistake, checks.check_series(), checks.check_slices())


class _SeriesChecks:
    def __init__(
        self, prometheus: Prometheus, schedule: Schedule, guard: Guard, state: ReaderState, at: float
    ) -> None:
        self._prometheus, self._schedule, self._guard, self._state, self._at = (
            prometheus,
            schedule,
            guard,
            state,
            at,
        )

    def check_series(self) -> Iterator[Finding]:
        guard = self._guard
        return (
            self._series_of_query(guard) if isinstance(guard, ReadsQuery) else self._series_of_counts(guard)
        )

    def check_slices(self) -> Iterator[Finding]:
        guard = self._guard
        if isinstance(guard, ReadsQuery):
            return
        cohorts = self._schedule.cohorts_of(guard)
        if cohorts is None:
            return
        values = values_by_label(self._request_series(guard))
        buys = "so that one heavy user cannot pass for a fault, and one broken tenant is named"
        if cohorts.slices is None:
            found = slice_label(values)
            step = f"add slices: {found} to cohorts" if found else "label requests by a slice of users"
            yield Finding("ok", "slices", f"{step}, {buys}")
        elif cohorts.slices not in values:
            yield self._finding(
                "warning", f"its series have no label {cohorts.slices}, so it reads no slices"
            )
        elif (count := len(values[cohorts.slices])) > _MOST_SLICES:
            costly = f"{cohorts.slices} has {count:,} values, which makes every check costly; 16 are enough"
            yield self._finding("warning", costly)

    def _request_series(self, guard: CountingGuard) -> Series:
        queries = selectors_of(guard, self._state.native)
        return labels_of(self._prometheus, queries.value(queries.requests), self._at)

    def _series_of_query(self, guard: ReadsQuery) -> Iterator[Finding]:
        unseen = "" if required_selectors(guard.query) else ", and the query answers all the same"
        for selector in named_selectors(guard.query):
            if absence := why_absent(self._prometheus, selector, self._at):
                yield self._finding("warning", absence.cause + unseen)

    def _series_of_counts(self, guard: CountingGuard) -> Iterator[Finding]:
        queries = selectors_of(guard, self._state.native)
        # With what it means for each to have no series yet, where that is normal.
        selectors: list[tuple[str, str | None]] = [(queries.requests, None)]
        if cohorts := self._schedule.cohorts_of(guard):
            selectors.append((queries.of_cohort(queries.requests, cohorts, "control"), None))
            if not _is_usual_pair(cohorts):
                selectors.append(
                    (queries.of_cohort(queries.requests, cohorts, "canary"), "nobody has the feature")
                )
        if queries.errors and not self._state.inspection.proven:
            are_good = isinstance(guard, ReadsCounters) and guard.counters.events_are_good
            selectors.append((queries.errors, None if are_good else "nothing has failed"))
        metric, seen = split_selector(queries.requests)[0], self._request_series(guard)
        for selector, excuse in selectors:
            name, matchers = split_selector(selector)
            if name == metric and any(matches(matchers, labels) for labels in seen):
                continue
            absence = why_absent(self._prometheus, selector, self._at)
            if absence and absence.may_appear and excuse:
                advice = f"fine if {excuse} yet, but start counters at zero so that a typing error would show"
                yield self._finding("warning", f"{absence.cause}: {advice}")
            elif absence:
                of_cohort = selector not in (queries.requests, queries.errors)
                cure = ". A guard whose metric has no cohorts takes cohorts: none" if of_cohort else ""
                yield self._finding("error", absence.cause + cure)
                return

    def _finding(self, level: Level, message: str) -> Finding:
        return Finding(level, self._guard.name, message)


def _is_usual_pair(cohorts: Cohorts) -> bool:
    """Return True if the canary's matcher is the usual opposite of control's, as "on" is of "off"."""
    canary, control = split_matchers(cohorts.canary), split_matchers(cohorts.control)
    label, _, value = control[0]
    pair = cohort_label(label, {label: {value}})
    return pair is not None and canary == [(label, "=", pair.canary), *control[1:]]
