"""What every source must do."""

import json
import time
from dataclasses import replace
from decimal import Decimal
from itertools import pairwise

import pytest

from rollout_worker.engine import transitions
from rollout_worker.engine.readings import add_readings
from rollout_worker.engine.run import Run
from rollout_worker.metrics import MetricsUnavailable
from rollout_worker.service.runtime import Runtime
from rollout_worker.settings import Settings
from tests.metrics.harnesses import EVERY_SOURCE
from tests.support.service import errors_guard, schedule, steps

START = float(int(time.time()) // 60 * 60 - 3000)
USUAL = {("on", "200"): 40, ("on", "500"): 2, ("off", "200"): 100, ("off", "500"): 1, ("excluded", "200"): 7}
PLAN = schedule(source="theirs", guards=[errors_guard()], steps=steps("1m", 25, 100))


@pytest.fixture(params=EVERY_SOURCE)
def harness(request):
    with (
        EVERY_SOURCE[request.param](request.getfixturevalue) as harness,
        Runtime(Settings(sources={"theirs": harness.options})) as runtime,
    ):
        harness.reader = runtime.reader()
        for ago in (50, 35, 20, 5):
            harness.record(START - ago, USUAL)
        yield harness


def exposed(percent):
    return transitions.start(Decimal(percent), START, "test", "", holding=True).progress


def follow(harness, progress, times, plan=PLAN):
    readings = []
    for now in times:
        found = harness.reader.read_all(plan, progress, START + now)
        progress = add_readings(plan, progress, found)[0]
        progress = replace(progress, reader_state=json.loads(json.dumps(progress.reader_state)))
        readings.append(found["errors"])
    return readings


def totals(counts):
    counts = list(counts)
    return sum(each.requests for each in counts), sum(each.errors for each in counts)


def record(harness, scrapes=8):
    """Serve the usual requests at so many scrapes, and then none for a while."""
    for number in range(scrapes + 12):
        harness.record(START + 10 + 15 * number, USUAL if number < scrapes else dict.fromkeys(USUAL, 0))


@pytest.mark.parametrize("times", [range(30, 301, 30), [7, 8, 9, 100, 100, 101, 300]], ids=["even", "uneven"])
def test_each_request_is_counted_once_in_its_cohort(harness, times):
    record(harness)
    readings = follow(harness, exposed(25), times)
    assert all(one.end == other.start for one, other in pairwise(readings))
    assert totals(each.canary for each in readings) == (8 * 42, 8 * 2)
    assert totals(each.control for each in readings) == (8 * 101, 8 * 1)


def test_before_the_first_step_it_counts_both_cohorts_and_at_100_percent_only_the_canary(harness):
    record(harness)
    [whole], [canary] = (follow(harness, exposed(percent), [300]) for percent in (0, 100))
    assert (totals([whole.canary]), whole.control) == ((8 * 143, 8 * 3), None)
    assert (totals([canary.canary]), canary.control) == ((8 * 42, 8 * 2), None)


@pytest.mark.parametrize(("failures", "ending"), [(0, "completed"), (100, "rolled_back")])
def test_a_healthy_flag_completes_and_a_failing_one_is_rolled_back(harness, failures, ending):
    run = Run(PLAN, START)
    for now in range(15, 900, 15):
        share = int(run.progress.percent) * 4
        served = {("on", "200"): share, ("on", "500"): failures if share else 0, ("off", "200"): 400 - share}
        harness.record(START + now - 5, served)
        run.check(harness.reader.read_all(PLAN, run.progress, START + now), START + now)
        if not run.progress.state.live:
            break
    assert run.progress.state == ending


def test_a_misspelt_name_is_a_problem_that_names_it(harness):
    record(harness)
    guard = errors_guard(requests="reqests_total", errors='reqests_total{code=~"5.."}')
    [reading] = follow(harness, exposed(25), [300], schedule(source="theirs", guards=[guard]))
    assert "reqests_total" in reading.problem[1]


def test_a_source_that_is_down_is_an_error_and_no_time_is_passed_over(harness):
    harness.reader.ping("theirs", START)
    harness.stop()
    [reading] = follow(harness, exposed(25), [100])
    assert (reading.problem[0], reading.end) == ("error", START)
    with pytest.raises(MetricsUnavailable):
        harness.reader.ping("theirs", START)
