"""Fetches a guard's series, and asks what their samples alone do not show: which are new, and which ended."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress

from rollout_worker.guards.kinds import CountingGuard, ReadsHistogram
from rollout_worker.metrics.sources.prometheus.client import Native, Prometheus, QueryFailed, Scrapes, Server
from rollout_worker.metrics.sources.prometheus.counting.counters import Counter, Sorter, bound_of
from rollout_worker.metrics.sources.prometheus.queries import (
    Selectors,
    join_parts,
    narrowed_to,
    selectors_of,
    without_bounds,
)
from rollout_worker.metrics.sources.prometheus.state import ReaderState

#: An instant query forgets a series after five minutes, whether or not it was marked as ended.
MARKS_LAST_SECONDS = 280.0
#: A histogram with this many sets of labels or more is read only at the bounds that a verdict needs.
_MANY_HISTOGRAMS = 16
#: With this many series or more, there are so many targets that one of them is always about to be scraped.
_MANY_SERIES = 1000
#: How far back the last value of a series that seems new is looked for: the first that the server allows.
LOOKBACK_SECONDS, _SHORT_LOOKBACK_SECONDS, _LOOKBACK_TIMEOUT_SECONDS = 86400, 600, 3.0


class Fetcher:
    def __init__(self, client: Prometheus, server: Server, guard: CountingGuard, state: ReaderState) -> None:
        self.client, self.server, self.guard, self.state = client, server, guard, state
        self._selectors = selectors_of(guard, state.native)

    @property
    def selectors(self) -> Selectors:
        if self._selectors.native != self.state.native:
            self._selectors = selectors_of(self.guard, self.state.native)
        return self._selectors

    def survey(self, at: float) -> float:
        """Size up a service before its first reading. Return the time of the latest series' newest sample."""
        state, (series, oldest) = self.state, count_series(self.client, self.selectors, at)
        if not state.size and series >= _MANY_SERIES:
            state.size, state.scrape_seconds = int(series) * 4, min(120.0, max(5.0, at - oldest))
        if state.skipped_bounds is None and series >= _MANY_HISTOGRAMS:
            self.choose_bounds(at)
        return oldest

    def choose_bounds(self, at: float) -> None:
        """Choose the buckets of a classic histogram that are not read. One that was ever read stays so."""
        guard, selectors = self.guard, self.selectors
        if not isinstance(guard, ReadsHistogram) or selectors.native:
            return
        answer = self.client.instant(f"sum by (le) ({selectors.read[0]})", at)
        within: dict[float, float] = defaultdict(float)
        for each in answer:
            within[selectors.seconds(bound_of(each.labels))] += each.value
        needed = _needed_bounds(guard, within)
        unneeded = {
            each.labels["le"] for each in answer if selectors.seconds(bound_of(each.labels)) not in needed
        }
        earlier = self.state.skipped_bounds
        self.state.skipped_bounds = sorted(unneeded if earlier is None else unneeded.intersection(earlier))

    def scrapes(self, start: float, end: float) -> list[Scrapes]:
        """Fetch each selector's samples. A histogram that has none may have changed to or from native."""
        answers = self._scrapes(start, end)
        if not isinstance(self.guard, ReadsHistogram):
            self.state.native = bool(answers[0]) and isinstance(answers[0][0].values[0], Native)
        elif not answers[0]:
            self.state.native = not self.state.native
            answers = self._scrapes(start, end)
            self.state.native &= bool(answers[0])
        self.state.size = sum(map(len, answers)) or self.state.size
        return answers

    def unmarked(self, counters: Sequence[Counter], at: float) -> Callable[[Counter], bool]:
        """Ask which of these series are not marked as ended, as they are once a scrape lacks them."""
        alive: set[object] = set()
        for number, selector in enumerate(self.selectors.read):
            if wanted := [each for each in counters if each.selector == number]:
                answer = self.client.latest(self._narrowed(selector, wanted), at)
                alive.update((number, _identity(each.labels)) for each in answer)
        made_up = "le" if self.state.native else None
        return lambda counter: (counter.selector, _identity(counter.labels, made_up)) in alive

    def _scrapes(self, start: float, end: float) -> list[Scrapes]:
        selectors, skipped = self.selectors, self.state.skipped_bounds or ()
        if not isinstance(self.guard, ReadsHistogram):
            return [self.server.scrapes(each, start, end) for each in selectors.read]
        selector = without_bounds(selectors.read[0], *(() if selectors.native else skipped))
        answer = self.server.scrapes(selector, start, end)
        wanted = (each for each in answer if isinstance(each.values[0], Native) == selectors.native)
        return [Scrapes(wanted, answer.warning)]

    def _narrowed(self, selector: str, counters: Iterable[Counter]) -> str:
        made_up = "le" if self.state.native else None
        return narrowed_to(selector, (dict(_identity(each.labels, made_up)) for each in counters))

    def last_values(
        self, counters: Iterable[Counter], sorter: Sorter, at: float, seconds: float
    ) -> dict[Counter, float]:
        """Return the last value that each of these had in the seconds before `at`, if it had one."""
        wanted = {(each.selector, _identity(each.labels)): each for each in counters}
        values: dict[object, float] = {}
        for number, selector in enumerate(self.selectors.read) if seconds >= 1 else ():
            if theirs := [each for each in wanted.values() if each.selector == number]:
                answer = self._look_back(self._narrowed(selector, theirs), at, round(seconds))
                for target in sorter.targets([*[Scrapes()] * number, answer]):
                    values |= {(number, _identity(each.labels)): each.values[-1] for each in target.counters}
        return {counter: values[key] for key, counter in wanted.items() if key in values}

    def _look_back(self, selector: str, at: float, seconds: int) -> Scrapes:
        for span in (seconds, min(seconds, _SHORT_LOOKBACK_SECONDS)):
            # On Prometheus 2.42, last_over_time() turns a native histogram into 0.
            query = (
                f"{selector}[{min(span, 3600)}s]"
                if self.state.native
                else f"last_over_time({selector}[{span}s])"
            )
            with suppress(QueryFailed):
                return self.client.latest(query, at, _LOOKBACK_TIMEOUT_SECONDS)
        return self.client.latest(selector, at)


