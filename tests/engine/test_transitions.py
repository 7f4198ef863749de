"""What each transition changes in a rollout, and that it changes nothing else."""

from dataclasses import fields, replace
from decimal import Decimal

import pytest

from rollout_worker.engine import transitions
from rollout_worker.engine.progress import Coverage, Event, Progress, Recovery, State
from tests.engine.checks import at, pending, plan
from tests.support.service import steps

NOW = 1000
#: At 25%, with something in every field that a transition might have to reset.
BUSY = replace(
    at(25),
    coverage={"errors": Coverage(900, 60)},
    holdback_served=True,
    seen_healthy=frozenset({"errors", "p95"}),
    checked_at=900,
    approved=Decimal(100),
    blind_since=800,
    net_blind_seconds=100,
    stuck_since=800,
    announced=frozenset({"breached errors"}),
    clear_since={"breached errors": 850},
    read_through={"errors": 900},
    evidence={"errors": {"seen": 1}},
    baselines={"errors": {}, "p95": {}},
    reader_state={"errors": {"series": 1}},
    peak=Decimal(50),
    lowest=Decimal(10),
)
PAUSED = replace(BUSY, state=State.PAUSED, paused_at=700, cause="lunch", actor="deployer")
NO_EVIDENCE = {
    "since": NOW,
    "read_through": {},
    "evidence": {},
    "coverage": {},
    "blind_since": None,
    "net_blind_seconds": 0,
    "stuck_since": None,
}
NO_TROUBLES = {"announced": frozenset(), "clear_since": {}}
BY_ONCALL = {"actor": "oncall", "cause": "why"}


def changes(before, after):
    names = [field.name for field in fields(Progress)]
    return {name: getattr(after, name) for name in names if getattr(after, name) != getattr(before, name)}


def test_a_start_that_serves_a_hold_is_running():
    progress = transitions.start(Decimal(97), NOW, "oncall", "", holding=True).progress
    assert (progress.state, progress.hold_from, progress.begun) == (State.RUNNING, NOW, True)


def test_a_step_keeps_the_evidence_and_its_hold_waits_for_the_store():
    stepped = transitions.advance(plan(), BUSY, plan().steps[2], NOW, "fine")
    assert changes(BUSY, stepped.progress) == {
        "percent": 100,
        "peak": 100,
        "hold_from": None,
        "stepped_at": NOW,
        "holdback_served": False,
        "approved": None,
    }
    assert stepped.events[0].reason.startswith("fine. A guard was blind for 1m")
    assert changes(stepped.progress, transitions.confirm_step(plan(), stepped.progress, 1005).progress) == {
        "confirmed": 100,
        "coverage": {},
        **dict.fromkeys(("since", "stepped_at", "hold_from"), 1005),
    }


def test_the_first_step_drops_the_whole_services_evidence_and_keeps_the_peak():
    waiting = replace(pending(), evidence=BUSY.evidence, peak=Decimal(50))
    stepped = transitions.advance(plan(), waiting, plan().steps[0], NOW, "").progress
    assert (stepped.begun, stepped.evidence, stepped.since, stepped.peak) == (True, {}, NOW, 50)


def test_only_a_hold_at_or_above_the_held_back_step_counts_as_the_last_hold():
    held_back = plan(holdback=5)

    def advanced(progress):
        return transitions.advance(
            held_back, progress, held_back.step_after(progress.percent), NOW, ""
        ).progress

    served = [advanced(progress).holdback_served for progress in (at(25), at(95), pending(97))]
    assert (served, advanced(at(25)).approved) == ([False, True, False], None)


def test_a_step_confirmed_during_a_pause_has_served_none_of_its_hold():
    confirmed = transitions.confirm_step(plan(), replace(PAUSED, percent=Decimal(100)), NOW)
    assert (confirmed.progress.paused_at, confirmed.until) == (NOW, None)


def test_a_gate_at_100_is_not_a_gate_for_earlier_steps():
    gated = plan(steps=steps("1m", 5, 25, 100, approval=[100]))
    assert [transitions.needs_approval(gated, step) for step in gated.ramp] == [False, False, True]


@pytest.mark.parametrize(("given", "kept"), [("", "approved the step to 25%"), ("looks good", "looks good")])
def test_an_approval_has_a_reason(given, kept):
    assert (
        transitions.approve(plan(), at(5, State.AWAITING_APPROVAL), "oncall", given).events[0].reason == kept
    )


def test_a_completion_with_no_hold_claims_none():
    assert "hold" not in transitions.complete(pending(60), "fine").events[0].reason


def test_a_pause_is_on_record_and_a_resume_takes_its_time_out_of_the_hold():
    assert transitions.pause(BUSY, NOW, "oncall", "why").events == (Event("paused", 25, 25, "why", "oncall"),)
    resumed = transitions.resume(PAUSED, NOW, "oncall", "").progress
    assert changes(PAUSED, resumed) == {
        "state": "running",
        "hold_from": 300,
        "paused_at": None,
        "cause": "",
        "actor": "",
    }


def test_a_resume_while_the_clock_is_slow_still_discounts_the_pause():
    assert transitions.resume(PAUSED, -2600, "oncall", "").progress.hold_from == 200


@pytest.mark.parametrize(("wanted", "state"), [(0, State.PENDING), (5, State.RUNNING)])
def test_a_resume_is_pending_only_if_no_step_is_on_its_way(wanted, state):
    paused = transitions.pause(replace(pending(), percent=Decimal(wanted)), 1, "oncall", "").progress
    assert transitions.resume(paused, NOW, "oncall", "").progress.state == state


