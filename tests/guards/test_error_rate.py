import math

import numpy as np
import pytest

from rollout_worker.guards.reading import Counts
from tests.guards.watch import Watch, blamed, bursting, compared, error_guard, failing, outcomes, sliced

FINE, CONTROL = Counts(1000, 2), Counts(1000, 2)


def test_a_verdict_explains_itself_in_a_sentence():
    verdict = Watch(error_guard()).check(Counts(1310, 41), Counts(10_000, 20))
    assert verdict.reason.startswith("canary failed 41 of 1,310 requests (3.13%), control 0.2%, limit 1%")
    assert (verdict.value, verdict.control, verdict.limit) == (41 / 1310, 0.002, 0.01)


def test_a_breach_gives_the_figure_that_decided_it_and_the_requests_hurt():
    watch = compared()
    watch.repeat(30, FINE, CONTROL)
    verdict = watch.repeat(3, Counts(1000, 160), CONTROL)
    assert verdict.reason == "errors reached 16% with the flag on and 0.2% with it off; the limit is 1%"
    assert (verdict.counts["hurt"], verdict.counts["errors"]) == (3 * 158, 30 * 2 + 3 * 160)


def test_without_cohorts_it_speaks_of_the_service():
    assert Watch(error_guard(), cohorts=False).check(FINE).reason.startswith("the service failed 2 of 1,000")


@pytest.mark.parametrize("min_requests", [1, 100])
def test_one_error_in_five_requests_is_neither_a_breach_nor_a_pass(min_requests):
    assert Watch(error_guard(), min_requests=min_requests).check(Counts(5, 1)).verdict == "undecided"


def test_requests_are_counted_since_the_step_began():
    watch = Watch(error_guard(), min_requests=1000)
    assert (watch.repeat(49, Counts(20)).verdict, watch.check(Counts(20)).verdict) == ("undecided", "healthy")
    watch.step_to(100)
    assert watch.check(Counts(20)).verdict == "undecided"


def test_an_overwhelming_fault_is_a_breach_at_once_even_below_the_minimum():
    assert Watch(error_guard(), min_requests=10**6).check(Counts(200, 150), CONTROL).verdict == "breached"


def test_days_of_health_do_not_bury_a_late_fault():
    watch = compared()
    watch.repeat(3000, FINE, CONTROL)
    verdict = watch.repeat(2, Counts(1000, 50), CONTROL)
    assert (verdict.verdict, verdict.shared, verdict.value, verdict.began) == (
        "breached",
        False,
        0.05,
        3000 * 60,
    )


def test_a_regression_under_the_limit_is_caught_against_control_alone():
    worse = Counts(1000, 8)
    assert compared().repeat(60, worse, CONTROL).verdict == "breached"
    assert Watch(error_guard()).repeat(60, worse, CONTROL).verdict == "healthy"


def test_on_thin_traffic_a_suspicion_that_lasts_all_day_is_settled():
    watch = compared(percent=5)
    verdicts = [
        watch.check(Counts(6, minute % 25 == 0), Counts(114, minute % 4 == 0)) for minute in range(1700)
    ]
    assert (verdicts[700].verdict, verdicts[-1].verdict) == ("undecided", "breached")


def test_an_outage_of_both_cohorts_is_shared_and_clears():
    watch = compared()
    watch.repeat(60, FINE, CONTROL)
    during = [watch.check(Counts(1000, 80), Counts(1000, 80)) for _ in range(20)]
    assert (during[-1].verdict, blamed(during), watch.repeat(5, FINE, CONTROL).verdict) == (
        "breached",
        [],
        "healthy",
    )


def test_an_outage_does_not_excuse_a_canary_that_is_far_worse():
    watch = compared()
    watch.repeat(10, Counts(1000, 50), Counts(1000, 50))
    assert blamed([watch.check(Counts(1000, 400), Counts(1000, 50)) for _ in range(3)])


def test_a_shared_breach_becomes_the_canarys_once_control_has_all_but_recovered():
    watch = Watch(error_guard())
    assert watch.repeat(10, Counts(1000, 500), Counts(1000, 500)).shared
    verdict = watch.repeat(3, Counts(1000, 500), Counts(1000, 20))
    assert (verdict.verdict, verdict.shared) == ("breached", False)


def test_a_stray_error_long_after_an_outage_does_not_make_it_last():
    watch = Watch(error_guard(max="3%"))
    during = watch.repeat(60, Counts(8, 1), Counts(8, 1))
    watch.repeat(4, Counts(8), Counts(8))
    after = watch.check(Counts(8), Counts(8, 1))
    assert (during.shared, after.shared, after.last_seen) == (True, True, during.last_seen)


