"""Blind time, the holdback, and jumps of the clock: what counts towards a hold."""

from dataclasses import replace
from decimal import Decimal

import pytest
from pydantic import ValidationError

from rollout_worker.engine import transitions
from rollout_worker.engine.clock import after_clock_jump
from rollout_worker.engine.decide import decide
from rollout_worker.engine.progress import State
from tests.engine.checks import HOLD, at, check, checks, found, pending, plan, where
from tests.support.service import query_guard, steps

QUERY = {"guards": [query_guard("depth", name="errors", max=1)]}
DAY = 86400
HELD_BACK = {"holdback": "5%", "steps": [*steps("10m", 25), *steps("1d", 100, approval=[100])]}


@pytest.mark.parametrize("blind", ["no_data", "error"])
@pytest.mark.parametrize(("fields", "missed"), [({}, "10m"), (QUERY, "10m30s")])
def test_a_hold_that_a_guard_could_not_see_is_served_again(blind, fields, missed):
    seen_once, _ = checks(at(100), [blind] * 20 + ["healthy"], **fields)
    assert where(seen_once) == (State.RUNNING, 100)
    assert f"{missed} of blind time does not count" in seen_once.waiting_for
    _, [(when, event)] = checks(seen_once.progress, ["healthy"] * 25, **fields)
    assert (when, event.action) == (1230 if fields else 1200, "completed")
    assert f"blind for {missed}" in event.reason


def test_a_counting_guard_that_reads_the_backlog_has_seen_that_time():
    down = check(at(5), 590, "error", details={"end": 0}).progress
    catching_up = decide(plan(), down, [found(540, "undecided")], 600).progress
    [step] = check(catching_up, 630).events
    assert (step.action, step.reason) == ("advanced", "errors: why")


def test_a_query_guard_has_not_seen_the_time_between_distant_checks():
    assert check(at(5), 90, **QUERY).until == HOLD
    assert check(at(5), 5000, **QUERY).until == 5000 - 90 + HOLD


def test_blind_time_during_a_pause_is_discounted_once():
    paused, _ = checks(transitions.pause(at(5), 0, "oncall", "").progress, ["error"] * 10)
    resumed = transitions.resume(paused.progress, 300, "oncall", "").progress
    assert check(resumed, 330).until == 300 + HOLD


def test_blind_time_does_not_carry_over_to_the_next_step():
    stepped, _ = checks(at(5), ["error"] * 2 + ["healthy"] * 20)
    confirmed = transitions.confirm_step(plan(), stepped.progress, 660)
    assert (confirmed.progress.percent, confirmed.until) == (25, 660 + HOLD)


def test_a_hold_from_before_blind_time_was_counted_keeps_what_it_has_served():
    assert check(replace(at(5), coverage=None), 500, **QUERY).until == HOLD


def ramp(**fields):
    return [(step.percent, step.hold, step.approval) for step in plan(**fields).ramp]


def test_a_holdback_serves_the_last_hold_below_100_and_then_watches_briefly():
    assert ramp(**HELD_BACK) == [(25, 600, False), (95, DAY, True), (100, 600, False)]
    assert ramp(holdback=2.5, steps=steps("2m", 100)) == [(Decimal("97.5"), 120, False), (100, 120, False)]


@pytest.mark.parametrize("fields", [{}, {"holdback": 0}, {"holdback": 5, "steps": steps("1m", 5, 97)}])
def test_with_nothing_to_hold_back_the_steps_are_as_written(fields):
    assert plan(**fields).ramp == plan(**fields).steps


@pytest.mark.parametrize(("holdback", "cause"), [(100, "below 100%"), (75, "not above the step at 25%")])
def test_a_holdback_that_would_lower_the_flag_is_refused(holdback, cause):
    with pytest.raises(ValidationError, match=cause):
        plan(holdback=holdback)


def stepped(progress, now):
    return transitions.confirm_step(plan(**HELD_BACK), check(progress, now, **HELD_BACK).progress, now)


def test_one_approval_opens_the_held_back_step_and_the_release():
    waiting = check(at(25), HOLD, **HELD_BACK)
    assert waiting.waiting_for == "approval to go to 95%"
    held = stepped(transitions.approve(plan(**HELD_BACK), waiting.progress, "oncall", "").progress, HOLD)
    assert (where(held), held.until) == ((State.RUNNING, 95), HOLD + DAY)
    released = stepped(held.progress, held.until)
    assert (where(released), released.until) == ((State.RUNNING, 100), held.until + 600)


def test_a_flag_put_above_the_holdback_serves_the_hold_there_and_still_needs_the_approval():
    assert check(at(97), 1, **HELD_BACK).until == DAY
    assert where(check(at(97), DAY, **HELD_BACK)) == (State.AWAITING_APPROVAL, 97)


def test_a_flag_put_at_100_serves_the_whole_last_hold():
    jumped = transitions.adopt_edit(at(95), Decimal(100), 0, "deployer", "").progress
    assert check(transitions.resume(jumped, 0, "deployer", "").progress, 1, **HELD_BACK).until == DAY


