"""When a breach rolls back, and what a rollout that holds says of that."""

from dataclasses import replace
from decimal import Decimal

import pytest

from rollout_worker.engine import transitions
from rollout_worker.engine.blame import say_outlook
from rollout_worker.engine.clock import after_clock_jump
from rollout_worker.engine.progress import State
from rollout_worker.engine.run import Run
from rollout_worker.guards.reading import Counts, Reading
from rollout_worker.service.views.figures import say_harm
from rollout_worker.units import say_time
from tests.engine.checks import at, found, pending, plan
from tests.guards.watch import history, sliced
from tests.support.service import errors_guard, query_guard, steps

FINE, DOWN = sliced([Counts(500, 1)] * 16), sliced([Counts(500, 25)] * 16)
ONE_SLICE = sliced([Counts(500, 250)] + [Counts(500, 1)] * 15)


def play(run, canary, control, minutes, past=None):
    """Check each minute. Return the minute of the rollback, if there is one."""
    for _ in range(minutes):
        start = run.progress.checked_at or 0
        compared = control if run.compares else None
        run.check(
            {"errors": Reading(start=start, end=start + 60, canary=canary, control=compared, history=past)},
            start + 60,
        )
        past = None
        if run.progress.state == State.ROLLED_BACK:
            return run.progress.retreated_at / 60
    return None


def stepped(**fields):
    """A rollout that took its step to 50% at minute 1."""
    run = Run(plan(steps=steps("1d", 50, 100), check_every="1m", **fields), 0)
    play(run, FINE, FINE, 1)
    return run


def alerts(run):
    return [happened.event.reason for happened in run.events if "breach" in happened.event.action]


@pytest.mark.parametrize(
    ("after", "fields", "lasts"),
    [
        (5, {}, 5),
        (5, {"on_shared_breach": "hold", "rollback_after": "never"}, 5),
        (30, {}, 60),
        (119, {"rollback_after": "20m"}, 20),
        (121, {}, None),
        (30, {"on_shared_breach": "hold"}, None),
        (30, {"rollback_after": "never"}, None),
    ],
    ids=str,
)
def test_a_shared_breach_rolls_back_when_its_alert_says_it_will(after, fields, lasts):
    run = stepped(**fields)
    play(run, FINE, FINE, after)
    minute = lasts and 1 + after + lasts
    assert play(run, DOWN, DOWN, 200) == minute
    said = f"rolls back by about {say_time(minute * 60)}" if lasts else "will not roll back by itself"
    assert said in alerts(run)[0]


@pytest.mark.parametrize(("on", "off", "minute"), [(3, 3, 138), (4, 10, 221), (20, 5, 91)])
def test_a_shared_breach_that_comes_and_goes_passes_no_step_and_adds_up(on, off, minute):
    run = Run(plan(steps=steps("1h", 50, 60, 100), check_every="1m"), 0)
    play(run, FINE, FINE, 21)
    down = sliced([Counts(500, 100)] * 16)
    while not (rolled_back := play(run, down, down, on) or play(run, FINE, FINE, off)):
        assert run.progress.percent == 50
    assert rolled_back == minute


@pytest.mark.parametrize("jump", [None, 0, 40, -3600], ids=["replace", "none", "ahead", "back"])
def test_a_shared_breach_keeps_its_time_when_the_evidence_starts_afresh(jump):
    run = stepped()
    play(run, FINE, FINE, 89)
    play(run, DOWN, DOWN, 40)
    now = run.progress.checked_at
    if jump is None:
        run.progress = transitions.reschedule(run.progress, now, "oncall", "", same_guards=()).progress
    else:
        run.progress = after_clock_jump(run.progress, jump, now + jump)
    assert play(run, DOWN, DOWN, 200) == pytest.approx(150 + (jump or 0) / 60)


def test_trouble_in_one_slice_rolls_back_when_its_alert_says_it_will():
    run = stepped()
    assert play(run, ONE_SLICE, FINE, 200) == 61
    assert alerts(run)[0].endswith(f"If this goes on, it rolls back by about {say_time(61 * 60)}")


