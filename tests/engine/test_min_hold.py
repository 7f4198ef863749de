"""Holds that end when the evidence is in, with the real guards behind them."""

from decimal import Decimal

import pytest
from pydantic import ValidationError

from rollout_worker.engine import transitions
from rollout_worker.engine.clock import after_clock_jump
from rollout_worker.engine.run import Run
from rollout_worker.guards.reading import Counts, Reading
from rollout_worker.schedule.presets import PRESETS
from tests.guards.watch import sliced
from tests.support.service import errors_guard, query_guard, schedule

COHORTS = {"canary": 'cohort="on"', "control": 'cohort="off"', "slices": "slice"}
BUSY, THIN = sliced([Counts(1000, 2)] * 16), sliced([Counts(0.2)] * 16)
ONE_SLICE = sliced([Counts(1000, 500)] + [Counts(1000, 2)] * 15)


class Ramp(Run):
    """A rollout at its first step, checked each minute."""

    def __init__(self, percent=5, guards=(), **step):
        steps = [{"percent": percent, "hold": "2h", **step}, {"percent": 100, "hold": "1h"}]
        super().__init__(schedule(steps=steps, cohorts=COHORTS, guards=[errors_guard(), *guards]), 0)
        self.now, self.percent = 0.0, percent
        self.minute(BUSY)
        self.began = self.now

    def minute(self, canary, depth=0.0, problem=None, control=None):
        start, self.now = self.now, self.now + 60
        times = 100 / self.percent - 1
        rest = sliced(
            [Counts(each.requests * times, each.requests * times / 500) for each in canary.slices.values()]
        )
        control = (control or rest) if self.compares else None
        errors = Reading(start=start, end=self.now, canary=canary, control=control, problem=problem)
        self.check({"errors": errors, "depth": Reading(start=start, end=self.now, values=(depth,))}, self.now)

    def minutes_until_it_moves(self, canary):
        while self.progress.percent == self.percent and self.now < self.began + 86400:
            self.minute(canary)
        return (self.now - self.began) / 60


@pytest.mark.parametrize(
    ("percent", "step", "canary", "minutes"),
    [
        (5, {"min_hold": "15m"}, BUSY, 15),
        (50, {"min_hold": "15m"}, BUSY, 15),
        (5, {"min_hold": "15m"}, THIN, 120),
        (5, {}, BUSY, 120),
    ],
)
def test_a_step_lasts_from_min_hold_to_hold_by_what_it_has_shown(percent, step, canary, minutes):
    assert Ramp(percent, **step).minutes_until_it_moves(canary) == minutes


@pytest.mark.parametrize(("percent", "minutes"), [(20, 15), (25, 120)])
def test_from_25_percent_a_doubling_must_be_ruled_out_too(percent, minutes):
    doubled = sliced([Counts(1000, 4)] * 16)
    assert Ramp(percent, min_hold="15m").minutes_until_it_moves(doubled) == minutes


def test_the_audit_entry_says_what_was_ruled_out_and_why_the_hold_was_short():
    ramp = Ramp(min_hold="15m")
    ramp.minute(BUSY)
    assert ramp.waiting_for == "the 2h hold at 5% to end, or after 15m for the guards to show enough"
    ramp.minutes_until_it_moves(BUSY)
    reason = ramp.events[-1].event.reason
    assert "Bounds: errors: errors are under 0.2" in reason and "times control's" in reason
    assert reason.endswith("That was enough to end the hold 1h45m early (min_hold)")


def test_blind_time_and_a_pause_do_not_count_towards_min_hold():
    ramp = Ramp(min_hold="15m")
    for _ in range(10):
        ramp.minute(BUSY, problem=("no_data", "stale"))
    ramp.progress = transitions.pause(ramp.progress, ramp.now, "oncall", "").progress
    for _ in range(20):
        ramp.minute(BUSY)
    ramp.progress = transitions.resume(ramp.progress, ramp.now, "oncall", "").progress
    assert ramp.minutes_until_it_moves(BUSY) == 45


@pytest.mark.parametrize(("depth", "minutes"), [(0, 15), (99, 120)])
def test_a_query_guard_must_have_been_healthy_throughout(depth, minutes):
    ramp = Ramp(min_hold="15m", guards=[query_guard("depth", name="depth", max=10, **{"for": "5m"})])
    ramp.minute(BUSY, depth)
    assert ramp.minutes_until_it_moves(BUSY) == minutes


