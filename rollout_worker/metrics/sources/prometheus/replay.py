"""Serves a backtest's checks from the past, fetched in bulk."""

import math
from bisect import bisect_right

from rollout_worker.metrics.protocol import MetricsUnavailable
from rollout_worker.metrics.sources.prometheus.client import Answer, Prometheus, QueryFailed, Scrapes, Series

#: Points in one range query. Prometheus refuses more than 11,000.
_CHUNK_POINTS = 2000
#: Counters are fetched for this long at first, and then in pieces of about this many samples.
_FIRST_CHUNK_SECONDS, _CHUNK_SAMPLES = 600.0, 1_000_000
_GROWTH = 32


class HistoryUnavailable(MetricsUnavailable):
    """The past could not be read. This ends a backtest; a QueryFailed would be replayed as an outage."""


class Replay:
    """A `Server` for the checks at `first`, `first + step` and so on."""

    def __init__(self, client: Prometheus, start: float, end: float, step: float) -> None:
        self._client, self._step, self._end = client, step, end + step
        self.first = math.ceil(start / step) * step if client.aligns_ranges(start, step) else start
        self._answers: dict[str, tuple[int, list[Answer]]] = {}
        self._scrapes: dict[str, tuple[float, float, Scrapes]] = {}

    def instant(self, query: str, at: float) -> Answer:
        chunk, point = divmod(round((at - self.first) / self._step), _CHUNK_POINTS)
        if chunk < 0:
            return Answer()
        if query not in self._answers or self._answers[query][0] != chunk:
            start = self.first + chunk * _CHUNK_POINTS * self._step
            points = min(_CHUNK_POINTS, max(point, int((self._end - start) / self._step)) + 1)
            self._answers[query] = chunk, self._over(query, start, points)
        return self._answers[query][1][point]

    def scrapes(self, selector: str, start: float, end: float) -> Scrapes:
        first, last, kept = self._scrapes.get(selector, (math.inf, math.inf, Scrapes()))
        if not first <= start <= end <= last:
            ahead = _FIRST_CHUNK_SECONDS
            if selector in self._scrapes:
                samples = sum(len(each.times) for each in kept)
                ahead = (last - first) * min(_GROWTH, _CHUNK_SAMPLES / samples if samples else 2)
            first, last, kept = self._scrapes[selector] = self._fetch(selector, start, end, ahead)
        found = Scrapes(warning=kept.warning)
        for labels, times, values in kept:
            low, high = bisect_right(times, start), bisect_right(times, end)
            if low < high:
                found.append(Series(labels, times[low:high], values[low:high]))
        return found

    def _fetch(self, selector: str, start: float, end: float, ahead: float) -> tuple[float, float, Scrapes]:
        last = max(end, min(self._end, end + ahead))
        try:
            return start, last, self._client.scrapes(selector, start, last)
        except QueryFailed as error:
            if not error.too_heavy or last - end < self._step:
                raise HistoryUnavailable(str(error)) from None
        return self._fetch(selector, start, end, (last - end) / 4)

    def _over(self, query: str, start: float, points: int) -> list[Answer]:
        try:
            return self._client.over(query, start, self._step, points)
        except QueryFailed as error:
            if not error.too_heavy or points < 100:
                raise HistoryUnavailable(str(error)) from None
        half = points // 2
        return self._over(query, start, half) + self._over(query, start + half * self._step, points - half)
