"""Runs a rollout in one world, through a real Prometheus, and holds what it reads and does to the truth.

It uses only what the release of 2e39931 has too, so that it can show that release to fail.
"""

import itertools
import time
from collections import Counter
from dataclasses import replace
from decimal import Decimal

from pydantic import SecretStr

from rollout_worker.engine import transitions
from rollout_worker.engine.clock import after_clock_jump
from rollout_worker.engine.progress import State
from rollout_worker.engine.readings import add_readings
from rollout_worker.engine.run import Run
from rollout_worker.schedule.model import Schedule
from rollout_worker.service.runtime import Runtime
from rollout_worker.settings import Settings
from tests.simulation.counts.service import LIMIT, TRAFFIC_ENDS, Service
from tests.support.prometheus import Native, Prometheus

HOLD, STALL_AFTER = 300, 240
#: A server takes samples up to an hour behind its newest, so all worlds share one hour.
_ORIGIN = time.time() // 60 * 60 - 7200
_JOBS = itertools.count()


def new_server():
    return Prometheus(None, "--enable-feature=native-histograms")


def schedule_for(world, job):
    errors = (
        f'requests_total{{job="{job}",code="500"}}'
        if world.errors == "label"
        else f'failures_total{{job="{job}"}}'
    )
    counted = {"requests": f'requests_total{{job="{job}"}}', "errors": errors.replace('="500"', '=~"5.."')}
    guards = {
        "errors": {"type": "error_rate", **counted, "max": "1%"},
        "p95": {"type": "latency", "histogram": f'took_seconds{{job="{job}"}}', "max": "500ms"},
    }
    return Schedule.model_validate(
        {
            "flag": "simulated",
            "steps": [{"percent": percent, "hold": f"{HOLD}s"} for percent in (25, 50)],
            "check_every": f"{world.check_every}s",
            "stall_after": f"{STALL_AFTER}s",
            "cohorts": {"canary": 'cohort="on"', "control": 'cohort="off"', "slices": world.slices or None},
            "guards": [{"name": name, **guards[name]} for name in world.guards],
        }
    )


def _since_start(moment):
    return round(moment - _ORIGIN, 3)


class Ledger:
    """What one guard has reported since its evidence last started afresh."""

    def __init__(self, name, start):
        self.name, self.start, self.end = name, start, start
        self.counted, self.blind, self.too_late = Counter(), [], False
        self.settled, self.dropped_bounds = start, set()

    def add(self, reading):
        settled = _since_start(getattr(reading, "settled", None) or reading.end)
        end, blind_seconds = _since_start(reading.end), getattr(reading, "blind_seconds", 0)
        if (reading.problem and not reading.catching_up) or blind_seconds:
            self.blind.append((min(self.settled, end - blind_seconds), end))
        self.too_late |= "too late" in str(reading.problem)
        self.end, self.settled = end, settled
        for cohort, counts in (("canary", reading.canary), ("control", reading.control)):
            for part, each in (counts.slices or {"": counts}).items():
                self.counted[cohort, part, "requests"] += each.requests
                self.counted[cohort, part, "errors"] += each.errors
                for bound, within in each.buckets:
                    self.counted[cohort, part, bound] += within
            if counts.requests:
                self.dropped_bounds |= {0.1, 0.25, 0.3, LIMIT, 2.5} - dict(counts.buckets).keys()

    def faults(self, service, *, final):
        """Yield what breaks rule 1. Until the end, samples may be on their way, so only an excess does."""
        world, truth = (
            service.world,
            {key[1:]: each for key, each in service.truth.items() if key[0] == self.name},
        )
        dips = sum(each.deepest_dip for each in service.processes)  # where a dip falls on either end
        columns = {"requests", "errors"} | (
            {0.25, LIMIT} if world.histogram == "native" else {0.1, 0.25, LIMIT, 2.5}
        )

        def total(key, start, end):
            return sum(gain for at, _, gain in truth.get(key, ()) if start < at <= end)

        # Two metrics may be compared between their samples, so a reading may reach into the next.
        reaches = TRAFFIC_ENDS if world.errors != "label" and self.name == "errors" else 0
        between = world.scrape if service.balancer and self.name == "errors" else 0
        # So may two cohorts while no pod has series of both. A first scrape is partly of the time before.
        first = world.scrape if service.has_cohorts_apart(self.start) else between
        for key in {*truth, *self.counted}:
            counted, hidden = self.counted[key], service.hidden[self.name, *key]
            if key[2] not in columns - self.dropped_bounds:
                continue
            most = total(key, self.start, self.end + reaches)
            if counted > most + dips:
                yield f"rule 1: {self.name} counted {counted:g} of {most} in {key}"
            if key[2] == LIMIT and world.ends != "count":
                requests = (*key[:2], "requests")
                slow, true = self.counted[requests] - counted, total(requests, self.start, self.end) - most
                if (
                    slow
                    > max(true, total(requests, self.start, 10**6) - total(key, self.start, 10**6))
                    + hidden
                    + 2 * dips
                ):
                    yield f"rule 1: {self.name} counted {slow:g} slow requests of {true} in {key[:2]}"
            if final:
                seen = sum(
                    gain
                    for at, arrival, gain in truth.get(key, ())
                    if self.start + first < at <= self.settled
                    and not any(since < at <= until + between for since, until in self.blind)
                    and not (self.too_late and arrival - at > 100)
                )
                if counted < seen - hidden - dips:
                    yield f"rule 1: {self.name} counted only {counted:g} of {seen} in {key}"


