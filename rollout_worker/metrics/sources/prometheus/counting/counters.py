"""Sorts the series that a guard has fetched: by cohort and slice, and by what each one counts."""

import math
import re
from bisect import bisect_right
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache
from itertools import pairwise
from typing import NamedTuple

from rollout_worker.guards.cohorts import Cohorts
from rollout_worker.guards.kinds import ReadsCounters, ReadsHistogram
from rollout_worker.metrics.sources.prometheus.client import Native, QueryFailed, Series
from rollout_worker.metrics.sources.prometheus.queries import CACHED_GUARDS, Selectors
from rollout_worker.metrics.status_labels import is_unusual_outcome
from rollout_worker.promql import matches, split_matchers, split_selector

#: The columns that a series can add to, besides a bucket's bound and an outcome such as `code="0"`.
REQUESTS, ERRORS, UNSELECTED = "requests", "errors", "unselected"
COHORTS, OUTSIDE = ("canary", "control"), "outside"
OUTCOME_LABEL = re.compile("status|code|outcome|result|classification|success|error|fail", re.IGNORECASE)
#: These tell one process from another, also behind a collector or a gateway.
PROCESS_LABELS = ("instance", "exported_instance", "pod", "service_instance_id")
TARGET_LABELS = ("job", "cluster", "region", *PROCESS_LABELS)
#: A native histogram whose buckets are this narrow is read at these multiples of the guard's limit.
_NARROW_BUCKET = 1.1
_NATIVE_BOUNDS = (1 / 16, 1 / 8, 1 / 4, 1 / 2, 3 / 4, 1, 2, 4, 16)
#: The sorting of this many combinations of labels is remembered for each guard.
_MOST_REMEMBERED = 4096


class Place(NamedTuple):
    """Where a series' gains are added."""

    cohort: str
    slice: str
    columns: tuple[str, ...]
    #: In seconds. Infinite for a series that is no finite bucket of a histogram.
    bound: float = math.inf


@dataclass(slots=True, eq=False)
class Counter:
    """One series. `values` are as scraped until `gains.make_cumulative` has made them only rise."""

    labels: dict[str, str]
    place: Place
    #: Which of the guard's selectors fetched it.
    selector: int
    times: list[float]
    values: list[float]
    #: The time of its first sample, if it is new. A zero has then been put before that.
    born: float | None = None
    #: Whether its first value is the last before a long gap, at a time that is not known.
    was_looked_up: bool = False
    #: Whether its first value is from before the guard's first reading, and a long gap follows.
    is_from_before: bool = False
    #: Whether no more samples are expected.
    ended: bool = False

    def at(self, moment: float) -> float:
        """Return the last value at or before a time, or else the first."""
        return self.values[max(0, bisect_right(self.times, moment) - 1)]

    def stop_at(self, moment: float) -> None:
        """Leave out what it gains after a time."""
        most = self.at(moment)
        self.values = [min(value, most) for value in self.values]

    def interpolated(self, moment: float) -> float:
        after = bisect_right(self.times, moment)
        if not 0 < after < len(self.times):
            return self.at(moment)
        part = (moment - self.times[after - 1]) / (self.times[after] - self.times[after - 1])
        return self.values[after - 1] + part * (self.values[after] - self.values[after - 1])


@dataclass(slots=True, eq=False)
class Target:
    """The counters that are scraped together: usually one process's."""

    name: str
    counters: list[Counter]
    #: The usual gap between its scrapes. None if it has had only one.
    scrape_seconds: float | None
    #: The time of its newest sample.
    newest: float

    @property
    def is_one_process(self) -> bool:
        """False for what may be a sum of several, such as a recording rule."""
        return any(name in self.counters[0].labels for name in PROCESS_LABELS)