def test_another_flags_fault_is_last_seen_when_that_flag_is_rolled_back():
    watch = compared(percent=1)
    watch.repeat(30, Counts(100), Counts(9900, 20))
    during = watch.repeat(2, Counts(100, 30), Counts(9900, 3000))
    after = [watch.check(Counts(100), Counts(9900, 20)) for _ in range(5)]
    assert (during.shared, during.last_seen - during.began, blamed(after)) == (True, 120, [])
    assert {verdict.last_seen for verdict in after} <= {during.last_seen, None}
    assert after[-1].verdict == "healthy"


def test_a_control_too_small_to_tell_excuses_the_canary_until_the_last_resort():
    watch = Watch(error_guard(), percent=99, rollback_after=1800)
    verdicts = [watch.check(Counts(500, 40), Counts(1)) for _ in range(30)]
    assert (outcomes(verdicts[5:]), blamed(verdicts)) == ({"breached"}, verdicts[-1:])


def test_a_small_clean_control_shows_in_minutes_that_a_breach_is_the_canarys_on_a_bursty_service():
    luck = np.random.default_rng(1)
    watch = Watch(error_guard(), percent=95).learn([bursting(luck, 3000, 0.002, 10) for _ in range(300)])
    assert blamed([watch.check(Counts(380, 380), Counts(20)) for _ in range(15)])


def test_a_control_that_happens_to_have_no_request_yet_does_not_put_an_outage_on_the_flag():
    watch = Watch(error_guard(), percent=95).learn([Counts(60)] * 60)
    assert watch.check(Counts(200, 190), Counts()).shared
    assert not watch.repeat(2, Counts(200, 190), Counts()).shared


@pytest.mark.parametrize("slices", [0, 16])
@pytest.mark.parametrize(
    ("limits", "canary", "control"),
    [
        ({"max": "93%"}, 0.98, 0.895),
        ({"max": "99.9%"}, 1.0, 0.99),
        ({"max": "60%"}, 0.7, 0.5),
        ({"max": "45%"}, 0.55, 0.4),
        ({"max": "99%", "max_increase": "2%"}, 0.95, 0.895),
        ({"max": "99%", "max_increase": "150%"}, 0.98, 0.36),
        ({"max": "0.001%"}, 0.001, 0),
    ],
    ids=str,
)
def test_every_limit_can_fire_and_does_not_on_equal_cohorts(limits, canary, control, slices):
    luck = np.random.default_rng(1)

    def cohort(rate):
        return (
            sliced([failing(luck, 800, rate) for _ in range(slices)])
            if slices
            else failing(luck, 13_000, rate)
        )

    watch = Watch(error_guard(**limits))
    assert "breached" not in outcomes([watch.check(cohort(control), cohort(control)) for _ in range(30)])
    assert blamed([watch.check(cohort(canary), cohort(control)) for _ in range(15)])


def test_without_slices_one_clients_visit_is_no_breach_but_a_surge_that_goes_on_failing_is():
    def verdicts(*checks):
        watch = Watch(error_guard(max="2%"), percent=100).learn([Counts(5)] * 600)
        watch.repeat(60, Counts(5))
        return outcomes([watch.check(counts) for counts in checks])

    assert "breached" not in verdicts(Counts(56, 44), *[Counts(5)] * 90)
    assert "breached" in verdicts(*[Counts(56, 44)] * 10)
    assert "breached" in verdicts(Counts(560, 440))


def test_the_requests_hurt_do_not_fade_with_the_evidence():
    watch = Watch(error_guard()).learn([Counts(10**6, 2000)] * 60)
    verdict = watch.repeat(5, Counts(10**6, 50_000), Counts(10**6, 2000))
    assert verdict.counts["hurt"] == 5 * 48_000


def test_no_step_is_taken_during_an_outage_that_a_thin_canary_does_not_show_yet():
    watch = Watch(error_guard(), percent=1)
    assert watch.repeat(60, Counts(2), Counts(200)).verdict == "healthy"
    assert watch.repeat(4, Counts(2), Counts(200, 16)).verdict == "undecided"


def test_evidence_mounts_before_a_breach_and_an_empty_reading_changes_nothing():
    watch = compared()
    assert not watch.repeat(30, FINE, CONTROL).mounting
    assert watch.repeat(14, Counts(1000, 8), CONTROL).mounting
    before = watch.evidence
    assert (watch.check(seconds=0).mounting, watch.evidence) == (True, before)


def test_a_service_that_happens_to_improve_excuses_no_fault():
    watch = compared(percent=1)
    watch.repeat(60, Counts(100), Counts(9900, 60))
    watch.step_to(5)
    assert watch.repeat(20, Counts(500, 10), Counts(9500, 19)).verdict == "breached"


