"""One run's modelled users: their traffic, bucket and slice, and how their requests turn out."""

import math
from functools import cache
from statistics import NormalDist

import numpy as np

from benchmarks.decisions import scenarios
from benchmarks.decisions.scenarios import Scenario, Trouble
from benchmarks.decisions.service import CANARY, CONTROL, DEFAULT_BUCKETS, SLICES, Floats, Ints

#: A user's own rate or latency is drawn in hundredths of a sigma, so that chances can be looked up.
_SIGMAS = np.arange(-600, 601) / 100

Troubles = tuple[Trouble, ...]


class Population:
    """Users are sorted by slice and then by bucket, so each cohort of a slice is one range of them."""

    def __init__(self, scenario: Scenario, luck: np.random.Generator) -> None:
        self._scenario = scenario
        users = scenario.users
        ordinary = np.arange(1, users.count + 1) ** -users.zipf
        share = np.concatenate([users.heavy, ordinary / ordinary.sum() * (1 - sum(users.heavy))])
        bucket = luck.uniform(0, 100, len(share))
        while users.at_first_step and (bucket < 1).sum() not in users.at_first_step:
            bucket = luck.uniform(0, 100, len(share))
        if not users.zipf:
            # Users who are all alike are spread evenly, so that 1% of them is exactly 1% of their traffic.
            bucket[len(users.heavy) :] = (np.arange(users.count) + 0.5) * 100 / users.count
        place = luck.integers(SLICES, size=len(share)) * 100 + bucket
        rank = np.argsort(place)
        self._place = place[rank]
        self.share: Floats = share[rank]
        self.bucket: Floats = bucket[rank]
        self.largest = int(np.argmin(rank))
        self.largest_slice = int(self._place[self.largest] // 100)
        self._always_fails = rank == len(users.heavy) - 1
        self._own = (np.rint(luck.normal(size=len(share)) * 100).astype(int) + 600).clip(0, 1200)
        self._has_other_flag = luck.random(len(share)) < scenarios.OTHER_FLAG_SHARE
        self._rank, self._lot = rank, luck.random(len(share))
        self._sums: dict[Troubles, Floats] = {}
        self._bad_sums: dict[Troubles, Floats] = {}

    def rates(self, percent: float, troubles: Troubles = ()) -> Floats:
        """The share of all requests, by cohort, slice and outcome."""
        first, end = self._ranges(percent)
        sums = self._running_sums(troubles)
        return sums[end] - sums[first]

    def blame(
        self, percent: float, troubles: Troubles, cohort: Ints, slice_: Ints, luck: np.random.Generator
    ) -> Ints:
        """Draw the user behind each bad request of a cohort and slice."""
        if troubles not in self._bad_sums:
            first_bad = self._scenario.plan.first_bad_outcome
            self._bad_sums[troubles] = self._running_sums(troubles)[:, first_bad:].sum(axis=1)
        sums = self._bad_sums[troubles]
        first, end = (edge[cohort, slice_] for edge in self._ranges(percent))
        drawn = sums[first] + luck.random(len(first)) * (sums[end] - sums[first])
        return (np.searchsorted(sums, drawn, side="right") - 1).clip(first, end - 1)

    def _ranges(self, percent: float) -> tuple[Ints, Ints]:
        """The first user, and the one after the last, by cohort and slice."""
        starts = np.arange(SLICES) * 100
        first, end = np.empty((2, 2, SLICES), dtype=np.int64)
        first[CANARY] = np.searchsorted(self._place, starts)
        end[CANARY] = first[CONTROL] = np.searchsorted(self._place, starts + percent)
        end[CONTROL] = np.searchsorted(self._place, starts + 100)
        return first, end

    def _running_sums(self, troubles: Troubles) -> Floats:
        """Row n is the share of all requests that the first n users send, by outcome."""
        if troubles not in self._sums:
            chances = self._chances(Trouble())
            for trouble in troubles:
                # A user who is hit twice gets the worse of the two, and loses requests to both.
                served = chances.sum(axis=1, keepdims=True)
                at_or_under = np.minimum(
                    chances.cumsum(axis=1), served * self._chances(trouble).cumsum(axis=1)
                )
                hit = np.diff(at_or_under, prepend=0).clip(0) * (1 - trouble.lost)
                chances = np.where(self._hit_by(trouble)[:, None], hit, chances)
            sums = np.zeros((len(chances) + 1, chances.shape[1]))
            np.cumsum(chances * self.share[:, None], axis=0, out=sums[1:])
            self._sums[troubles] = sums
        return self._sums[troubles]

    def _hit_by(self, trouble: Trouble) -> Floats:
        match trouble.hits:
            case "largest user":
                return self._rank == 0
            case "one user":
                return self._rank == int(trouble.reach * (len(self._rank) - 1))
            case "some users":
                return self._lot < trouble.reach
            case "some slices":
                return self._place < trouble.reach * SLICES * 100
        return self._has_other_flag | (trouble.hits == "everyone")

    def _chances(self, trouble: Trouble) -> Floats:
        """Each user's chance of each outcome."""
        users = self._scenario.users
        if self._scenario.metric == "latency":
            return _latency_chances(users.latency_sigma, trouble)[self._own]
        own = users.error_rate * np.exp(users.error_sigma * _SIGMAS - users.error_sigma**2 / 2)
        rate = np.where(self._always_fails, 1.0, own.clip(trouble.error_rate, 1)[self._own])
        return np.column_stack([1 - rate, rate])


@cache
def _latency_chances(sigma: float, trouble: Trouble) -> Floats:
    """The chance of each bucket, for a user at each of _SIGMAS."""
    curve = NormalDist(math.log(scenarios.MEDIAN_LATENCY * trouble.slowed_by), scenarios.LATENCY_SIGMA)
    served = np.array(
        [[curve.cdf(math.log(bound) - sigma * own) for bound in DEFAULT_BUCKETS] for own in _SIGMAS]
    )
    stalled = np.array(DEFAULT_BUCKETS) >= trouble.stall_seconds
    at_or_under = (1 - trouble.stalled) * served + trouble.stalled * stalled
    return np.diff(at_or_under, prepend=0, append=1).clip(0)
