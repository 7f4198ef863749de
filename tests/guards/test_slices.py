"""A breach has to hold across slices, and trouble in a few is compared with their own past."""

import json

import numpy as np
import pytest

from rollout_worker.guards.reading import Counts
from tests.guards.watch import (
    Watch,
    blamed,
    bursting,
    compared,
    error_guard,
    failing,
    latency_guard,
    log_normal,
    outcomes,
    sliced,
    timed,
)

FINE = Counts(500, 1)
ALL_FINE = sliced([FINE] * 16)


def with_first(part, rest=FINE, count=16):
    return sliced([part] + [rest] * (count - 1))


def after_first_step(control, count=16):
    watch = compared(percent=1)
    watch.repeat(10, sliced([Counts(5)] * count), control)
    watch.step_to(50)
    return watch


def test_a_heavy_user_who_always_failed_neither_holds_nor_alerts_and_hides_no_fault():
    watch = after_first_step(with_first(Counts(1100, 102), Counts(1000, 2)))
    verdicts = [watch.check(with_first(Counts(600, 101)), ALL_FINE) for _ in range(30)]
    assert (verdicts[-1].verdict, blamed(verdicts)) == ("healthy", [])
    assert "slice s0 is no worse than before" in verdicts[-1].reason
    assert not any(verdict.slices for verdict in verdicts)
    assert blamed([watch.check(with_first(Counts(600, 115), Counts(500, 15)), ALL_FINE) for _ in range(2)])


@pytest.mark.parametrize("count", [2, 16, 200])
def test_a_flag_that_breaks_one_tenant_holds_and_names_its_slice_while_that_lasts(count):
    fine = sliced([FINE] * count)
    watch = after_first_step(fine, count)
    watch.repeat(15, fine, fine)
    verdicts = [watch.check(with_first(Counts(500, 250), count=count), fine) for _ in range(20)]
    assert (outcomes(verdicts), verdicts[-1].slices) == ({"undecided"}, ("s0",))
    assert "slice s0 is above the limit" in verdicts[-1].reason
    assert watch.repeat(40, fine, fine).slices == ()


def test_a_slice_with_no_known_past_is_not_excused():
    watch = Watch(error_guard(), percent=100)
    assert watch.repeat(5, with_first(Counts(500, 100))).slices == ("s0",)


def test_a_slices_past_can_come_from_the_history():
    heavy = with_first(Counts(500, 50))
    watch = Watch(error_guard(), percent=100).learn([heavy] * 30)
    assert watch.repeat(5, heavy).verdict == "healthy"


def test_a_service_that_fails_half_its_requests_is_never_healthy_even_if_it_always_did():
    broken = with_first(Counts(8000, 8000))
    watch = Watch(error_guard(), percent=100).learn([broken] * 30)
    assert "healthy" not in outcomes([watch.check(broken) for _ in range(50)])


def test_a_client_who_has_left_holds_the_step_no_longer():
    watch = after_first_step(ALL_FINE)
    assert watch.check(with_first(Counts(150, 150)), ALL_FINE).slices == ("s0",)
    rest = sliced({name: FINE for name in ALL_FINE.slices if name != "s0"})
    assert watch.repeat(120, rest, ALL_FINE).verdict == "healthy"


@pytest.mark.parametrize("count", [1, 2, 4, 16, 200])
@pytest.mark.parametrize("errors", [7, 250], ids=["slight", "gross"])
def test_a_fault_in_every_slice_is_a_breach_however_many_there_are(count, errors):
    watch = Watch(error_guard(), percent=100)
    assert watch.until_breached(200, lambda: [sliced([Counts(500, errors)] * count)])


def test_a_fault_is_a_breach_when_most_requests_lack_the_label():
    watch = after_first_step(ALL_FINE)
    canary = sliced({"": Counts(5000, 500), "s1": Counts(20), "s2": Counts(20)})
    assert blamed([watch.check(canary, ALL_FINE) for _ in range(3)])


def test_an_outage_of_both_cohorts_names_no_slice():
    watch, down = after_first_step(ALL_FINE), sliced([Counts(500, 40)] * 16)
    verdicts = [watch.check(counts, counts) for counts in [down] * 10 + [ALL_FINE] * 5]
    assert (blamed(verdicts), verdicts[9].shared, verdicts[-1].verdict) == ([], True, "healthy")
    assert not any(verdict.slices for verdict in verdicts)


@pytest.mark.parametrize("broken", [4, 5, 8, 12])
def test_an_outage_of_many_slices_in_both_cohorts_is_not_put_on_the_flag(broken):
    watch, down = after_first_step(ALL_FINE), sliced([Counts(500, 500)] * broken + [FINE] * (16 - broken))
    watch.repeat(20, ALL_FINE, ALL_FINE)
    assert not blamed([watch.check(counts, counts) for counts in [down] * 70 + [ALL_FINE] * 30])