@pytest.mark.parametrize("junk", [math.nan, math.inf, -1])
def test_what_is_no_count_is_never_healthy(junk):
    watch = Watch(error_guard())
    assert (watch.check(FINE).verdict, watch.check(Counts(1000, junk)).verdict) == ("healthy", "no_data")


@pytest.mark.parametrize("kind", ["no_data", "error"])
def test_a_problem_stands_until_a_new_sample_and_hides_no_breach(kind):
    watch = Watch(error_guard())
    watch.check(FINE)
    assert watch.check(problem=(kind, "why"), seconds=0).reason == "why"
    assert (watch.check(seconds=0).verdict, watch.check(FINE).verdict) == (kind, "healthy")
    assert watch.check(Counts(1000, 900), problem=(kind, "why")).verdict == "breached"


def test_silence_is_no_data_and_says_whose():
    assert Watch(error_guard()).check().reason == "no traffic"
    watch = compared()
    watch.check(FINE, CONTROL)
    verdict = watch.check(Counts(), CONTROL)
    assert (verdict.verdict, "may crash before it counts" in verdict.reason) == ("no_data", True)


def test_a_canary_that_falls_to_a_trickle_is_noticed():
    watch = compared()
    watch.repeat(10, FINE, CONTROL)
    verdict = watch.check(Counts(10), CONTROL)
    assert (verdict.verdict, "has vanished" in verdict.reason) == ("no_data", True)


def test_one_busy_client_in_a_holdback_does_not_make_the_canary_vanish():
    watch = compared(percent=95)
    watch.repeat(60, Counts(19), Counts(1))
    assert watch.check(Counts(19), Counts(60)).verdict != "no_data"
    assert watch.repeat(10, Counts(), Counts(60)).verdict == "no_data"


def test_a_pause_between_visits_holds_the_step_without_saying_that_traffic_has_vanished():
    watch = compared(percent=5)
    watch.repeat(30, Counts(5), Counts(95))
    verdict = watch.repeat(20, Counts(), Counts(95))
    assert (verdict.verdict, "few or no requests for 20m" in verdict.reason) == ("undecided", True)
    assert watch.check(Counts(5), Counts(95)).verdict == "healthy"


def test_evidence_of_an_unknown_version_is_set_aside():
    watch = Watch(error_guard())
    watch.evidence = {"version": 999, "step": "unreadable"}
    assert watch.check(FINE).counts == {"requests": 1000, "errors": 2}


@pytest.mark.parametrize(("every", "errors", "is_breached"), [(6, 1, True), (120, 20, False)])
def test_a_thin_canary_long_over_its_limit_is_judged_by_its_own_clustering(every, errors, is_breached):
    """The same 17% of errors, spread evenly or in one client's visits, on a service that has long bursts."""
    luck = np.random.default_rng(1)
    watch = Watch(error_guard(max="6%", max_increase="50%"), percent=1, every=600)
    watch.learn([bursting(luck, 100, 0.015, burst=20) for _ in range(1440)])
    watch.check(Counts(8, 5), Counts(800, 12))
    for check in range(1, 120):
        bad = errors * (check % every == every // 2)
        verdict = watch.check(Counts(max(1, bad), bad), Counts(100, 1.5))
    assert (verdict.verdict == "breached") == is_breached


def test_a_step_waits_while_control_has_newly_gone_over_the_limit_but_not_for_ever():
    watch, fine, failing_client = Watch(error_guard()), Counts(1000, 1), Counts(1000, 200)
    assert watch.repeat(20, fine, fine).verdict == "healthy"
    assert watch.repeat(20, fine, failing_client).reason.endswith(
        "control has gone above the limit during this step"
    )
    assert watch.repeat(12, fine, failing_client, seconds=3600).verdict == "healthy"


def test_the_requests_hurt_leave_out_a_client_who_failed_in_an_earlier_step():
    watch, fine = Watch(error_guard(), percent=25), sliced([Counts(500)] * 16)
    watch.learn([fine] * 30).repeat(5, sliced([Counts(500, 400)] + [Counts(500)] * 15), fine)
    assert watch.repeat(10, fine, fine).verdict == "healthy"
    watch.step_to(50)
    assert watch.repeat(3, sliced([Counts(500, 100)] * 16), fine).counts["hurt"] == 3 * 1600


def test_a_thin_canary_is_not_healthy_on_a_handful_of_requests_after_an_outage_of_both_cohorts():
    watch, fine = Watch(error_guard(), percent=1), Counts(2000, 2)
    watch.repeat(10, Counts(20, 10), Counts(2000, 1000))
    verdicts = [watch.check(Counts(5), fine) for _ in range(30)]
    assert "healthy" not in outcomes(verdicts[:9]) and verdicts[-1].verdict == "healthy"
