"""Turns a guard into queries, and their rows into counts by cohort and slice."""

from collections import defaultdict
from collections.abc import Collection, Iterable, Sequence
from dataclasses import replace
from itertools import zip_longest
from typing import NamedTuple

from rollout_worker.guards.reading import HISTORY_SECONDS, Counts
from rollout_worker.metrics.protocol import ReadRequest
from rollout_worker.metrics.sources.prometheus.diagnosis.error_selectors import ErrorSelectors
from rollout_worker.metrics.sources.prometheus.diagnosis.status_labels import status_label
from rollout_worker.metrics.windowed.backend import Backend, Mistake, Query
from rollout_worker.schedule.guards import ErrorRateGuard, LatencyGuard, QueryGuard
from rollout_worker.schedule.promql import Matcher, matches, split_matchers, split_selector

COHORTS = ("canary", "control")
#: A latency guard's bounds, as multiples of its `max`.
_BOUNDS = (1 / 256, 1 / 128, 1 / 64, 1 / 32, 1 / 16, 1 / 8, 0.25, 0.35, 0.5, 0.7, 1, 1.4, 2, 4, 8)
#: Fewer doubtful requests than this do not blind a guard, however quiet the service is.
_FEWEST_TO_BLIND = 5
#: By "cohort slice": the requests, and then the failed ones or those slower than each bound.
Totals = dict[str, list[float]]


class Cell(NamedTuple):
    """Some requests of one interval, cohort and slice."""

    at: int
    newest: float
    cohort: str | None
    slice: str
    labels: dict[str, str]
    counts: Sequence[float]
    #: Whether it comes from a table or metric that holds only errors.
    errors_only: bool


def add_up(cells: Iterable[Cell], onto: Totals | None = None) -> Totals:
    totals = dict(onto or {})
    for cell in cells:
        key = f"{cell.cohort} {cell.slice}"
        totals[key] = add([totals.get(key, ()), cell.counts])
    return totals


def add(rows: Iterable[Sequence[float]]) -> list[float]:
    return [sum(column) for column in zip_longest(*rows, fillvalue=0)]


def gained(totals: Totals, counted: Totals) -> tuple[Totals, bool]:
    """Return what has been gained, and whether anything was lost."""
    changes = {
        key: [
            round(now) - round(was)
            for now, was in zip_longest(totals.get(key, ()), counted.get(key, ()), fillvalue=0)
        ]
        for key in {*totals, *counted}
    }
    gains: Totals = {key: [max(0, each) for each in change] for key, change in changes.items()}
    return gains, gains != changes


