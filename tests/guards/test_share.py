"""Requests that hang reach no counter, so they show only as a canary that is short of its share."""

import numpy as np
import pytest

from rollout_worker.guards.reading import Counts
from tests.guards.watch import Watch, error_guard, outcomes, sliced


class Service:
    """Users with Zipf traffic, each in one slice and one cohort."""

    def __init__(self, percent, users=20_000, zipf=0.6, per_minute=6000, seed=1, slices=True):
        self.luck, self.slices = np.random.default_rng(seed), slices
        share = np.arange(1, users + 1) ** -zipf
        place = (self.luck.random(users) * 100 >= percent) * 16 + self.luck.integers(16, size=users)
        self.expected = np.bincount(place, share / share.sum() * per_minute, 32).reshape(2, 16)
        self.watch = Watch(error_guard(), percent=percent)

    def verdicts(self, minutes, lost=0.0, busy=1.0):
        def cohort(requests):
            return sliced([Counts(each) for each in requests]) if self.slices else Counts(sum(requests))

        served = self.luck.poisson(self.expected * [[1 - lost], [1]] * busy, (minutes, 2, 16)).tolist()
        return [self.watch.check(cohort(canary), cohort(control)) for canary, control in served]


@pytest.mark.parametrize("lost", [0.5, 0.6, 0.9, 0.97])
@pytest.mark.parametrize("percent", [5, 25, 50, 95])
@pytest.mark.parametrize("healthy_minutes", [0, 30])
def test_a_canary_that_loses_requests_is_blind_until_they_come_back(lost, percent, healthy_minutes):
    service = Service(percent)
    service.verdicts(healthy_minutes)
    verdicts = service.verdicts(40, lost)
    assert (outcomes(verdicts[15:]), "crash before" in verdicts[-1].reason) == ({"no_data"}, True)
    assert service.verdicts(15)[-1].verdict == "healthy"


@pytest.mark.parametrize(("lost", "healthy_minutes"), [(0.9, 0), (0.97, 0), (0.7, 30)])
def test_without_slices_it_takes_a_larger_loss(lost, healthy_minutes):
    service = Service(25, slices=False)
    service.verdicts(healthy_minutes)
    assert outcomes(service.verdicts(30, lost)[10:]) == {"no_data"}


@pytest.mark.parametrize("healthy_minutes", [0, 30])
@pytest.mark.parametrize("silent", [10, 12])
def test_every_request_hanging_in_most_slices_is_a_loss(healthy_minutes, silent):
    service = Service(25)
    service.verdicts(healthy_minutes)
    service.expected[0, :silent] = 0
    assert outcomes(service.verdicts(30)[10:]) == {"no_data"}


@pytest.mark.parametrize("percent", [10, 20])
def test_without_slices_a_smaller_canary_takes_a_still_larger_loss(percent):
    assert outcomes(Service(percent, slices=False).verdicts(30, 0.97)[10:]) == {"no_data"}


@pytest.mark.parametrize("slices", [True, False])
@pytest.mark.parametrize(("hangs", "serves"), [(20, 10), (3, 2)])
def test_a_loss_that_comes_and_goes_does_not_pass_in_its_gaps(slices, hangs, serves):
    service = Service(25, slices=slices)
    rounds = [service.verdicts(hangs, 0.98) + service.verdicts(serves) for _ in range(4)]
    assert "healthy" not in outcomes(rounds[2] + rounds[3])


def test_a_canary_that_had_more_than_its_share_is_held_to_its_own_past():
    service = Service(5)
    service.expected[0] *= 3
    service.verdicts(30)
    assert service.verdicts(15, lost=0.6)[-1].verdict == "no_data"


@pytest.mark.parametrize("percent", [5, 50, 95])
def test_a_canary_a_fifth_quieter_is_healthy_as_is_a_quiet_night(percent):
    service = Service(percent)
    assert outcomes(service.verdicts(60, lost=0.2)[1:] + service.verdicts(60, 0.2, busy=0.1)) == {"healthy"}


@pytest.mark.parametrize("users", [200, 2000])
@pytest.mark.parametrize("percent", [1, 5, 25, 50])
def test_few_and_unequal_users_are_no_loss(users, percent):
    for seed in range(10):
        service = Service(percent, users, zipf=1.0, per_minute=60_000, seed=seed)
        assert not any("its share" in verdict.reason for verdict in service.verdicts(8))


def after_a_step(part, *, cohorts, past=None):
    """The verdicts of an hour at 100%, with this part of the requests that the service had at 50%."""
    watch = Watch(error_guard(), cohorts=cohorts).learn(past or [Counts(1000)] * 600)
    watch.repeat(20, *([Counts(500)] * 2 if cohorts else [Counts(1000)]))
    watch.step_to(100)
    return watch, [watch.check(Counts(1000 * part)) for _ in range(60)]


@pytest.mark.parametrize("cohorts", [True, False])
def test_with_no_control_a_fall_at_the_step_is_blind_until_the_requests_come_back(cohorts):
    watch, verdicts = after_a_step(0.25 if cohorts else 0.5, cohorts=cohorts)
    assert "healthy" not in outcomes(verdicts) and outcomes(verdicts[3:]) == {"no_data"}
    assert "the service's traffic fell at this step, to 50% of what it was" in verdicts[-1].reason
    assert watch.repeat(20, Counts(1000)).verdict == "healthy"


def test_at_100_percent_control_may_go_on_with_users_who_cannot_get_the_flag():
    assert outcomes(after_a_step(0.5, cohorts=True)[1]) == {"healthy"}


def test_a_fall_that_is_slight_or_usual_or_long_after_the_step_is_no_loss():
    watch, verdicts = after_a_step(0.8, cohorts=False)
    assert outcomes(verdicts) == {"healthy"}
    assert watch.repeat(60, Counts(200)).verdict == "healthy"
    in_waves = ([Counts(1000)] * 30 + [Counts(300)] * 30) * 10
    assert outcomes(after_a_step(0.5, cohorts=False, past=in_waves)[1]) == {"healthy"}


def test_a_large_fall_shows_after_a_step_of_three_minutes():
    watch = Watch(error_guard(), cohorts=False)
    watch.repeat(3, Counts(65_000))
    watch.step_to(100)
    assert watch.repeat(10, Counts(30_000)).verdict == "no_data"


def test_a_step_of_a_few_seconds_is_nothing_to_fall_from():
    watch = Watch(error_guard(), cohorts=False)
    watch.check(Counts(1000), seconds=5)
    watch.step_to(100)
    assert watch.repeat(10, Counts(4000)).verdict == "healthy"


def test_a_loss_among_too_few_users_to_show_in_the_share_shows_in_all_the_traffic():
    watch = Watch(error_guard(), percent=1)
    watch.repeat(20, Counts(10), Counts(990))
    watch.step_to(50)
    assert watch.repeat(20, Counts(150), Counts(500)).verdict == "no_data"
