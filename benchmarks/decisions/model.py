"""A modelled service: one run's users, traffic and luck, served an hour at a time."""

import math
import zlib
from typing import NamedTuple

import numpy as np

from benchmarks.decisions import scenarios, traffic
from benchmarks.decisions.population import Population
from benchmarks.decisions.scenarios import HOLDS, Scenario
from benchmarks.decisions.service import (
    CANARY,
    CONTROL,
    PERCENTS,
    SLICE_NAMES,
    TICKS_PER_MINUTE,
    Floats,
    Ints,
    Position,
    Stretch,
    UserActivity,
)
from benchmarks.decisions.traffic import DAY

#: A rollout that is this many minutes past a step's hold is given up as held.
PATIENCE = DAY
STRETCH_TICKS = 60 * TICKS_PER_MINUTE
#: Each purpose has its own stream of random numbers.
_HISTORY, _REQUESTS, _USERS, _FIRST_VISITS = range(1, 5)


class _Drawn(NamedTuple):
    #: Requests by tick, cohort, slice and outcome.
    counts: Ints
    #: Bursts of bad requests by tick, cohort and slice: when served as usual, and when in trouble.
    bursts: tuple[Ints, Ints]
    #: The length of each burst, in that order. None when every burst is one request.
    sizes: Ints | None


