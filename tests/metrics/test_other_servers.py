"""Rollouts and backtests on servers that answer otherwise than Prometheus 2.42."""

import pytest

from rollout_worker.service.dry_runs.backtest import backtest
from tests.metrics.front_end import FrontEnd
from tests.support.prometheus import series
from tests.support.service import errors_guard, query_guard, schedule, steps

INFO = 'PromQL info: metric might not be a counter, name does not end in _total/_sum/_count/_bucket: "x"'
WARNING = "PromQL warning: bucket label is missing or has a malformed value"


@pytest.fixture
def front_end(prometheus):
    with FrontEnd(prometheus) as proxy:
        yield proxy


@pytest.fixture
def world(new_world, front_end):
    return new_world(prometheus_url=front_end.url)


def relabel(world, **added):
    """Make the service's series carry more labels from now on."""
    serve = world.service.serve
    world.service.serve = lambda *given: {
        tuple(sorted([*labels, *added.items()])): value for labels, value in serve(*given).items()
    }


@pytest.mark.parametrize(
    ("note", "verdict"), [(INFO, "healthy"), (WARNING, "error")], ids=["info", "warning"]
)
@pytest.mark.parametrize(
    "guard",
    [errors_guard(), query_guard('sum(rate(requests_total{code="500"}[1m]))', max=1)],
    ids=["errors", "query"],
)
def test_a_note_is_ignored_and_a_breach_counts_despite_a_warning(world, front_end, note, verdict, guard):
    world.start(guards=[guard], steps=steps("1h", 25, 100))
    world.until(percent=25)
    front_end.warnings = [note]
    world.wait(90)
    assert world.guard(guard["name"])["verdict"] == verdict
    world.service.failing["on"] = 0.5
    world.wait(90)
    assert world.where() == ("rolled_back", 0)


def test_a_look_back_that_is_too_heavy_does_not_stop_the_reading(world, front_end):
    world.start(guards=[errors_guard()], steps=steps("1h", 25, 100))
    world.until(percent=25)
    front_end.too_heavy = r"\[86400s\]"
    world.service.counters[series("requests_total", job="checkout", cohort="on", code="503")] = 3
    world.service.failing["on"] = 0.5
    world.wait(60)
    assert world.where() == ("rolled_back", 0)
    assert any("[86400s]" in each.query.get("query", "") for each in front_end.requests)


def test_a_backlog_that_is_too_heavy_is_read_in_parts(world, front_end):
    world.start(guards=[errors_guard()], steps=steps("1h", 25, 100))
    world.until(percent=25)
    front_end.too_heavy = r"\[\d{7}ms\]"
    world.wait(1200, checking=False)
    world.wait(120)
    assert (world.where(), world.guard()["verdict"]) == (("running", 25), "healthy")
    assert world.guard()["counts"]["requests"] == pytest.approx(1320 * 50, abs=15 * 50 + 2)
    world.service.failing["on"] = 0.5
    world.wait(60)
    assert world.where() == ("rolled_back", 0)


def test_series_with_a_type_and_a_unit_are_counted_once(world, front_end):
    front_end.drops_metadata = True
    world.service.job = "typed"
    relabel(world, __type__="counter", __unit__="requests")
    world.service.counters.clear()
    world.service.serve(86400, 25)
    world.wait(60, checking=False)
    world.start(guards=[errors_guard("typed", max="50%")], steps=steps("1h", 25, 100))
    world.service.failing["on"] = 0.1
    world.until(percent=25)
    world.wait(120)
    assert world.guard()["value"] == pytest.approx(0.1, rel=0.01)
    assert world.guard()["counts"]["requests"] <= 50 * 150


def test_a_backtest_is_right_on_a_server_that_aligns_ranges(world, front_end):
    front_end.aligns = True
    began = world.now // 300 * 300 + 300 + 251
    world.wait(2700, checking=False)
    plan = schedule(cohorts=None, check_every="5m", steps=steps("5m", 25, 100))
    assert backtest(world.runtime, plan, began, world.now).document()["state"] == "completed"
    world.service.failing["off"] = 0.5
    world.wait(600, checking=False)
    plan = schedule(cohorts=None, check_every="5m", steps=steps("1d", 100))
    assert backtest(world.runtime, plan, began, world.now).document()["state"] == "rolled_back"


def test_a_start_sends_no_query_twice_and_no_range_query(world, front_end):
    world.start(guards=[errors_guard()])
    sent = [each.query for each in front_end.requests if "query" in each.query]
    assert len(sent) == len({each["query"] for each in sent}) >= 3
    assert not any("step" in each for each in sent)
