from dataclasses import replace
from datetime import datetime
from decimal import Decimal

import pytest

from rollout_worker.engine import transitions
from rollout_worker.engine.decide import decide, may_retry_step
from rollout_worker.engine.progress import State
from rollout_worker.errors import Conflict
from tests.engine.checks import HOLD, actions, at, check, found, pending, plan, where
from tests.support.service import errors_guard, steps

NOT_HEALTHY = ["undecided", "no_data", "error"]


def test_the_first_step_waits_for_a_healthy_service():
    assert where(check(pending(), 1)) == (State.RUNNING, 5)
    for verdict in [*NOT_HEALTHY, "breached"]:
        decision = check(pending(), 1, verdict)
        assert where(decision) == (State.PENDING, 0)
        assert "errors: why" in decision.waiting_for


def test_starting_skips_the_steps_already_passed():
    assert where(check(pending(10), 1)) == (State.RUNNING, 25)


def test_a_hold_says_until_when():
    decision = check(at(5), 180)
    assert (decision.waiting_for, decision.until, decision.events) == ("the 10m hold at 5% to end", HOLD, ())


@pytest.mark.parametrize("verdict", NOT_HEALTHY)
def test_only_healthy_lets_a_finished_hold_advance(verdict):
    assert where(check(at(5), HOLD, verdict)) == (State.RUNNING, 5)
    assert where(check(at(5), HOLD)) == (State.RUNNING, 25)


def test_evidence_must_reach_the_end_of_the_hold():
    assert where(check(at(5), HOLD + 60, details={"end": HOLD - 30})) == (State.RUNNING, 5)


def test_after_a_long_stop_one_step_is_taken_and_its_hold_starts_when_the_store_confirms():
    stepped = check(at(5), 9 * HOLD).progress
    assert where(check(stepped, 12 * HOLD)) == (State.RUNNING, 25)
    assert transitions.confirm_step(plan(), stepped, 12 * HOLD).until == 13 * HOLD


def test_the_last_hold_is_guarded_and_then_completes_whatever_the_freeze():
    assert where(check(at(100), HOLD - 1, "breached")) == (State.ROLLING_BACK, 0)
    assert where(check(at(100), HOLD - 1)) == (State.RUNNING, 100)
    assert where(check(at(100), HOLD, freeze="holiday")) == (State.COMPLETED, 100)


@pytest.mark.parametrize("state", [State.RUNNING, State.PAUSED, State.AWAITING_APPROVAL])
def test_a_breach_rolls_back_in_every_exposed_state_whatever_the_gates(state):
    decision = check(at(25, state), 1, "breached", freeze="holiday", advance_during={"days": ["sun"]})
    assert (where(decision), actions(decision)) == ((State.ROLLING_BACK, 0), ["rolling_back"])


@pytest.mark.parametrize(
    ("lowest", "percent", "after_a_breach", "by_hand"),
    [
        (0, 5, 0, 0),
        (0, 25, 0, 0),
        (3, 25, 3, 3),
        (10, 25, 10, 10),
        (20, 25, 10, 10),
        (10, 10, 0, 10),
        (5, 5, 0, 5),
        (None, 25, 10, 10),
        (None, 5, 0, 0),
    ],
)
def test_a_rollback_takes_back_what_the_rollout_gave_and_never_raises(
    lowest, percent, after_a_breach, by_hand
):
    progress = replace(at(percent), lowest=lowest and Decimal(lowest))
    assert where(check(progress, 1, "breached", rollback_to=10)) == (State.ROLLING_BACK, after_a_breach)
    assert (
        transitions.begin_rollback(plan(rollback_to=10), progress, 1, "oncall", "").progress.percent
        == by_hand
    )


@pytest.mark.parametrize("state", [State.ROLLING_BACK, State.ROLLED_BACK, State.COMPLETED])
def test_no_check_moves_a_rollout_that_has_ended(state):
    assert check(at(5, state), 9 * HOLD).progress == at(5, state)


def test_a_guard_may_pause_or_only_notify():
    assert where(check(at(5), 1, "breached", guards=[errors_guard(on_breach="pause")])) == (State.PAUSED, 5)
    told = check(at(5), HOLD, "breached", guards=[errors_guard(on_breach="notify")])
    assert (where(told), actions(told)) == ((State.RUNNING, 5), ["breached"])
    assert (
        actions(check(told.progress, HOLD + 30, "breached", guards=[errors_guard(on_breach="notify")])) == []
    )


