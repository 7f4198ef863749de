"""Drives rollout-worker's own guards and engine through a run, on a virtual clock."""

import importlib
import math
from dataclasses import replace
from types import SimpleNamespace
from typing import Any

import numpy as np

from benchmarks.decisions.result import Result
from benchmarks.decisions.service import (
    CANARY,
    CONTROL,
    SLICE_NAMES,
    TICK_SECONDS,
    TICKS_PER_MINUTE,
    Floats,
    Ints,
    Plan,
    Position,
    Service,
    Setup,
    Stretch,
)
from rollout_worker.engine.next_check import next_check
from rollout_worker.engine.progress import LastRead

#: The virtual clock when a rollout starts, in Unix seconds.
START = 1_700_000_040.0


class Engine:
    """The classes of one version of the product, which is imported under the name `package`."""

    def __init__(self, package: str = "rollout_worker") -> None:
        reading = importlib.import_module(f"{package}.guards.reading")
        self.counts, self.reading = reading.Counts, reading.Reading
        self.package = package
        self.run = importlib.import_module(f"{package}.engine.run").Run
        self.schedule = importlib.import_module(f"{package}.schedule.model").Schedule


def play(
    engine: Engine, service: Service, setup: Setup, *, looks_sooner: bool = True, min_hold: int | None = None
) -> Result:
    """Without `looks_sooner`, every check is `check_every` after the last."""
    rollout = _Rollout(engine, service, setup, looks_sooner, min_hold)
    while rollout.run.progress.state.guarded and (stretch := service.serve(rollout.at)):
        rollout.follow(stretch)
    return rollout.result()


