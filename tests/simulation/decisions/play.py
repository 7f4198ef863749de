"""Runs one rollout in a world, and keeps the truth beside what the product said."""

import importlib
import math
from decimal import Decimal
from typing import NamedTuple

import numpy as np

from benchmarks.decisions import traffic
from benchmarks.decisions.population import Population
from benchmarks.decisions.product import START, Readings, next_check_after
from benchmarks.decisions.service import CANARY, CONTROL, SLICES, TICK_SECONDS, TICKS_PER_MINUTE
from rollout_worker.engine import recovery
from tests.simulation.decisions.world import FOUND_AT

#: A run is given up this many minutes after its schedule should have ended.
PATIENCE = 150
#: What is true of each tick. "Exposed" is the canary, or the whole service for a guard with no cohorts.
TRUTH = [
    ("percent", float),
    #: The exposed users' chance of a bad request from the flag alone, and with every other trouble.
    ("flag_rate", float),
    ("rate", float),
    ("control_rate", float),
    #: Their chance of a request that takes twice a latency limit.
    ("doubled_rate", float),
    #: What they did meet, and how many of those the flag caused.
    ("requests", float),
    ("bad", float),
    ("harm", float),
    #: The rest, less those that are usual in the better half of the users: other trouble, and luck.
    ("other_harm", float),
    ("faulty", bool),
    ("troubled", bool),
    #: Whether it ever reaches the guard.
    ("seen", bool),
]


class Check(NamedTuple):
    tick: int
    #: The ticks before this one have been read.
    read: int
    verdict: object
    events: list


def with_successes(counts, successes):
    """The same requests, with other counts of good ones. So the bad ones may be fewer than none."""
    if np.array_equal(counts[..., 0], successes):
        return counts
    return np.stack([successes, counts.sum(axis=-1) - successes], axis=-1)


