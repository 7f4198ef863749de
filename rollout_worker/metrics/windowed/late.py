"""Finds requests that arrived after their time was last counted, by counting the past again.

The last half hour is counted again every five minutes, and what it has gained is reported. Earlier time is
remembered only as the sizes of blocks, of which two are counted again each time: the older a block, the more
seldom. Any time that has gained requests is blind, since a hold may have rested on it.
"""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from rollout_worker.metrics.protocol import MetricsUnavailable
from rollout_worker.metrics.windowed.counting import Cell, GuardCounter, Totals, add_up, gained
from rollout_worker.units import say_duration

RECOUNT_EVERY_SECONDS = 300.0
#: The longest that a hold waits for late requests.
LONGEST_WAIT_SECONDS = 600.0
_RECENT_SECONDS = _BLOCK_SECONDS = 1800.0
_BLOCKS_A_RECOUNT = 2
#: Thirty days of them.
_MOST_BLOCKS = 1440
#: The guard is blind once recounts have failed for this long.
_LONGEST_FAILURE_SECONDS = 900.0


class _Gain(NamedTuple):
    at: float
    requests: float
    blind_seconds: float


@dataclass
class LateRequests:
    """How many requests the past had when it was last counted. It is stored as JSON."""

    #: The time of the last recount.
    audited_at: float
    #: The requests of each recent interval, from `sizes_from` on.
    sizes_from: float
    sizes: list[float] = field(default_factory=list)
    #: What has been reported of that time, up to the anchor. None if it is not known.
    reported: Totals | None = None
    #: The time before that. Each block has its start, its requests, and when it was last counted.
    blocks: list[list[float]] = field(default_factory=list)
    #: The furthest that a request has been behind the newest one, up to the longest wait.
    lateness: float = 0.0
    #: While requests keep coming later than that, the guard is blind.
    blind_until: float = 0.0
    last_found: str = "some requests arrived too late"
    #: Why recounts fail, if they do, and since when.
    warning: str | None = None
    failing_since: float | None = None

    def note(
        self, cells: Sequence[Cell], start: float, end: float, step: int, newest: float | None
    ) -> dict[int, float]:
        """Record the size of some recent intervals. Return the gains of those that were already over."""
        first, found = int(self.sizes_from // step * step), _sizes(cells)
        sizes = {first + n * step: size for n, size in enumerate(self.sizes)}
        gains = {
            at: size - sizes.get(at, 0)
            for at, size in found.items()
            if size > sizes.get(at, 0) and at + step <= (newest or -math.inf)
        }
        if newest and gains:
            self.lateness = min(max(self.lateness, newest - min(gains)), LONGEST_WAIT_SECONDS)
        sizes |= {at: found.get(at, 0) for at in range(int(start // step * step), math.ceil(end), step)}
        self.sizes = [sizes.get(at, 0) for at in range(first, max(sizes, default=0) + 1, step)]
        return gains

    def take_over(self, cells: Sequence[Cell]) -> None:
        """Take note of reported requests that the anchor has passed."""
        if self.reported is not None:
            self.reported = add_up(cells, self.reported)

    def recount(
        self, counter: GuardCounter, anchor: float, now: float, step: int, newest: float | None
    ) -> tuple[Totals, float]:
        """If it is due, count time before the anchor again. Return what is new, and the blind seconds."""
        if now - self.audited_at < RECOUNT_EVERY_SECONDS:
            return {}, 0.0
        self.audited_at, waited_longest = now, self.lateness >= LONGEST_WAIT_SECONDS
        cells: list[Cell] | None = None
        new: Totals = {}
        gains: list[_Gain] = []
        try:
            cells = _in_cohorts(
                counter.fetch(self.sizes_from, anchor, step) if self.sizes_from < anchor else []
            )
            recent = self.note(cells, self.sizes_from, anchor, step, newest)
            gains += [_Gain(at, requests, step) for at, requests in recent.items()]
            if recent and self.reported is not None:
                new = gained(add_up(cells), self.reported)[0]
            for gain in self._recount_blocks(counter, now, step):
                gains.append(gain)
            self.warning = self.failing_since = None
        except MetricsUnavailable as error:
            self.warning = f"could not look for requests that came late: {error}"
            self.failing_since = self.failing_since or now
        self._move_into_blocks(min(anchor, now - _RECENT_SECONDS), now, step)
        first = self.sizes_from // step * step
        self.reported = None if cells is None else add_up(each for each in cells if each.at >= first)
        if gains:
            count, age = sum(each.requests for each in gains), math.ceil((now - min(gains).at) / 60) * 60
            self.last_found = f"{count:,.0f} requests of the last {say_duration(age)} arrived too late"
            self.blind_until = now + 2 * RECOUNT_EVERY_SECONDS if waited_longest else self.blind_until
        return new, sum(each.blind_seconds for each in gains)

    def why_blind(self, now: float) -> str | None:
        if self.failing_since and now - self.failing_since >= _LONGEST_FAILURE_SECONDS:
            return f"late requests have gone unseen for {say_duration(round(now - self.failing_since))}"
        return self.last_found if now < self.blind_until else None

    def _recount_blocks(self, counter: GuardCounter, now: float, step: int) -> Iterator[_Gain]:
        """Count the blocks that have gone uncounted for the greatest share of their age."""
        overdue = [(now - counted_at) / (now - start) for start, _, counted_at in self.blocks]
        chosen = sorted(range(len(overdue)), key=overdue.__getitem__)[-_BLOCKS_A_RECOUNT:]
        for number in sorted(chosen, reverse=True):
            block, following = self.blocks[number], self.blocks[number + 1 : number + 2]
            start, end = block[0], following[0][0] if following else self.sizes_from
            cells = _in_cohorts(counter.fetch(start, end, step, sliced=False, timed=False))
            gain = sum(_sizes(cells).values()) - block[1]
            block[1:] = block[1] + gain, now
            if gain > 0:
                self.lateness = LONGEST_WAIT_SECONDS
                for each in (block, *following):  # more may be on the way, so these come next
                    each[2] = 0
                yield _Gain(start, gain, min(end - start, gain * step))

    def _move_into_blocks(self, until: float, now: float, step: int) -> None:
        while self.sizes and (end := self.sizes_from // step * step + step) <= until:
            if not self.blocks or self.sizes_from >= self.blocks[-1][0] + _BLOCK_SECONDS:
                self.blocks.append([self.sizes_from, 0, now])
            self.blocks[-1][1] += self.sizes.pop(0)
            self.sizes_from = end
        del self.blocks[:-_MOST_BLOCKS]


def _in_cohorts(cells: Sequence[Cell]) -> list[Cell]:
    return [each for each in cells if each.cohort]


def _sizes(cells: Sequence[Cell]) -> dict[int, float]:
    """Return how many rows each interval has that the guard counts, as requests or otherwise."""
    exact: dict[int, float] = defaultdict(float)
    for cell in cells:
        exact[cell.at] += max(cell.counts)
    return {at: round(size) for at, size in exact.items()}
