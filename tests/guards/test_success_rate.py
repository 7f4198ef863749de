"""The success_rate guard, on made-up shops whose successes trail their attempts."""

from collections import deque
from dataclasses import replace

import numpy as np
import pytest
from pydantic import ValidationError

from rollout_worker.guards.reading import Counts
from rollout_worker.guards.types.success_rate import SuccessRateGuard
from tests.guards.watch import Watch, blamed, outcomes, sliced


def success_guard(**fields):
    usual = {"name": "orders", "type": "success_rate", "requests": "carts", "successes": "orders"}
    return SuccessRateGuard.model_validate(usual | fields)


class Shop:
    """Serves a minute at each check. A success comes `lag` minutes after its attempt, `each` at a time."""

    def __init__(self, guard, rate, *, per_minute=1200, lag=0, each=1, percent=25, seed=0):
        self.luck, self.rate, self.per_minute, self.each = np.random.default_rng(seed), rate, per_minute, each
        self.on_their_way = deque(np.zeros((2, 16), int) for _ in range(lag))
        self.watch = Watch(guard, percent=percent)
        past = [self._serve(0, rate, rate)[1] for _ in range(120 + lag)][lag:]
        self.watch.learn([Counts(each.requests, each.errors) for each in past])

    def run(self, minutes, canary=1.0, both=1.0):
        """The verdicts while the canary's rate, and everyone's, are so many times the usual."""
        verdicts, percent = [], self.watch.exposure.percent
        for _ in range(minutes):
            ours, theirs = self._serve(percent / 100, self.rate * canary * both, self.rate * both)
            verdicts.append(self.watch.check(ours, theirs if percent < 100 else None))
        return verdicts

    def _serve(self, share, *rates):
        attempts = self.luck.poisson(np.outer([share, 1 - share], np.full(16, self.per_minute / 16)))
        buyers = self.luck.binomial(attempts, np.array(rates)[:, None])
        extra = self.luck.negative_binomial(np.maximum(buyers, 1), 1 / self.each) * (buyers > 0)
        self.on_their_way.append(buyers + extra)
        cohorts = zip(attempts.tolist(), self.on_their_way.popleft().tolist(), strict=True)
        return [sliced([Counts(*pair) for pair in zip(*cohort, strict=True)]) for cohort in cohorts]


#: The usual rate, attempts a minute, `min`, and the part of the rate that a fault leaves.
RATES = [
    (0.001, 60_000, "0.07%", 0.5),
    (0.1, 1200, "7%", 0.5),
    (0.6, 1200, "50%", 0.5),
    (0.95, 1200, "90%", 0.8),
    (0.999, 1200, "99%", 0.8),
]


@pytest.mark.parametrize(("key", "lag"), [("min", 5), ("max_decrease", 5), ("max_decrease", 0)])
@pytest.mark.parametrize(("rate", "per_minute", "least", "left"), RATES)
def test_a_harmless_flag_passes_each_step_and_a_later_fall_is_a_breach(
    rate, per_minute, least, left, key, lag
):
    guard = success_guard(**{key: least if key == "min" else "10%"})
    shop = Shop(guard, rate, per_minute=per_minute, lag=lag, percent=5)
    for percent in (5, 50):
        shop.watch.step_to(percent)
        verdicts = shop.run(50)
        assert "breached" not in outcomes(verdicts)
        if not (lag and least == "99%" and key == "min"):  # which takes hours, as tested below
            assert "healthy" in outcomes(verdicts[-20:])
    breach = blamed(shop.run(45, canary=left))[0]
    assert breach.value < breach.control == pytest.approx(rate, rel=0.4)
    assert breach.reason.startswith("successes fell to ")


def test_a_fall_from_999_to_970_in_a_thousand_is_a_breach():
    assert blamed(Shop(success_guard(min="99%"), 0.999).run(20, canary=0.97))


def test_while_trailing_successes_hide_such_a_fall_the_step_is_held():
    verdicts = Shop(success_guard(min="99%"), 0.999, lag=2).run(150, canary=0.96)
    assert "healthy" not in outcomes(verdicts)
    assert blamed(verdicts)
    assert verdicts[-1].counts["hurt"] == pytest.approx(150 * 300 * 0.04, rel=0.15)


@pytest.mark.parametrize("lag", [2, 8])
@pytest.mark.parametrize("per_minute", [400, 12_000])
def test_the_last_resorts_time_runs_while_missing_successes_may_still_be_late(lag, per_minute):
    verdicts = Shop(success_guard(min="99%"), 0.999, per_minute=per_minute, lag=lag).run(85, canary=0.95)
    assert blamed(verdicts)


def test_the_harm_is_said_to_leave_out_what_trailing_successes_hide():
    assert success_guard(min="5%", max_delay="0s").say_harm(30) == "About 30 successes were lost."
    assert success_guard(min="5%").say_harm(30).endswith("lost, or more if they trail their attempts.")


