"""Decides which series are still waited for, and how far each target is counted."""

import math
from collections.abc import Iterable, Sequence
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

#: Missing series are waited for this long. A skew that has not been seen again for as long is forgotten.
LONGEST_WAIT_SECONDS = 1800.0
#: Targets that have gone can be missing if they served this share of all requests, or of the canary's.
_MISSED_SHARE = 0.15
#: One that ends after no more than this many scrapes was not meant to last.
_BRIEF_SCRAPES = 6
#: One that only counts errors is replaced by another that was born at most this long before it went.
_REPLACED_SECONDS = 300.0


@dataclass(frozen=True)
class Cuts:
    #: By target: the time up to which it is counted.
    by_target: dict[Target, float]
    #: The time that every series which has not ended has reached.
    settled: float
    #: Whether all targets are cut at that one time, between their samples.
    aligned: bool


def mark_ended(
    targets: Sequence[Target], found: Oddities, fetcher: Fetcher, position: Position, at: float
) -> list[Counter]:
    """Mark the overdue counters that hold back no others any more. Return those that are missing.

    They are missing if nothing explains their silence, so that their requests may yet come.
    """
    scrape = fetcher.state.scrape_gap
    patience = max(fetcher.client.options.max_age, fetcher.state.overlap) + scrape
    # The anchor passes only the series that an earlier check has given up.
    passed = position.anchor if position.anchor > position.start else -math.inf
    overdue = [(target, group) for target in targets for group in _overdue(target, scrape, at)]
    recent = max(passed, at - MARKS_LAST_SECONDS)
    is_unmarked = fetcher.unmarked([group[0] for _, group in overdue if group[0].times[-1] >= recent], at)
    missing, gone = list[Counter](), list[Counter]()
    for target, group in overdue:
        last = group[0].times[-1]
        unmarked = last >= passed and (last < recent or is_unmarked(group[0]))
        if unmarked and at - last <= patience:
            continue
        for each in group:
            each.ended = True
        if last < passed or any(after > last for _, after in found.restarts.get(target.name, ())):
            continue
        if last < target.newest and target.is_one_process:  # its process goes on without it
            missing += group if unmarked else []
        elif unmarked or (last == target.newest and _serves(group) and not _was_brief(group)):
            gone += group  # a target that fails its scrapes is marked too, and may still serve
    counters = [each for target in targets for each in target.counters]
    if gone and any(_is_unreplaced(gone, counters, scrapes * scrape) for scrapes in (1, 2)):
        return missing + gone
    return missing


def leave_out_families(missing: Sequence[Counter], targets: Sequence[Target], sorter: Sorter) -> None:
    """Stop counting the series beside each missing one, since without it they give a false rate."""
    stops = {sorter.family(each): each.times[-1] for each in missing}
    for counter in (each for target in targets for each in target.counters if not each.ended):
        if (stop := stops.get(sorter.family(counter))) is not None:
            counter.stop_at(stop)


def _overdue(target: Target, scrape: float, at: float) -> list[list[Counter]]:
    """Return a target's overdue counters. Those of a process that stopped together are one group."""
    groups = [[each] for each in target.counters if each.times[-1] < target.newest and not each.ended]
    if at - target.newest <= 1.1 * (target.scrape_seconds or scrape):
        return groups
    rest = [each for each in target.counters if each.times[-1] == target.newest]
    return groups + ([rest] if target.is_one_process else [[each] for each in rest])


def _serves(counters: Sequence[Counter]) -> bool:
    return any(REQUESTS in each.place.columns for each in counters)


def _was_brief(counters: Sequence[Counter]) -> bool:
    """Return True if a process had counted no more than a few of its scrapes' worth."""
    gain = sum(each.values[-1] - each.values[-2] for each in counters if len(each.values) > 1)
    return (
        all(each.born for each in counters)
        or sum(each.values[-1] for each in counters) <= _BRIEF_SCRAPES * gain
    )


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


def leave_out_partial_histograms(
    targets: Sequence[Target],
    found: Oddities,
    bounds: Sequence[float],
    sorter: Sorter,
    limit: float,
    new_since: float,
) -> None:
    """Leave out new histograms whose upper buckets may be on their way, and buckets that lost their count."""
    needed = {math.inf, *(each for each in bounds if each >= limit)}
    for buckets in (each for target in targets for each in uneven_histograms(target, bounds, sorter.family)):
        counters = [each for group in buckets.values() for each in group]
        born = min(each.born or -math.inf for each in counters)
        stop = max((each.times[-1] for each in buckets.get(math.inf, ())), default=-math.inf)
        if born > new_since and not needed <= buckets.keys():
            found.undecided.append(born)
            stop = -math.inf
        elif all(each.ended for each in buckets.get(math.inf, ())):
            found.lost_count |= any(each.times[-1] > stop and not each.ended for each in counters)
        else:
            continue
        for counter in counters:
            counter.stop_at(stop)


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
        cuts[target] = min(latest, min(*live, target.newest - skew) if live else target.newest)
        expected += [cuts[target]] if live else []
    settled = min(expected, default=max(cuts.values()))
    settled = min([settled, *(each - 0.001 for each in unsettled)])
    if sides := _separate_sides(targets):
        settled = min(settled, *(max(each.times[-1] for each in side) for side in sides))
        return Cuts(dict.fromkeys(cuts, settled), settled, aligned=True)
    return Cuts(cuts, settled, aligned=False)


def _is_unreplaced(gone: Sequence[Counter], counters: Sequence[Counter], seconds: float) -> bool:
    """Return True if targets took their traffic with them, as a region that is cut off does.

    When pods are replaced or scaled down, the others take it over. Traffic is compared over `seconds`.
    """
    since = min(each.times[-1] for each in gone)
    if not _serves(gone):  # they only count errors, so all that can be seen is whether others have come
        return any(each.selector for each in gone) and not any(
            each.selector and not each.ended and (each.born or 0) > since - _REPLACED_SECONDS
            for each in counters
        )

    def served(group: Iterable[Counter], cohorts: Sequence[str], until: float | None = None) -> float:
        theirs = (each for each in group if REQUESTS in each.place.columns and each.place.cohort in cohorts)
        ends = ((each, until or each.times[-1]) for each in theirs)
        return sum(each.interpolated(end) - each.interpolated(end - seconds) for each, end in ends)

    for cohorts in (COHORTS, ["canary"]):
        theirs, before = served(gone, cohorts), served(counters, cohorts, since)
        lost = before - served((each for each in counters if not each.ended), cohorts)
        if theirs >= _MISSED_SHARE * before and lost > max(theirs / 2, 3 * math.sqrt(2 * before)):
            return True
    return False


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