@pytest.mark.parametrize("jump", [3600, -3600, 10, -10])
@pytest.mark.parametrize("fields", [{}, QUERY])
def test_a_jump_of_the_clock_neither_shortens_nor_lengthens_a_hold(jump, fields):
    served = check(at(5, since=10_000), 10_060, **fields).progress
    now = 10_060 + jump
    assert check(after_clock_jump(served, jump, now), now + 30, **fields).until == now + HOLD - 60


def test_an_hour_that_only_a_fast_clock_counted_is_not_served():
    served = check(at(5), 60).progress
    unnoticed = check(served, 3665, "no_data", details={"end": 60}).progress
    assert check(after_clock_jump(unnoticed, -3600, 65), 95).until == 65 + HOLD - 60


def test_only_a_long_jump_drops_the_evidence():
    progress = replace(at(5), read_through={"errors": 5000}, evidence={"errors": {"seen": 1}})
    for jump in (10, -10):
        assert after_clock_jump(progress, jump, 5000 + jump).evidence == progress.evidence
    for jump, now in ((-3600, 1400), (0, 1400), (3600, 8600)):
        fresh = after_clock_jump(progress, jump, now)
        assert (fresh.since, fresh.read_through, fresh.evidence) == (now, {}, {})


def test_a_jump_is_not_time_spent_blind():
    blind = check(at(5), 30, "error").progress
    decision = check(after_clock_jump(blind, 3600, 3630), 3660, "error", on_no_data="rollback")
    assert (where(decision), decision.events) == ((State.RUNNING, 5), ())


def test_a_blind_query_guard_misses_time_though_its_samples_stand_still():
    blind = check(at(5), 60, "error", details={"end": 0}, **QUERY).progress
    assert check(blind, 90, details={"end": 75}, **QUERY).until == 90 + HOLD


def test_only_blind_time_within_the_hold_is_discounted_and_only_once():
    lagging = check(replace(at(5, since=100), coverage=None), 110, details={"end": 40}).progress
    lagging = check(lagging, 120, details={"end": 70}).progress
    blind = check(check(lagging, 200).progress, 230, "error").progress
    assert check(blind, 260).until == 100 + HOLD + 30
    across_the_step = check(lagging, 130, "error").progress
    assert check(across_the_step, 160).until == 100 + HOLD + 30


def test_a_pause_that_no_worker_saw_is_not_discounted_twice():
    resumed = transitions.resume(
        transitions.pause(check(at(5), 30, **QUERY).progress, 30, "", "").progress, 9000, "", ""
    )
    assert check(resumed.progress, 9000, **QUERY).until == 9000 + HOLD


def test_a_jump_moves_every_time_that_measures_a_duration():
    names = (
        "stepped_at",
        "checked_at",
        "paused_at",
        "blind_since",
        "stuck_since",
        "frozen_since",
        "retreated_at",
    )
    progress = replace(at(5, since=100), **dict.fromkeys(names, 100), clear_since={"stalled": 100})
    for now, expected in ((200, 110), (105, 105)):
        moved = after_clock_jump(progress, 10, now)
        assert ({getattr(moved, name) for name in (*names, "hold_from")}, moved.clear_since) == (
            {expected},
            {},
        )


def test_a_long_jump_keeps_paused_and_blind_time_out_of_the_hold():
    blind, _ = checks(at(5), ["error", "healthy", "healthy"])
    paused, _ = checks(transitions.pause(blind.progress, 90, "oncall", "").progress, ["healthy"] * 10)
    resumed = transitions.resume(after_clock_jump(paused.progress, 3600, 3990), 4000, "oncall", "").progress
    assert check(resumed, 4030).until == 4000 + HOLD - 60


@pytest.mark.parametrize("ahead", ["since", "hold_from"])
def test_what_a_person_did_while_the_clock_was_fast_does_not_lie_in_the_future(ahead):
    progress = after_clock_jump(replace(at(5), **{ahead: 3600}, reader_state={"errors": {}}), 0, 10)
    assert (progress.since, progress.hold_from, progress.reader_state) == (10, 10, {})
    assert after_clock_jump(pending(), 3600, 3600).hold_from is None


@pytest.mark.parametrize(("jump", "now", "through"), [(10, 100, 70), (10, 65, 65), (3600, 3700, 3700)])
def test_a_jump_moves_how_far_the_hold_was_seen(jump, now, through):
    moved = after_clock_jump(check(at(5), 60).progress, jump, now)
    assert (moved.coverage["errors"].through, moved.paused_at) == (through, None)


def test_a_long_jump_does_not_count_time_that_the_metrics_had_not_reached_at_a_pause():
    paused = transitions.pause(check(at(5), 60).progress, 100, "oncall", "").progress
    assert after_clock_jump(paused, 3600, 3700).hold_from == 3700 - 60


def test_a_long_jump_before_the_store_has_confirmed_a_step_starts_no_hold():
    assert after_clock_jump(check(at(5), HOLD).progress, 3600, 3600 + HOLD).hold_from is None


def test_metrics_that_fall_back_are_not_missed_twice():
    progress = check(at(5), 200).progress
    progress = check(check(progress, 210, details={"end": 100}).progress, 230, "error").progress
    assert check(progress, 260).until == HOLD + 30