class Simulation:
    def __init__(self, world, server):
        self.world, self.server = world, server
        self.service = Service(world, f"shop-{next(_JOBS)}")
        self.schedule = schedule_for(world, self.service.job)
        self.run = Run(self.schedule, self._clock(0))
        self._checked_at = self._stepped_at = 0
        self.ledgers, self.broken, self.trace = {}, [], []
        #: Goes on being read after the rollout has ended, so that its last counts can be compared.
        self._afterwards = None

    def play(self):
        """Return the rules that were broken, each in a sentence."""
        world = self.world
        settings = Settings().model_copy(update={"prometheus_url": SecretStr(self.server.url)})
        with Runtime(settings) as runtime:
            reader = runtime.reader()
            last_checks = range(TRAFFIC_ENDS, TRAFFIC_ENDS + 400 + 2 * world.scrape, 90)
            for now in [*range(0, TRAFFIC_ENDS, world.check_every), *last_checks]:
                self._deliver(now)
                if not self._people_act(now):
                    self._check(reader, now)
            self._compare(final=True)
            self._judge_ending(now)
            if world.backtest and self.ledgers and hasattr(reader, "replay"):
                self._backtest(reader, now)
        return list(dict.fromkeys(self.broken))

    def _clock(self, now):
        """Return what the worker's clock shows."""
        jump = self.world.clock_jump
        return _ORIGIN + now - (abs(jump) if (now < self.world.clock_at) == (jump > 0) else 0)

    def _follow_clock(self, now):
        jump = self._clock(now) - self._clock(self._checked_at) - (now - self._checked_at)
        if jump and self._afterwards:
            self._afterwards = after_clock_jump(self._afterwards, jump, self._clock(now))
        elif jump:
            self.run.progress = after_clock_jump(self.run.progress, jump, self._clock(now))
        self._checked_at = now

    def _deliver(self, now):
        arrived = self.service.run_until(now, float(self.run.progress.percent))
        # A server stores a request's numbers before its histograms, so marks between those go by themselves.
        runs = {
            labels: [
                list(run) for _, run in itertools.groupby(each, lambda sample: isinstance(sample[1], Native))
            ]
            for labels, each in arrived.items()
        }
        for turn in range(max(map(len, runs.values()), default=0)):
            ready = {labels: each[turn] for labels, each in runs.items() if turn < len(each)}
            self.server.write(
                {labels: [(_ORIGIN + at, value) for at, value in each] for labels, each in ready.items()}
            )

    def _people_act(self, now):
        """Return True if no worker runs now."""
        world, progress = self.world, self.run.progress
        is_during = world.people_at <= now < world.people_at + world.people_seconds
        if not progress.state.live:
            return False
        if world.people == "replace" and world.people_at <= now < world.people_at + world.check_every:
            names = [each.name for each in self.schedule.guards]
            self.run.progress = transitions.reschedule(
                progress, self._clock(now), "test", "", same_guards=names
            ).progress
        elif world.people == "pause" and is_during != (progress.state == State.PAUSED):
            change = transitions.pause if is_during else transitions.resume
            self.run.progress = change(progress, self._clock(now), "test", "").progress
        return world.people == "away" and is_during

    def _check(self, reader, now):
        self._follow_clock(now)
        before = self._afterwards or self.run.progress
        readings = reader.read_all(self.schedule, before, self._clock(now))
        for name, reading in readings.items():
            self.trace.append((now, name, replace(reading, reader_state={}, history=None, query="")))
            if before.begun:
                if name not in before.read_through or name not in self.ledgers:
                    self.ledgers[name] = Ledger(name, _since_start(reading.start))
                self.ledgers[name].add(reading)
        if now % 120 < self.world.check_every:
            self._compare(final=False)
        if not self._afterwards:
            self.run.check(readings, self._clock(now))
            self._judge_step(before, now)
        if not self.run.progress.state.live:
            self._afterwards = add_readings(self.schedule, before, readings)[0]

    def _compare(self, *, final):
        for ledger in self.ledgers.values():
            self.broken += itertools.islice(ledger.faults(self.service, final=final), 1)

    def _judge_step(self, before, now):
        after, world = self.run.progress, self.world
        if before.hold_from is not None and (
            after.percent > before.percent or after.state == State.COMPLETED
        ):
            watchable = self.service.watchable(self._stepped_at, now)
            # A clock that is slow takes as much of the time before the step for the step's own.
            if watchable < HOLD - 2 * world.scrape - (_ORIGIN + now - self._clock(now)):
                self.broken.append(
                    f"rule 2: passed {before.percent}% after {watchable}s that could be watched"
                )
            if world.fault and self._harm(before.since - _ORIGIN, now - 150 - world.scrape) >= 50:
                self.broken.append(f"a failing flag passed {before.percent}%")
        if after.percent != before.percent:
            self._stepped_at = now

    def _harm(self, start, end):
        def total(*key):
            gains = (each for name, each in self.service.truth.items() if (*name[:2], name[3]) == key)
            return sum(gain for each in gains for at, arrival, gain in each if start < at and arrival <= end)

        if self.world.fault == "errors":
            return total("errors", "canary", "errors")
        return total("p95", "canary", "requests") - total("p95", "canary", LIMIT)

    def _judge_ending(self, now):
        world, progress = self.world, self.run.progress
        if progress.state == State.ROLLED_BACK and not world.fault:
            self.broken.append(f"a harmless flag was rolled back: {progress.cause}")
        blind_from = self.service.blind_from
        is_told = any(each.event.action == "stalled" for each in self.run.events)
        if blind_from is not None and progress.state.live and progress.begun and not is_told:
            self.broken.append(f"rule 2: blind from {blind_from}s to {now}s, and nobody was told")

    def _backtest(self, live, now):
        """Read the same time again as a backtest does, now that every sample is there."""
        start = min(each.start for each in self.ledgers.values())
        reader, times = live.replay(self.schedule, _ORIGIN + start, _ORIGIN + now)
        progress = transitions.start(Decimal(25), times[0], "test", "", holding=True).progress
        self.ledgers = {name: Ledger(name, start) for name in self.ledgers}
        for moment in times:
            readings = reader.read_all(self.schedule, progress, moment)
            progress = add_readings(self.schedule, progress, readings)[0]
            for name, reading in readings.items():
                self.trace.append(
                    (moment - _ORIGIN, f"backtest {name}", replace(reading, reader_state={}, query=""))
                )
                self.ledgers[name].add(reading)
        found = (each for ledger in self.ledgers.values() for each in ledger.faults(self.service, final=True))
        self.broken += [f"{each}, in a backtest" for each in itertools.islice(found, 1)]


def shrink(world, server, kind):
    """Return the plainest world that still breaks a rule whose sentence starts with `kind`."""
    for simpler in world.simpler():
        if any(each.startswith(kind) for each in Simulation(simpler, server).play()):
            return shrink(simpler, server, kind)
    return world
