"""Any order of checks, controls, store answers and waiting keeps the promises."""

from decimal import Decimal

from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, invariant, precondition, rule

from rollout_worker.engine import transitions
from rollout_worker.engine.decide import decide
from rollout_worker.engine.progress import State
from rollout_worker.guards.verdict import Verdict
from tests.support.service import errors_guard, latency_guard, schedule, steps

HOLD, PERCENTS = 60, (5, 25, 100)
VERDICT = st.sampled_from(["healthy"] * 24 + ["undecided", "no_data", "error", "breached"])
RARELY = st.integers(0, 5).map(lambda number: number == 5)


def in_state(*states):
    return precondition(lambda self: self.progress.state in states)


guarded = in_state(*(state for state in State if state.guarded))


class Rollout(RuleBasedStateMachine):
    @initialize(
        gates=st.sets(st.sampled_from(PERCENTS)),
        floor=st.sampled_from([0, 10]),
        start=st.sampled_from([0, 10]),
    )
    def start(self, gates, floor, start):
        guards = [errors_guard(), latency_guard(on_breach="pause")]
        self.schedule = schedule(
            steps=steps("1m", *PERCENTS, approval=gates), guards=guards, rollback_to=floor
        )
        self.now, self.frozen, self.store, self.log = 0.0, False, Decimal(start), []
        #: Kept apart from the engine's own books: unpaused time at the confirmed step, and the open gate.
        self.held, self.approved, self.ceiling = None, None, None
        self.take(transitions.start(self.store, self.now, "oncall", ""))

    def take(self, decision):
        before, self.progress = getattr(self, "progress", None), decision.progress
        if before and (before.state, before.percent) != (self.progress.state, self.progress.percent):
            assert decision.events, "a change has no audit entry"
        self.log += decision.events
        if self.progress.state.retreating and self.ceiling is None:
            self.ceiling = min(before.percent, self.store, self.schedule.rollback_to)

    @rule(
        seconds=st.sampled_from([1, 30, HOLD, 4 * HOLD]),
        verdicts=st.tuples(VERDICT, VERDICT),
        lag=RARELY,
        store_up=st.booleans(),
    )
    def check(self, seconds, verdicts, lag, store_up):
        self.now += seconds
        if self.held is not None and self.progress.state != State.PAUSED:
            self.held += seconds
        before, end = self.progress, self.now - 20 * lag
        found = [
            Verdict(name=name, verdict=each, reason="", start=0, end=end)
            for name, each in zip(("errors", "p95"), verdicts, strict=True)
        ]
        self.take(decide(self.schedule, before, found, self.now, freeze="x" if self.frozen else None))
        after = self.progress
        if before.state.guarded and before.begun and verdicts[0] == "breached":
            assert after.state == State.ROLLING_BACK
        if after.percent > before.percent or after.state == State.COMPLETED != before.state:
            assert verdicts == ("healthy", "healthy")
            assert before.state != State.PAUSED and self.store == before.percent
            below_first_step = before.percent < self.schedule.steps[0].percent
            assert self.held is None or below_first_step or self.held - 20 * lag >= HOLD
        if after.percent > before.percent:
            step = next(step for step in self.schedule.steps if step.percent > before.percent)
            assert after.percent == step.percent and not self.frozen
            assert not step.approval or self.approved == step.percent
            self.held = self.approved = None
        if store_up and not after.settled:
            self.store_confirms()

    @precondition(lambda self: not self.progress.settled)
    @rule()
    def store_confirms(self):
        assert self.progress.state.retreating or self.progress.percent > self.store, "users would flap"
        self.store, self.held = self.progress.percent, 0
        if self.progress.state == State.ROLLING_BACK:
            self.take(transitions.confirm_rollback(self.progress, self.store, self.now, ()))
        else:
            self.take(transitions.confirm_step(self.schedule, self.progress, self.now))

    @in_state(State.PENDING, State.RUNNING, State.AWAITING_APPROVAL)
    @rule(really=RARELY)
    def pause(self, really):
        if really:
            self.take(transitions.pause(self.progress, self.now, "oncall", ""))

    @in_state(State.PAUSED)
    @rule()
    def resume(self):
        self.take(transitions.resume(self.progress, self.now, "oncall", ""))

    @in_state(State.AWAITING_APPROVAL)
    @rule()
    def approve(self):
        self.approved = self.schedule.step_after(self.store).percent
        self.take(transitions.approve(self.schedule, self.progress, "oncall", ""))

    @precondition(lambda self: not self.progress.state.retreating and len(self.log) > 2)
    @rule(really=RARELY)
    def roll_back(self, really):
        if really:
            self.take(transitions.begin_rollback(self.schedule, self.progress, self.now, "oncall", ""))

    @guarded
    @rule(really=RARELY, percent=st.sampled_from([0, 3, 25, 60, 100]))
    def outside_edit(self, really, percent):
        if really:
            self.store, self.held, self.approved = Decimal(percent), 0 if percent else None, None
            self.take(transitions.adopt_edit(self.progress, self.store, self.now, "deployer", ""))

    @rule(frozen=RARELY)
    def freeze(self, frozen):
        self.frozen = frozen

    @invariant()
    def a_rollback_is_never_undone(self):
        if self.ceiling is not None:
            assert self.progress.state.retreating and self.progress.percent <= self.ceiling

    @invariant()
    def what_is_said_to_be_confirmed_is_in_the_store(self):
        assert self.progress.confirmed == self.store

    @invariant()
    def the_log_ends_at_the_intent(self):
        assert self.log[-1].to_percent == self.progress.percent


TestRollout = Rollout.TestCase
TestRollout.settings = settings(max_examples=150, stateful_step_count=80)
