"""One run: rollouts in two stores meet faults. The seed fixes the faults, not the processes' timing."""

import contextlib
import random
import threading
import time
from concurrent.futures import ThreadPoolExecutor

from sqlalchemy import select, update

from rollout_worker.db import rollouts, tables
from rollout_worker.db.database import DatabaseUnavailable
from rollout_worker.engine.progress import State
from rollout_worker.errors import Conflict
from rollout_worker.service.commands import controls
from rollout_worker.service.commands.start import start
from rollout_worker.service.views.health import health
from rollout_worker.stores import StoreError
from tests.faults.invariants import broken_promises
from tests.faults.mishaps import MISHAPS, kill_a_worker
from tests.support.servers import wait_for
from tests.support.service import Service, errors_guard, query_guard, schedule, steps

#: One completes; one starts failing after its first step; a person rolls one back at a random time.
_STEPS = {
    "sound": steps("1s", 5, 25, 100),
    "faulty": [*steps("1s", 5, 25), *steps("1h", 100)],
    "disliked": steps("1s", 5, 25, 100, approval=[100]),
}


class Run:
    def __init__(self, rig, seed, mishaps=None):
        self.rig, self.seed, self.random, self.notes = rig, seed, random.Random(seed), []
        self.mishaps = mishaps or self.random.choices([*MISHAPS, kill_a_worker, kill_a_worker], k=2)
        self.flags = {
            (store, fate): f"run{seed}-{store}-{fate}" for store in ("builtin", "outside") for fate in _STEPS
        }
        self.failing_since, self.no_race = {}, threading.Lock()
        #: By how many seconds the database's clock was set wrong, each time.
        self.clock_errors = []
        #: Stops the servers that the faults have replaced.
        self.afterwards = contextlib.ExitStack()

    def go(self):
        """Return what went wrong, which is empty if nothing did."""
        with self.afterwards:
            broken = self._meet_faults()
        if not broken:
            self._clear_up()
        return broken

    def _meet_faults(self):
        wait_for(lambda: health(self.rig.runtime).liveness.alive, what="a worker")
        # First, since starting it waits for its query, and the others would ramp before any fault.
        self._start(f"run{self.seed}-hanging", "builtin", _STEPS["sound"], query_guard("hangs", max=1))
        for (store, fate), flag in self.flags.items():
            self._start(flag, store, _STEPS[fate], errors_guard(flag))
        with ThreadPoolExecutor(4) as threads:
            jobs = [
                threads.submit(
                    {"faulty": self._fail, "disliked": self._race}[fate], flag, self.random.uniform(0, 5)
                )
                for (_, fate), flag in self.flags.items()
                if fate != "sound"
            ]
            for mishap in self.mishaps:
                self.wait(0, 2)
                mishap(self)
            for job in jobs:
                job.result()
        self.roll_back(f"run{self.seed}-hanging")
        with contextlib.suppress(AssertionError):  # the invariants say what did not end
            wait_for(self._settled, 90, every=0.3)
            time.sleep(1.5)  # for any write that is still on its way
            wait_for(lambda: self._settled() and not broken_promises(self), 20, every=0.5)
            return []
        return broken_promises(self) or ["it did not settle: a notification is still waiting"]

    def wait(self, least, most):
        time.sleep(self.random.uniform(least, most))

    def rollout(self, flag):
        with self.rig.runtime.database.read() as connection:
            return rollouts.require(connection, flag)

    def roll_back(self, flag):
        self._insist(controls.roll_back, flag)

    def _start(self, flag, store, its_steps, guard):
        self.rig.services[Service(flag, rate=2000)] = lambda: 50
        if store == "outside":
            self.rig.gates.create(flag)
        start(
            self.rig.runtime,
            schedule(flag=flag, store=store, steps=its_steps, guards=[guard], check_every="1s"),
            "test",
        )

    def _insist(self, control, flag):
        """Use a control, and try again while the database is down, as a person would."""
        deadline = time.monotonic() + 120
        while True:
            try:
                return control(self.rig.runtime, flag, "oncall")
            except (Conflict, StoreError):
                return None
            except DatabaseUnavailable:
                if time.monotonic() > deadline:
                    raise
                time.sleep(0.2)

    def _fail(self, flag, delay):
        wait_for(
            lambda: self._insist(lambda *_: self.rollout(flag).progress.begun, flag), 120, flag, every=0.2
        )
        time.sleep(delay)
        next(each for each in self.rig.services if each.job == flag).failing["on"] = 0.5
        self.failing_since[flag] = time.time()

    def _race(self, flag, delay):
        time.sleep(2 + delay)
        acts = (controls.approve, controls.pause, controls.resume, controls.roll_back)
        with self.no_race, ThreadPoolExecutor(len(acts)) as threads:
            list(threads.map(lambda act: self._insist(act, flag), acts))

    def _settled(self):
        mine = select(tables.rollouts.c.flag, tables.rollouts.c.state)
        with self.rig.runtime.database.read() as connection:
            rows = connection.execute(mine.where(tables.rollouts.c.flag.in_(self.flags.values())))
            states = {flag: State(state) for flag, state in rows}
        for flag in [flag for flag, state in states.items() if state == State.PAUSED]:
            self._insist(controls.resume, flag)
        return (
            not any(state.live for state in states.values()) and not health(self.rig.runtime).backlog.waiting
        )

    def _clear_up(self):
        """Stop the watch on this run's rollbacks, which would go on each second for a quarter of an hour."""
        with self.rig.runtime.database.write() as connection:
            connection.execute(
                update(tables.rollouts).values(
                    due_at=None, scheduled_at=None, version=tables.rollouts.c.version + 1
                )
            )
        rig = self.rig
        for collected in (rig.services, rig.store.gates, rig.store.requests, rig.hook.requests):
            collected.clear()
        rig.workers.forget_logs()
