import time
from email.utils import formatdate

import pytest

from rollout_worker.outbound.http import Answer
from rollout_worker.stores import StoreError
from rollout_worker.stores.rate_limit import Budget, RateLimit


class Bench:
    """An limit on a clock that only the test moves."""

    def __init__(self, *budgets):
        self.now = 0.0
        self.limit = RateLimit("the system", 3, lambda: self.now, self.sleep, budgets)

    def sleep(self, seconds):
        self.now += seconds

    def hears(self, status=200, **headers):
        self.limit.note("GET", Answer(status, {k.replace("_", "-"): str(v) for k, v in headers.items()}))

    def allows(self, route="GET", urgent=False):
        try:
            self.limit.spend(route, urgent=urgent)
        except StoreError:
            return False
        return True


@pytest.fixture
def bench():
    return Bench()


@pytest.mark.parametrize("status", [429, 503])
def test_retry_after_holds_back_every_call_without_sleeping(bench, status):
    bench.hears(status, retry_after=30)
    assert (bench.allows(), bench.allows(urgent=True), bench.now) == (False, False, 0)
    bench.now = 30
    assert bench.allows()


def test_a_rollback_sleeps_through_a_short_wait(bench):
    bench.hears(429, retry_after=2)
    assert (bench.allows(), bench.now) == (False, 0)
    assert (bench.allows(urgent=True), bench.now) == (True, 2)


@pytest.mark.parametrize("retry_after", ["", "soon", "nan", "inf", "Mon, 99 Foo 99999999999 00:00:00 GMT"])
def test_a_429_with_no_usable_time_holds_back_only_routine_calls(bench, retry_after):
    bench.hears(429, retry_after=retry_after)
    assert (bench.allows(), bench.allows(urgent=True)) == (False, True)
    bench.now = 10
    assert bench.allows()


@pytest.mark.parametrize(
    "header",
    [
        lambda moment: {"retry_after": formatdate(moment, usegmt=True)},
        lambda moment: {"x_ratelimit_reset": moment * 1000},
        lambda moment: {"x_ratelimit_reset": moment},
        lambda moment: {"ratelimit_remaining": 0, "ratelimit_reset": 60},
        lambda moment: {"x_ratelimit_auth_token_remaining": 0, "x_ratelimit_auth_token_reset": moment * 1000},
    ],
)
def test_a_reset_time_is_read_by_the_servers_clock(bench, header):
    theirs = int(time.time()) - 86400
    bench.hears(429, date=formatdate(theirs, usegmt=True), **header(theirs + 60))
    bench.now = 57
    assert not bench.allows(urgent=True)
    bench.now = 60
    assert bench.allows()


def test_an_absurd_wait_does_not_shut_rollbacks_out_for_good(bench):
    bench.hears(429, retry_after=10**9)
    bench.now = 600
    assert bench.allows(urgent=True)


def test_calls_that_have_no_answer_yet_count_towards_the_reserve(bench):
    bench.hears(ratelimit_limit=100, ratelimit_remaining=5, ratelimit_reset=60)
    assert [bench.allows() for _ in range(3)] == [True, True, False]
    assert bench.allows(urgent=True)
    bench.now = 60
    assert bench.allows()


def test_a_late_answer_does_not_give_calls_back(bench):
    for remaining in (3, 9):
        bench.hears(ratelimit_limit=100, ratelimit_remaining=remaining, ratelimit_reset=60)
    assert not bench.allows()


def test_a_route_limit_holds_only_its_route_and_a_global_one_all(bench):
    bench.hears(x_ratelimit_route_limit=100, x_ratelimit_route_remaining=3)
    assert (bench.allows("GET"), bench.allows("PATCH")) == (False, True)
    bench.hears(x_ratelimit_global_limit=100, x_ratelimit_global_remaining=3)
    assert not bench.allows("PATCH")


@pytest.mark.parametrize("limit", [{"ratelimit_limit": 4}, {}])
def test_a_small_limit_is_not_all_kept_in_reserve(bench, limit):
    bench.hears(ratelimit_remaining=3, **limit)
    assert [bench.allows(), bench.allows()] == [True, False]


def test_a_budget_stops_routine_calls_until_the_oldest_is_a_period_old_and_never_stops_a_rollback():
    bench = Bench(Budget(2, 60, "a minute's"), Budget(4, 3600, "an hour's"))
    assert [bench.allows() for _ in range(3)] == [True, True, False]
    bench.now = 59
    assert (bench.allows(), bench.allows(urgent=True)) == (False, True)
    bench.now = 60
    assert bench.allows()
    bench.now = 3599
    assert not bench.allows()
    bench.now = 3600
    assert bench.allows()
