"""The series that a match selects, fetched once so that they can be compared in memory."""

import re
from collections import defaultdict
from collections.abc import Collection
from dataclasses import dataclass, replace
from functools import cached_property

from rollout_worker.errors import BadInput
from rollout_worker.metrics.sources.prometheus.client import Prometheus, QueryFailed, Sample
from rollout_worker.metrics.sources.prometheus.discovery.names import (
    counts_failures,
    may_count_requests,
    measures_time,
)
from rollout_worker.metrics.status_labels import any_of
from rollout_worker.promql import Matcher, join_matchers, join_selector

MOST_SERIES = 100_000
#: With no match, a server that has more names than this is asked only for those that look like requests.
_MOST_NAMES = 500
_NAMES_PER_QUERY = 100
#: These take no pattern for a metric's name, so each name needs a query of its own.
_EXACT_NAMES_ONLY = ("google", "azure")
_RECENT = "1h"


@dataclass(frozen=True, slots=True)
class Series:
    labels: dict[str, str]
    #: The counter's value now, and what it gained in the last hour.
    total: float
    gained: float = 0.0


@dataclass(frozen=True)
class Metric:
    """The series of one counter, or of one histogram's count, that `matchers` select."""

    name: str
    matchers: tuple[Matcher, ...]
    series: tuple[Series, ...]
    native: bool = False

    def selector(self, *more: Matcher) -> str:
        return join_selector(self.name, [*self.matchers, *more]).removesuffix("{}")

    @cached_property
    def values(self) -> dict[str, set[str]]:
        """Each label's values."""
        found = defaultdict(set)
        for series in self.series:
            for label, value in series.labels.items():
                found[label].add(value)
        return dict(found)

    @property
    def gained(self) -> float:
        return sum(series.gained for series in self.series)

    @property
    def total(self) -> float:
        return sum(series.total for series in self.series)

    def only(self, label: str, value: str) -> "Metric":
        kept = tuple(series for series in self.series if series.labels.get(label) == value)
        return replace(self, matchers=(*self.matchers, (label, "=", value)), series=kept)

    def without(self, label: str, values: Collection[str]) -> "Metric":
        kept = tuple(series for series in self.series if series.labels.get(label) not in values)
        matcher = (label, "!=", min(values)) if len(values) == 1 else (label, "!~", any_of(sorted(values)))
        return replace(self, matchers=(*self.matchers, matcher), series=kept)


