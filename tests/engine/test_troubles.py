"""Each trouble reaches a person once when it starts, and once when it ends."""

import random
from decimal import Decimal

import pytest

from rollout_worker.engine import transitions
from rollout_worker.engine.decide import decide
from rollout_worker.engine.progress import State
from rollout_worker.engine.troubles import announce_fault
from tests.engine.checks import HOLD, actions, at, check, checks, found, pending, plan, where
from tests.support.service import errors_guard, steps

LONG = {"steps": steps("4w", 5, 100)}
NOTIFY = {"guards": [errors_guard(on_breach="notify")], **LONG}
DAY = 86400


def timeline(events):
    return [(when, event.action) for when, event in events]


def test_a_guard_that_hovers_for_a_week_is_announced_once_and_cleared_once():
    hovering = random.Random(1).choices(["breached", "healthy", "undecided"], k=7 * DAY // 30 - 2)
    _, events = checks(at(5), ["breached", *hovering, "breached", *["healthy"] * 70], **NOTIFY)
    assert timeline(events) == [(30, "breached"), (7 * DAY + 1830, "cleared")]
    assert events[1][1].reason == "errors has been healthy for 30m"


def test_a_breach_is_not_cleared_by_a_guard_that_is_not_healthy():
    _, events = checks(at(5), ["breached", *["undecided"] * 100], **NOTIFY)
    assert timeline(events) == [(30, "breached")]


def test_a_breach_that_returns_after_it_cleared_is_announced_again():
    _, events = checks(at(5), ["breached", *["healthy"] * 61, "breached"], **NOTIFY)
    assert [event.action for _, event in events] == ["breached", "cleared", "breached"]


def test_a_breach_ends_with_its_guard():
    told = check(at(5), 1, "breached", **NOTIFY).progress
    [event] = check(told, 2, details={"name": "other"}, guards=[errors_guard(name="other")]).events
    assert (event.action, event.reason) == ("cleared", "the schedule no longer has the guard errors")


@pytest.mark.parametrize("verdict", ["undecided", "breached", "healthy"])
def test_trouble_in_a_few_slices_holds_and_is_announced_once_by_name(verdict):
    first = check(at(5), HOLD, verdict, details={"slices": ("3", "11")})
    [event] = first.events
    assert (event.action, event.reason.split(". ")[0]) == ("slice_breach", "errors: why (slices: 3, 11)")
    later = check(first.progress, 9 * HOLD, verdict, details={"slices": ("3",)})
    assert (where(later), later.events) == ((State.RUNNING, 5), ())
    assert where(check(later.progress, 10 * HOLD)) == (State.RUNNING, 25)


@pytest.mark.parametrize("state", [State.RUNNING, State.PAUSED, State.AWAITING_APPROVAL])
def test_blindness_while_users_are_exposed_is_announced_and_cleared(state):
    _, events = checks(at(5, state), ["error"] * 100 + ["healthy"] * 2, **LONG)
    assert timeline(events) == [(1830, "stalled"), (3030, "cleared")]
    assert "the flag is on at 5%" in events[0][1].reason


def test_a_stray_sample_does_not_hide_blindness_and_a_stray_gap_is_no_alarm():
    assert timeline(checks(at(5), (["no_data"] * 19 + ["healthy"]) * 4, **LONG)[1])[0][1] == "stalled"
    assert checks(at(5), (["no_data"] * 5 + ["healthy"] * 15) * 40, **LONG)[1] == []


def test_going_blind_is_announced_though_the_rollout_was_stalled_already():
    _, events = checks(at(5), ["undecided"] * 100 + ["error"] * 70)
    assert timeline(events) == [(HOLD + 1800, "stalled"), (3030 + 1800, "stalled")]


def test_a_stall_ends_when_the_rollout_moves_and_the_entry_has_the_percentage_of_the_stall():
    stalled, _ = checks(pending(), ["no_data"] * 70)
    events = check(stalled.progress, 2130).events
    assert [(event.action, event.from_percent, event.to_percent) for event in events] == [
        ("cleared", 0, 0),
        ("advanced", 0, 5),
    ]


def test_a_pause_forgotten_for_a_day_is_announced_once():
    paused = transitions.pause(at(5), 7200, "oncall", "lunch").progress
    told, events = checks(paused, ["healthy"] * 72, every=3600, **LONG)
    assert [(when, event.reason) for when, event in events] == [
        (7200 + DAY, "paused for a day or more, by oncall: lunch")
    ]
    resumed = transitions.resume(told.progress, 3 * DAY, "oncall", "").progress
    assert actions(check(resumed, 3 * DAY, **LONG)) == ["cleared"]


def test_a_freeze_forgotten_for_a_day_is_announced_for_rollouts_that_it_holds():
    frozen = check(at(5), 0, freeze="oncall: incident").progress
    assert actions(check(frozen, DAY - 1, freeze="oncall: incident")) == []
    told = check(frozen, DAY, freeze="oncall: incident")
    assert actions(told) == ["forgotten"]
    assert actions(check(told.progress, 2 * DAY, freeze="oncall: incident")) == []
    assert actions(check(told.progress, 2 * DAY)) == ["cleared", "advanced"]

    last = check(at(100), 0, freeze="x", **LONG).progress
    assert actions(check(last, DAY, freeze="x", **LONG)) == []


def test_a_check_that_fails_now_and_then_is_announced_once():
    progress, told = at(5), []
    for now in range(30, 6000, 30):
        fault = "an unexpected KeyError" if now < 3000 and now % 300 == 30 else None
        decision = decide(plan(**LONG), progress, [found(now)], now, fault=fault)
        progress, told = decision.progress, told + actions(decision)
    assert told == ["check_failed", "cleared"]


def test_a_rollout_that_ends_has_no_troubles_left():
    told = check(at(100), 1, "breached", guards=[errors_guard(on_breach="notify")]).progress
    for ended in (check(told, HOLD), check(told, 2, "breached"), transitions.abandon(told, "oncall", "")):
        assert (len(ended.events), ended.progress.announced) == (1, frozenset())


def test_what_follows_a_long_blindness_gets_its_own_time_to_stall():
    held, _ = checks(at(5), ["undecided"] * 20)
    _, events = checks(held.progress, ["error"] * 100 + ["undecided"] + ["error"] * 70)
    assert [when for when, event in events if event.action == "stalled"] == [2400, 2430, 5460]
    assert [(when, event.action) for when, event in events][2] == (3630, "cleared")

    _, events = checks(pending(10), ["error"] * 100 + ["undecided"] * 70)
    assert timeline(events) == [(1830, "stalled"), (3030, "cleared"), (4830, "stalled")]


def test_an_edit_does_not_clear_blindness_or_a_forgotten_pause():
    paused = transitions.pause(at(5), 0, "oncall", "").progress
    told, _ = checks(paused, ["error"] * 25, every=3600, **LONG)
    edited = transitions.adopt_edit(told.progress, Decimal(3), 25 * 3600, "deployer", "").progress
    assert (len(edited.announced), checks(edited, ["error"] * 2, **LONG)[1]) == (2, [])


def test_a_stall_says_what_it_waits_for():
    [(_, event)] = checks(at(5), ["undecided"] * 90)[1]
    assert event.reason == "waiting 30m or more for more evidence (errors: why)"


def test_a_check_that_cannot_decide_is_announced_once():
    first = announce_fault(at(5), "an unexpected KeyError")
    assert (actions(first), actions(announce_fault(first.progress, "again"))) == (["check_failed"], [])


@pytest.mark.parametrize("between", ["breached", "healthy"])
def test_a_guard_that_hovers_past_the_hold_does_not_stall_and_clear_over_and_over(between):
    gated = {"guards": NOTIFY["guards"], "steps": steps("10m", 5, 100, approval=[100])}
    hovering = ["undecided"] * 100 + ["breached"] + [between, *["undecided"] * 100] * 10
    _, events = checks(at(5, State.AWAITING_APPROVAL), hovering, **gated)
    told = [event.action for _, event in events]
    assert told == ["stalled", "breached", *(["cleared"] if between == "healthy" else [])]


def test_a_breach_clears_only_when_it_has_stayed_clear():
    _, [_, (when, event)] = checks(at(5), ["breached", *["healthy"] * 70], **NOTIFY)
    assert (when, event.reason) == (1860, "errors has been healthy for 30m")


def test_blindness_keeps_its_start_while_it_lasts():
    blind, _ = checks(at(5), ["error"] * 100, **LONG)
    assert (blind.progress.stuck_since, blind.progress.net_blind_seconds) == (30, 2970)