class ModelService:
    def __init__(self, scenario: Scenario, per_second: int, shape: Floats, seed: int, run: int) -> None:
        self.plan = scenario.plan
        self._scenario = scenario
        self._key = [seed, run, zlib.crc32(scenario.name.encode()), per_second]
        luck = np.random.default_rng(self._key)
        longest = scenarios.SCHEDULED + (len(HOLDS) + 3) * PATIENCE
        start = int(luck.integers(len(shape)))
        expected = traffic.stretch(shape, start, DAY, longest, per_second, scenarios.SCHEDULED)
        #: Requests in each minute before the rollout, and in each tick of it.
        self._expected_before = expected[:DAY]
        self._expected = expected[DAY:].repeat(TICKS_PER_MINUTE) / TICKS_PER_MINUTE
        self._users = Population(scenario, luck)
        self._troubles = tuple(filter(None, [scenario.fault or scenario.outage]))
        self.user_count = len(self._users.share)
        confined = scenario.fault and scenario.fault.hits == "largest user"
        self.faulty_slice = SLICE_NAMES[self._users.largest_slice] if confined else None
        #: The step in which the fault or the outage begins, and how many ticks into it.
        self._onset_step = PERCENTS.index(scenario.percent) + 1
        self._onset = self._draw_onset_minutes(luck) * TICKS_PER_MINUTE
        self.true_rates = self._true_rates()
        self._drawn: dict[Position, _Drawn] = {}
        self._first_visits: dict[int, list[Floats]] = {}

    def history(self) -> Ints:
        luck = np.random.default_rng([*self._key, _HISTORY])
        return self._draw(luck, 0, self._expected_before, np.zeros(DAY)).counts[:, CONTROL]

    def serve(self, at: Position) -> Stretch | None:
        hold = HOLDS[at.step - 1] if 1 <= at.step <= len(HOLDS) else 0
        if at.ticks_into_step >= (hold + PATIENCE) * TICKS_PER_MINUTE:
            return None
        counts, first_bad = self._draw_at(at).counts, self.plan.first_bad_outcome
        by_cohort = counts.sum(axis=2)
        canary = by_cohort[:, CANARY]
        read = canary if self.plan.cohorts else by_cohort.sum(axis=1)

        faulty = (self._troubled(at) > 0) & (self._scenario.fault is not None)
        if self.faulty_slice:
            faulty &= self._users.bucket[self._users.largest] < at.percent
        usual = self._users.rates(at.percent)[CANARY].sum(axis=0)
        healthy_rate = usual[first_bad:].sum() / (usual.sum() or 1)
        harm = faulty * (canary[:, first_bad:].sum(axis=1) - healthy_rate * canary.sum(axis=1))
        fault = self._scenario.fault
        if fault and fault.lost:
            harm = harm + faulty * canary.sum(axis=1) * fault.lost / (1 - fault.lost)
        return Stretch(counts, read.sum(axis=1), read[:, first_bad:].sum(axis=1), faulty, harm)

    def activity(self, at: Position) -> UserActivity:
        drawn = self._draw_at(at)
        luck = np.random.default_rng([*self._key, _USERS, at.step, at.ticks_into_step])
        parts = []
        for troubles, bursts in zip(((), self._troubles), drawn.bursts, strict=True):
            where = np.nonzero(bursts)
            tick, cohort, slice_ = (np.repeat(index, bursts[where]) for index in where)
            user = self._users.blame(at.percent, troubles, cohort, slice_, luck) if len(tick) else tick
            parts.append((tick, cohort, user))
        tick, cohort, user = np.concatenate(parts, axis=1)
        size = np.ones_like(user) if drawn.sizes is None else drawn.sizes
        return UserActivity(self._seen(at), tick, cohort, user, size)

    def _true_rates(self) -> tuple[float, float] | None:
        if self._scenario.outage or self._onset or self._onset_step > 1:
            return None
        on, off = (self._users.rates(100, each)[CANARY].sum(axis=0) for each in (self._troubles, ()))
        first_bad = self.plan.first_bad_outcome
        return on[first_bad:].sum() / on.sum(), off[first_bad:].sum() / off.sum()

    def _seen(self, at: Position) -> Ints:
        """How many users have sent a request since the step began, by tick and cohort."""
        if at.step not in self._first_visits:
            luck = np.random.default_rng([*self._key, _FIRST_VISITS, at.step])
            # How many requests the service has had when each user sends their first.
            first = luck.exponential(size=self.user_count) / self._users.share
            exposed = self._users.bucket < at.percent
            self._first_visits[at.step] = [np.sort(first[exposed]), np.sort(first[~exposed])]
        since_step = self._expected[at.tick - at.ticks_into_step : at.tick + STRETCH_TICKS]
        served = since_step.cumsum()[-STRETCH_TICKS:]
        return np.column_stack([np.searchsorted(first, served) for first in self._first_visits[at.step]])

    def _draw_onset_minutes(self, luck: np.random.Generator) -> float:
        scenario, hold = self._scenario, HOLDS[self._onset_step - 1]
        if not scenario.at_random:
            return scenario.after_minutes
        if scenario.outage:
            return luck.uniform(scenarios.OUTAGE_NOT_BEFORE, hold - scenario.outage_minutes)
        return luck.uniform(0, hold - scenario.margin)

    def _troubled(self, at: Position) -> Floats:
        """The part of each tick that the fault or the outage covers."""
        scenario = self._scenario
        if at.step != self._onset_step or not (scenario.fault or scenario.outage):
            lasts = scenario.fault is not None or scenario.outage_minutes == math.inf
            return np.full(STRETCH_TICKS, float(at.step > self._onset_step and lasts))
        begins = at.ticks_into_step + np.arange(STRETCH_TICKS, dtype=np.float64)
        ends_at = self._onset + scenario.outage_minutes * TICKS_PER_MINUTE if scenario.outage else math.inf
        return (np.minimum(begins + 1, ends_at) - np.maximum(begins, self._onset)).clip(0, 1)

    def _draw_at(self, at: Position) -> _Drawn:
        if at not in self._drawn:
            luck = np.random.default_rng([*self._key, _REQUESTS, at.step, at.ticks_into_step])
            expected = self._expected[at.tick : at.tick + STRETCH_TICKS]
            self._drawn[at] = self._draw(luck, at.percent, expected, self._troubled(at))
        return self._drawn[at]

    def _draw(self, luck: np.random.Generator, percent: float, expected: Floats, troubled: Floats) -> _Drawn:
        """Each user's requests arrive at random, so each cohort, slice and outcome has a Poisson count."""
        scenario = self._scenario
        hits_control = scenario.outage is not None or bool(scenario.fault and scenario.fault.spreads)
        in_trouble = np.outer(troubled, [1, hits_control])[:, :, None, None]
        expected = np.outer(expected, [1 - scenario.quieter, 1])[:, :, None, None]
        rates = self._users.rates(percent)
        mean_burst, first_bad = self._scenario.mean_burst, self.plan.first_bad_outcome
        if mean_burst > 1:
            # Fewer first attempts fail, and retries bring the failures back up to the same number.
            rates = rates @ np.array([[1, 0], [1 - 1 / mean_burst, 1 / mean_burst]])
        usual = luck.poisson(expected * (1 - in_trouble) * rates)
        hit = np.zeros_like(usual)
        if troubled.any():
            hit = luck.poisson(expected * in_trouble * self._users.rates(percent, self._troubles))
        counts = usual + hit
        bursts = (usual[..., first_bad:].sum(axis=-1), hit[..., first_bad:].sum(axis=-1))
        if mean_burst == 1:
            return _Drawn(counts, bursts, None)
        # A failure is retried by the same user, and fails again, a geometric number of times.
        shape = bursts[0].shape
        cells = np.concatenate([np.repeat(np.arange(part.size), part.ravel()) for part in bursts])
        sizes = luck.geometric(1 / mean_burst, len(cells))
        counts[..., first_bad] = np.bincount(cells, sizes, math.prod(shape)).reshape(shape)
        return _Drawn(counts, bursts, sizes)