def test_a_shared_breach_holds_unless_it_followed_a_step_up():
    late, early = {"shared": True, "began": 601}, {"shared": True, "began": 599}
    held = check(at(25), 700, "breached", details=late)
    assert (where(held), actions(held)) == ((State.RUNNING, 25), ["shared_breach"])
    assert where(check(at(25), 700, "breached", details=early)) == (State.ROLLING_BACK, 0)
    assert where(check(at(25), 700, "breached", details=late, on_shared_breach="rollback")) == (
        State.ROLLING_BACK,
        0,
    )


@pytest.mark.parametrize("verdict", ["no_data", "error"])
def test_blindness_alerts_once_at_its_deadline_or_rolls_back_if_asked(verdict):
    blind = check(at(5), 10, verdict).progress
    assert actions(check(blind, 1809, verdict)) == []
    stalled = check(blind, 1810, verdict)
    assert (actions(stalled), actions(check(stalled.progress, 1900, verdict))) == (["stalled"], [])
    assert where(check(blind, 1809, verdict, on_no_data="rollback")) == (State.RUNNING, 5)
    assert where(check(blind, 1810, verdict, on_no_data="rollback")) == (State.ROLLING_BACK, 0)
    assert actions(check(stalled.progress, 1900)) == ["cleared"]


def test_undecided_stalls_only_past_the_hold():
    progress = check(at(5), 1, "undecided", stall_after="1m").progress
    progress = check(progress, HOLD, "undecided", stall_after="1m").progress
    assert actions(check(progress, HOLD + 59, "undecided", stall_after="1m")) == []
    assert actions(check(progress, HOLD + 60, "undecided", stall_after="1m")) == ["stalled"]


def test_paused_time_does_not_count():
    paused = transitions.pause(at(5), 100, "oncall", "lunch").progress
    assert where(check(paused, 3700)) == (State.PAUSED, 5)
    resumed = transitions.resume(paused, 3700, "oncall", "").progress
    assert check(resumed, 3701).until == 3600 + HOLD


def test_a_jump_to_the_last_step_gets_its_whole_hold():
    jumped = transitions.adopt_edit(at(5), Decimal(100), 500, "oncall", "edit").progress
    resumed = transitions.resume(jumped, 5000, "oncall", "").progress
    assert where(check(resumed, 5000 + HOLD - 1)) == (State.RUNNING, 100)
    assert where(check(resumed, 5000 + HOLD)) == (State.COMPLETED, 100)


def test_an_approval_opens_one_gate_and_still_needs_evidence():
    gated = {"steps": steps("10m", 5, 25, 100, approval=(25, 100))}
    with pytest.raises(Conflict):
        transitions.approve(plan(**gated), at(5), "oncall", "")
    waiting = check(at(5), HOLD, **gated)
    assert (where(waiting), actions(check(waiting.progress, 900, **gated))) == (
        (State.AWAITING_APPROVAL, 5),
        [],
    )
    approved = transitions.approve(plan(**gated), waiting.progress, "oncall", "").progress
    assert where(check(approved, 900, "no_data", **gated)) == (State.RUNNING, 5)
    stepped = transitions.confirm_step(plan(**gated), check(approved, 900, **gated).progress, 900).progress
    assert where(check(stepped, 900 + HOLD, **gated)) == (State.AWAITING_APPROVAL, 25)


def test_a_hold_that_ends_on_friday_evening_waits_for_monday():
    friday = datetime.fromisoformat("2026-01-09T17:01Z").timestamp()
    window = {"days": ["mon", "fri"], "hours": "09:00-17:00"}
    decision = check(at(5), friday, advance_during=window)
    assert (where(decision), decision.until) == (
        (State.RUNNING, 5),
        datetime.fromisoformat("2026-01-12T09:00Z").timestamp(),
    )


def test_a_freeze_stops_the_first_step_too():
    assert "holiday" in check(pending(), 1, freeze="holiday").waiting_for


def test_a_rollback_during_an_unconfirmed_step_reports_the_higher_percentage():
    [event] = transitions.begin_rollback(plan(), replace(at(5), percent=Decimal(25)), 1, "oncall", "").events
    assert (event.from_percent, event.to_percent) == (25, 0)


def test_the_rollbacks_target_is_no_higher_than_the_store_has_confirmed():
    stepping = replace(at(5), percent=Decimal(25), lowest=Decimal(10))
    assert transitions.begin_rollback(plan(rollback_to=10), stepping, 1, "oncall", "").progress.percent == 5


def test_no_step_is_taken_during_an_outage_that_control_shares():
    outage = {"shared": True, "began": 5000}
    decision = check(at(5), 9 * HOLD, "breached", details=outage)
    assert (where(decision), decision.waiting_for) == ((State.RUNNING, 5), "a breach to clear (errors: why)")