class Sorter:
    """Finds the place of each of one guard's series."""

    def __init__(self, selectors: Selectors, cohorts: Cohorts | None, failures: str | None) -> None:
        self._selectors, guard = selectors, selectors.guard
        self._slices = (cohorts and cohorts.slices) or ""
        self._cohorts = {"canary": split_matchers(cohorts.canary) if cohorts else []}
        if cohorts:
            self._cohorts["control"] = split_matchers(cohorts.control)
        self._requests = self._errors = self._failures = None
        if isinstance(guard, ReadsCounters):
            self._requests, self._errors = (
                split_selector(guard.counters.requests)[1],
                split_selector(guard.counters.events)[1],
            )
            self._failures = split_selector(failures)[1] if failures else None
        every = (*self._cohorts.values(), self._requests, self._errors, self._failures)
        self._labels = {label for matchers in every for label, _, _ in matchers or ()} | {self._slices, "le"}
        self.cohort_labels = {label for each in self._cohorts.values() for label, _, _ in each}
        added = set(self._errors or ()) - set(self._requests or ())
        self._within_family = {"__name__", "le", *(label for label, _, _ in added)}
        self._places: dict[tuple[object, ...], Place] = {}

    def targets(self, answers: Sequence[Sequence[Series]]) -> list[Target]:
        """Sort the answers to the guard's selectors into targets."""
        answers = list(map(self._as_floats, answers))
        names = set[str]().union(*(each.labels for answer in answers for each in answer))
        deciding = tuple(sorted(name for name in names if name in self._labels or OUTCOME_LABEL.search(name)))
        if len(self._places) > _MOST_REMEMBERED:
            self._places = {}
        found: dict[tuple[str | None, ...], list[Counter]] = {}
        places, identifying = self._places, [name for name in TARGET_LABELS if name in names]
        for number, answer in enumerate(answers):
            for labels, times, values in answer:
                key = number, deciding, *map(labels.get, deciding)
                place = places.get(key) or places.setdefault(key, self._place(labels, number))
                counters = found.setdefault(tuple(map(labels.get, identifying)), [])
                counters.append(Counter(labels, place, number, times, values))
        return [
            Target(
                "/".join(filter(None, name)),
                counters,
                _usual_gap(counters),
                max([each.times[-1] for each in counters]),
            )
            for name, counters in found.items()
        ]

    def family(self, counter: Counter) -> frozenset[tuple[str, str]]:
        """Name the series that count the same requests: by outcome, or in the buckets of one histogram."""
        return frozenset(each for each in counter.labels.items() if each[0] not in self._within_family)

    def _place(self, labels: Mapping[str, str], selector: int) -> Place:
        cohort = next((name for name, each in self._cohorts.items() if matches(each, labels)), OUTSIDE)
        part = "" if cohort == OUTSIDE else labels.get(self._slices, "")
        if self._requests is None or self._errors is None:
            bound = self._selectors.seconds(bound_of(labels))
            return Place(cohort, part, (REQUESTS if bound == math.inf else repr(bound),), bound)
        if selector:
            return Place(cohort, part, (ERRORS,))
        columns = [REQUESTS] if matches(self._requests, labels) else []
        if len(self._selectors.read) == 1 and matches(self._errors, labels):
            columns.append(ERRORS)
        elif self._failures is not None and matches(self._failures, labels):
            columns.append(UNSELECTED)
        elif len(self._selectors.read) == 1:
            outcomes = [each for each in labels.items() if OUTCOME_LABEL.search(each[0])]
            columns += [
                f'{name}="{value[:40]}"' for name, value in outcomes if is_unusual_outcome(name, value)
            ]
        return Place(cohort, part, tuple(columns))

    def _as_floats(self, answer: Sequence[Series]) -> Sequence[Series]:
        if not answer or not isinstance(answer[0].values[0], Native):
            return answer
        if not isinstance(self._selectors.guard, ReadsHistogram):
            return [each._replace(values=[sample.count for sample in each.values]) for each in answer]
        return list(_as_classic(answer, self._selectors.guard.max * self._selectors.units_per_second))


@lru_cache(maxsize=CACHED_GUARDS)
def sorter_for(selectors: Selectors, cohorts: Cohorts | None, failures: str | None) -> Sorter:
    return Sorter(selectors, cohorts, failures)


def bound_of(labels: Mapping[str, str]) -> float:
    """Return a bucket's bound as a number, so that le="1" and le="1.0" are one bucket."""
    try:
        bound = float(labels.get("le", ""))
    except ValueError:
        bound = math.nan
    if math.isnan(bound):
        raise QueryFailed("a bucket of the histogram has no numeric le label")
    return bound


def _as_classic(histograms: Sequence[Series], limit: float) -> Iterator[Series]:
    """Turn each native histogram into one series for each bound.

    Wide buckets keep their own bounds, as a classic histogram does. The limit is a bound too, as long as no
    request is in a bucket around it. Narrow ones are too many, so a few bounds are interpolated in them.
    """
    bounds = {limit, math.inf}
    for each in histograms:
        for low, high, _ in each.values[-1].buckets:
            narrow = 0 < high <= low * _NARROW_BUCKET
            bounds.update([limit * multiple for multiple in _NATIVE_BOUNDS] if narrow else (low, high))
    for labels, times, samples in histograms:
        wide = [each for each in samples[-1].buckets if each[1] > each[0] * _NARROW_BUCKET]
        for bound in bounds:
            if bound > 1e-9 and not any(low < bound < high for low, high, _ in wide):
                yield Series({**labels, "le": repr(bound)}, times, [_within(each, bound) for each in samples])


def _within(sample: Native, bound: float) -> float:
    if bound == math.inf:
        return sample.count
    return sum(
        count if high <= bound else count * (bound - max(low, 0)) / (high - max(low, 0))
        for low, high, count in sample.buckets
        if low < bound
    )


def _usual_gap(counters: Sequence[Counter]) -> float | None:
    times = max([each.times for each in counters], key=len)[-8:]
    gaps = sorted([later - earlier for earlier, later in pairwise(times)])
    return round(gaps[(len(gaps) - 1) // 2], 3) if gaps else None