class Inventory:
    """The metrics that have series under a match at one moment."""

    def __init__(self, prometheus: Prometheus, match: list[Matcher], at: float) -> None:
        self.prometheus, self.match, self.at = prometheus, tuple(match), at
        #: How many series each metric has.
        self.sizes: dict[str, float] = {}
        self._exact = prometheus.options.cloud in _EXACT_NAMES_ONLY
        for names in self._likely_names() if self._exact else self._name_patterns():
            selector = self._selector(names)
            for sample in prometheus.instant(f"count by (__name__) ({selector})", at):
                self.sizes[sample.labels.get("__name__", names)] = sample.value
        self.native = set() if self._exact else self._native_names()

    def counters(self) -> list[Metric]:
        """Fetch everything that could count requests. Recording rules, whose names have colons, are not."""
        names = [name for name in self.sizes if not re.search(":|_(bucket|sum|created|info)$", name)]
        if sum(self.sizes[name] for name in names) > MOST_SERIES:
            names = [name for name in names if may_count_requests(name)]
        if (size := sum(self.sizes[name] for name in names)) > MOST_SERIES:
            raise BadInput(
                f"{size:,.0f} series are too many to look through: choose one service with --match"
            )
        by_name = defaultdict(list)
        for pattern in (
            names if self._exact else _patterns([each for each in names if each not in self.native])
        ):
            for sample in self.prometheus.instant(self._selector(pattern), self.at):
                by_name[sample.labels.get("__name__", pattern)].append(_series(sample))
        floats = [Metric(name, self.match, tuple(series)) for name, series in sorted(by_name.items())]
        return floats + [self.histogram(name) for name in self.histogram_names() if self._only_native(name)]

    def histogram_names(self) -> list[str]:
        classic = {name.removesuffix("_bucket") for name in self.sizes if name.endswith("_bucket")}
        return sorted(name for name in classic | self.native if ":" not in name)

    def histogram(self, name: str) -> Metric:
        """Fetch a histogram's count of observations, under the histogram's own name."""
        empty = Metric(name, self.match, (), native=self._only_native(name))
        samples = self.prometheus.instant(self._count(empty, "{}"), self.at)
        return replace(empty, series=tuple(map(_series, samples)))

    def with_traffic(self, metric: Metric) -> Metric:
        """Add what each series gained in the last hour."""
        samples = self.prometheus.instant(self._count(metric, f"increase({{}}[{_RECENT}])"), self.at)
        gains = {frozenset(each.labels.items()): each.total for each in map(_series, samples)}
        series = (
            replace(each, gained=gains.get(frozenset(each.labels.items()), 0.0)) for each in metric.series
        )
        return replace(metric, series=tuple(series))

    def is_counter(self, metric: Metric) -> bool:
        """Go by the name if it follows the convention, and otherwise by how often the values fall."""
        is_a_count = (
            metric.name.endswith("_count") and metric.name.removesuffix("count") + "sum" in self.sizes
        )
        if metric.native or is_a_count or metric.name.endswith("_total"):
            return True
        if measures_time(metric.name) or "quantile" in metric.values:
            return False
        recent = f"{metric.selector()}[{_RECENT}]"
        return not self.prometheus.instant(f"sum(resets({recent})) > sum(changes({recent})) / 5 + 1", self.at)

    def _count(self, metric: Metric, template: str) -> str:
        """Put the selector of a metric's count into a query: for a histogram, that of its last bucket."""
        if metric.native:
            return f"histogram_count({template.format(metric.selector())})"
        if f"{metric.name}_bucket" in self.sizes:
            metric = replace(metric, name=f"{metric.name}_bucket").only("le", "+Inf")
        return template.format(metric.selector())

    def _only_native(self, name: str) -> bool:
        return name in self.native and f"{name}_bucket" not in self.sizes

    def _likely_names(self) -> list[str]:
        """Return the names to ask about one by one. Google's own metrics have a colon in theirs."""
        names = [name for name in self.prometheus.metric_names(required=True) if ":" not in name]
        if len(names) > _NAMES_PER_QUERY:
            names = [name for name in names if may_count_requests(name) or counts_failures(name)]
        if len(names) > _MOST_NAMES:
            raise BadInput(f"{len(names):,} metrics are too many to ask about: write the schedule by hand")
        return names

    def _name_patterns(self) -> list[str]:
        names = [] if self.match else self.prometheus.metric_names()
        if len(names) <= _MOST_NAMES:
            return [".+"]
        return _patterns([name for name in names if may_count_requests(name) and "_bucket" not in name])

    def _native_names(self) -> set[str]:
        try:
            self.prometheus.instant("histogram_count(vector(1))", self.at)
        except QueryFailed:  # a server without native histograms does not know the function
            return set()
        names = sorted(
            name for name in self.sizes if not re.search("_(total|count|bucket|sum|created)$", name)
        )
        return {name for batch in _batches(names) for name in self._native_among(batch)}

    def _native_among(self, names: list[str]) -> list[str]:
        """Halve the names until each native histogram stands alone, since histogram_count() drops names."""
        query = f"count(histogram_count({self._selector(any_of(names))}))"
        try:
            if not self.prometheus.instant(query, self.at):
                return []
        except QueryFailed as error:
            if "same labelset" not in str(error):  # two of them have the same labels
                raise
        half = len(names) // 2
        return self._native_among(names[:half]) + self._native_among(names[half:]) if half else names

    def _selector(self, names: str) -> str:
        if self._exact:
            return join_selector(names, list(self.match))
        return f"{{{join_matchers([('__name__', '=~', names), *self.match])}}}"


def _patterns(names: list[str]) -> list[str]:
    return list(map(any_of, _batches(names)))


def _batches(names: list[str]) -> list[list[str]]:
    return [names[at : at + _NAMES_PER_QUERY] for at in range(0, len(names), _NAMES_PER_QUERY)]


def _series(sample: Sample) -> Series:
    labels = {key: value for key, value in sample.labels.items() if key != "le" and not key.startswith("__")}
    return Series(labels, sample.value if 0 <= sample.value < float("inf") else 0.0)
