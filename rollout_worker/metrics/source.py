"""Where a reader's answers come from: Prometheus as it is now, or its history fetched in bulk."""

from rollout_worker.metrics.prometheus import Prometheus, QueryFailed, Sample
from rollout_worker.metrics.queries import FAR, NEW, CountQueries

#: Points in one range query. Prometheus refuses more than 11,000.
CHUNK = 2000


class Live:
    def __init__(self, prometheus: Prometheus) -> None:
        self.prometheus = prometheus

    def instant(self, query: str, at: float) -> list[Sample]:
        return self.prometheus.instant(query, at)

    def exists(self, query: str, at: float) -> bool:
        """For a better message only, so a server that does not know the query has no such series."""
        try:
            return bool(self.prometheus.instant(f"count({query})", at))
        except QueryFailed:
            return False

    def counts(self, queries: CountQueries, start: float, end: float, at: float) -> tuple[str, list[Sample]]:
        """The query sent and its answer, for the check made at `at`."""
        query = queries.counts(end - start)
        samples = self.prometheus.instant(query, end)
        if _has_new_series(samples):  # or an old one, back from a long gap with its whole life's count
            query = queries.counts(end - start, FAR)
            samples = self.prometheus.instant(query, end)
        return query, samples


class HistoryUnavailable(Exception):
    """Not a QueryFailed, which a reader would pass on to the guard as part of history."""


class History(Live):
    """Answers for the checks at first, first + step, ... from range queries over the same times."""

    def __init__(self, prometheus: Prometheus, first: float, step: float, checks: int) -> None:
        super().__init__(prometheus)
        self.first, self.step, self.checks = first, step, checks
        self._chunks: dict[tuple[str, int], list[list[Sample]]] = {}
        self._exists: dict[str, bool] = {}

    def instant(self, query: str, at: float) -> list[Sample]:
        chunk, point = divmod(round((at - self.first) / self.step), CHUNK)
        if chunk < 0:
            return []
        if (query, chunk) not in self._chunks:
            self._chunks.pop((query, chunk - 2), None)
            start, points = self.first + chunk * CHUNK * self.step, min(CHUNK, self.checks - chunk * CHUNK)
            self._chunks[query, chunk] = self._fetch(query, start, points)
        return self._chunks[query, chunk][point]

    def exists(self, query: str, at: float) -> bool:
        if query not in self._exists:
            self._exists[query] = super().exists(query, at)
        return self._exists[query]

    def counts(self, queries: CountQueries, start: float, end: float, at: float) -> tuple[str, list[Sample]]:
        """Between two checks lie the same samples as between their newest ones. Other spans are asked for."""
        query = queries.counts(self.step)
        samples = self.instant(query, at)
        before, now = (self._newest(queries, moment) for moment in (at - self.step, at))
        regular = (before, now) == (start, end) and not _has_new_series(samples)
        if regular or (before is None and now is None and not samples):
            return query, samples
        try:
            return super().counts(queries, start, end, at)
        except QueryFailed as error:
            raise HistoryUnavailable(str(error)) from None

    def _newest(self, queries: CountQueries, at: float) -> float | None:
        return max((round(sample.value, 3) for sample in self.instant(queries.newest, at)), default=None)

    def _fetch(self, query: str, start: float, points: int) -> list[list[Sample]]:
        try:
            return self.prometheus.over(query, start, self.step, points)
        except QueryFailed as error:
            too_heavy = "too many samples" in str(error) or "no answer in" in str(error)
            if not too_heavy or points < 100:
                raise HistoryUnavailable(str(error)) from None
        half = points // 2
        return self._fetch(query, start, half) + self._fetch(query, start + half * self.step, points - half)


def _has_new_series(samples: list[Sample]) -> bool:
    return any(sample.value > 0 and NEW in sample.labels for sample in samples)
