"""Plays a world's service: its pods, their scrapes and the delivery of the samples. It keeps the truth.

It shares no code with the product. Times are seconds from the rollout's start.
"""

import heapq
import itertools
import math
import random
import zlib
from collections import Counter, defaultdict
from dataclasses import dataclass, field

import numpy as np

from tests.support.prometheus import STALE, Native, series

TICK = 5
#: The service runs from the first time. Requests stop at the second, so that the last counts can arrive.
BEGIN, TRAFFIC_ENDS = -360, 960
COHORTS = {"on": "canary", "off": "control"}
#: Every request takes one of these times, in seconds. The limit is 0.5.
DURATIONS, LIMIT = np.array([0.04, 0.2, 0.35, 1.4]), 0.5
_BOUNDS, _OTHER_BOUNDS = (0.1, 0.25, 0.5, 2.5), (0.1, 0.3, 0.5, 2.5)
_SLICES = 3


@dataclass(eq=False)
class Process:
    name: str
    number: int
    begins: float
    ends: float = math.inf
    bounds: tuple = _BOUNDS
    #: Requests by cohort, slice, whether they failed, and duration.
    served: np.ndarray = None
    exported: dict = field(default_factory=dict)
    #: The last value of each series that will ever arrive.
    sent: dict = field(default_factory=dict)
    scrapes: list = field(default_factory=list)
    #: When each cohort first had a series.
    first_seen: dict = field(default_factory=dict)
    #: The most by which one of its series has been below an earlier value.
    deepest_dip: int = 0


