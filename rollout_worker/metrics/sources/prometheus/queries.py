"""The selectors that a guard reads, and pieces of PromQL that are built on them."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property, lru_cache

from rollout_worker.guards.cohorts import Cohorts
from rollout_worker.guards.kinds import (
    UNITS_PER_SECOND,
    CountingGuard,
    ReadsCounters,
    ReadsHistogram,
    ReadsQuery,
)
from rollout_worker.metrics.error_selectors import service_matchers
from rollout_worker.metrics.status_labels import any_of
from rollout_worker.promql import (
    Matcher,
    join_selector,
    required_selectors,
    split_matchers,
    split_selector,
)

#: The guards whose selectors are kept parsed.
CACHED_GUARDS = 8192
#: A label with more values than this is not used to narrow a selector.
_MOST_ALTERNATIVES = 100


@dataclass(frozen=True, eq=False)
class Selectors:
    """The series of one counting guard, in all cohorts. `selectors_of` keeps one for each."""

    guard: CountingGuard
    #: Whether the metric is a native histogram.
    native: bool

    @cached_property
    def requests(self) -> str:
        """Select a count of all requests."""
        if isinstance(self.guard, ReadsCounters):
            return add_matchers(self.guard.counters.requests, [])
        return self.read[0] if self.native else add_matchers(self.read[0], [("le", "=", "+Inf")])

    @cached_property
    def errors(self) -> str | None:
        return add_matchers(self.guard.counters.events, []) if isinstance(self.guard, ReadsCounters) else None

    @cached_property
    def read(self) -> tuple[str, ...]:
        """What a check fetches: the service's series of any outcome, then the errors if they are others."""
        if isinstance(self.guard, ReadsHistogram):
            name, matchers = split_selector(bare_histogram(self.guard))
            return (join_selector(name if self.native else f"{name}_bucket", matchers),)
        name, service = split_selector(self.guard.counters.requests)[0], service_matchers(self.guard)
        errors, own = split_selector(self.guard.counters.events)
        if errors == name and set(service) <= set(own):
            return (join_selector(name, service),)
        return join_selector(name, service), join_selector(errors, own)

    @cached_property
    def error_metric(self) -> str | None:
        """Select every series that `errors` might come to match, if it is another metric than `requests`."""
        if not isinstance(self.guard, ReadsCounters):
            return None
        (requests, shared), (errors, own) = map(
            split_selector, (self.guard.counters.requests, self.guard.counters.events)
        )
        return None if errors == requests else join_selector(errors, [each for each in own if each in shared])

    def of_cohort(self, selector: str, cohorts: Cohorts | None, cohort: str) -> str:
        """Narrow a selector to `canary` or `control`."""
        return add_matchers(selector, split_matchers(getattr(cohorts, cohort))) if cohorts else selector

    def value(self, selector: str) -> str:
        """Ask for a selector's count of requests, whether it is a counter or a native histogram."""
        return f"histogram_count({selector})" if self.native else selector

    def seconds(self, bound: float) -> float:
        """Convert a bucket's bound from the histogram's unit."""
        return bound if self.units_per_second == 1 else float(f"{bound / self.units_per_second:.12g}")

    @cached_property
    def units_per_second(self) -> float:
        return (
            UNITS_PER_SECOND[self.guard.histogram_unit()] if isinstance(self.guard, ReadsHistogram) else 1.0
        )


@lru_cache(maxsize=CACHED_GUARDS)
def selectors_of(guard: CountingGuard, native: bool = False) -> Selectors:
    return Selectors(guard, native)


@lru_cache(maxsize=CACHED_GUARDS)
def graph_query(selectors: Selectors, cohorts: Cohorts | None) -> str:
    """Return a query with which a person can plot what a guard watches. No check sends it."""
    guard, parts = selectors.guard, {}
    for cohort in ("canary", "control") if cohorts else ("service",):

        def rate(selector: str, by: str = "", cohort: str = cohort) -> str:
            return f"sum{by}(rate({selectors.of_cohort(selector, cohorts, cohort)}[5m]))"

        if isinstance(guard, ReadsHistogram):
            buckets = rate(selectors.read[0], "" if selectors.native else " by (le) ")
            parts[cohort] = f"histogram_quantile({guard.quantile:g}, {buckets})"
        else:
            first, second = (selectors.value(rate(each)) for each in guard.counters[:2])
            apart = guard.counters.events_are_apart
            parts[cohort] = (
                f"{first} / ({first} + ({second} or vector(0)))" if apart else f"{second} / {first}"
            )
    return join_parts(parts, "cohort") if cohorts else parts["service"]


@lru_cache(maxsize=CACHED_GUARDS)
def newest_input_query(guard: ReadsQuery) -> str | None:
    """Ask for the time of the newest sample that a query rests on. None if it has an answer without any."""
    selectors = required_selectors(guard.query)
    return join_parts({str(at): f"max(timestamp({each}))" for at, each in enumerate(selectors)}) or None


@lru_cache(maxsize=CACHED_GUARDS)
def without_bounds(buckets: str, *bounds: str) -> str:
    """Narrow a classic histogram's selector to the buckets that have none of these values of `le`."""
    return add_matchers(buckets, [("le", "!~", any_of(bounds))]) if bounds else buckets


def bare_histogram(guard: ReadsHistogram) -> str:
    """Select the metric without `_bucket`, which is where a native histogram or a summary would be."""
    name, matchers = split_selector(guard.histogram)
    return join_selector(name.removesuffix("_bucket"), matchers)


def add_matchers(selector: str, matchers: list[Matcher]) -> str:
    name, own = split_selector(selector)
    return join_selector(name, own + matchers)


def narrowed_to(selector: str, series: Iterable[Mapping[str, str]]) -> str:
    """Narrow a selector to these series, and to as few others as a short selector can."""
    series = list(series)
    names = sorted({name for labels in series for name in labels if not name.startswith("__")})
    values = {name: sorted({labels.get(name, "") for labels in series}) for name in names}
    return add_matchers(
        selector,
        [(name, "=~", any_of(each)) for name, each in values.items() if len(each) <= _MOST_ALTERNATIVES],
    )


def join_parts(parts: dict[str, str], label: str = "part") -> str:
    """Return one query whose answer holds every part, with the part's name in `label`.

    Each part must add up its series, so that a label of that name in the user's metrics is gone.
    """
    return " or ".join(
        f'label_replace({query}, "{label}", "{part}", "", "")' for part, query in parts.items()
    )