def test_trailing_successes_pass_a_step_only_once_timing_could_not_hide_the_limit():
    verdicts = Shop(success_guard(min="99%"), 0.999, lag=2).run(240)
    assert outcomes(verdicts[:120]) == {"undecided"}
    assert "count failures instead" in verdicts[60].reason
    assert verdicts[-1].verdict == "healthy"


@pytest.mark.parametrize(("rate", "each"), [(0.1, 4), (0.3, 3), (0.5, 5)])
def test_one_attempt_may_have_several_successes(rate, each):
    shop = Shop(success_guard(min="5%", max_decrease="10%"), rate, each=each, lag=3)
    verdicts = shop.run(120)
    assert "breached" not in outcomes(verdicts)
    assert (verdicts[-1].verdict, verdicts[-1].value) == ("healthy", pytest.approx(rate * each, rel=0.1))
    breach = blamed(shop.run(60, canary=0.5))[0]
    assert breach.control == pytest.approx(rate * each, rel=0.4)


def test_a_steps_first_minutes_are_left_out_and_it_says_so():
    verdicts = Shop(success_guard(min="5%"), 0.1, lag=9).run(30)
    assert outcomes(verdicts[:10]) == {"undecided"}
    assert verdicts[0].reason == "a step's first 10m are left out, since successes trail (max_delay)"
    assert verdicts[-1].verdict == "healthy"


def test_without_cohorts_the_successes_of_earlier_attempts_do_not_pass_a_step():
    watch = Watch(success_guard(min="5%"), cohorts=False)
    assert outcomes(watch.check(Counts(1000, 100)) for _ in range(10)) == {"undecided"}
    assert watch.check(Counts(1000, 100)).verdict == "healthy"


def batches(watch, minutes, canary=400, control=None):
    """1,000 attempts a minute in each cohort. A job counts their successes, so many a minute, every fifth."""

    def counts(minute, successes):
        return None if successes is None else Counts(1000, 5 * successes * (minute % 5 == 4))

    return [watch.check(counts(minute, canary), counts(minute, control)) for minute in range(minutes)]


@pytest.mark.parametrize(("percent", "control"), [(50, 400), (100, None)])
def test_the_pause_between_two_batches_of_successes_is_no_fall(percent, control):
    watch = Watch(success_guard(min="25%"), percent=percent)
    watch.learn([Counts(1000, 2000 * (minute % 5 == 4)) for minute in range(60)])
    verdicts = batches(watch, 60, control=control)
    assert outcomes(verdicts) == {"undecided", "healthy"}
    assert (verdicts[-1].verdict, verdicts[-1].value) == ("healthy", 0.4)
    assert blamed(batches(watch, 15, canary=100, control=control))


def test_successes_that_stop_with_no_control_are_a_breach_after_max_delay():
    watch = Watch(success_guard(min="25%"), percent=100)
    watch.repeat(20, Counts(1000, 400))
    assert [watch.check(Counts(1000)).verdict for _ in range(10)] == ["undecided"] * 9 + ["breached"]


@pytest.mark.parametrize("max_delay", ["0s", "10m"])
def test_what_successes_gained_in_a_gap_is_left_out_with_its_attempts(max_delay):
    watch = Watch(success_guard(min="25%", max_delay=max_delay), percent=100)
    watch.repeat(11, Counts(100, 24))
    watch.repeat(5, Counts(100), problem=("no_data", "orders is stale"))
    assert watch.check(Counts(100, 6 * 24)).verdict == "no_data"
    verdict = watch.check(Counts(100, 24))
    assert (verdict.verdict, verdict.value) == ("undecided", 0.24)


@pytest.mark.parametrize(("successes", "verdict"), [(300, "healthy"), (270, "healthy"), (225, "undecided")])
def test_without_cohorts_a_step_is_held_if_its_users_may_have_stopped_succeeding(successes, verdict):
    watch = Watch(success_guard(min="3%"), percent=25, cohorts=False).learn([Counts(6000, 300)] * 60)
    assert watch.repeat(30, Counts(6000, successes)).verdict == verdict


def test_a_backlog_from_a_steps_start_is_blind_time():
    watch = Watch(success_guard(min="5%"))
    assert watch.check(Counts(9000, 900), Counts(9000, 900), seconds=3600).verdict == "no_data"


@pytest.mark.parametrize(
    "limits", [{"min": "5%"}, {"max_decrease": "10%"}, {"min": "5%", "max_decrease": "10%"}]
)
@pytest.mark.parametrize("left", [0.3, 0.0])
def test_a_slump_in_both_cohorts_is_not_the_flags(limits, left):
    shop = Shop(success_guard(**limits), 0.1, lag=3)
    slump = shop.run(20) + shop.run(90, both=left)
    assert not blamed(slump + shop.run(30))
    if "min" in limits or not left:
        assert slump[-1].verdict != "healthy"


