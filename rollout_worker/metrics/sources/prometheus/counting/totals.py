"""Adds up the counters' gains, and finds what has not been reported yet."""

import math
from bisect import bisect_right
from collections import defaultdict
from collections.abc import Callable, Collection, Hashable, Iterator, Mapping, Sequence

from rollout_worker.guards.reading import Counts
from rollout_worker.metrics.sources.prometheus.counting.counters import (
    COHORTS,
    ERRORS,
    REQUESTS,
    Counter,
    Place,
    Target,
)
from rollout_worker.metrics.sources.prometheus.state import Totals

#: Starts the name of a column that counts the requests of histograms which lack a bound.
_LACKS = "no "
#: Dips and rounding can leave a count this far below what was reported of it. Later gains make that up.
_MOST_SHORTFALL = 5


def add_up(
    cuts: Mapping[Target, float], since: Sequence[float], lacking: Sequence[Counter], *, interpolate: bool
) -> list[Totals]:
    """Return, for each time in `since`, what the counters gained from then up to their targets' cuts."""
    sums: list[dict[Place, float]] = [defaultdict(float) for _ in since]
    groups = [(target.counters, cut) for target, cut in cuts.items()] + [(lacking, math.inf)]
    for counters, cut in groups:
        times: list[float] = []
        for counter in counters:
            values = counter.values
            if values[0] == values[-1]:
                continue
            if counter.times != times:  # usually all of a target's counters have the same
                times = counter.times
                last, *firsts = (max(0, bisect_right(times, each) - 1) for each in (cut, *since))
                starts = list(zip(sums, firsts, strict=True))
            reached = counter.interpolated(cut) if interpolate else values[last]
            for gained, first in starts:
                if reached > values[first]:
                    gained[counter.place] += reached - values[first]
    return [_by_column(each) for each in sums]


def unreported(totals: Totals, counted: Totals, kept: Totals) -> tuple[Totals, set[str]]:
    """Return `totals` less `counted`, and the columns that are clearly below what was counted.

    Any shortfall is added to `kept`, so that those requests are not counted again if they come back.
    """
    new: Totals = {}
    short = set()
    for cohort in totals.keys() | counted.keys():
        slices, earlier = totals.get(cohort, {}), counted.get(cohort, {})
        for part in slices.keys() | earlier.keys():
            now, before = slices.get(part, {}), earlier.get(part, {})
            for column in now.keys() | before.keys():
                gain = now.get(column, 0.0) - before.get(column, 0.0)
                if gain > 0:
                    _add(new, cohort, part, column, gain)
                elif gain < 0 and not column.startswith(_LACKS):
                    _add(kept, cohort, part, column, -gain)
                    if -gain > _MOST_SHORTFALL:
                        short.add(column)
    return new, short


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
    return sum(each.get(column, 0.0) for cohort in cohorts for each in totals.get(cohort, {}).values())


def usable_bounds(totals: Totals, bounds: Sequence[float], limit: float, tail: float) -> list[float]:
    """Leave out a bound that only some pods have, since it says nothing of the others' requests.

    It stays if the canary is past the limit even with all of those taken as quick.
    """

    def summed(column: str, cohorts: Collection[str] = COHORTS) -> float:
        return column_sum(totals, cohorts, column)

    def shows_breach(bound: float) -> bool:
        within = summed(repr(bound), ["canary"]) + summed(f"{_LACKS}{bound!r}", ["canary"])
        return bound >= limit and within < (1 - tail) * summed(REQUESTS, ["canary"])

    return [
        bound
        for bound in bounds
        if (not summed(f"{_LACKS}{bound!r}") or shows_breach(bound))
        and summed(repr(bound)) <= summed(REQUESTS) * 1.01 + 5
    ]


def counts_of(totals: Totals, cohorts: Collection[str], usable: Sequence[float], *, sliced: bool) -> Counts:
    """Return these cohorts' counts together."""
    columns = [REQUESTS, ERRORS, *map(repr, usable)]
    rows: dict[str, list[float]] = defaultdict(lambda: [0.0] * len(columns))
    for cohort in cohorts:
        for part, cells in totals.get(cohort, {}).items():
            rows[part] = [
                before + cells.get(name, 0.0) + cells.get(_LACKS + name, 0.0)
                for before, name in zip(rows[part], columns, strict=True)
            ]
    slices = {
        part: Counts(row[0], row[1], tuple(zip(usable, row[2:], strict=True)))
        for part, row in sorted(rows.items())
        if sliced and any(row)
    }
    requests, errors, *within = (sum([row[at] for row in rows.values()], 0.0) for at in range(len(columns)))
    return Counts(requests, errors, tuple(zip(usable, within, strict=True)), slices)


def _by_column(gains: Mapping[Place, float]) -> Totals:
    totals: Totals = {}
    for place, gain in gains.items():
        whole = math.floor(gain + 0.5)  # round() would take 0.5 and 1.5 different ways
        for column in place.columns if whole else ():
            _add(totals, place.cohort, "" if "=" in column else place.slice, column, whole)
    return totals


def _add(totals: Totals, cohort: str, part: str, column: str, gain: float) -> None:
    cells = totals.setdefault(cohort, {}).setdefault(part, {})
    cells[column] = cells.get(column, 0.0) + gain
