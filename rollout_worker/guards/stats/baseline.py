"""What the service is like without the flag.

It is learnt from the history, from the checks before the first step, and from control during that step.
Outages and blips are left out, so that yesterday's faults cannot excuse today's.
It then stands still, so that a fault never becomes what is usual. Only the dispersion goes on learning.
"""

import heapq
import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from itertools import pairwise

from rollout_worker.guards.stats.constants import (
    BLIP_RATE,
    BURST_MARGIN,
    FALL_REQUESTS,
    ONSET_SECONDS,
    RECENT_COUNT,
)
from rollout_worker.guards.stats.dispersion import Block, Dispersion
from rollout_worker.guards.stats.tally import Cohort, Tally, events, upper_bound

#: The past of this many slices is kept, the busiest first.
_MOST_SLICES = 256


@dataclass(slots=True)
class Baseline:
    usual: Cohort = field(default_factory=Cohort)
    #: The rate that the history kept under for 95% of the time, and at its end. None without a history.
    high_rate: float | None = None
    #: The least part of its traffic that the history ordinarily kept from one ONSET_SECONDS to the next.
    steepest_fall: float = 1.0
    #: The latest rate that is known to be without the flag: control's, or else the history's.
    rate_without_flag: float | None = None
    dispersion: Dispersion = field(default_factory=Dispersion)
    #: When the first step began.
    first_step: float | None = None

    @property
    def rate(self) -> float | None:
        return self.usual.bad / self.usual.requests if self.usual.requests else None

    def blend(self, newer: Tally) -> float:
        """Return the rate of newer counts, steadied by the usual ones, for when the good requests are few."""
        usual = self.usual
        weight = RECENT_COUNT / max(RECENT_COUNT, events(usual.bad, usual.requests, True))
        return (newer.bad + weight * usual.bad) / (newer.requests + weight * usual.requests)

    def highest_rate(self) -> float | None:
        """Return the highest rate that would be nothing new for this service."""
        if not self.usual.requests:
            return None
        bad, requests = self.usual.bad, self.usual.requests
        return max(upper_bound(bad, 1.0, requests) / requests, self.high_rate or 0.0)

    def slice_rate(self, name: str) -> float:
        """Return the highest rate that a slice's past can account for. With no bad request, that is 0."""
        bad, requests = self.usual.slice_bad.get(name, 0.0), self.usual.slice_requests.get(name, 0.0)
        return min(1.0, (bad + 2 * math.sqrt(events(bad, requests, True))) / requests) if bad else 0.0

    def slice_count(self) -> float:
        """Return how many equal slices the label's values are worth, or 0 if none has been seen."""
        sizes = [requests for name, requests in self.usual.slice_requests.items() if name]
        return sum(sizes) ** 2 / sum([size * size for size in sizes]) if sizes else 0.0

    def is_learning(self, step: float | None) -> bool:
        """Return whether counts still add to what is usual. `step` is when the present step began, if any."""
        if self.first_step is None:
            self.first_step = step
        return step == self.first_step

    def learn(self, counts: Cohort) -> None:
        usual = self.usual
        usual.requests += counts.requests
        usual.bad += counts.bad
        for name, requests in counts.slice_requests.items():
            usual.slice_requests[name] = usual.slice_requests.get(name, 0.0) + requests
        for name, bad in counts.slice_bad.items():
            usual.slice_bad[name] = usual.slice_bad.get(name, 0.0) + bad
        if len(usual.slice_requests) > _MOST_SLICES:
            busiest = heapq.nlargest(_MOST_SLICES, usual.slice_requests.items(), key=lambda item: item[1])
            usual.slice_requests = dict(busiest)
            usual.slice_bad = {name: usual.slice_bad[name] for name, _ in busiest if name in usual.slice_bad}

    def learn_history(self, intervals: Sequence[tuple[Cohort, float]], limit: float) -> None:
        """Learn from the whole service's counts in each interval, given with its length, oldest first."""
        blocks = [Block(counts.requests, counts.bad, seconds) for counts, seconds in intervals]
        ordinary = _ordinary([[at] for at in range(len(blocks))], blocks, limit)
        ordinary = _ordinary(_spans(sorted(ordinary), blocks), blocks, limit)
        whole = Baseline()
        for at, (counts, seconds) in enumerate(intervals):
            whole.learn(counts)
            if at in ordinary:
                self.learn(Cohort(counts.requests, counts.bad))
                self.dispersion.learn(counts.requests, counts.bad, seconds)
        self.steepest_fall = _steepest_fall(blocks)
        if not ordinary:
            return
        # Slices come summed over all the history, so its outages are taken from each by the slice's size.
        kept, past = _sum(ordinary, blocks), whole.usual
        outage_rate, slices = (past.bad - kept.bad) / past.requests, Cohort()
        for name, requests in past.slice_requests.items():
            slices.slice_requests[name] = requests * kept.requests / past.requests
            if (bad := past.slice_bad.get(name, 0.0) - outage_rate * requests) > 0:
                slices.slice_bad[name] = bad
        self.learn(slices)
        spans = [_sum(span, blocks) for span in _spans(sorted(ordinary), blocks)]
        levels = [level_of(span.bad, span.requests) for span in spans]
        # On thin traffic, an outage at the very end may have passed for ordinary.
        at_the_end = levels[-1] if levels[-1] <= limit else 0.0
        self.high_rate = max(sorted(levels)[len(levels) * 95 // 100], at_the_end)


def _steepest_fall(blocks: list[Block]) -> float:
    """One fall in fifty may be an outage, and is left out. If it is seldom busy, any fall is usual."""
    spans = [_sum(span, blocks) for span in _spans(list(range(len(blocks))), blocks)]
    kept = [
        later.requests / later.seconds * earlier.seconds / earlier.requests
        for earlier, later in pairwise(spans)
        if earlier.requests >= FALL_REQUESTS and later.seconds
    ]
    return min(1.0, sorted(kept)[len(kept) // 50]) if len(kept) >= len(spans) / 4 > 0 else float(not spans)


def _ordinary(groups: list[list[int]], blocks: list[Block], limit: float) -> set[int]:
    """Return the blocks of the groups that were no outage. Each group is a list of indexes into `blocks`.

    A group over the limit is an outage, unless the bursts in the ordinary ones could well add up to it. So
    retries of every size are ordinary, while blips on a clean service are not, however many there are.
    On thin traffic a blip is no larger than a burst, but it hits more of the requests.
    """
    sums = [_sum(group, blocks) for group in groups]
    kept = {at for at, each in enumerate(sums) if each.bad <= limit * each.requests}
    may_be_bursts = [
        at for at, each in enumerate(sums) if level_of(each.bad, each.requests) < max(BLIP_RATE, 2 * limit)
    ]
    while requests := sum([sums[at].requests for at in kept]):
        bad = sum([sums[at].bad for at in kept])
        rate = bad / requests
        squares = sum([(sums[at].bad - rate * sums[at].requests) ** 2 for at in kept])
        margin = BURST_MARGIN * max(1.0, squares / (events(bad, requests, True) or 1))
        explained = {
            at
            for at in may_be_bursts
            if at not in kept
            and sums[at].bad <= upper_bound(rate * sums[at].requests, margin, sums[at].requests)
        }
        if not explained:
            return {index for at in kept for index in groups[at]}
        kept |= explained
    return set()


def _spans(indexes: list[int], blocks: list[Block]) -> list[list[int]]:
    """Group blocks into spans of ONSET_SECONDS, in which a mild outage on thin traffic shows."""
    spans: list[list[int]] = []
    seconds = math.inf
    for at in indexes:
        if seconds >= ONSET_SECONDS:
            spans.append([])
            seconds = 0.0
        spans[-1].append(at)
        seconds += blocks[at].seconds
    return spans


def _sum(indexes: Iterable[int], blocks: list[Block]) -> Block:
    whole = Block()
    for at in indexes:
        whole.requests += blocks[at].requests
        whole.bad += blocks[at].bad
        whole.seconds += blocks[at].seconds
    return whole


def level_of(bad: float, requests: float) -> float:
    """Return a rate less one standard deviation, so that the noise of a small count is no high level."""
    return max(0.0, bad - math.sqrt(events(bad, requests, True) or bad > 0)) / requests if requests else 0.0