@pytest.mark.parametrize(("last_seen", "percent"), [(249, 25), (250, 0)])
def test_a_shared_breach_after_a_step_must_last_five_checks_to_be_blamed(last_seen, percent):
    details = {"shared": True, "began": 100, "last_seen": last_seen}
    assert check(at(25), 250, "breached", details=details).progress.percent == percent


@pytest.mark.parametrize(
    ("change", "sent"),
    [
        ({}, True),
        ({"freeze": "holiday"}, False),
        ({"state": State.PAUSED}, False),
        ({"fields": {"advance_during": {"days": ["sun"]}}}, False),
        ({"fields": {"advance_during": {"days": ["thu"]}}}, True),
        ({"verdict": found(1, "undecided")}, False),
        ({"verdict": found(1, slices=("7",))}, False),
        ({"verdict": found(1, "no_data"), "confirmed": 0}, True),
        ({"verdict": found(1, "undecided"), "confirmed": 0}, True),
        ({"verdict": found(1, "error"), "confirmed": 0}, False),
        ({"verdict": found(1, "breached"), "confirmed": 0}, False),
    ],
)
def test_an_unconfirmed_step_is_sent_again_only_while_it_would_still_be_taken(change, sent):
    progress = replace(
        at(25, change.get("state", State.RUNNING)), confirmed=Decimal(change.get("confirmed", 5))
    )
    planned, verdicts = plan(**change.get("fields", {})), [change.get("verdict", found(1))]
    assert may_retry_step(planned, progress, verdicts, 1, change.get("freeze")) is sent


def test_a_guard_that_awaits_exposure_lets_only_the_first_step_go():
    waiting = {"awaits_exposure": True}
    assert where(check(pending(), 1, "undecided", details=waiting)) == (State.RUNNING, 5)
    assert where(check(at(5), HOLD, "undecided", details=waiting)) == (State.RUNNING, 5)


def test_a_flag_found_above_0_is_rolled_back_once_something_points_to_it():
    assert where(check(pending(10), 1, "breached")) == (State.ROLLING_BACK, 0)
    shared = check(pending(10), 1, "breached", details={"shared": True}, on_shared_breach="rollback")
    assert (where(shared), actions(shared)) == ((State.PENDING, 10), ["shared_breach"])

    older = check(pending(10), 1, "breached", cohorts=None)
    assert (where(older), actions(older)) == ((State.PENDING, 10), ["breached"])
    healthy = check(older.progress, 2, freeze="holiday", cohorts=None).progress
    assert where(check(healthy, 3, "breached", cohorts=None)) == (State.ROLLING_BACK, 0)


def test_a_store_in_trouble_holds_the_step_and_stalls():
    def checked(progress, now):
        return decide(plan(), progress, [found(now)], now, store_error="HTTP 503")

    held = checked(at(5), HOLD)
    assert (where(held), held.waiting_for) == ((State.RUNNING, 5), "the store (HTTP 503)")
    assert actions(checked(held.progress, HOLD + 1800)) == ["stalled"]


def test_blindness_before_anyone_is_exposed_rolls_nothing_back():
    blind = check(pending(), 0, "error").progress
    [event] = check(blind, 1800, "error", on_no_data="rollback").events
    assert (event.action, event.reason) == (
        "stalled",
        "waiting 30m or more for usable evidence (errors: why)",
    )


def test_a_guard_pauses_once_while_it_is_breached():
    pausing = {"guards": [errors_guard(on_breach="pause")]}
    paused = check(at(5), 1, "breached", **pausing)
    assert actions(paused) == ["breached", "paused"]
    assert actions(check(paused.progress, 31, "breached", **pausing)) == []


def test_an_open_window_lets_a_step_go():
    assert where(check(at(5), HOLD, advance_during={"days": ["thu"]})) == (State.RUNNING, 25)


def test_an_unconfirmed_step_says_so():
    assert check(replace(at(5), percent=Decimal(25)), 1).waiting_for == "the store (25% is not confirmed yet)"


def test_a_shared_breach_is_blamed_on_a_step_only_if_there_was_one():
    shared = {"shared": True}
    assert where(check(at(25), 599, "breached", details=shared)) == (State.ROLLING_BACK, 0)
    assert actions(
        check(at(25), 599, "breached", details=shared, guards=[errors_guard(on_breach="notify")])
    ) == ["breached"]
    unmoved = check(pending(10), 1, freeze="holiday").progress
    assert where(check(unmoved, 2, "breached", details=shared)) == (State.PENDING, 10)