def test_a_flag_that_sells_nothing_is_a_breach_and_the_lost_successes_are_counted():
    verdicts = Shop(success_guard(max_decrease="10%"), 0.1).run(30, canary=0)
    assert "healthy" not in outcomes(verdicts)
    assert verdicts[-1].reason.endswith("with it off; the limit is 10% worse than with it off")
    assert verdicts[-1].counts["hurt"] == pytest.approx(30 * 30, rel=0.2)


@pytest.mark.parametrize("seed", range(3))
def test_a_halved_rate_does_not_pass_a_step_that_is_too_short_to_prove_it(seed):
    shop = Shop(success_guard(max_decrease="10%", max_delay="0s"), 0.3, per_minute=2000, seed=seed)
    shop.watch.evidence = {}  # with no history, bursts are assumed
    assert shop.run(1, canary=0.5)[0].verdict != "healthy"


@pytest.mark.parametrize("limits", [{"min": "5%"}, {"max_decrease": "10%"}])
def test_the_last_resort_rolls_back_when_the_canarys_one_tenant_sells_nothing(limits):
    watch = Watch(success_guard(**limits), percent=5)
    control = sliced([Counts(100, 10)] * 16)
    watch.learn([Counts(1600, 160)] * 60 + [control])
    verdicts = [watch.check(sliced([Counts(80, 0)]), control) for _ in range(75)]
    assert "healthy" not in outcomes(verdicts)
    assert blamed(verdicts)
    assert not any("above" in verdict.reason for verdict in verdicts)


def test_a_fall_just_past_max_decrease_does_not_pass():
    verdicts = Shop(success_guard(max_decrease="10%"), 0.1, per_minute=60_000).run(60, canary=0.86)
    assert "healthy" not in outcomes(verdicts[20:])


@pytest.mark.parametrize("limits", [{"min": "5%"}, {"max_decrease": "10%"}])
def test_a_counter_that_has_never_counted_is_neither_health_nor_a_fall(limits):
    watch = Watch(success_guard(**limits, max_delay="0s"))
    verdicts = [watch.check(Counts(1000), Counts(1000)) for _ in range(90)]
    assert outcomes(verdicts) == {"no_data"}
    assert verdicts[-1].reason.startswith("orders has counted no success yet")


@pytest.mark.parametrize(
    ("form", "well", "ended"),
    [
        ({}, Counts(1000, 990), Counts(1000, 0)),
        ({"requests": None, "failures": "failed"}, Counts(1000, 10), Counts(10, 10)),
    ],
)
def test_a_counter_that_has_ended_is_neither_health_nor_a_fall(form, well, ended):
    watch = Watch(success_guard(min="90%", **form), percent=100)
    assert watch.repeat(20, well).verdict == "healthy"
    assert outcomes(watch.check(ended, problem=("no_data", "it has ended")) for _ in range(90)) == {"no_data"}
    assert watch.repeat(2, well).verdict == "healthy"


def test_with_no_control_and_no_min_it_says_what_it_does_not_check():
    shop = Shop(success_guard(max_decrease="10%"), 0.1, percent=100)
    verdict = shop.run(20)[-1]
    assert verdict.reason.endswith("with no control, max_decrease is not checked")
    assert not verdict.bound.limit_ruled_out
    assert shop.run(10, canary=0)[-1].verdict == "no_data"


def test_a_queue_that_counts_successes_and_failures_is_judged_at_once():
    watch = Watch(success_guard(requests=None, failures="failed", min="99%"))
    verdict = watch.check(Counts(2000, 2), Counts(2000, 2))
    assert verdict.reason == "canary had 1,998 successes in 2,000 attempts (99.9%), control 99.9%, limit 99%"
    assert watch.until_breached(3, lambda: (Counts(2000, 200), Counts(2000, 2)))


@pytest.mark.parametrize("each", [1, 20])
def test_the_bound_is_under_the_true_rate(each):
    bound = Shop(success_guard(min="2%"), 0.1, each=each).run(90)[-1].bound
    least = float(bound.said.removeprefix("successes are over ").partition("%")[0]) / 100
    assert bound.limit_ruled_out and 0.05 * each < least < 0.1 * each


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({}, "needs min, max_decrease or both"),
        ({"min": "0%"}, "above 0% and below 100%"),
        ({"max_decrease": "100%"}, "above 0% and below 100%"),
        ({"min": "2%", "failures": "failed"}, "either requests or failures"),
        ({"min": "2%", "requests": None}, "either requests or failures"),
        ({"min": "2%", "requests": "orders{}"}, "select the same series"),
    ],
)
def test_a_guard_that_could_not_work_is_refused(fields, message):
    with pytest.raises(ValidationError, match=message):
        success_guard(**fields)


def test_with_no_history_and_no_cohorts_successes_that_may_be_late_only_hold_a_step():
    watch = Watch(success_guard(min="99%"), percent=5, cohorts=False, begun=False)
    watch.repeat(2, Counts(50_000, 49_950))
    watch.exposure = replace(watch.exposure, begun=True, since=watch.now)
    assert "breached" not in outcomes(watch.check(Counts(50_000, 49_600)) for _ in range(30))
