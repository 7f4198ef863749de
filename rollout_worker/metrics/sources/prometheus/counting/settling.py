"""Decides which series are still waited for, how far each target is counted, and what time is covered."""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

from rollout_worker.metrics.sources.prometheus.counting.counters import (
    COHORTS,
    ERRORS,
    REQUESTS,
    Counter,
    Sorter,
    Target,
)
from rollout_worker.metrics.sources.prometheus.counting.fetching import MARKS_LAST_SECONDS, Fetcher
from rollout_worker.metrics.sources.prometheus.counting.gains import Oddities
from rollout_worker.metrics.sources.prometheus.counting.totals import uneven_histograms
from rollout_worker.metrics.sources.prometheus.state import Position, ReaderState

#: Silent series are waited for beyond the usual time if they served at least this share of the requests.
_MISSED_SHARE = 0.15
#: That wait ends after this long. A skew that has not been seen again for as long is forgotten.
LONGEST_WAIT_SECONDS = 1800.0


@dataclass(frozen=True)
class Cuts:
    #: By target: the time up to which it is counted.
    by_target: dict[Target, float]
    #: The time that every series which has not ended has reached.
    settled: float
    #: Whether all targets are cut at that one time, between their samples.
    aligned: bool


def mark_ended(targets: Sequence[Target], fetcher: Fetcher, position: Position, at: float) -> float | None:
    """Mark the counters that are overdue and are no longer waited for.

    If some fell silent without being marked stale, and took their traffic with them, return when.
    """
    scrape = fetcher.state.scrape_seconds or 60.0
    overdue: dict[Counter, list[Counter]] = {}  # by the one that is asked about
    for target in targets:
        newest = max([each.times[-1] for each in target.counters])
        overdue |= {each: [each] for each in target.counters if each.times[-1] < newest and not each.ended}
        if at - newest > 1.1 * (target.scrape_seconds or scrape):
            rest = [each for each in target.counters if each.times[-1] == newest]
            overdue |= {rest[0]: rest} if target.is_one_process else {each: [each] for each in rest}
    # The anchor passes only the series that an earlier check has given up.
    passed = position.anchor if position.anchor > position.start else -math.inf
    asked = [
        each for each in overdue if each.times[-1] >= passed and at - each.times[-1] < MARKS_LAST_SECONDS
    ]
    is_unmarked, silent = fetcher.unmarked(asked, at), list[Counter]()
    patience = max(fetcher.client.options.max_age, fetcher.state.overlap) + scrape
    for counter, group in overdue.items():
        age = at - counter.times[-1]
        unmarked = counter.times[-1] >= passed and (age >= MARKS_LAST_SECONDS or is_unmarked(counter))
        for each in group:
            each.ended = not unmarked or age > patience
        silent += group if unmarked and age > patience else []
    counters = [each for target in targets for each in target.counters]
    if silent and _is_traffic_missing(silent, counters, 2 * scrape):
        return min(each.times[-1] for each in silent)
    return None


def learn_skew(state: ReaderState, targets: Sequence[Target], at: float) -> None:
    """Remember how far some series of a process are behind its others, as they are over remote write."""
    ends = (
        [each.times[-1] for each in target.counters if not each.ended]
        for target in targets
        if target.is_one_process
    )
    skew = round(max((max(each) - min(each) for each in ends if each), default=0.0), 3)
    if skew >= state.skew[0] or not 0 <= at - state.skew[1] < LONGEST_WAIT_SECONDS:
        state.skew = (min(skew, max(state.overlap, state.scrape_seconds or 0)), at) if skew else (0.0, 0.0)


def hold_back_new_histograms(
    targets: Sequence[Target], bounds: Sequence[float], sorter: Sorter, state: ReaderState, at: float
) -> Iterator[float]:
    """Leave out each new histogram whose other buckets may be on their way. Yield when it was born."""
    for target in targets if bounds and not state.native else ():
        is_growing = any(each.born for each in target.counters)
        for buckets in uneven_histograms(target, set(bounds), sorter.family) if is_growing else ():
            counters = [each for group in buckets.values() for each in group]
            born = min(each.born or -math.inf for each in counters)
            if at - born < state.overlap and not {*bounds, math.inf} <= buckets.keys():
                for counter in counters:
                    counter.values = [0.0] * len(counter.values)
                yield born


