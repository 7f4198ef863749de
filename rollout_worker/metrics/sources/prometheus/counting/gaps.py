"""The rules for time in which a series has no samples, in the order in which a check applies them.

A counter keeps what it gained in a gap, so as a rule that is counted when its samples are back. These are the
cases in which it is not known what it gained, or when.
"""

from bisect import bisect_right
from collections.abc import Iterable, Sequence
from itertools import pairwise

from rollout_worker.metrics.sources.prometheus.counting.counters import Sorter, Target
from rollout_worker.metrics.sources.prometheus.counting.fetching import LOOKBACK_SECONDS, Fetcher
from rollout_worker.metrics.sources.prometheus.counting.gains import RESTART_SLACK, Oddities, steps_at
from rollout_worker.metrics.sources.prometheus.state import Position

#: Samples that are further apart than this many scrapes have a gap between them.
_GAP_SCRAPES = 1.5
#: A gap that began more scrapes than this before the first reading may hold an older incident.
_SCRAPES_BEFORE_START = 8


def add_earlier_values(
    targets: Sequence[Target], fetcher: Fetcher, sorter: Sorter, start: float, position: Position
) -> None:
    """Give a value to start from to each counter whose first sample is after the anchor.

    It is zero for a new series. One that is back from a long gap goes on from its last value. If that is from
    well before the first reading, it is marked, and `make_cumulative` leaves the gap's gain out.
    """
    counters, scrape = [each for target in targets for each in target.counters], fetcher.state.scrape_gap
    late = [each for each in counters if each.times[0] > position.anchor]
    long_ago = position.start - _SCRAPES_BEFORE_START * scrape
    for counter in counters if start < long_ago else ():  # the samples at hand show such a gap too
        last = bisect_right(counter.times, position.start) - 1
        if 0 <= last < len(counter.times) - 1 and counter.times[last] < long_ago:
            counter.times, counter.values = counter.times[last:], counter.values[last:]
            counter.is_from_before = True
    counting = [each for each in late if each.values[0]]
    earlier = recent = fetcher.last_values(counting, sorter, start, LOOKBACK_SECONDS)
    if start - long_ago <= LOOKBACK_SECONDS:
        recent = fetcher.last_values(earlier, sorter, start, start - long_ago)
    for counter in late:
        counter.born = None if counter in earlier else counter.times[0]
        counter.was_looked_up = counter in earlier
        counter.is_from_before = counter in earlier and counter not in recent
        # It is not known when the gap began. An hour puts nearly all of its gain in the past.
        before = start - 3600 if counter in earlier else counter.times[0] - scrape
        counter.times = [before, *counter.times]
        counter.values = [earlier.get(counter, 0.0), *counter.values]


def date_restarts(targets: Sequence[Target], found: Oddities, scrape_seconds: float) -> None:
    """Put what a new process has counted in the time of its first scrape, however long it was down."""
    for target in targets:
        for before, after in found.restarts.get(target.name, ()):
            for counter, index in steps_at(target.counters, after):
                if after - before > 2 * scrape_seconds:
                    counter.times = [*counter.times[:index], after - scrape_seconds, *counter.times[index:]]
                    counter.values = [*counter.values[:index], *counter.values[index - 1 :]]


def rises_in_gap(targets: Iterable[Target], moment: float, scrape_seconds: float) -> bool:
    """Return True if a counter rose in a gap around a time, so that its value at that time is not known."""
    return any(
        0 < (after := bisect_right(each.times, moment)) < len(each.times)
        and each.times[after] - each.times[after - 1] > _GAP_SCRAPES * scrape_seconds
        and each.values[after] > each.values[after - 1]
        for target in targets
        for each in target.counters
    )


def uncovered_seconds(
    targets: Sequence[Target], found: Oddities, scrape_seconds: float, start: float, end: float, column: str
) -> float:
    """Return how much of (start, end] lies between the samples of no process, for this column's series."""
    spans = []
    for target in targets:
        counters = [each for each in target.counters if column in each.place.columns]
        breaks = sorted([*found.restarts.get(target.name, ()), *_doubtful_gaps(target, scrape_seconds)])
        for first, last in {(each.times[0], each.times[-1]) for each in counters}:
            for before, after in breaks:
                if first <= before < last:
                    spans.append((first, before))
                    first = max(before, after - scrape_seconds)
            spans.append((first, last))
    uncovered, reached = 0.0, start
    for first, last in [*sorted(spans), (end, end)]:
        uncovered += max(0.0, min(first, end) - reached)
        reached = max(reached, last)
    return uncovered if uncovered > scrape_seconds / 10 else 0.0


def _doubtful_gaps(target: Target, scrape_seconds: float) -> list[tuple[float, float]]:
    """Return the gaps in which a process may have been down: it had counted too little to show a restart."""
    if any(each.values[0] > RESTART_SLACK for each in target.counters):
        return []
    scrapes = sorted({moment for each in target.counters for moment in each.times})
    return [
        (before, after)
        for before, after in pairwise(scrapes)
        if after - before > _GAP_SCRAPES * scrape_seconds
    ]