def test_trouble_that_leaves_the_canary_within_twice_its_limit_says_that_it_will_not_roll_back():
    run = stepped()
    assert play(run, sliced([Counts(500, 100)] + [Counts(500, 1)] * 15), FINE, 200) is None
    assert "It will not roll back by itself unless" in alerts(run)[0]


@pytest.mark.parametrize("limit", ["1%", "5%"])
@pytest.mark.parametrize("slices", [1, 16])
def test_a_flag_that_was_failing_for_hours_before_the_rollout_is_rolled_back(limit, slices):
    def cohort(requests, errors):
        return sliced([Counts(requests / 16, errors / 16)] * 16) if slices > 1 else Counts(requests, errors)

    run = Run(plan(guards=[errors_guard(max=limit)]), 0)
    run.progress = transitions.start(Decimal(10), 0, "oncall", "").progress
    assert play(run, cohort(320, 96), cohort(2880, 0), 2, past=history([cohort(3200, 96)] * 600))


@pytest.mark.parametrize(
    ("schedule", "progress", "said"),
    [
        (plan(guards=[errors_guard(on_breach="notify")]), at(5), "this guard has on_breach: notify"),
        (plan(cohorts=None), pending(10), "the trouble is older than the rollout"),
        (plan(), pending(10), "while control is as bad"),
    ],
)
def test_a_breach_that_is_left_to_a_person_says_why(schedule, progress, said):
    outlook = say_outlook(schedule, progress, schedule.guards[0], found(60, "breached", shared=True))
    assert outlook.startswith("It will not roll back by itself") and said in outlook


def test_a_query_guard_rolls_back_at_the_end_of_its_for():
    schedule = plan(guards=[query_guard("depth", max=1, **{"for": "5m"})])
    verdict = replace(found(160, "undecided"), breach_at=400)
    assert say_outlook(schedule, at(5), schedule.guards[0], verdict).endswith(say_time(400))


def test_an_outage_somewhere_in_a_backlog_has_not_lasted_all_through_it():
    run, backlog = stepped(), Counts(10**6, 26_000)
    reading = Reading(start=60, end=12_060, canary=backlog, control=backlog, catching_up=True)
    run.check({"errors": reading}, 12_060)
    assert (run.progress.state, play(run, FINE, FINE, 30)) == (State.RUNNING, None)


def test_a_stray_error_does_not_date_a_late_outage_to_within_two_hours_of_the_step():
    run = stepped()
    play(run, Counts(2), Counts(120), 110)
    play(run, Counts(2, 1), Counts(120), 1)
    play(run, Counts(2), Counts(120), 20)
    assert play(run, Counts(3, 1), Counts(120, 40), 90) is play(run, Counts(2), Counts(120), 30) is None


def test_a_short_outage_is_not_made_long_by_a_canary_too_thin_to_show_its_end():
    run = stepped()
    play(run, Counts(1), Counts(120), 30)
    assert play(run, Counts(2, 2), Counts(120, 120), 15) is None
    for _ in range(6):
        assert play(run, Counts(), Counts(120), 19) is play(run, Counts(1), Counts(120, 2), 1) is None
    assert run.verdicts[0].verdict != "breached"


def test_harm_that_control_hid_is_given_as_what_there_may_be_besides():
    run = stepped(on_shared_breach="hold")
    play(run, FINE, FINE, 30)
    play(run, DOWN, DOWN, 20)
    assert play(run, DOWN, FINE, 20)
    said = say_harm(run.schedule.guards[0], run.verdicts[0])
    assert said.endswith("requests failed, besides 7,700 while users without the flag suffered too.")


def test_a_long_backlog_counts_for_at_most_half_of_a_shared_breachs_time():
    run = stepped()
    play(run, FINE, FINE, 19)
    run.check({"errors": Reading(start=20 * 60, end=200 * 60, canary=DOWN, control=DOWN)}, 200 * 60)
    assert play(run, DOWN, DOWN, 200) == 230
