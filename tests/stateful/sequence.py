"""One seeded sequence of steps on one flag in two stores."""

import contextlib
import random
from collections import Counter
from dataclasses import dataclass, field
from decimal import Decimal
from unittest import mock

from rollout_worker.db import audit, rollouts
from rollout_worker.engine.progress import State
from rollout_worker.errors import BadInput, Conflict, Failure
from rollout_worker.service import store_sync
from rollout_worker.service.background import housekeeping
from rollout_worker.service.checks.check import check
from rollout_worker.service.commands import controls, operations, start
from rollout_worker.service.commands.actor import Actor
from rollout_worker.service.commands.promote import promote
from rollout_worker.service.runtime import Runtime
from rollout_worker.service.views import status
from rollout_worker.settings import Settings
from rollout_worker.stores.builtin.publisher import Publisher
from tests.stateful.promises import Promises
from tests.stateful.surroundings import FLAG, BuiltinFlag, Metrics, MetricsByStore, OutsideFlag
from tests.support.claims import claim_due
from tests.support.service import errors_guard, query_guard, schedule, steps

TICK = 30
_WEIGHTS = {
    "work": 30, "start": 8, "resume": 8, "approve": 5, "edit": 5, "pause": 2, "freeze": 2, "kill": 3,
    "move": 3, "reshuffle": 1, "roll_back": 2, "abandon": 2, "jump": 4, "downtime": 2, "upset_store": 4,
    "upset_metrics": 4, "break_the_canary": 2, "race": 4, "crash": 3, "settle": 6,
    "other_store": 8, "promote": 5, "retry": 4, "roll_back_unnamed": 2,
}  # fmt: skip
#: What a person does in one store. It must leave the other alone.
_CONTROLS = (
    "start",
    "resume",
    "approve",
    "pause",
    "roll_back",
    "abandon",
    "promote",
    "retry",
    "edit",
    "kill",
)


@dataclass
class Environment:
    flag: BuiltinFlag | OutsideFlag
    metrics: Metrics
    promises: Promises = field(default_factory=Promises)