def test_a_small_control_with_no_errors_by_luck_blames_no_one():
    watch, canary = compared(percent=95), sliced([Counts(400, 1)] * 16)
    watch.repeat(5, canary, Counts(330, 2))
    assert outcomes([watch.check(canary, Counts(330)) for _ in range(5)]) == {"healthy"}


def test_a_small_control_of_lucky_users_blames_no_one():
    usual = sliced([Counts(1000, 3)] * 16)
    watch = compared(percent=95).learn([usual] * 30)
    assert not blamed([watch.check(usual, Counts(1000, at % 2)) for at in range(200)])


def test_a_small_control_of_fast_users_blames_no_one():
    usual = sliced([log_normal(1000, 0.2)] * 16)
    watch = Watch(latency_guard(max_increase="20%"), percent=95).learn([usual] * 30)
    assert not blamed([watch.check(usual, log_normal(800, 0.12)) for _ in range(30)])


def test_slices_catch_a_thin_fault_sooner():
    def checks_needed(canary):
        watch = compared(percent=1).learn([bursting(luck, 2000, 0.003, 20) for _ in range(300)])
        return watch.until_breached(999, lambda: (canary(), Counts(2000, 6)))

    luck = np.random.default_rng(1)
    with_slices = checks_needed(lambda: sliced([failing(luck, 1.25, 0.1) for _ in range(16)]))
    assert 2 * with_slices < checks_needed(lambda: failing(luck, 20, 0.1))


@pytest.mark.parametrize("broken", [5, 10, 15])
@pytest.mark.parametrize("errors", [30, 500])
def test_more_than_a_quarter_of_the_slices_is_a_breach_at_once(broken, errors):
    watch = after_first_step(ALL_FINE)
    canary = sliced([Counts(500, errors)] * broken + [FINE] * (16 - broken))
    assert blamed([watch.check(canary, ALL_FINE) for _ in range(2)])


@pytest.mark.parametrize("tenants", [1, 2, 4])
def test_a_canary_of_a_few_tenants_who_fail_from_the_step_on_is_a_breach_after_ten_minutes(tenants):
    watch = compared(percent=1).learn([ALL_FINE] * 60)
    verdicts = [watch.check(sliced([Counts(20, 20)] * tenants), ALL_FINE) for _ in range(11)]
    assert (blamed(verdicts), verdicts[3].breach_at) == (verdicts[-1:], 660)
    assert (verdicts[-1].value, verdicts[-1].counts["hurt"]) == (1, pytest.approx(220 * tenants, abs=2))


@pytest.mark.parametrize("minutes_into_step", [0, 30])
@pytest.mark.parametrize("others", [1, 15])
@pytest.mark.parametrize("failures", [30, 5000])
def test_a_client_who_fails_for_eight_minutes_is_no_breach_and_clears_soon(
    minutes_into_step, others, failures
):
    watch, fine = compared(percent=1).learn([ALL_FINE] * 60), sliced([Counts(10)] * (others + 1))
    watch.repeat(1 + minutes_into_step, fine, ALL_FINE)
    during = [
        watch.check(with_first(Counts(failures + 10, failures), Counts(10), others + 1), ALL_FINE)
        for _ in range(8)
    ]
    stray = with_first(Counts(10, 1), Counts(10), others + 1)
    after = [watch.check(stray if minute == 2 else fine, ALL_FINE) for minute in range(240)]
    assert (during[-1].slices, "breached" in outcomes(during + after)) == (("s0",), False)
    assert outcomes(after[30:]) == {"healthy"}


def test_a_slice_that_fails_again_and_again_is_let_off_only_once():
    watch = after_first_step(ALL_FINE)
    ends = []
    for _ in range(3):
        watch.repeat(8, with_first(Counts(5000, 5000)), ALL_FINE)
        ends.append(watch.repeat(30, ALL_FINE, ALL_FINE).verdict)
    assert ends == ["healthy", "undecided", "undecided"]


def test_one_slow_tenant_holds_and_a_slow_down_of_everyone_is_a_breach():
    usual, watch = log_normal(500, 0.2), Watch(latency_guard(max_increase="20%"))
    control = sliced([usual] * 16)
    verdicts = [watch.check(with_first(timed({3: 1000}), usual), control) for _ in range(10)]
    assert (outcomes(verdicts), verdicts[-1].slices) == ({"undecided"}, ("s0",))
    assert blamed([watch.check(sliced([log_normal(500, 0.4)] * 16), control) for _ in range(5)])


@pytest.mark.parametrize(("count", "most_bytes"), [(16, 14_000), (200, 60_000)])
def test_the_stored_evidence_stays_small(count, most_bytes):
    luck, watch, sizes = np.random.default_rng(1), compared(), []
    for _ in range(40):
        watch.check(*(sliced([failing(luck, 500 / count, p) for _ in range(count)]) for p in (0.012, 0.005)))
        sizes.append(len(json.dumps(watch.evidence)))
    assert max(sizes) < most_bytes