def cuts_for(targets: Sequence[Target], latest: float, skew: float, unsettled: Sequence[float]) -> Cuts:
    """Cut each target at its newest complete scrape, so that a late one holds back no other.

    A series that is new or back from a gap cannot be seen to be late, so the newest `skew` seconds wait.

    Where requests and errors, or canary and control, come from different targets, they are only comparable
    over the same time. Then all are cut at the settled time. No cut is after `latest`, and
    nothing is settled from any of the times in `unsettled` on.
    """
    cuts, expected = {}, []
    for target in targets:
        live = [each.times[-1] for each in target.counters if not each.ended]
        newest = max([each.times[-1] for each in target.counters])
        cuts[target] = min(latest, min(*live, newest - skew) if live else newest)
        expected += [cuts[target]] if live else []
    settled = min(expected, default=max(cuts.values()))
    settled = min([settled, *(each - 0.001 for each in unsettled)])
    if sides := _separate_sides(targets):
        settled = min(settled, *(max(each.times[-1] for each in side) for side in sides))
        return Cuts(dict.fromkeys(cuts, settled), settled, aligned=True)
    return Cuts(cuts, settled, aligned=False)


def _is_traffic_missing(silent: Sequence[Counter], counters: Sequence[Counter], seconds: float) -> bool:
    """Return True if silent series took their traffic with them, as a region that is cut off does.

    When pods are replaced or scaled down, the others take it over. `seconds` spans a few scrapes.
    """

    def served(group: Iterable[Counter], until: float | None) -> float:
        ends = ((each, until or each.times[-1]) for each in group if REQUESTS in each.place.columns)
        return sum(each.interpolated(end) - each.interpolated(end - seconds) for each, end in ends)

    theirs = served(silent, None)
    before = served(counters, min(each.times[-1] for each in silent))
    missing = before - served((each for each in counters if not each.ended), None)
    return theirs >= _MISSED_SHARE * before and missing > max(theirs / 2, 3 * math.sqrt(2 * before))


def uncovered_seconds(
    targets: Sequence[Target], found: Oddities, scrape_seconds: float, start: float, end: float, column: str
) -> float:
    """Return how much of (start, end] lies between the samples of no process, for this column's series."""
    spans = []
    for target in targets:
        for first, last in {
            (each.times[0], each.times[-1]) for each in target.counters if column in each.place.columns
        }:
            for before, after in found.restarts.get(target.name, ()):
                if first <= before < last:
                    spans.append((first, before))
                    first = max(before, after - scrape_seconds)
            spans.append((first, last))
    uncovered, reached = 0.0, start
    for first, last in [*sorted(spans), (end, end)]:
        uncovered += max(0.0, min(first, end) - reached)
        reached = max(reached, last)
    return uncovered if uncovered > scrape_seconds / 10 else 0.0


def _separate_sides(targets: Sequence[Target]) -> tuple[list[Counter], list[Counter]] | None:
    """Return two groups of counters that are compared with each other and are not scraped together."""
    counters = [each for target in targets for each in target.counters]
    for target in targets if any(each.selector for each in counters) else ():
        scrapes = {moment for each in target.counters if not each.selector for moment in each.times}
        if any(each.selector and scrapes.isdisjoint(each.times) for each in target.counters):
            requests = [each for each in counters if not each.selector]
            return (
                (requests, [each for each in counters if ERRORS in each.place.columns]) if requests else None
            )
    if any({each.place.cohort for each in target.counters}.issuperset(COHORTS) for target in targets):
        return None
    canary, control = (
        [each for each in counters if each.place.cohort == name and not each.ended] for name in COHORTS
    )
    return (canary, control) if canary and control else None