class Service:
    def __init__(self, world, job):
        self.world, self.job, self.now = world, job, BEGIN
        self.luck, self.draws = random.Random(world.seed), np.random.default_rng(world.seed)
        self.slices = [str(each) for each in range(_SLICES)] if world.slices else [""]
        self.pods, self._shares = self._pods(), {}
        self.balancer = Process("balancer", 1, -math.inf) if world.errors == "balancer" else None
        self.processes = [*self.pods, *filter(None, [self.balancer])]
        self.offsets = defaultdict(lambda: round(self.luck.uniform(0, world.scrape), 3))
        self.shards = [self.luck.uniform(0, world.shards_late) for _ in range(3)] + [world.shards_late]
        for process in self.processes:
            process.served = np.zeros((2, len(self.slices), 2, len(DURATIONS)), int)
            if process.begins == -math.inf:  # it has run for a while
                process.served[1] = self._requests(3000 * world.rate / world.pods, 0)[1]
        #: By guard, cohort, slice and column: (time of the sample, its arrival, the requests that it adds).
        self.truth = defaultdict(list)
        #: By the same keys: requests that a restart hides, since the series did not go down.
        self.hidden = Counter()
        self._on_the_way, self._order, self._arrivals, self._last = [], itertools.count(), {}, {}

    def run_until(self, moment, percent):
        """Serve and scrape. Return the samples that arrive meanwhile, by series."""
        while self.now + TICK <= moment:
            self.now += TICK
            self._serve(percent)
            for process in self.processes:
                since = (self.now - self.offsets[process.name]) % self.world.scrape
                if since < TICK:
                    self._scrape(process, round(self.now - since, 3))
        arrived = defaultdict(list)
        while self._on_the_way and self._on_the_way[0][0] <= moment:
            _, _, labels, at, value = heapq.heappop(self._on_the_way)
            arrived[labels].append((at, value))
        return arrived

    def watchable(self, start, end):
        """Return how much of this time lies between the samples of some pod, with every input there."""
        world, spans = self.world, [each.scrapes for each in self.pods if each.scrapes]
        if self.balancer and not spans:  # nothing has failed yet, so no pod has a series
            spans = [self.balancer.scrapes]
        if self.blind_from is not None:
            end = min(end, self.blind_from)
        ticks = range(math.ceil(start), math.floor(end))
        return sum(any(each[0] - world.scrape <= at <= each[-1] for each in spans) for at in ticks)

    def has_cohorts_apart(self, moment):
        """Return True if, a scrape after this time, both cohorts had series but no one pod had both."""
        by = moment + self.world.scrape
        cohorts = [{name for name, at in pod.first_seen.items() if at <= by} for pod in self.pods]
        return max(map(len, cohorts)) == 1 and len(set().union(*cohorts)) == 2

    @property
    def blind_from(self):
        """When an input ended that a guard cannot do without, or None."""
        world = self.world
        had_errors = any(name[0] == "errors" and name[3] == "errors" for name in self._seen_by(world.ends_at))
        is_needed = {
            "errors": world.errors != "label" and had_errors,
            "histogram": "p95" in world.guards,
            "count": "p95" in world.guards and world.histogram != "native",
        }
        return world.ends_at if is_needed.get(world.ends) else None

    def _seen_by(self, moment):
        return [key for key, gains in self.truth.items() if any(0 < at < moment - 150 for at, _, _ in gains)]

    def _pods(self):
        world, at, luck = self.world, self.world.churn_at, self.luck
        first = [Process(f"pod-{number}", number, -math.inf) for number in range(world.pods)]
        more = []
        for pod in first:
            pod.bounds = _OTHER_BOUNDS if world.histogram == "mixed" and pod.number % 2 else _BOUNDS
            turn = at + 200 * pod.number / world.pods
            if world.churn == "deploy":
                pod.ends = turn + 20
                more.append(Process(f"new-{pod.number}", pod.number, turn))
            elif world.churn in ("restart", "zero"):
                pod.ends, down = (turn, 10) if world.churn == "restart" else (at, world.outage_seconds)
                name = pod.name if world.churn == "restart" or world.seed % 2 else f"new-{pod.number}"
                more.append(Process(name, pod.number, pod.ends + down))
            elif world.churn == "autoscale":
                begins = at + luck.uniform(0, 100)
                more.append(Process(f"new-{pod.number}", pod.number, begins, begins + luck.uniform(150, 400)))
            elif world.churn == "crash loop" and pod.number % 2 == 0:
                pod.ends = turn
                more += [
                    Process(pod.name, pod.number, turn + 120 + lap, turn + 300 + lap) for lap in (0, 300)
                ]
                more.append(Process(pod.name, pod.number, turn + 720))
        if world.churn == "short-lived":
            more += [Process(f"job-{each}", each, each, each + 3 * world.scrape) for each in (at, at + 400)]
        for pod in more:
            pod.bounds = _OTHER_BOUNDS if world.histogram == "changed" else _BOUNDS
        return first + more

    def _requests(self, expected, percent):
        if percent not in self._shares:
            self._shares[percent] = self._shares_at(percent)
        return self.draws.poisson(self._shares[percent] * expected)

    def _shares_at(self, percent):
        world = self.world
        shares = np.zeros((2, len(self.slices), 2, len(DURATIONS)))
        for cohort, share in enumerate((percent / 100, 1 - percent / 100)):
            failing, slow = (
                0.4 if world.fault == kind and not cohort else world.usually_bad
                for kind in ("errors", "slow")
            )
            durations = np.array([0.6 * (1 - slow), 0.38 * (1 - slow), 0.02 * (1 - slow), slow])
            shares[cohort] = np.outer([1 - failing, failing], durations) * share / len(self.slices)
        return shares

    def _serve(self, percent):
        up = [each for each in self.pods if each.begins <= self.now < each.ends]
        weights = [20 if each.name.startswith("job") else 1 for each in up]
        for pod, weight in zip(up, weights, strict=True) if self.now <= TRAFFIC_ENDS else ():
            share = weight / weights.count(1) if 1 in weights else 1
            served = self._requests(self.world.rate * TICK * share, percent)
            pod.served += served
            if self.balancer:
                self.balancer.served += served

    def _scrape(self, process, at):
        world, before = self.world, process.exported
        is_silent = world.ends == "pod" and process.name == "pod-0" and at >= world.ends_at
        is_out = world.outage_at <= at < world.outage_at + world.outage_seconds
        is_silent |= is_out and world.outage == "unscraped" and process.name == "pod-0"
        is_up = process.begins <= at < process.ends and not is_silent
        if not is_up and not before:
            return
        now = self._export(process, at) if is_up else {}
        if world.dips and before and now and at < TRAFFIC_ENDS and self.luck.random() < 0.1:
            now = _one_request_fewer({labels: before[labels] for labels in before if labels in now})
            now = (
                now
                if len(process.scrapes) > 2 and process.scrapes[-1] < process.ends - 2 * world.scrape
                else before
            )
        process.exported = now or {}
        is_cut_off = world.outage == "all" or (world.outage == "region" and process.number % 3 == 0)
        is_cut_off &= is_out
        if is_cut_off and not world.backfill:
            return
        earliest = world.outage_at + world.outage_seconds if is_cut_off else at
        earliest = max(earliest, at + (world.region_late if process.number % 3 == 2 % world.pods else 0))
        is_replaced = any(each.name == process.name and each.begins <= at < each.ends for each in self.pods)
        for labels in before.keys() - now.keys() if world.markers else ():
            if is_up or not is_replaced or is_silent:
                self._send(labels, at, STALE, earliest)
            else:  # the next process's scrape at this time may have the series again
                self._send(labels, at - 0.001, STALE, earliest)
        for labels, (value, columns) in now.items():
            is_held = (
                is_out and world.outage == "series" and process.name == "pod-0" and self._shard(labels) == 0
            )
            due = max(earliest, world.outage_at + world.outage_seconds) if is_held else earliest
            self._note(process, labels, columns, at, self._send(labels, at, value, due))
        process.scrapes += [at] if now else []

    def _shard(self, labels):
        return zlib.crc32(repr((labels, self.world.seed)).replace(self.job, "").encode()) % 4

    def _send(self, labels, at, value, earliest):
        late = self.shards[self._shard(labels)] if self.world.shards_late else 0
        arrival = max(earliest, at + late + 0.2, self._arrivals.get(labels, -math.inf))
        self._arrivals[labels] = arrival
        heapq.heappush(self._on_the_way, (arrival, next(self._order), labels, at, value))
        return arrival

    def _note(self, process, labels, columns, at, arrival):
        for key, count in columns.items():
            sent, last = process.sent.get((labels, key)), self._last.get((labels, key))
            if sent is None and last and last[0] is not process and count >= last[1] - 2:
                # Only the process's other series can show this restart, and only at its first scrape.
                total = process.served.sum()
                if process.scrapes or 2 * total + 2 > last[0].served.sum() or self.world.shards_late:
                    self.hidden[key] += min(count, last[1]) + 2
            if sent is None and at <= BEGIN + self.world.scrape + TICK:  # what it served before
                sent = count
            if count > (sent or 0):
                self.truth[key].append((at, arrival, count - (sent or 0)))
            process.first_seen.setdefault(key[1], at)
            process.deepest_dip = max(process.deepest_dip, (sent or 0) - count)
            process.sent[labels, key] = max(count, sent or 0)
            self._last[labels, key] = process, count

    def _export(self, process, at):
        """Return each series' value, and what that says of each column of the truth."""
        world, found = self.world, {}
        ended = world.ends if at >= world.ends_at else ""
        for (number, cohort), (index, part) in itertools.product(enumerate(COHORTS), enumerate(self.slices)):
            served = process.served[number, index].tolist()
            ok, failed = sum(served[0]), sum(served[1])
            labels = {"job": self.job, "instance": process.name, "cohort": cohort}
            labels |= {world.slices: part} if part else {}

            def add(name, value, guard, columns, where=(COHORTS[cohort], part), labels=labels, **more):
                if guard not in world.guards:
                    return
                counts = {(guard, *where, column): count for column, count in columns.items()}
                found[series(name, **labels, **more)] = value, counts

            if world.errors == "label":
                if ok or not world.lazy:
                    add("requests_total", ok, "errors", {"requests": ok}, code="200")
                if failed or not world.lazy:
                    add(
                        "requests_total", failed, "errors", {"requests": failed, "errors": failed}, code="500"
                    )
            elif (process is self.balancer or not self.balancer) and (ok + failed or not world.lazy):
                add("requests_total", ok + failed, "errors", {"requests": ok + failed})
            if process is self.balancer:
                continue
            if world.errors != "label" and (failed or not world.lazy) and ended != "errors":
                add("failures_total", failed, "errors", {"errors": failed})
            if (ok + failed or not world.lazy) and ended != "histogram" and "p95" in world.guards:
                self._histogram(add, process, [good + bad for good, bad in zip(*served, strict=True)], ended)
        return found

    def _histogram(self, add, process, by_duration, ended):
        def within(bound):
            return sum(count for count, took in zip(by_duration, DURATIONS, strict=True) if took <= bound)

        if self.world.histogram == "native":
            buckets = {
                math.ceil(8 * math.log2(took)): each
                for took, each in zip(DURATIONS, by_duration, strict=True)
            }
            columns = {"requests": sum(by_duration), **{bound: within(bound) for bound in (0.25, LIMIT)}}
            add("took_seconds", Native(buckets), "p95", columns)
            return
        for bound in process.bounds:
            if not (ended == "bucket" and bound == 0.1):
                add("took_seconds_bucket", within(bound), "p95", {bound: within(bound)}, le=f"{bound:g}")
        if ended != "count":
            add("took_seconds_bucket", sum(by_duration), "p95", {"requests": sum(by_duration)}, le="+Inf")


def _one_request_fewer(exported):
    """Return a scrape as a replica saw it a moment earlier: without one quick, good request of control's."""
    found = {}
    for labels, (value, columns) in exported.items():
        named = dict(labels)
        is_good = named.get("code") != "500" and named["__name__"] != "failures_total"
        fewer = is_good and named["cohort"] == "off" and not isinstance(value, Native) and value > 0
        found[labels] = (
            (value - 1, {key: count - 1 for key, count in columns.items()}) if fewer else (value, columns)
        )
    return found