class _Rollout:
    """One run of the engine, and what it has cost so far."""

    def __init__(
        self, engine: Engine, service: Service, setup: Setup, looks_sooner: bool, min_hold: int | None
    ) -> None:
        self._engine, self._service, self._looks_sooner = engine, service, looks_sooner
        self._plan = plan = replace(service.plan, min_hold=min_hold)
        self._readings = Readings(engine, plan, setup.slices and plan.cohorts)
        # An earlier version runs without the keys that it does not know.
        known = engine.schedule.model_fields
        keys = {key: value for key, value in plan.schedule(setup.slices).items() if key in known}
        self.run = engine.run(engine.schedule.model_validate(keys), START)
        self.at = Position(0, 0.0, 0, 0)
        self._given_once = {}
        if setup.history:
            past = with_outage(service.history()) if setup.past_outage else service.history()
            self._given_once = {"history": self._readings.history(past)}
        self._checked_tick, self._due_tick = 0, plan.check_minutes * TICKS_PER_MINUTE
        #: What was scraped after the last check, in stretches that have ended.
        self._unread: Floats | float = 0.0
        self._harm, self._faulty_ticks, self._vanished = 0.0, 0, False
        self._minutes_to_last_step: float | None = None
        self._bound_wrong: bool | None = None

    def follow(self, stretch: Stretch) -> None:
        """Make the checks that fall in a stretch, until one changes the percentage or ends the run."""
        at, percent, ticks = self.at, self.run.progress.percent, len(stretch.harm)
        counts = stretch.counts
        if not (at.step and self._plan.cohorts):
            # Before the first step, and without cohorts, the guards read the whole service as the canary.
            counts = counts.sum(axis=1, keepdims=True)
        running = self._readings.tabulate(counts).cumsum(axis=0)
        read = -self._unread
        while self._due_tick <= at.tick + ticks:
            so_far = running[(self._due_tick - at.tick) // self._plan.scrape_ticks - 1]
            self._check((so_far - read).tolist())
            read = so_far
            if self.run.progress.percent != percent or not self.run.progress.state.guarded:
                ticks, self._unread = self._checked_tick - at.tick, 0.0
                break
        else:
            self._unread = running[-1] - read

        self._harm += float(stretch.harm[:ticks].sum())
        self._faulty_ticks += int(stretch.faulty[:ticks].sum())
        if self.run.progress.percent > percent:
            self.at = Position(at.step + 1, float(self.run.progress.percent), at.tick + ticks, 0)
            if self.at.step == len(self._plan.percents):
                self._minutes_to_last_step = self.at.tick / TICKS_PER_MINUTE
        else:
            self.at = Position(at.step, at.percent, at.tick + ticks, at.ticks_into_step + ticks)

    def result(self) -> Result:
        progress = self.run.progress
        if progress.state == "completed":
            ending, reason = "completed", ""
        elif progress.state.guarded:
            ending, reason = "held", self.run.waiting_for or ""
        else:
            ending, reason = "caught" if self._faulty_ticks else "false", progress.cause
        events = [happened.event for happened in self.run.events]
        alerts = [event.reason for event in events if event.action not in ("advanced", "completed")]
        named = tuple(name for name in SLICE_NAMES if any(name in alert for alert in alerts))
        return Result(
            ending,
            minutes=self.at.tick / TICKS_PER_MINUTE,
            harm=self._harm,
            faulty_minutes=self._faulty_ticks / TICKS_PER_MINUTE,
            peak=self.at.percent,
            vanished=self._vanished,
            named_slices=named,
            named_faulty_slice=self._service.faulty_slice in named,
            reason=reason,
            minutes_to_last_step=self._minutes_to_last_step,
            bound_wrong=self._bound_wrong,
        )

    def _check(self, by_cohort: list[Any]) -> None:
        run, plan = self.run, self._plan
        now = START + self._due_tick * TICK_SECONDS
        reading = self._engine.reading(
            start=START + self._checked_tick * TICK_SECONDS,
            end=now,
            canary=self._readings.counts(by_cohort[CANARY]),
            control=self._readings.counts(by_cohort[CONTROL]) if run.compares else None,
            **self._given_once,
        )
        run.check({plan.metric: reading}, now)
        self._given_once = {}
        self._vanished |= run.verdicts[0].verdict == "no_data" and "crash before" in run.verdicts[0].reason
        # An earlier version's verdicts have no bound.
        if self._service.true_rates and (bound := getattr(run.verdicts[0], "bound", None)):
            on, off = self._service.true_rates
            is_wrong = bound.bad_share < on or (bound.times_control or math.inf) * off < on
            is_wrong = is_wrong or (bound.good_times_control or 0.0) * (1 - off) > 1 - on
            self._bound_wrong = bool(self._bound_wrong or is_wrong)

        scrape_seconds, due = plan.scrape_ticks * TICK_SECONDS, now + plan.check_minutes * 60
        if self._looks_sooner:
            due = next_check_after(run, now, scrape_seconds)
        self._checked_tick = self._due_tick
        self._due_tick += math.ceil((due - now) / scrape_seconds) * plan.scrape_ticks


def next_check_after(run: Any, now: float, scrape_seconds: float) -> float:
    """When the product would look next. A check comes in the second after a scrape can be read."""
    last_read = {"metrics": LastRead(now, next_sample_at=now + scrape_seconds - 1)}
    # An earlier version's progress has no such field, and these two are all that is read of it.
    progress: Any = SimpleNamespace(stepped_at=run.progress.stepped_at, last_read=last_read)
    return next_check(run.schedule, progress, run.verdicts, now, started_at=START)


def with_outage(history: Ints) -> Ints:
    """Give half of the requests the worst outcome, for half an hour in the middle of a history."""
    history, during = history.copy(), slice(len(history) // 2, len(history) // 2 + 30)
    hit = (history[during] + np.arange(history.shape[1])[:, None] % 2) // 2
    history[during] -= hit
    history[during, :, -1] += hit.sum(axis=-1)
    return history


class Readings:
    """Turns requests by slice and outcome into what one version's guards are given."""

    def __init__(self, engine: Engine, plan: Plan, sliced: bool) -> None:
        self._engine, self._plan, self._sliced = engine, plan, sliced

    def history(self, past: Ints) -> tuple[Any, ...]:
        """A reading for each minute before START. As from Prometheus, the last has all the slices' counts."""
        minutes = self.tabulate(past)
        totals = [[row] for row in minutes[:, 0].tolist()]
        totals[-1] += minutes[:, 1:].sum(axis=0).tolist()
        starts = [START - 60 * ago for ago in range(len(totals), 0, -1)]
        return tuple(
            self._engine.reading(start=start, end=start + 60, canary=self.counts(rows))
            for start, rows in zip(starts, totals, strict=True)
        )

    def tabulate(self, counts: Ints) -> Floats:
        """Turn requests by slice and outcome into a row for all slices, then one for each if they are read.

        A row holds the errors, or the requests at or under each bound, and last the number of requests.
        """
        rows = counts.sum(axis=-2, keepdims=True)
        if self._sliced:
            rows = np.concatenate([rows, counts], axis=-2)
        return (rows if self._plan.bounds else rows[..., ::-1]).cumsum(axis=-1, dtype=float)

    def counts(self, rows: list[list[float]]) -> Any:
        make, bounds, successes = self._engine.counts, self._plan.bounds, self._plan.successes

        def one(row: list[float], *slices: Any) -> Any:
            if bounds:
                return make(row[-1], 0.0, tuple(zip(bounds, row, strict=False)), *slices)
            return make(row[1], row[1] - row[0] if successes else row[0], (), *slices)

        if len(rows) == 1:
            return one(rows[0])
        return one(
            rows[0], {name: one(row) for name, row in zip(SLICE_NAMES, rows[1:], strict=True) if any(row)}
        )