def test_min_hold_cannot_be_longer_than_the_hold():
    with pytest.raises(ValidationError, match="3h is longer than this step's hold, 2h"):
        Ramp(min_hold="3h")


def test_adaptive_is_standard_with_a_min_hold_on_all_but_the_last_hold():
    adaptive, standard = (
        schedule(steps=PRESETS[name], holdback="5%").ramp for name in ("adaptive", "standard")
    )
    assert [step.min_hold for step in adaptive] == [900] * 4 + [None] * 2
    assert [step.model_copy(update={"min_hold": None}) for step in adaptive] == list(standard)


def replace_schedule(same_guards):
    return lambda progress, now: (
        transitions.reschedule(progress, now, "x", "", same_guards=same_guards).progress
    )


@pytest.mark.parametrize(
    ("act", "jump"),
    [
        (replace_schedule(["errors"]), 0),
        (replace_schedule([]), 0),
        (lambda progress, now: transitions.adopt_edit(progress, Decimal(5), now, "x", "").progress, 0),
        (lambda progress, now: after_clock_jump(progress, 7200, now), 7200),
        (lambda progress, now: after_clock_jump(progress, -7200, now), -7200),
    ],
)
def test_nothing_restarts_the_time_towards_rollback_after_or_the_count_of_requests_hurt(act, jump):
    ramp = Ramp()
    for _ in range(40):
        ramp.minute(ONE_SLICE)
    ramp.now, ramp.began = ramp.now + jump, ramp.began + jump
    ramp.progress = act(ramp.progress, ramp.now)
    assert ramp.minutes_until_it_moves(ONE_SLICE) == 60
    assert (ramp.progress.state, ramp.verdicts[0].counts["hurt"]) == ("rolled_back", 60 * 498)


def test_a_new_limit_that_allows_the_failures_is_not_held_to_the_old_one():
    ramp = Ramp()
    for _ in range(59):
        ramp.minute(ONE_SLICE)
    ramp.schedule = ramp.schedule.model_copy(
        update={"guards": schedule(guards=[errors_guard(max="60%")]).guards}
    )
    ramp.progress = replace_schedule([])(ramp.progress, ramp.now)
    ramp.minutes_until_it_moves(ONE_SLICE)
    assert ramp.progress.percent == 100


@pytest.mark.parametrize(
    ("canary", "problem", "is_offered"),
    [
        (sliced([Counts(0.02)] * 16), None, True),
        (sliced([Counts()] * 16), None, False),
        (sliced([Counts(0.02, 0.001)] * 16), None, False),
        (sliced([Counts()] * 16), ("error", "refused"), False),
    ],
    ids=["few requests", "none in either cohort", "few, and failing", "the source is down"],
)
def test_a_rollout_that_stalls_for_want_of_traffic_alone_offers_promote(canary, problem, is_offered):
    ramp = Ramp()
    for _ in range(160):
        ramp.minute(canary, problem=problem)
    [alert] = [each.event.reason for each in ramp.events if each.event.action == "stalled"]
    offer = f"go on without the evidence: rollout promote {ramp.schedule.flag}"
    assert (alert.count(offer), offer in ramp.waiting_for) == (is_offered, is_offered)


TENANTS = sliced([Counts(size) for size in (900, 10, 300, 40, 5, 700, 60, 20, 150)])


@pytest.mark.parametrize(
    ("percent", "control", "served_before", "is_offered"),
    [
        (1, TENANTS, False, True),
        (1, Counts(6000), False, True),
        (1, TENANTS, True, False),
        (1, BUSY, False, False),
        (25, Counts(6000), False, False),
    ],
)
def test_an_empty_canary_is_offered_promote_only_if_it_may_have_no_user(
    percent, control, served_before, is_offered
):
    ramp = Ramp(percent)
    if served_before:
        ramp.minute(BUSY)
        ramp.progress = replace_schedule([])(ramp.progress, ramp.now)
    for _ in range(40):
        ramp.minute(sliced([Counts()]), control=control)
    assert ("rollout promote" in ramp.waiting_for) == is_offered


@pytest.mark.parametrize("same_guards", [["errors"], []])
def test_replace_does_not_end_a_hold_for_missing_requests(same_guards):
    ramp = Ramp(50)
    for canary in [Counts(3000)] * 30 + [Counts(900)] * 30:
        ramp.minute(canary, control=Counts(3000))
    ramp.progress = replace_schedule(same_guards)(ramp.progress, ramp.now)
    for _ in range(30):
        ramp.minute(Counts(900), control=Counts(3000))
        assert "of its share of requests" in ramp.waiting_for