class GuardCounter:
    """Fetches one guard's counts.

    The source applies the matchers that pick out the service. It groups by the labels of the rest, so that
    their values can be held against the selectors.
    """

    def __init__(self, backend: Backend, request: ReadRequest) -> None:
        guard, cohorts = request.guard, request.cohorts
        if isinstance(guard, QueryGuard):
            raise Mistake("a query guard is PromQL, so it needs a Prometheus: give it a source of its own")
        self._backend, self._request = backend, request
        self.selector = guard.histogram if isinstance(guard, LatencyGuard) else guard.requests
        name, own = split_selector(self.selector)
        errors_name, errors = (
            split_selector(guard.errors) if isinstance(guard, ErrorRateGuard) else (name, own)
        )
        shared = tuple(each for each in own if each in errors)
        self._own, self._errors = ([each for each in side if each not in shared] for side in (own, errors))
        of_cohorts = split_matchers(cohorts.canary) + split_matchers(cohorts.control) if cohorts else []
        slices, self._bounds = cohorts.slices if cohorts else None, list[float]()

        def query(name: str, matchers: list[Matcher]) -> Query:
            return Query(name, shared, tuple(sorted({each[0] for each in matchers + of_cohorts})), slices)

        self._query, self._errors_query = query(name, self._own + self._errors), None
        if errors_name != name:
            self._query, self._errors_query = query(name, self._own), query(errors_name, self._errors)
        if isinstance(guard, LatencyGuard):
            self._bounds, unit = [guard.max * each for each in _BOUNDS], backend.units_per_second(guard)
            self._query = replace(self._query, bounds=tuple(round(each * unit, 9) for each in self._bounds))

    def fetch(
        self, start: float, end: float, step: int, *, sliced: bool = True, timed: bool = True
    ) -> list[Cell]:
        cells = []
        for query in filter(None, (self._query, self._errors_query)):
            is_errors = query is self._errors_query
            query = replace(
                query, slices=query.slices if sliced else None, bounds=query.bounds if timed else ()
            )
            rows = self._backend.fetch(query, start, end, step)
            kinds = {values: self._sort(query, values, is_errors) for values in {row.values for row in rows}}
            for row in rows:
                labels, cohort, weights = kinds[row.values]
                counts = [row.counts[0] * each for each in weights] if weights else row.counts
                cells.append(Cell(row.at, row.newest, cohort, row.slice, labels, counts, is_errors))
        return cells

    def _sort(
        self, query: Query, values: Sequence[str], is_errors: bool
    ) -> tuple[dict[str, str], str | None, tuple[bool, ...]]:
        """Return the labels and the cohort of some rows, and whether they are requests and errors."""
        labels = {label: value for label, value in zip(query.by, values, strict=True) if value}
        is_request = not is_errors and matches(self._own, labels)
        is_error = (is_errors or not self._errors_query) and matches(self._errors, labels)
        return labels, self._request.cohort_of(labels), () if self._bounds else (is_request, is_error)

    def counts(self, totals: Totals, cohorts: Collection[str | None]) -> Counts:
        by_slice = defaultdict(list)
        for key, numbers in totals.items():
            cohort, _, name = key.partition(" ")
            if cohort in map(str, cohorts) and any(numbers):
                by_slice[name].append(numbers)
        slices = {name: add(rows) for name, rows in sorted(by_slice.items())}
        parts = {name: self._counts(each) for name, each in slices.items()} if self._query.slices else {}
        return replace(self._counts(add(slices.values())), slices=parts)

    def _counts(self, numbers: Sequence[float]) -> Counts:
        requests, *bad = numbers or [0] * (1 + max(1, len(self._bounds)))
        if not self._bounds:
            return Counts(requests, bad[0])
        within = (max(0, requests - slower) for slower in bad)
        return Counts(requests, buckets=tuple(zip(self._bounds, within, strict=True)))

    def _labels_to_see(self) -> set[str]:
        """Return the labels that `errors` needs, and that are known to exist only once a request has them."""
        name = (self._errors_query or self._query).name
        needed = {each[0] for each in self._errors if not matches([each], {})}
        return {label for label in needed if not self._backend.has_column(name, label)}

    def shows_errors(self, cells: Sequence[Cell]) -> bool:
        """Return True if these show that the table or metric and the labels that `errors` names exist."""
        labels, is_apart = self._labels_to_see(), self._errors_query is not None
        return any(cell.errors_only == is_apart and labels <= cell.labels.keys() for cell in cells)

    def last_errors_before(self, moment: float) -> float:
        """Return when in the last day any such was seen, or 0. The last hours are tried first."""
        query, hour = self._errors_query or self._query, 3600
        where = (*query.where, *((label, "!=", "") for label in sorted(self._labels_to_see())))
        query, end = Query(query.name, where, by=()), moment // hour * hour + hour
        spans = ((end - 2 * hour, end), (end - hour - HISTORY_SECONDS, end - 2 * hour))
        rows = next(filter(None, (self._backend.fetch(query, *span, hour) for span in spans)), [])
        return max((row.newest for row in rows), default=0.0)

    def say_errors_are_unseen(self) -> str:
        name, labels = (self._errors_query or self._query).name, " and ".join(sorted(self._labels_to_see()))
        return (
            f"{name} has had nothing {f'with {labels} ' if labels else ''}"
            "in the last day for this service, which looks just like a misspelling. Fix errors, record one "
            "failure, or select failures by a label that every request has"
        )

    def why_blind(self, cells: Sequence[Cell]) -> str | None:
        """Say why the cohorts or `errors` do not fit the labels that these requests have."""
        guard, cohorts = self._request.guard, self._request.cohorts
        requests = [cell for cell in cells if not cell.errors_only]
        if cohorts and requests and not any(cell.cohort for cell in requests):
            return (
                f"{self.selector} has requests, but none with {cohorts.canary} or {cohorts.control}. "
                "Fix cohorts, label the requests, or give this guard cohorts: none"
            )
        if not isinstance(guard, ErrorRateGuard) or not requests:
            return None
        selectors = self._selectors(guard, cells)
        return (
            selectors.why_blind()
            or self._why_wrong_case(selectors)
            or self._why_failures_are_missed(selectors, requests)
            or self._why_failures_have_no_cohort(guard, cells)
            or self._why_requests_have_no_status(guard, requests)
        )

    def _why_failures_have_no_cohort(self, guard: ErrorRateGuard, cells: Sequence[Cell]) -> str | None:
        """Say so if failures with no cohort label would by themselves put the service over the limit."""
        if not (cohorts := self._request.cohorts):
            return None
        labels = {each[0] for each in split_matchers(cohorts.canary) + split_matchers(cohorts.control)}
        lost = sum(cell.counts[1] for cell in cells if not cell.cohort and labels - cell.labels.keys())
        if lost < _FEWEST_TO_BLIND or lost <= guard.max * sum(cell.counts[0] for cell in cells):
            return None
        return (
            f"{lost:,.0f} requests failed with no {' or '.join(sorted(labels))}, and may be the canary's. "
            "Label a request before it can fail, or leave those that never read the flag out of the selectors"
        )

    def _why_requests_have_no_status(self, guard: ErrorRateGuard, requests: Sequence[Cell]) -> str | None:
        """Say so if requests that lack the status would break the limit, were they failures."""
        cohorts = COHORTS if self._request.scope == "service" else ("canary",)
        theirs = [cell for cell in requests if cell.cohort in cohorts]
        good = [cell for cell in requests if cell.counts[0] and not cell.counts[1]]
        for label in () if self._errors_query else [e[0] for e in self._errors if not matches([e], {})]:
            status = status_label(label, {cell.labels.get(label, "") for cell in good})
            lacking = sum(cell.counts[0] for cell in theirs if label not in cell.labels)
            is_many = lacking >= _FEWEST_TO_BLIND and lacking > guard.max * sum(c.counts[0] for c in theirs)
            if status and is_many:
                return (
                    f"{lacking:,.0f} requests have no {label}, so they may have failed. Let errors match the "
                    f'empty value, as {label}=~"5..|" does, or add {label}!="" to both selectors'
                )
        return None

    def _why_wrong_case(self, selectors: ErrorSelectors) -> str | None:
        for label, sign, wanted in self._errors:
            seen = {each.get(label, "") for each in selectors.error_series}
            near = [each for each in seen if each.lower() == wanted.lower()]
            if sign == "=" and near and wanted not in near:
                return f"errors has {label}={wanted!r}, but the requests have {near[0]!r}"
        return None

    def is_sure_to_count_errors(self, cells: Sequence[Cell]) -> bool:
        guard = self._request.guard
        if not isinstance(guard, ErrorRateGuard) or any(cell.counts[1] for cell in cells):
            return True
        return self._selectors(guard, cells).is_proven()

    def _selectors(self, guard: ErrorRateGuard, cells: Sequence[Cell]) -> ErrorSelectors:
        known = {label: value for label, sign, value in self._query.where if sign == "=" and value}
        requests, errors = (
            [
                known | dict(each)
                for each in sorted({(*cell.labels.items(),) for cell in cells if cell.errors_only == side})
            ]
            for side in (False, True)
        )
        return ErrorSelectors(
            guard, self._request.cohorts, requests, errors if self._errors_query else requests
        )

    def _why_failures_are_missed(self, selectors: ErrorSelectors, requests: Sequence[Cell]) -> str | None:
        """Say so if the failures that `errors` leaves out would by themselves break the limit."""
        guard = selectors.guard
        others = [each for each in self._request.schedule.guards if isinstance(each, ErrorRateGuard)]
        failures = selectors.failures_to_watch(each for each in others if each is not guard)
        wanted = (
            [each for each in split_selector(failures)[1] if each[0] in self._query.by] if failures else []
        )
        cohorts = COHORTS if self._request.scope == "service" else ("canary",)
        theirs = [cell for cell in requests if cell.cohort in cohorts]
        missed = sum(
            cell.counts[0]
            for cell in theirs
            if wanted and not cell.counts[1] and matches(wanted, cell.labels)
        )
        if self._errors_query or missed <= guard.max * sum(cell.counts[0] for cell in theirs):
            return None
        return f"{missed:,.0f} requests failed in a way that {guard.errors} does not count{selectors.cure()}"
