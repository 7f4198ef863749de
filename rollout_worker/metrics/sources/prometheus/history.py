"""Reads how a service behaved before a rollout, for the guards to learn from.

A day of every series' samples is too much to fetch, so the server adds them up with increase(). That misses
the first value of a new series, which does no harm in learning what is usual.
"""

import math
import statistics
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace

from rollout_worker.guards.kinds import ReadsQuery
from rollout_worker.guards.reading import HISTORY_INTERVAL_SECONDS, HISTORY_SECONDS, Counts, Reading
from rollout_worker.metrics.protocol import ReadRequest
from rollout_worker.metrics.sources.prometheus.client import Prometheus, QueryFailed, Sample
from rollout_worker.metrics.sources.prometheus.counting.counters import bound_of
from rollout_worker.metrics.sources.prometheus.queries import (
    Selectors,
    join_parts,
    selectors_of,
    without_bounds,
)
from rollout_worker.metrics.sources.prometheus.state import ReaderState

#: A large service's history is shortened to about this many samples.
_MOST_SAMPLES = 10_000_000
#: If that is still more than the server allows, this many times less is asked for.
_SHORTEN_BY_FACTOR = 8
#: An interval with this many times the requests of those around it is a jump of the counters.
_JUMP_FACTOR, _JUMP_SLACK = 20, 500
#: Stands for the errors among the bounds. No bucket has it, and `slices` cannot be `le`.
_ERRORS = "-Inf"


def read_history(client: Prometheus, request: ReadRequest, reading: Reading) -> tuple[Reading, ...]:
    """Return the whole service's intervals before a reading, or none if they cannot be read."""
    if isinstance(request.guard, ReadsQuery):
        return ()
    state = ReaderState.load(reading.reader_state)
    queries = _Queries(
        selectors_of(request.guard, state.native), state, [each for each, _ in reading.canary.buckets]
    )
    affordable = min(HISTORY_SECONDS, _MOST_SAMPLES * queries.scrape / max(1, state.size))
    for span in (affordable, affordable / _SHORTEN_BY_FACTOR):
        try:
            intervals = _intervals(client, queries, reading.start, span)
            if intervals and request.cohorts and (label := request.cohorts.slices):
                # The guards use only each slice's totals.
                last, by_slice = intervals[-1], defaultdict(list)
                for sample in client.instant(queries.gains(last.end - intervals[0].start, label), last.end):
                    by_slice[sample.labels.get(label, "")].append(sample)
                slices = {name: queries.counts(samples) for name, samples in sorted(by_slice.items())}
                slices = {name: each for name, each in slices.items() if each.requests}
                intervals[-1] = replace(last, canary=replace(last.canary, slices=slices))
        except QueryFailed as error:
            if error.too_heavy:
                continue
            break
        return tuple(intervals)
    return ()


class _Queries:
    """The cohort label may be younger than the history, so these do not select on it."""

    def __init__(self, selectors: Selectors, state: ReaderState, bounds: list[float]) -> None:
        self._selectors, self._skipped, self._bounds = selectors, state.skipped_bounds or (), bounds
        self.scrape = state.scrape_seconds or 15.0

    def gains(self, seconds: float, by: str = "") -> str:
        """Ask for the gains in the time before the query, by `le`.

        The range takes in one scrape more, so that its samples span `seconds`, and the sum is scaled back.
        """
        selectors, window = self._selectors, round((seconds + self.scrape) * 1000) - 1
        scale = seconds * 1000 / window

        def summed(selector: str, labels: str = by) -> str:
            return f"sum by ({labels}) (increase({selector}[{window}ms]))"

        requests = selectors.value(summed(selectors.requests))
        if selectors.errors:
            query = join_parts({"+Inf": requests, _ERRORS: selectors.value(summed(selectors.errors))}, "le")
        elif selectors.native:
            bounds = [repr(each * selectors.units_per_second) for each in self._bounds]
            parts = {
                each: f"histogram_fraction(-Inf, {each}, {summed(selectors.requests)}) * {requests}"
                for each in bounds
            }
            query = join_parts({"+Inf": requests, **parts}, "le")
        else:
            buckets = without_bounds(selectors.read[0], *self._skipped)
            query = summed(buckets, f"le, {by}" if by else "le")
        return f"({query}) * {scale!r}"

    def counts(self, samples: Sequence[Sample]) -> Counts:
        within: dict[float, float] = defaultdict(float)
        for sample in samples:
            if 0 <= sample.value < math.inf:
                within[self._selectors.seconds(bound_of(sample.labels))] += round(sample.value)
        requests, errors = within.pop(math.inf, 0.0), within.pop(-math.inf, 0.0)
        return Counts(
            requests, errors, tuple((bound, min(count, requests)) for bound, count in sorted(within.items()))
        )


def _intervals(client: Prometheus, queries: _Queries, until: float, span: float) -> list[Reading]:
    step = HISTORY_INTERVAL_SECONDS * max(1, round(queries.scrape / HISTORY_INTERVAL_SECONDS))
    points = max(1, int(span // step))
    first = (until // step - points + 1) * step  # on a multiple of the step, where every server answers
    answers = client.over(queries.gains(step), first, step, points)
    found = [
        Reading(start=first + (point - 1) * step, end=first + point * step, canary=queries.counts(answer))
        for point, answer in enumerate(answers)
        # Beside a gap, servers guess or add the gap's gains. VictoriaMetrics answers well into one.
        if all(answers[max(0, point - 2) : point + 4])
    ]
    sizes = [max(each.canary.requests, each.canary.errors) for each in found]
    return [
        each
        for at, each in enumerate(found)
        if sizes[at] <= _JUMP_FACTOR * statistics.median_low(sizes[max(0, at - 3) : at + 4]) + _JUMP_SLACK
    ]