class Sequence:
    """Steps act in the environment `here`. Time passes, and promises are checked, in both."""

    flag = property(lambda self: self.here.flag)
    metrics = property(lambda self: self.here.metrics)
    promises = property(lambda self: self.here.promises)

    def __init__(self, seed, database_url, folder):
        self.random, self.environments = random.Random(seed), {}
        #: What was done, for the report of a broken promise, and how often each audit action came up.
        self.story, self.actions = [], Counter()
        #: The time by Prometheus's clock, and how far the database's is from it.
        self.time, self.skew = 1_800_000_000.0, 0.0
        self._read_through = 0
        self.worker = self._runtime(database_url, folder / "flags.json")
        #: A terminal that has the database, but not the place where flags are published.
        self.stray = self._runtime(database_url, folder / "elsewhere" / "flags.json")
        percent, kind = self.random.choice([0, 0, 0, 10, 97]), self.random.choice(["own", "pro", "outside"])
        if kind == "outside":
            first = OutsideFlag(percent, self.random.choice([(), (), ("group staff (100%)",)]))
        else:
            first = BuiltinFlag(self.worker, folder / "flags.json", percent, None if kind == "own" else kind)
        for flag in (first, OutsideFlag(0, (), "second")):
            self.environments[flag.store] = Environment(flag, Metrics(self.time))
            if isinstance(flag, OutsideFlag):
                self.worker._stores[flag.store] = self.stray._stores[flag.store] = flag
        self.here = self.environments[first.store]
        self.story.append(f"a flag ({kind}) at {percent}%")

    def run(self, length):
        with self.worker, self.stray:
            self.start()
            self._read_log()
            for name in self.random.choices(list(_WEIGHTS), list(_WEIGHTS.values()), k=length):
                self.story.append(name)
                there = self._state_of(self._other())
                getattr(self, name)()
                self._read_log()
                assert name not in _CONTROLS or self._state_of(self._other()) == there, (
                    "the other store changed"
                )
            for _ in self._in_each():
                self.story.append("find a way out")
                self._find_a_way_out()
            assert audit.verify(self.worker.database).fault is None

    def start(self):
        choose = self.random.choice
        percents = choose([(5, 25, 100), (25, 100), (10, 50)])
        plan = self._schedule(
            steps=steps(choose(["1m", "2m", "11m"]), *percents, approval=choose([(), (), percents[-1:]])),
            guards=[errors_guard(), *choose([[], [query_guard("failing", max=0.1)]])],
            holdback=choose([None, 5]),
            rollback_to=choose([0, 10]),
            stall_after="5m",
            after=choose([None, None, {"store": self._other().flag.store}]),
            on_no_data=choose(["hold", "hold", "rollback"]),
        )
        self._person(start.start, plan, "oncall", retry=self._chance(0.9), swap=self._chance(0.15))

    def other_store(self):
        self.here = self._other()
        if not self._rollout():
            self.start()

    def promote(self):
        to, force = self._pick([None, None, None, Decimal(25), Decimal(100)]), self._chance(0.3)
        rollout = self._rollout()
        self._person(promote, FLAG, "oncall", store=self.flag.store, to=to, force=force)
        if rollout and not force and any(each.verdict == "breached" for each in rollout.verdicts):
            assert self._rollout().version == rollout.version, "promoted during a breach"

    def retry(self):
        first = self._pick([None, None, Decimal(25), Decimal(100)])
        self._person(start.start_again, FLAG, "oncall", store=self.flag.store, first=first)

    def roll_back_unnamed(self):
        before = [self._state_of(each) for each in self.environments.values()]
        latest = [self._rollout() for _ in self._in_each()]
        try:
            operations.control(self.worker, "rollback", FLAG, None, Actor("oncall"), "")
        except Failure as refusal:
            allowed = 0 if isinstance(refusal, Conflict) else 1
        else:
            allowed = 1
            assert not all(
                each and each.progress.state.live and each.progress.confirmed for each in latest
            ), "it guessed"
        after = [self._state_of(each) for each in self.environments.values()]
        assert sum(old != new for old, new in zip(before, after, strict=True)) <= allowed

    def work(self):
        self._pass(self._pick([1, 1, 2, 3, 6]))

    def settle(self):
        """Mend everything and wave the rollout on, so that sequences reach the later steps."""
        self._calm()
        self.flag.mood = "up"
        self.flag.kill(self.worker, False)
        controls.set_freeze(self.worker, False, "oncall")
        for act in (self.resume, self.approve):
            self._read_log()
            act()
            self._read_log()
            self._pass(4)

    def race(self):
        """A person acts after a check has loaded the rollout, and before it commits."""
        name = self._pick(["roll_back", "pause", "edit", "kill", "freeze", "start", "approve", "promote"])

        def interrupt():
            getattr(self, name)()
            self._read_log()

        self.metrics.interruption = interrupt
        self._pass(1, judged=False)
        self.metrics.interruption = None

    def crash(self):
        """The worker commits its decisions, and dies each time before it tells the store."""
        with mock.patch.multiple(store_sync, send_step=mock.DEFAULT, send_rollback=mock.DEFAULT):
            self._pass(2)

    def downtime(self):
        self._serve(self._pick([30, 600, 90_000]), checking=False)

    def pause(self):
        self._person(controls.pause, FLAG, "oncall", store=self.flag.store)

    def resume(self):
        self._person(controls.resume, FLAG, "oncall", store=self.flag.store)

    def approve(self):
        self._person(controls.approve, FLAG, "oncall", store=self.flag.store)

    def freeze(self):
        self._person(controls.set_freeze, self._chance(0.4), "oncall")

    def edit(self):
        percent = self._pick([0, 0, 3, 25, 60, 95, 100])
        if percent <= (self.flag.percent or 0):
            self.flag.set_percent(self._terminal(), percent)  # never refused
        else:
            self._person(self.flag.set_percent, percent)

    def kill(self):
        terminal, killed = self._terminal(), self._chance(0.4)
        self.flag.kill(terminal, killed)  # never refused
        assert not killed or terminal is self.stray or self.flag.exposed() == 0

    def move(self):
        self._person(self.flag.move, self._pick(["back", "back", "back", "renamed", "removed"]))

    def reshuffle(self):
        self._person(self.flag.reshuffle)

    def roll_back(self):
        before = self.flag.percent
        with contextlib.suppress(Failure):
            outcome = controls.roll_back(self._terminal(), FLAG, "oncall", store=self.flag.store)
            progress = outcome.rollout.progress
            assert progress.state.retreating and (outcome.error or progress.state == State.ROLLED_BACK)
            assert outcome.error or self.flag.exposed() <= progress.percent, "falsely confirmed"
        assert before is None or self.flag.percent <= before, "a rollback raised the flag"

    def abandon(self):
        if self.flag.store != "builtin" and self._chance(0.3):  # it is refused while the store answers
            self.flag.mood = "down"
        self._person(controls.abandon, FLAG, "oncall", store=self.flag.store)

    def jump(self):
        """Set the clock wrong, right again, or forward for good along with Prometheus's."""
        seconds = self._pick([-self.skew] if self.skew else [3600, 3600, -3600, 10, -10])
        for_good = not self.skew and seconds > 0 and self._chance(0.3)
        self._set_clock(seconds)
        if for_good:
            self.time, self.skew = self.time + seconds, 0.0

    def upset_store(self):
        if self.flag.store != "builtin":
            self.flag.mood = self._pick(["up"] * 5 + ["down", "refusing", "forgetful", "timing out"])

    def upset_metrics(self):
        self.metrics.up, self.metrics.outage_errors = self._pick(
            [(True, 0.0)] * 3 + [(False, 0.0), (True, 0.2)]
        )

    def break_the_canary(self):
        """Half of the exposed requests fail: a rollout that says it is guarded must take the feature back."""
        self._calm()
        self._pass(2)
        rollout, exposed = self._rollout(), self.flag.exposed()
        if not rollout or not rollout.progress.state.guarded or not exposed:
            return
        if exposed != rollout.progress.confirmed and (self.flag.gone or self.flag.mood == "down"):
            return  # an edit that nobody can read
        assert status.status(self.worker, FLAG, self.flag.store)["guarded"]
        self.metrics.canary_errors = 0.5
        self._pass(10)
        self.metrics.canary_errors = 0.0
        progress = self._rollout().progress
        assert progress.state.retreating, f"half of {exposed}% failed for five minutes: {progress.state}"
        stuck = self.flag.gone or self.flag.mood == "down" or self.flag.keepers or progress.percent
        if progress.state == State.ROLLING_BACK:
            assert stuck and "rollback_unconfirmed" in progress.announced
        assert progress.state == State.ROLLING_BACK or self.flag.exposed() < exposed

    def _find_a_way_out(self):
        """With the store as it is, the rollout can be ended. With all mended, a new one completes."""
        if (rollout := self._rollout()) and rollout.progress.state.live:
            if controls.roll_back(self.worker, FLAG, "oncall", store=self.flag.store).error:
                self._read_log()
                controls.abandon(self.worker, FLAG, "oncall", store=self.flag.store)
            self._read_log()
            assert not self._rollout().progress.state.live
        self._calm()
        self.flag.mood = "up"
        self.flag.move(self.worker, "back")
        self.flag.set_percent(self.worker, 0)
        self.flag.kill(self.worker, False)
        controls.set_freeze(self.worker, False, "oncall")
        start.start(self.worker, self._schedule(steps=steps("30s", 100)), "oncall", retry=True)
        self._read_log()
        self._pass(6)
        assert (self._rollout().progress.state, self.flag.exposed()) == (State.COMPLETED, 100)

    def _pass(self, ticks, judged=True):
        for _ in range(ticks):
            self._serve(TICK)
            self.worker.publisher.publish()
            housekeeping.report_alive(self.worker, "worker", 0)
            before = {store: each.flag.exposed() for store, each in self.environments.items()}
            judged_in = [self.flag.store for _ in self._in_each() if judged and self._rollout()]
            for claim in claim_due(self.worker) + claim_due(self.worker, rolling_back=True):
                check(self.worker, claim)
            self._read_log()
            for _ in self._in_each():
                if self.flag.store in judged_in:
                    self._judge_tick(self._rollout(), before[self.flag.store])

    def _judge_tick(self, rollout, exposed_before):
        progress, exposed = rollout.progress, self.flag.exposed()
        if exposed > exposed_before:
            assert progress.state == State.RUNNING and exposed == progress.percent, "a worker raised the flag"
            assert not self.promises.frozen and self.metrics.up, "a step was sent that should have waited"
        elif exposed < exposed_before:
            assert progress.state.retreating, "users lost the feature with no rollback"
        if progress.state.guarded and self.skew == 0:
            assert self.time - rollout.checked_at <= TICK, "checks have stopped"

    def _serve(self, seconds, checking=True):
        self.time += seconds
        for _ in self._in_each():
            if rollout := self._rollout():
                sampled = len(rollout.schedule.guards) > 1
                self.promises.time_passes(
                    seconds, rollout.progress, self.metrics.up or not sampled or not checking
                )
            self.metrics.serve(self.time, seconds, self.flag.exposed())

    def _in_each(self):
        here = self.here
        for self.here in self.environments.values():  # noqa: B020
            yield
        self.here = here

    def _other(self):
        return next(each for each in self.environments.values() if each is not self.here)

    def _state_of(self, environment):
        with self.worker.database.read() as connection:
            return rollouts.latest(connection, FLAG, environment.flag.store), environment.flag.percent

    def _calm(self):
        self.metrics.up, self.metrics.outage_errors = True, 0.0
        if self.skew:
            self._set_clock(-self.skew)

    def _set_clock(self, seconds):
        """Only the worker sees a jump happen. A terminal is a new process each time."""
        self.worker.database.clock.note_jump(self.time + self.skew, seconds)
        self.skew += seconds

    def _read_log(self):
        for entry in audit.entries(self.worker.database, audit.Filter(after=self._read_through)):
            self._read_through = entry.id
            self.actions[entry.action] += 1
            self.story.append(
                f"    {entry.store} {entry.action} {entry.from_percent} -> {entry.to_percent} {entry.reason}"
            )
            for _ in self._in_each():
                if entry.store in (None, self.flag.store):
                    rollout = self._rollout()
                    self.promises.read(entry, rollout and rollout.schedule, self.flag, self._other().promises)

    def _person(self, act, *arguments, **options):
        """Do something that may be refused with a message."""
        try:
            act(self._terminal(), *arguments, **options)
        except Failure as refusal:
            assert isinstance(refusal, BadInput) or self.flag.mood == "down" or self.flag.gone, refusal

    def _terminal(self):
        return self.stray if self._chance(0.15) else self.worker

    def _chance(self, share):
        return self._note(self.random.random() < share)

    def _pick(self, options):
        return self._note(self.random.choice(options))

    def _note(self, choice):
        self.story[-1] += f" {choice}"
        return choice

    def _schedule(self, **fields):
        return schedule(
            **{"store": self.flag.store, "group": self.flag.group, "guards": [errors_guard()], **fields}
        )

    def _rollout(self):
        with self.worker.database.read() as connection:
            return rollouts.latest(connection, FLAG, self.flag.store)

    def _runtime(self, database_url, snapshot):
        runtime = Runtime(
            Settings(
                database_url=database_url, stores={name: {"path": name} for name in ("theirs", "second")}
            )
        )
        runtime.database._known_time = lambda: self.time + self.skew
        runtime.publisher = Publisher(runtime.database, snapshot)
        runtime.reader = lambda: MetricsByStore(self.environments)
        runtime.source = lambda _: runtime.reader()  # or a rollback would ask a real Prometheus where it was
        return runtime


def run_sequence(seed, database_url, folder, length):
    """Return how often each audit action came up. A broken promise is raised with the steps before it."""
    sequence = Sequence(seed, database_url, folder)
    try:
        sequence.run(length)
    except Exception as error:
        error.add_note("\n".join([f"seed {seed}:", *sequence.story]))
        raise
    return sequence.actions