def count_series(client: Prometheus, selectors: Selectors, at: float) -> tuple[float, float]:
    """Return how many series count requests, and the time of the latest series' newest sample."""
    requests = selectors.requests
    query = join_parts({"series": f"count({requests})", "oldest": f"min(timestamp({requests}))"})
    found = {each.labels.get("part"): each.value for each in client.instant(query, at)}
    return found.get("series", 0), min(at, found.get("oldest", at))


def _identity(labels: dict[str, str], without: str | None = None) -> frozenset[tuple[str, str]]:
    return frozenset(each for each in labels.items() if each[0] != without and not each[0].startswith("__"))


def _needed_bounds(guard: ReadsHistogram, within: dict[float, float]) -> set[float]:
    """Choose the bounds around the limit and the usual quantile, and the one at twice the limit.

    `within` has the requests so far at or under each bound. If pods differ in their bounds, all are needed.
    """
    bounds, counts = sorted(within), [count for _, count in sorted(within.items())]
    if (
        len(bounds) < 2
        or not counts[-1]
        or counts != sorted(counts)
        or not bounds[0] <= guard.max <= bounds[-2]
    ):
        return set(bounds)

    def first_at(seconds: float) -> int:
        return next(at for at, bound in enumerate(bounds) if bound >= seconds * (1 - 1e-5))

    def quantile(share: float) -> int:
        return next(at for at, count in enumerate(counts) if count >= share * counts[-1])

    limit, usual = first_at(guard.max), quantile(guard.quantile)
    needed = {
        limit - 1,
        limit,
        usual - 1,
        usual,
        min(first_at(2 * guard.max), len(bounds) - 2),
        len(bounds) - 1,
    }
    if guard.max_increase is not None:
        highest = max(limit, first_at(bounds[usual] * (1 + guard.max_increase)))
        needed.update(range(quantile(1 - 3 * (1 - guard.quantile)) - 1, highest + 1))
    return {bounds[at] for at in needed if at >= 0}
