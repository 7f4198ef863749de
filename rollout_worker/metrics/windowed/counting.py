"""Turns a guard into queries, and their rows into counts by cohort and slice."""

from collections import defaultdict
from collections.abc import Collection, Iterable, Sequence
from dataclasses import replace
from itertools import zip_longest
from typing import NamedTuple

from rollout_worker.guards.kinds import ReadsCounters, ReadsHistogram, ReadsQuery
from rollout_worker.guards.reading import HISTORY_SECONDS, Counts
from rollout_worker.metrics.protocol import ReadRequest
from rollout_worker.metrics.windowed.backend import Backend, Mistake, Query
from rollout_worker.promql import Matcher, join_selector, matches, split_matchers, split_selector

COHORTS = ("canary", "control")
#: A latency guard's bounds, as multiples of its `max`.
_BOUNDS = (1 / 256, 1 / 128, 1 / 64, 1 / 32, 1 / 16, 1 / 8, 0.25, 0.35, 0.5, 0.7, 1, 1.4, 2, 4, 8)
#: By "cohort slice": the requests, and then their events or those slower than each bound.
Totals = dict[str, list[float]]


class Cell(NamedTuple):
    """Some requests of one interval, cohort and slice."""

    at: int
    newest: float
    cohort: str | None
    slice: str
    labels: dict[str, str]
    counts: Sequence[float]
    #: Whether it comes from a table or metric that holds only events: failures, or successes.
    events_only: bool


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

    def __init__(self, backend: Backend, request: ReadRequest, also_by: Collection[str] = ()) -> None:
        guard, cohorts = request.guard, request.cohorts
        if isinstance(guard, ReadsQuery):
            raise Mistake("a query guard is PromQL, so it needs a Prometheus: give it a source of its own")
        self._backend, self.request = backend, request
        self.counters = guard.counters if isinstance(guard, ReadsCounters) else None
        self.selector = guard.histogram if isinstance(guard, ReadsHistogram) else guard.counters.requests
        name, own = split_selector(self.selector)
        events_name, events = split_selector(self.counters.events) if self.counters else (name, own)
        shared = tuple(each for each in own if each in events)
        self._own, self.event_matchers = (
            [each for each in side if each not in shared] for side in (own, events)
        )
        of_cohorts = split_matchers(cohorts.canary) + split_matchers(cohorts.control) if cohorts else []
        slices, self._bounds = cohorts.slices if cohorts else None, list[float]()

        def query(name: str, matchers: list[Matcher]) -> Query:
            by = {each[0] for each in matchers + of_cohorts}
            by |= {label for label in also_by if backend.has_label(name, label) is not False}
            return Query(name, shared, tuple(sorted(by)), slices)

        self.query, self.events_query = query(name, self._own + self.event_matchers), None
        if events_name != name:
            self.query, self.events_query = query(name, self._own), query(events_name, self.event_matchers)
        if isinstance(guard, ReadsHistogram):
            self._bounds, unit = [guard.max * each for each in _BOUNDS], backend.units_per_second(guard)
            self.query = replace(self.query, bounds=tuple(round(each * unit, 9) for each in self._bounds))

    def fetch(
        self, start: float, end: float, step: int, *, sliced: bool = True, timed: bool = True
    ) -> list[Cell]:
        cells = []
        for query in filter(None, (self.query, self.events_query)):
            is_events = query is self.events_query
            query = replace(
                query, slices=query.slices if sliced else None, bounds=query.bounds if timed else ()
            )
            rows = self._backend.fetch(query, start, end, step)
            kinds = {values: self._sort(query, values, is_events) for values in {row.values for row in rows}}
            for row in rows:
                labels, cohort, weights = kinds[row.values]
                counts = [row.counts[0] * each for each in weights] if weights else row.counts
                cells.append(Cell(row.at, row.newest, cohort, row.slice, labels, counts, is_events))
        return cells

    def _sort(
        self, query: Query, values: Sequence[str], is_events: bool
    ) -> tuple[dict[str, str], str | None, tuple[bool, ...]]:
        """Return the labels and the cohort of some rows, and whether they are requests and events."""
        labels = {label: value for label, value in zip(query.by, values, strict=True) if value}
        is_request = not is_events and matches(self._own, labels)
        is_event = (is_events or not self.events_query) and matches(self.event_matchers, labels)
        return labels, self.request.cohort_of(labels), () if self._bounds else (is_request, is_event)

    def counts(self, totals: Totals, cohorts: Collection[str | None]) -> Counts:
        by_slice = defaultdict(list)
        for key, numbers in totals.items():
            cohort, _, name = key.partition(" ")
            if cohort in map(str, cohorts) and any(numbers):
                by_slice[name].append(numbers)
        slices = {name: add(rows) for name, rows in sorted(by_slice.items())}
        parts = {name: self._counts(each) for name, each in slices.items()} if self.query.slices else {}
        return replace(self._counts(add(slices.values())), slices=parts)

    def _counts(self, numbers: Sequence[float]) -> Counts:
        requests, *bad = numbers or [0] * (1 + max(1, len(self._bounds)))
        if not self._bounds:
            return Counts(requests, bad[0])
        within = (max(0, requests - slower) for slower in bad)
        return Counts(requests, buckets=tuple(zip(self._bounds, within, strict=True)))

    @property
    def event_labels(self) -> list[str]:
        """The labels that a row must have to be an event."""
        return sorted({each[0] for each in self.event_matchers if not matches([each], {})})

    def _proof(self) -> tuple[Query, list[Matcher]]:
        """Return where the events are, and what a row there must meet to prove the selector's spelling.

        Failures may be rare, so their labels need only exist. A success must have been counted.
        """
        query = self.events_query or self.query
        if self.counters and self.counters.events_are_good:
            return query, self.event_matchers
        return query, [
            (label, "!=", "") for label in self.event_labels if not self._backend.has_label(query.name, label)
        ]

    def has_proof(self, cells: Sequence[Cell]) -> bool:
        matchers, is_separate = self._proof()[1], self.events_query is not None
        return any(cell.events_only == is_separate and matches(matchers, cell.labels) for cell in cells)

    def last_proof_before(self, moment: float) -> float:
        """Return the time of the last such row in the day before, or 0. The last hours are tried first."""
        (query, matchers), hour = self._proof(), 3600
        query, end = Query(query.name, (*query.where, *matchers), by=()), moment // hour * hour + hour
        spans = ((end - 2 * hour, end), (end - hour - HISTORY_SECONDS, end - 2 * hour))
        rows = next(filter(None, (self._backend.fetch(query, *span, hour) for span in spans)), [])
        return max((row.newest for row in rows), default=0.0)

    def unseen_exclusions(self, start: float, end: float, step: int) -> list[str]:
        """Return the tags or keys by which the guard leaves requests out, and that no request has had."""
        name, where = self.query.name, self.query.where
        kept = [each for each in where if not matches([each], {})]
        labels = {each[0] for each in (*where, *self._own) if matches([each], {})}
        return [
            label
            for label in sorted(labels)
            if not self._backend.has_label(name, label)
            and not self._backend.fetch(Query(name, (*kept, (label, "!=", "")), by=()), start, end, step)
        ]

    def say_no_proof(self) -> str:
        query, matchers = self._proof()
        selector = join_selector(query.name, [*query.where, *matchers])
        said = f"{selector} has had nothing in the last day, which looks just like a misspelling"
        if self.counters and self.counters.events_are_good:
            return said
        return f"{said}. Fix it, record one failure, or select failures by a label that every request has"
