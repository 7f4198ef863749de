"""Reads up to a week of a service's counts, in windows of a few minutes."""

import math
import time
from collections import defaultdict
from collections.abc import Callable

from rollout_worker.guards.reading import Counts
from rollout_worker.metrics.discovery import History
from rollout_worker.metrics.sources.prometheus.client import Prometheus, QueryFailed, Sample
from rollout_worker.metrics.sources.prometheus.discovery.counters import Failures
from rollout_worker.metrics.sources.prometheus.discovery.histograms import Histogram, bound_of
from rollout_worker.metrics.sources.prometheus.discovery.series import Metric
from rollout_worker.metrics.sources.prometheus.queries import join_parts

WEEK_SECONDS = 7 * 86400
_WINDOW_SECONDS = 300
_FEWEST_WINDOWS = 24
_WINDOWS_PER_QUERY = 288
#: A slow server is not asked for older history after this long.
_DEADLINE_SECONDS = 30
#: One query over a span of time reads at most about this many samples, if there is one every 15 seconds.
_MOST_SAMPLES = 10_000_000

#: Turns a selector into its counts: those of a window, or those since the process started.
_Counting = Callable[[str], str]


def error_history(
    prometheus: Prometheus, requests: Metric, failures: Failures, at: float, *, only_successes: bool
) -> History:
    def query(counting: _Counting) -> str:
        parts = {
            "requests": _summed(requests, counting(requests.selector())),
            "errors": _summed(failures.metric, counting(failures.selector)),
        }
        return join_parts(parts)

    def counts(samples: list[Sample]) -> Counts:
        parts = {sample.labels.get("part"): sample.value for sample in samples}
        attempts = sum(parts.values()) if only_successes else max(parts.values(), default=0.0)
        return Counts(attempts, parts.get("errors", 0.0))

    return _read(prometheus, requests.selector(), query, counts, at)


def latency_history(prometheus: Prometheus, histogram: Histogram, at: float) -> History:
    metric = histogram.observations.metric

    def query(counting: _Counting) -> str:
        if not metric.native:
            return f"sum by (le) ({counting(histogram.buckets)})"
        summed = f"sum({counting(metric.selector())})"
        count = f"histogram_count({summed})"
        parts = {
            f"{each}": f"histogram_fraction(-Inf, {each}, {summed}) * {count}" for each in histogram.bounds
        }
        return join_parts({**parts, "+Inf": count}, "le")

    def counts(samples: list[Sample]) -> Counts:
        by_bound: dict[float, float] = defaultdict(float)
        for sample in samples:
            by_bound[bound_of(sample.labels)] += sample.value
        buckets = tuple((histogram.seconds(bound), by_bound[bound]) for bound in histogram.bounds)
        return Counts(by_bound[math.inf], buckets=buckets)

    return _read(
        prometheus, metric.selector() if metric.native else histogram.all_requests, query, counts, at
    )


def requests_by_label(prometheus: Prometheus, metric: Metric, label: str, at: float) -> dict[str, float]:
    """Count the requests by one label, over as much of the last week as is cheap. Empty if that fails."""
    span = min(WEEK_SECONDS, 15 * _MOST_SAMPLES // max(1, len(metric.series)))
    gains = f"increase({metric.selector()}[{span}s])"
    try:
        samples = prometheus.instant(_summed(metric, gains, f" by ({label}) "), at)
    except QueryFailed:
        return {}
    return {sample.labels.get(label, ""): sample.value for sample in _finite(samples)}


def _read(
    prometheus: Prometheus,
    selector: str,
    query: Callable[[_Counting], str],
    counts: Callable[[list[Sample]], Counts],
    at: float,
) -> History:
    """Read counts window by window. If no window has a request, use the counters' totals instead."""
    age = _age(prometheus, selector, at)
    width = _window_seconds(prometheus, selector, age, at)
    gains = query(lambda each: f"increase({each}[{width}s])")
    answers, cut_short = _newest_first(prometheus, gains, width, math.ceil(age / width), at)
    windows = [(at - back * width, counts(_finite(each))) for back, each in enumerate(answers) if each]
    if any(each.requests for _, each in windows):
        return History(windows[::-1], min(age, round(at - windows[-1][0]) + width), cut_short)
    return History([(at, counts(_finite(prometheus.instant(query(str), at))))], 0.0, cut_short)


def _newest_first(
    prometheus: Prometheus, query: str, step: float, wanted: int, at: float
) -> tuple[list[list[Sample]], str | None]:
    """Return a query's answers going back from `at`, and why they stop early if they do.

    It asks for a day at a time, or less if that fails, so a server's limits cost only the oldest days.
    """
    answers: list[list[Sample]] = []
    at_once, deadline = _WINDOWS_PER_QUERY, time.monotonic() + _DEADLINE_SECONDS
    while len(answers) < wanted:
        if time.monotonic() > deadline:
            return answers, f"Prometheus took over {_DEADLINE_SECONDS}s"
        points = min(at_once, wanted - len(answers))
        try:
            answers += prometheus.over(query, at - (len(answers) + points - 1) * step, step, points)[::-1]
        except QueryFailed as error:
            if points == 1:
                return answers, str(error)
            at_once = max(1, points // 4)
    return answers, None


def _age(prometheus: Prometheus, selector: str, at: float) -> float:
    """Return the age of these series, up to a week. Find the hour, then the minute, then the second."""
    age = float(WEEK_SECONDS)
    for step, points in ((3600, 168), (60, 60), (1, 60)):
        start = at - age
        try:
            answers = prometheus.over(f"count({selector})", start, step, points + 1)
        except QueryFailed:  # too heavy for this server, which the reading of the counts finds out as well
            return age
        first = next((number for number, answer in enumerate(answers) if answer), points)
        if first == 0:
            break
        age -= (first - 1) * step
    return age


def _window_seconds(prometheus: Prometheus, selector: str, age: float, at: float) -> int:
    """Return five minutes, or less for a short history, but always enough for a few scrapes."""
    span = max(1, round(min(age, 1800)))
    answer = prometheus.instant(f"max(count_over_time({selector}[{span}s]))", at)
    scrape_seconds = span / max([1.0, *(sample.value for sample in answer)])
    return math.ceil(max(3 * scrape_seconds, min(_WINDOW_SECONDS, age / _FEWEST_WINDOWS)))


def _summed(metric: Metric, counts: str, by: str = "") -> str:
    return f"sum{by}(histogram_count({counts}))" if metric.native else f"sum{by}({counts})"


def _finite(samples: list[Sample]) -> list[Sample]:
    return [sample for sample in samples if 0 <= sample.value < math.inf]
