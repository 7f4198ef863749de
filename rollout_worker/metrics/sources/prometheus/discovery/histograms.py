"""Chooses the histogram of a service's latency, and finds its unit and its bounds."""

import math
from collections import defaultdict
from dataclasses import dataclass, replace

from rollout_worker.guards.kinds import UNITS_PER_SECOND, Unit, unit_in_name
from rollout_worker.metrics.sources.prometheus.discovery import names
from rollout_worker.metrics.sources.prometheus.discovery.cohorts import cohort_label
from rollout_worker.metrics.sources.prometheus.discovery.names import Likeness
from rollout_worker.metrics.sources.prometheus.discovery.narrowing import Narrowed, narrow
from rollout_worker.metrics.sources.prometheus.discovery.series import Inventory

#: Layouts end somewhere between half a second and an hour, so a top bound above this is in a smaller unit.
_TOP_BOUNDS: tuple[tuple[Unit, float], ...] = (("s", 400), ("ms", 4e6), ("us", 4e8))


@dataclass(frozen=True)
class Histogram:
    observations: Narrowed
    unit: Unit
    #: True if the name states no unit, so that it was judged by the bounds.
    unit_is_guessed: bool
    #: The finite bounds that every series has, rising, in the histogram's unit.
    bounds: tuple[float, ...]

    @property
    def name(self) -> str:
        return self.observations.name

    @property
    def buckets(self) -> str:
        return replace(self.observations.metric, name=f"{self.name}_bucket").selector()

    @property
    def all_requests(self) -> str:
        return replace(self.observations.metric, name=f"{self.name}_bucket").selector(("le", "=", "+Inf"))

    def seconds(self, bound: float) -> float:
        return bound / UNITS_PER_SECOND[self.unit]


def latency_histograms(inventory: Inventory, requests: Narrowed, flag: str) -> list[Histogram]:
    """Return the histograms that time these requests, the best first."""
    found = []
    for name in inventory.histogram_names():
        if not _may_time(name, requests):
            continue
        observations = narrow(inventory.with_traffic(inventory.histogram(name)), flag)
        same = observations.has_same_traffic(requests) or _named_for(name, requests)
        if same and observations.metric.series:
            found.append(describe(inventory, observations))
    return sorted((each for each in found if each.bounds), key=lambda each: _rank(each, requests, flag))


def equally_likely(histograms: list[Histogram], requests: Narrowed, flag: str) -> list[Histogram]:
    """Return the best histograms if there are several and nothing in their names prefers one."""
    best = [
        each
        for each in histograms
        if _name_rank(each, requests, flag) == _name_rank(histograms[0], requests, flag)
    ]
    return best if len(best) > 1 and names.likeness(best[0].name) != Likeness.LIKE else []


def describe(inventory: Inventory, observations: Narrowed) -> Histogram:
    """Find a histogram's bounds and unit."""
    stated = unit_in_name(observations.name)
    histogram = Histogram(observations, stated or "s", stated is None, ())
    if observations.metric.native:
        return _describe_native(inventory, histogram)
    series: dict[float, float] = defaultdict(float)
    for sample in inventory.prometheus.instant(f"count by (le) ({histogram.buckets})", inventory.at):
        series[bound_of(sample.labels)] += sample.value
    bounds = sorted(each for each in series if 0 < each < math.inf and series[each] == series.get(math.inf))
    # A bound under 0.1 is in seconds, however long the layout.
    unit = stated or ("s" if not bounds or bounds[0] < 0.1 else _unit_by_size(bounds[-1]))
    return replace(histogram, unit=unit, bounds=tuple(bounds))


def bound_of(labels: dict[str, str]) -> float:
    """Return a bucket's bound, or NaN if it has none."""
    try:
        return float(labels.get("le", ""))
    except ValueError:
        return math.nan


def _describe_native(inventory: Inventory, histogram: Histogram) -> Histogram:
    """Fill in a native histogram's unit and bounds.

    Powers of two are bounds of a native histogram at every usual resolution.
    """
    if histogram.unit_is_guessed:
        query = f"histogram_quantile(0.95, sum({histogram.observations.metric.selector()}))"
        p95 = max((sample.value for sample in inventory.prometheus.instant(query, inventory.at)), default=0)
        histogram = replace(histogram, unit=_unit_by_size(p95 * 40) if p95 > 0 else "s")
    powers = (2.0**exponent for exponent in range(-8, 40))
    return replace(histogram, bounds=tuple(each for each in powers if 0.01 < histogram.seconds(each) < 70))


def _unit_by_size(top_bound: float) -> Unit:
    return next((unit for unit, highest in _TOP_BOUNDS if top_bound <= highest), "ns")


def _may_time(name: str, requests: Narrowed) -> bool:
    """Return True if the name allows that this histogram times these requests, from start to end."""
    likeness = names.likeness(name)
    if likeness == Likeness.UNLIKE or names.measures_a_part(name):
        return False
    if likeness == Likeness.OTHER_WORK and names.likeness(requests.name) != Likeness.OTHER_WORK:
        return False
    return bool(names.measures_time(name) or unit_in_name(name)) or requests.name in (name, f"{name}_count")


def _named_for(name: str, requests: Narrowed) -> bool:
    """Return True for the counter's own subject, or a longer name for it that still speaks of requests."""
    ours, theirs = names.subject(name), names.subject(requests.name)
    return ours == theirs or (bool(theirs) and theirs < ours and names.likeness(name) == Likeness.LIKE)


def _name_rank(histogram: Histogram, requests: Narrowed, flag: str) -> tuple[object, ...]:
    return (
        not cohort_label(flag, histogram.observations.metric.values),
        -names.likeness(histogram.name),
        not histogram.observations.probes,
        len(names.subject(histogram.name) ^ names.subject(requests.name)),
    )


def _rank(histogram: Histogram, requests: Narrowed, flag: str) -> tuple[object, ...]:
    return (
        *_name_rank(histogram, requests, flag),
        not requests.name.startswith(histogram.name),
        not histogram.observations.has_same_traffic(requests),
        "request" not in names.stems(histogram.name),
        -len(histogram.bounds),
        histogram.name,
    )
