"""A simulated service: one run's traffic and luck, served a stretch of minutes at a time."""

import math
import zlib
from dataclasses import dataclass
from statistics import NormalDist

import numpy as np

from benchmarks.decisions import scenarios, traffic
from benchmarks.decisions.scenarios import DEFAULT_BUCKETS, HEALTHY, STEPS, Condition, Scenario
from benchmarks.decisions.traffic import Floats

#: A rollout that is this many minutes past a step's hold is given up as held.
PATIENCE = traffic.DAY
_LIMIT_BUCKET = DEFAULT_BUCKETS.index(scenarios.LATENCY_LIMIT)


@dataclass(frozen=True)
class Cohort:
    """A row for each minute."""

    requests: Floats
    #: Failed, or slower than the limit.
    bad: Floats
    #: Latency only: the requests at or under each bound.
    buckets: Floats | None = None


@dataclass(frozen=True)
class Minutes:
    canary: Cohort
    control: Cohort
    #: Whether the canary's fault had begun by the end of each minute, as 0 or 1.
    faulty: Floats
    #: The canary's bad requests beyond the healthy rate, once it had.
    harm: Floats


class Service:
    def __init__(self, scenario: Scenario, per_second: float, shape: Floats, seed: int, run: int) -> None:
        self.scenario = scenario
        self._key = [seed, run, zlib.crc32(scenario.name.encode()), round(per_second)]
        luck = np.random.default_rng(self._key)
        longest = scenarios.SCHEDULED + (len(STEPS) + 2) * PATIENCE
        start = int(luck.integers(len(shape)))
        self._expected = traffic.stretch(shape, start, longest, per_second, scenarios.SCHEDULED)
        #: The percentage at which each heavy user gets the flag.
        self._joins_at = luck.uniform(0, 100, len(scenarios.HEAVY_USERS))
        #: Minutes into its step at which the fault or the outage begins.
        self._onset = 0.0
        hold = dict(STEPS)[scenario.percent]
        if scenario.outage:
            self._onset = luck.uniform(scenarios.OUTAGE_NOT_BEFORE, hold - scenarios.OUTAGE_MINUTES)
        elif scenario.at_random:
            self._onset = luck.uniform(0, hold)

    def serve(self, percent: int, minute: int, into_step: int, count: int) -> Minutes:
        """`count` minutes from `minute` on. The same arguments give the same counts, whichever rule asks."""
        scenario = self.scenario
        luck = np.random.default_rng([*self._key, percent + 1, into_step])
        expected = self._expected[minute : minute + count]
        troubled, never = self._troubled(percent, into_step, count), np.zeros(count)
        trouble = scenario.fault or scenario.outage or HEALTHY
        share, failing = self._split(percent)
        canary = self._cohort(luck, expected * share[0], expected * failing[0], trouble, troubled)
        in_control = troubled if scenario.outage else never
        control = self._cohort(luck, expected * share[1], expected * failing[1], trouble, in_control)
        faulty = np.ceil(troubled) if scenario.fault else never
        healthy = (
            HEALTHY.error_rate if scenario.metric == "errors" else 1 - _at_or_under(HEALTHY)[_LIMIT_BUCKET]
        )
        return Minutes(canary, control, faulty, faulty * (canary.bad - healthy * canary.requests))

    def _troubled(self, percent: int, into_step: int, count: int) -> Floats:
        """The part of each minute that the fault or the outage covers."""
        if percent != self.scenario.percent:
            return np.full(count, float(percent > self.scenario.percent and self.scenario.fault is not None))
        begins = np.arange(into_step, into_step + count, dtype=np.float64)
        ends_at = self._onset + scenarios.OUTAGE_MINUTES if self.scenario.outage else math.inf
        covered: Floats = np.minimum(begins + 1, ends_at) - np.maximum(begins, self._onset)
        return covered.clip(0, 1)

    def _split(self, percent: int) -> tuple[list[float], list[float]]:
        """The canary's and control's shares of the traffic: from ordinary requests, and from doomed ones."""
        heavy = scenarios.HEAVY_USERS if self.scenario.heavy_users else ()
        share = [(1 - sum(heavy)) * part / 100 for part in (percent, 100 - percent)]
        failing = [0.0, 0.0]
        for user, sends in enumerate(heavy):
            (failing if user == len(heavy) - 1 else share)[int(percent <= self._joins_at[user])] += sends
        return share, failing

    def _cohort(
        self,
        luck: np.random.Generator,
        expected: Floats,
        failing: Floats,
        trouble: Condition,
        troubled: Floats,
    ) -> Cohort:
        requests = luck.poisson(expected)
        if self.scenario.metric == "latency":
            usual = _at_or_under(HEALTHY)
            chances = np.diff(usual + np.outer(troubled, _at_or_under(trouble) - usual), prepend=0, append=1)
            buckets = luck.multinomial(requests, chances.clip(0)).cumsum(axis=1)[:, :-1].astype(float)
            return Cohort(requests.astype(float), requests - buckets[:, _LIMIT_BUCKET], buckets)
        rate = HEALTHY.error_rate + troubled * (trouble.error_rate - HEALTHY.error_rate)
        errors = luck.binomial(requests, rate / scenarios.MEAN_BURST if self.scenario.bursty else rate)
        extra = luck.poisson(failing)
        if self.scenario.bursty:
            # Each failure is retried, and fails again, a geometric number of times.
            extra += luck.negative_binomial(np.maximum(errors, 1), 1 / scenarios.MEAN_BURST) * (errors > 0)
        return Cohort((requests + extra).astype(float), (errors + extra).astype(float))


def _at_or_under(condition: Condition) -> Floats:
    curve = NormalDist(math.log(scenarios.MEDIAN_LATENCY * condition.slowed_by), scenarios.LATENCY_SIGMA)
    served = np.array([curve.cdf(math.log(bound)) for bound in DEFAULT_BUCKETS])
    stalled = np.array([float(bound >= scenarios.STALL_SECONDS) for bound in DEFAULT_BUCKETS])
    return np.asarray((1 - condition.stalled) * served + condition.stalled * stalled)