class Service:
    """A world's requests, drawn a few minutes ahead at the percentage that applications have."""

    def __init__(self, world, users=None):
        self.world, self.users = world, users or Population(world.scenario, np.random.default_rng(world.seed))
        minutes = sum(world.holds) + PATIENCE + 300
        shape = traffic.daily_curve()
        self._expected = traffic.stretch(
            shape, world.seed % traffic.DAY, traffic.DAY, minutes, world.per_second, 1440
        )
        self.counts = np.zeros((minutes * TICKS_PER_MINUTE, 2, SLICES, world.plan.outcomes), dtype=np.int32)
        self.truth = np.zeros(len(self.counts), dtype=TRUTH)
        self._drawn, self._percent, self._rates = 0, 0.0, {}
        self.fault_from = -math.inf if world.fault and not world.fault_step else math.inf

    def history(self, percent):
        """The whole service's day before the start. Trouble leaves the other minutes as they would be."""
        minutes = np.arange(-traffic.DAY, 0)
        counts = self._draw(minutes, 1, percent, 0, ())[0]
        hit = np.any([each.covers(minutes) for each in self.world.troubles] or [minutes > 0], axis=0)
        counts[hit] = self._draw(minutes[hit], 1, percent, 1, self.world.troubles)[0]
        counts = counts.sum(axis=1)
        return with_successes(counts, np.roll(counts[..., 0], self.world.trail // TICKS_PER_MINUTE, axis=0))

    def set_percent(self, percent, tick):
        self.serve_until(tick)
        self._percent, self._drawn = percent, tick

    def serve_until(self, tick):
        while self._drawn < tick:
            ticks = np.arange(self._drawn, min(self._drawn + 80, len(self.counts)))
            self.counts[ticks], self.truth[ticks] = self._draw(
                ticks / TICKS_PER_MINUTE,
                1 / TICKS_PER_MINUTE,
                self._percent,
                2 + self._drawn,
                self.world.troubles,
            )
            self._drawn = ticks[-1] + 1

    def _draw(self, minutes, length, percent, stream, troubles):
        world, first_bad = self.world, self.world.plan.first_bad_outcome
        luck = np.random.default_rng([world.seed, stream])
        counts = np.zeros((len(minutes), *self.counts.shape[1:]), dtype=np.int32)
        truth = np.zeros(len(minutes), dtype=TRUTH)
        # One bit for the fault, then one for each other trouble.
        states = sum(
            (each.covers(minutes) << bit for bit, each in enumerate(troubles, 1)),
            0 + (minutes >= self.fault_from),
        )
        exposed = slice(0, 1 if world.plan.cohorts else 2)
        for state in np.unique(states):
            at, faulty = states == state, bool(state & 1 and percent)
            others = tuple(
                dict.fromkeys(each.what for bit, each in enumerate(troubles, 1) if state >> bit & 1)
            )
            rates = self._rates_at(percent, faulty, others)
            mean = (
                self._expected[traffic.DAY + np.floor(minutes[at]).astype(int), None, None, None]
                * length
                * rates
            )
            drawn = luck.poisson(mean)
            if world.mean_burst > 1:  # the usual failures are retried
                failing = self._rates_at(percent, False, ())[..., 1]
                part = np.minimum(1, failing / np.maximum(rates[..., 1], 1e-300))
                bursts = luck.poisson(mean[..., 1] * part / world.mean_burst)
                retries = luck.negative_binomial(np.maximum(bursts, 1), 1 / world.mean_burst) * (bursts > 0)
                drawn[..., 1] = luck.poisson(mean[..., 1] * (1 - part)) + bursts + retries
            counts[at] = drawn

            def rate(rates, first=first_bad):
                return rates[..., first:].sum() / (rates.sum() or 1)

            usual = min(rate(each) for each in self._rates_at(50, False, ()) if each.sum())
            requests, bad = (
                drawn[:, exposed].sum(axis=(1, 2, 3)),
                drawn[:, exposed, :, first_bad:].sum(axis=(1, 2, 3)),
            )
            flag_rate = rate(self._rates_at(percent, faulty, ())[exposed])
            without = rate(self._rates_at(percent, False, others)[exposed])
            harm = (rate(rates[exposed]) > without + 1e-12) * (bad - requests * without)
            known = (
                percent,
                flag_rate,
                rate(rates[exposed]),
                rate(rates[CONTROL]),
                rate(rates[exposed], first_bad + 1),
                requests,
                bad,
                harm,
                bad - harm - requests * usual,
                faulty,
                bool(others),
                True,
            )
            for (name, _), value in zip(TRUTH, known, strict=True):
                truth[name][at] = value
        for event in world.events:
            if event.what == "metrics lost":
                truth["seen"][event.covers(minutes)] = False
        return counts, truth

    def _rates_at(self, percent, faulty, others):
        if (key := (percent, faulty, others)) not in self._rates:
            rates = self._rates[key] = self.users.rates(percent, others).clip(0)
            if faulty:
                hit = slice(None) if self.world.fault.spreads else CANARY
                rates[hit] = self.users.rates(percent, (*others, self.world.fault))[hit].clip(0)
        return self._rates[key]


class Play:
    """One finished run."""

    def __init__(self, world, engine, users=None):
        self.world, self.service, self._engine = world, Service(world, users), engine
        self._transitions, self._clock = (
            importlib.import_module(f"{engine.package}.engine.{name}") for name in ("transitions", "clock")
        )
        self._readings = Readings(engine, world.plan, world.labels == "slices")
        written = {
            key: value for key, value in world.schedule().items() if key in engine.schedule.model_fields
        }
        self.run = engine.run(engine.schedule.model_validate(written), START)
        #: The ticks at which the flag went up.
        self.steps, self.checks = [], []
        #: What the clock shows at tick 0, and the recovery's last tick.
        self._zero, self.watched_until, self._read_until = START, None, 0
        found = FOUND_AT if world.fault and not world.fault_step else 0
        self.run.progress = self._transitions.start(Decimal(found), START, "oncall", "").progress
        self.service.set_percent(found, 0)
        self._past = self._readings.history(self.service.history(found)) if world.has_history else ()
        self._history = self._past
        self.ended = self._follow()
        self.verdict = self.run.verdicts[0]
        # Earlier releases read the minutes after a rollback outside the engine.
        if self.run.progress.recovery and engine.package == "rollout_worker":
            self._watch_recovery()

    @property
    def truth(self):
        return self.service.truth

    def _follow(self):
        world, run, tick = self.world, self.run, 1
        to_do = sorted(
            [(each.minute, each.what) for each in world.events]
            + [(each.minute + each.minutes, "resume") for each in world.events if each.what == "pause"]
        )
        while run.progress.state.guarded and tick < (sum(world.holds) + PATIENCE) * TICKS_PER_MINUTE:
            if self._during("worker away", tick):
                tick += 1
                continue
            while to_do and to_do[0][0] * TICKS_PER_MINUTE <= tick:
                self._act(to_do.pop(0)[1], tick)
            percent, known, now = run.progress.percent, len(run.events), self._time(tick)
            reading = self._read(run.progress, tick, run.compares)
            run.check({world.metric: reading}, now)
            events = [happened.event for happened in run.events[known:]]
            self.checks.append(Check(tick, self._tick(reading.end), run.verdicts[0], events))
            if not run.progress.state.guarded:
                break
            if not world.fault and "stalled" in run.progress.announced and self._is_calm_after(tick):
                break
            if run.progress.percent > percent:
                self.steps.append(tick)
                if len(self.steps) == world.fault_step and world.fault:
                    self.service.fault_from = tick / TICKS_PER_MINUTE + world.fault_minute
                self.service.set_percent(float(run.progress.percent), tick)
            due = next_check_after(run, now, world.scrape_seconds)
            tick += math.ceil((due - now) / TICK_SECONDS)
        return tick

    def _act(self, what, tick):
        run, now, transitions = self.run, self._time(tick), self._transitions
        if what == "pause":
            run.progress = transitions.pause(run.progress, now, "oncall", "").progress
        elif what == "resume":
            run.progress = transitions.resume(run.progress, now, "oncall", "").progress
        elif what == "replace":
            # In half of the worlds the guard counts as changed, and so is given the history again.
            same = [self.world.metric] if self.world.seed % 2 else []
            self._history = self._history if same else self._past
            run.progress = transitions.reschedule(run.progress, now, "oncall", "", same_guards=same).progress
        elif what == "clock jump":
            jump = 3600 if self.world.seed % 2 else -3600
            self._zero += jump
            run.progress = self._clock.after_clock_jump(run.progress, jump, now + jump)

    def _read(self, progress, tick, compares):
        start = self._tick(progress.read_through.get(self.world.metric, progress.since))
        is_late = self._during("metrics late", tick)
        end = start if is_late else max(start, tick - self.world.lateness)
        self.service.serve_until(end)
        # What a guard that starts afresh had not yet read is lost to it.
        self.truth["seen"][self._read_until : start] = False
        self._read_until = max(self._read_until, end)
        seen = self.truth["seen"][start:end]
        counts = self.service.counts[start:end][seen].sum(axis=0)
        if trail := self.world.trail:  # each success keeps its attempt's cohort
            ticks = np.arange(start, end)[seen]
            successes = self.service.counts[np.where(ticks < trail, ticks, ticks - trail), ..., 0].sum(axis=0)
            counts = with_successes(counts, successes)
        if not (progress.begun and self.world.plan.cohorts):
            counts = counts.sum(axis=0, keepdims=True)
        rows, history = self._readings.tabulate(counts).tolist(), None
        if end > start:
            history, self._history = self._history, None
        return self._engine.reading(
            start=self._time(start),
            end=self._time(end),
            canary=self._readings.counts(rows[CANARY]),
            control=self._readings.counts(rows[CONTROL]) if compares and len(rows) > 1 else None,
            problem=("no_data", "no sample") if is_late or not seen.all() else None,
            history=history,
        )

    def _watch_recovery(self):
        schedule, progress, tick = self.run.schedule, self.run.progress, self.ended
        if self.world.follows_after < math.inf:
            self.service.set_percent(0.0, tick + self.world.follows_after)
        while recovery.is_watching(progress):
            tick += 2
            to_read = recovery.progress_to_read(schedule, progress, progress.recovery)
            readings = {self.world.metric: self._read(to_read, tick, compares=True)}
            [self.verdict] = recovery.with_harm(schedule, progress, [self.verdict], readings)
            seen = recovery.add_readings(schedule, progress, progress.recovery, readings, self._time(tick))
            progress = recovery.conclude(schedule, progress, [self.verdict], seen).progress
        self.run.progress, self.watched_until = progress, self._tick(readings[self.world.metric].end)

    def _is_calm_after(self, tick):
        """Whether no trouble is to come and requests are far too few, so that it can only go on waiting."""
        verdict, minute = self.run.verdicts[0], tick / TICKS_PER_MINUTE
        is_over = all(each.minute + each.minutes < minute for each in self.world.troubles)
        return is_over and verdict.counts.get("requests", 0) < self.run.schedule.min_requests / 3

    def _during(self, what, tick):
        return any(each.what == what and each.covers(tick / TICKS_PER_MINUTE) for each in self.world.events)

    def _time(self, tick):
        return self._zero + tick * TICK_SECONDS

    def _tick(self, time):
        return round((time - self._zero) / TICK_SECONDS)
