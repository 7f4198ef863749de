"""Adds up the counters' gains, and finds what has not been reported yet."""

import math
from bisect import bisect_right
from collections import defaultdict
from collections.abc import Callable, Collection, Hashable, Iterator, Mapping, Sequence
from operator import add

from rollout_worker.guards.reading import Counts
from rollout_worker.metrics.sources.prometheus.counting.counters import (
    COHORTS,
    ERRORS,
    REQUESTS,
    Counter,
    Place,
    Target,
)
from rollout_worker.metrics.sources.prometheus.state import Position, Totals

#: Starts the name of a column that counts the requests of histograms which lack a bound.
_LACKS = "no "
#: Dips and rounding can leave a count this far below what was reported of it. Later gains make that up.
_MOST_SHORTFALL = 5


def add_up(
    cuts: Mapping[Target, float], since: float, lacking: Sequence[Counter] = (), *, interpolate: bool
) -> Totals:
    """Return what the counters gained from `since` up to their targets' cuts."""
    gains: dict[Place, float] = defaultdict(float)
    groups = [(target.counters, cut) for target, cut in cuts.items()] + [(lacking, math.inf)]
    for counters, cut in groups:
        times: list[float] = []
        for counter in counters:
            values = counter.values
            if counter.times != times:  # usually all of a target's counters have the same
                times = counter.times
                first, last = (max(0, bisect_right(times, each) - 1) for each in (since, cut))
            gain = (counter.interpolated(cut) if interpolate else values[last]) - values[first]
            if gain > 0:
                gains[counter.place] += gain
    totals: Totals = {}
    for (cohort, part, columns, _), gain in gains.items():
        if whole := math.floor(gain + 0.5):  # round() would take 0.5 and 1.5 different ways
            for column in columns:
                cells = totals.setdefault(cohort, {}).setdefault("" if "=" in column else part, {})
                cells[column] = cells.get(column, 0.0) + whole
    return totals


def excess(totals: Totals, other: Totals) -> Totals:
    """Return `totals` less `other`, with only the counts that are then above zero."""
    found: Totals = {}
    for cohort, slices in totals.items():
        theirs = other.get(cohort, {})
        for part, cells in slices.items():
            less = theirs.get(part, {})
            more = {name: gain for name, count in cells.items() if (gain := count - less.get(name, 0.0)) > 0}
            if more:
                found.setdefault(cohort, {})[part] = more
    return found


def add_shortfall(totals: Totals, shortfall: Totals) -> None:
    """Add requests that were reported and that the samples now lack, so that none is counted again."""
    for cohort, part, column, count in _cells(shortfall):
        if not column.startswith(_LACKS):
            cells = totals.setdefault(cohort, {}).setdefault(part, {})
            cells[column] = cells.get(column, 0.0) + count


def has_shrunk(targets: Sequence[Target], position: Position, bounds: Sequence[float]) -> bool:
    """Return True if all the samples, however new, hold clearly fewer requests than were reported."""
    gained = add_up(dict.fromkeys(targets, math.inf), position.anchor, interpolate=False)
    columns, shortfall = {REQUESTS, ERRORS, *map(repr, bounds)}, excess(position.counted, gained)
    return any(column in columns and count > _MOST_SHORTFALL for _, _, column, count in _cells(shortfall))


def lacking_bounds(
    cuts: Mapping[Target, float], bounds: Collection[float], family: Callable[[Counter], Hashable]
) -> list[Counter]:
    """Return made-up counters of the requests that a histogram served while it lacked one of the bounds."""
    found = []
    for target, cut in cuts.items():
        for buckets in uneven_histograms(target, bounds, family):
            for whole in buckets.get(math.inf, ()):
                for bound in bounds:
                    spans = [(each.born or each.times[0], each.times[-1]) for each in buckets.get(bound, ())]
                    values = [0.0]
                    for index, moment in enumerate(whole.times[1:], 1):
                        lacks = moment <= cut and not any(first <= moment <= last for first, last in spans)
                        values.append(values[-1] + lacks * (whole.values[index] - whole.values[index - 1]))
                    place = Place(whole.place.cohort, whole.place.slice, (f"{_LACKS}{bound!r}",))
                    found.append(Counter({}, place, 0, whole.times, values))
    return found


def uneven_histograms(
    target: Target, bounds: Collection[float], family: Callable[[Counter], Hashable]
) -> Iterator[dict[float, list[Counter]]]:
    """Yield a target's histograms, as counters by bound, unless all have all bounds at every scrape."""
    shapes: dict[tuple[float, float], list[float]] = defaultdict(list)
    for counter in target.counters:
        shapes[counter.times[0], counter.times[-1]].append(counter.place.bound)
    if all(each.count(math.inf) * (len(bounds) + 1) == len(each) for each in shapes.values()):
        return
    histograms: dict[Hashable, dict[float, list[Counter]]] = defaultdict(dict)
    for counter in target.counters:
        histograms[family(counter)].setdefault(counter.place.bound, []).append(counter)
    yield from histograms.values()


def with_bounds(counted: Totals, known: Sequence[float], bounds: Sequence[float]) -> None:
    """Add a native histogram's new bounds to `counted`. Each has had only what the one below has had."""
    for bound in set(bounds) - set(known):
        below = repr(max((each for each in known if each < bound), default=0.0))
        for slices in counted.values():
            for columns in slices.values():
                columns[repr(bound)] = columns.get(below, 0.0)


def column_sum(totals: Totals, cohorts: Collection[str], column: str) -> float:
    return sum([each.get(column, 0.0) for cohort in cohorts for each in totals.get(cohort, {}).values()])


def usable_bounds(totals: Totals, bounds: Sequence[float], limit: float, tail: float) -> list[float]:
    """Leave out a bound that only some pods have, since it says nothing of the others' requests.

    It stays if the canary is past the limit even with all of those taken as quick.
    """

    def summed(column: str, cohorts: Collection[str] = COHORTS) -> float:
        return column_sum(totals, cohorts, column)

    def shows_breach(bound: float) -> bool:
        within = summed(repr(bound), ["canary"]) + summed(f"{_LACKS}{bound!r}", ["canary"])
        return bound >= limit and within < (1 - tail) * summed(REQUESTS, ["canary"])

    most = summed(REQUESTS) * 1.01 + 5
    return [
        bound
        for bound in bounds
        if (not summed(f"{_LACKS}{bound!r}") or shows_breach(bound)) and summed(repr(bound)) <= most
    ]


def counts_of(totals: Totals, cohorts: Collection[str], usable: Sequence[float], *, sliced: bool) -> Counts:
    """Return these cohorts' counts together."""
    columns = [(name, _LACKS + name) for name in (REQUESTS, ERRORS, *map(repr, usable))]
    rows: dict[str, list[float]] = {}
    for cohort in cohorts:
        for part, cells in totals.get(cohort, {}).items():
            row = [cells.get(name, 0.0) + cells.get(lacks, 0.0) for name, lacks in columns]
            rows[part] = list(map(add, rows[part], row)) if part in rows else row
    slices = {
        part: Counts(row[0], row[1], tuple(zip(usable, row[2:], strict=True)))
        for part, row in sorted(rows.items())
        if sliced and any(row)
    }
    requests, errors, *within = map(sum, zip([0.0] * len(columns), *rows.values(), strict=True))
    return Counts(requests, errors, tuple(zip(usable, within, strict=True)), slices)


def _cells(totals: Totals) -> Iterator[tuple[str, str, str, float]]:
    for cohort, slices in totals.items():
        for part, cells in slices.items():
            for column, count in cells.items():
                yield cohort, part, column, count