@pytest.mark.parametrize(
    ("percent", "more"),
    [
        (60, {"hold_from": NOW, "stepped_at": NOW, "holdback_served": False}),
        (100, {"hold_from": NOW, "stepped_at": NOW}),
        (3, {"hold_from": NOW, "lowest": 3, "holdback_served": False}),
        (0, {"hold_from": None, "lowest": 0, "begun": False, "holdback_served": False}),
    ],
)
def test_an_outside_edit_pauses_at_its_percentage_with_a_fresh_start(percent, more):
    adopted = transitions.adopt_edit(BUSY, Decimal(percent), NOW, "oncall", "why")
    assert changes(BUSY, adopted.progress) == {
        "state": "paused",
        "percent": percent,
        "confirmed": percent,
        "paused_at": NOW,
        "approved": None,
        **NO_EVIDENCE | BY_ONCALL | more,
    }
    assert adopted.events == (Event("outside_edit", 25, percent, "why", "oncall"),)


@pytest.mark.parametrize(
    ("before", "more"),
    [
        (replace(BUSY, state=State.AWAITING_APPROVAL), {"state": "running", "hold_from": NOW}),
        (PAUSED, {"paused_at": NOW, "hold_from": NOW}),
        (replace(BUSY, state=State.PENDING, hold_from=None), {}),
    ],
)
def test_a_new_schedule_keeps_a_pause_and_only_what_unchanged_guards_learned(before, more):
    swapped = transitions.reschedule(before, NOW, "oncall", "", same_guards=["p95"]).progress
    assert changes(before, swapped) == {
        "holdback_served": False,
        "approved": None,
        "reader_state": {},
        "baselines": {"p95": {}},
        **NO_EVIDENCE | more,
    }
    assert "errors" in swapped.seen_healthy  # or a fault since then would pass for older than the rollout


def test_stored_progress_with_exposed_users_is_marked_as_begun():
    for sound in (BUSY, pending()):
        assert transitions.guard_exposed_users(sound, NOW) is sound
    found_there = replace(pending(10), begun=False, lowest=None)
    assert changes(found_there, transitions.guard_exposed_users(found_there, NOW)) == {
        "begun": True, "since": NOW, "lowest": 10
    }  # fmt: skip
    for before, more in (
        (PAUSED, {"paused_at": NOW}),
        (replace(BUSY, state=State.PENDING), {"state": "running"}),
    ):
        edited = replace(before, begun=False, hold_from=None, lowest=None)
        mended = transitions.guard_exposed_users(edited, NOW)
        assert changes(edited, mended) == {"begun": True, "hold_from": NOW, "lowest": 0} | NO_EVIDENCE | more


def rolling_back():
    return transitions.begin_rollback(plan(rollback_to=3), BUSY, NOW, "oncall", "why").progress


def test_a_rollback_is_wanted_first_and_confirmed_later():
    assert changes(BUSY, rolling_back()) == {
        "state": "rolling_back",
        "percent": 3,
        "lowest": 3,
        "retreated_from": 25,
        "retreated_at": NOW,
        **NO_TROUBLES | BY_ONCALL,
    }
    done = transitions.confirm_rollback(
        rolling_back(), Decimal(0), 1005, ("staff",), switched_off_at=25, note="Off"
    )
    reason = "why. Off. Still on for: staff"
    assert changes(rolling_back(), done.progress) == {
        "state": "rolled_back",
        "percent": 0,
        "confirmed": 0,
        "retreated_at": 1005,
        "checked_at": 1005,
        "cause": reason,
        "keepers": ("staff",),
        "switched_off_at": 25,
        "recovery": Recovery(read_at=1005),
    }
    assert done.events == (Event("rolled_back", 25, 0, reason, "oncall"),)

    again = transitions.begin_rollback_again(
        plan(rollback_to=3), done.progress, Decimal(40), 1010, "oncall", "why"
    )
    assert changes(done.progress, again.progress) == {
        "state": "rolling_back",
        "confirmed": 40,
        "retreated_from": 40,
        "retreated_at": 1010,
        "lowest": 0,
        "cause": "why",
        "keepers": (),
        "switched_off_at": None,
        "recovery": None,
    }


def test_a_rollback_of_a_flag_that_never_moved_changes_nothing_and_is_not_followed():
    untouched = replace(pending(10), lowest=None)
    wanted = transitions.begin_rollback(plan(rollback_to=10), untouched, NOW, "oncall", "why").progress
    done = transitions.confirm_rollback(wanted, wanted.percent, NOW, ()).progress
    assert (done.percent, done.recovery, done.cause) == (10, None, "why")


def test_an_unconfirmed_rollback_is_announced_once_and_again_when_it_is_refused_for_good():
    progress, told = rolling_back(), []
    for for_good in (False, False, True, True, False):
        decision = transitions.mark_rollback_unconfirmed(progress, "no", for_good=for_good)
        progress = decision.progress
        told.append([(event.from_percent, event.to_percent) for event in decision.events])
    assert told == [[(25, 3)], [], [(25, 3)], [], []]


def test_an_abandoned_rollout_stays_at_what_was_last_confirmed():
    ended = transitions.abandon(rolling_back(), "lead", "gone").progress
    assert changes(rolling_back(), ended) == {
        "state": "abandoned",
        "percent": 25,
        "cause": "gone",
        "actor": "lead",
    }
