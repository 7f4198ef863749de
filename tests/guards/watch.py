"""Builds guards and counts, and feeds one guard on a clock of its own."""

import json
import math
from dataclasses import replace
from statistics import NormalDist

from rollout_worker.guards.judge import judge
from rollout_worker.guards.reading import Counts, Exposure, Reading
from rollout_worker.guards.types.error_rate import ErrorRateGuard
from rollout_worker.guards.types.latency import LatencyGuard
from rollout_worker.guards.types.query import QueryGuard

BOUNDS = (0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1.0, 2.5, 5.0, 10.0)


def error_guard(**fields):
    usual = {"name": "errors", "type": "error_rate", "requests": "all", "errors": "failed", "max": "1%"}
    return ErrorRateGuard.model_validate(usual | fields)


def latency_guard(**fields):
    usual = {"name": "p95", "type": "latency", "histogram": "seconds", "max": "500ms"}
    return LatencyGuard.model_validate(usual | fields)


def query_guard(**fields):
    return QueryGuard.model_validate({"name": "backlog", "type": "query", "query": "depth"} | fields)


def failing(luck, requests, rate):
    """Independent failures among about this many requests."""
    served = int(luck.poisson(requests))
    return Counts(served, int(luck.binomial(served, rate)))


def bursting(luck, requests, rate, burst=5):
    """The same mean rate, in bursts of geometric size."""
    errors = int(luck.geometric(1 / burst, luck.poisson(requests * rate / burst)).sum())
    return Counts(int(luck.poisson(requests * (1 - rate))) + errors, errors)


def sliced(parts):
    """The counts of {slice: Counts}, or of a list of them, with their totals."""
    parts = parts if isinstance(parts, dict) else {f"s{at}": part for at, part in enumerate(parts)}
    buckets = tuple(
        (same[0][0], sum(count for _, count in same))
        for same in zip(*[part.buckets for part in parts.values()], strict=True)
    )
    requests, errors = sum(part.requests for part in parts.values()), sum(p.errors for p in parts.values())
    return Counts(requests, errors, buckets, parts)


def history(intervals):
    """A history of these counts, one a minute, which ends at time 0."""
    start = -60.0 * len(intervals)
    return tuple(
        Reading(start=start + 60 * at, end=start + 60 * at + 60, canary=counts)
        for at, counts in enumerate(intervals)
    )


def timed(latencies, bounds=BOUNDS):
    """The histogram of {latency: requests}."""
    under = [sum(count for took, count in latencies.items() if took <= bound) for bound in bounds]
    return Counts(sum(latencies.values()), buckets=tuple(zip(bounds, under, strict=True)))


def sampled(latencies, bounds=BOUNDS):
    """The histogram of an array of latencies."""
    return Counts(len(latencies), buckets=tuple((bound, int((latencies <= bound).sum())) for bound in bounds))


def log_normal(requests, p95, bounds=BOUNDS):
    """The expected histogram, with no noise."""
    curve = NormalDist(math.log(p95) - 0.6 * NormalDist().inv_cdf(0.95), 0.6)
    return Counts(requests, buckets=tuple((at, round(requests * curve.cdf(math.log(at)))) for at in bounds))


class Watch:
    """Its evidence goes through JSON after every check, as it does between two workers."""

    def __init__(self, guard, *, percent=50, min_requests=100, cohorts=True, every=60.0, **more):
        self.guard, self.every, self.now, self.evidence = guard, every, 0.0, {}
        self.exposure = Exposure(
            percent=percent, since=0.0, min_requests=min_requests, cohorts=cohorts, **more
        )

    def check(self, canary=None, control=None, *, seconds=None, **fields):
        start, self.now = self.now, self.now + (self.every if seconds is None else seconds)
        reading = Reading(start=start, end=self.now, canary=canary or Counts(), control=control, **fields)
        evidence, verdict = judge(self.guard, self.evidence, reading, self.exposure)
        self.evidence = json.loads(json.dumps(evidence, allow_nan=False))
        return verdict

    def repeat(self, checks, canary=None, control=None, **fields):
        """The last verdict of so many equal checks."""
        return [self.check(canary, control, **fields) for _ in range(checks)][-1]

    def learn(self, intervals):
        """Give it a history, as the reader does with its first reading."""
        self.check(seconds=0, history=history(intervals))
        return self

    def until_breached(self, most, draw):
        """The number of checks up to the first breach, or None. `draw` gives the arguments of each."""
        return next((at + 1 for at in range(most) if self.check(*draw()).verdict == "breached"), None)

    def step_to(self, percent):
        self.exposure = replace(self.exposure, percent=percent, since=self.now)


def compared(**options):
    """An error guard that is also held against control."""
    return Watch(error_guard(max_increase="50%"), **options)


def outcomes(verdicts):
    return {verdict.verdict for verdict in verdicts}


def blamed(verdicts):
    """The breaches that are the canary's alone."""
    return [verdict for verdict in verdicts if verdict.verdict == "breached" and not verdict.shared]
