"""`check` and `backtest` of success_rate guards, over three hours of history in a real Prometheus."""

import time
from decimal import Decimal
from itertools import accumulate

import numpy as np
import pytest
from pydantic import SecretStr

from rollout_worker.service.dry_runs.backtest import backtest
from rollout_worker.service.dry_runs.metric_checks import check_metrics
from rollout_worker.service.runtime import Runtime
from rollout_worker.settings import Settings
from rollout_worker.units import parse_time
from tests.support.prometheus import STALE, Prometheus, series
from tests.support.service import schedule, steps

MINUTES, LAG, FAULT_AT = 180, 4, 120
COHORTS = {"canary": 'cohort="on"', "control": 'cohort="off"'}


@pytest.fixture(scope="module")
def server():
    """Each job is one story. Counters are scraped every 30 seconds, and orders trail carts by LAG minutes."""
    luck, now, samples = np.random.default_rng(1), time.time(), {}
    times = now - MINUTES * 60 + 30 * np.arange(2 * MINUTES + 1)
    late = np.arange(len(times)) >= 2 * FAULT_AT

    def add(name, gains, ends=False, **labels):
        points = list(zip(times.tolist(), map(float, accumulate(gains)), strict=True))
        ending = [*points[: 2 * FAULT_AT], (points[2 * FAULT_AT][0], STALE)]
        samples[series(name, instance="a", **labels)] = ending if ends else points

    for job in ("well", "halved", "slump", "ended", "unlabelled"):
        for cohort in ("on", "off"):
            carts = luck.poisson(600, len(times))
            falls = job == "slump" or (job, cohort) == ("halved", "on")
            orders = luck.binomial(carts, np.where(late & falls, 0.05, 0.1))
            add("carts_total", carts, job=job, cohort=cohort)
            labels = {} if job == "unlabelled" else {"cohort": cohort}
            add("orders_total", np.roll(orders, 2 * LAG), job == "ended", job=job, **labels)
    tasks = luck.poisson(600, len(times))
    failed = luck.binomial(tasks, np.where(late, 0.1, 0.001))
    add("tasks_succeeded_total", tasks - failed, job="queue")
    add("tasks_failed_total", failed, job="queue")
    add("jobs_total", tasks - failed, job="queue", state="done")
    add("jobs_total", failed, job="queue", state="dead")
    with Prometheus() as server:
        server.write(samples)
        server.start_time = float(times[0])
        yield server


@pytest.fixture
def tried(server):
    def run(command, guard, cohorts=COHORTS):
        plan, now = schedule(cohorts=cohorts, steps=steps("1h", 50), guards=[guard]), time.time()
        if command == "check":
            return check_metrics(runtime, plan, Decimal(0), now).document()
        return backtest(runtime, plan, server.start_time + (FAULT_AT - 20) * 60, now).document()

    with Runtime(Settings().model_copy(update={"prometheus_url": SecretStr(server.url)})) as runtime:
        yield run


def orders(job, name="orders_total", **limits):
    counters = {"requests": f'carts_total{{job="{job}"}}', "successes": f'{name}{{job="{job}"}}'}
    return {"name": "orders", "type": "success_rate", "min": "7%", **counters, **limits}


@pytest.mark.parametrize(
    ("job", "state", "verdict"),
    [
        ("well", "completed", "healthy"),
        ("halved", "rolled_back", "breached"),
        ("slump", "running", "breached"),
        ("ended", "running", "no_data"),
    ],
)
def test_only_a_fall_in_the_canary_alone_rolls_back(tried, server, job, state, verdict):
    result = tried("backtest", orders(job, max_decrease="10%"))
    assert (result["state"], result["guards"][0]["verdict"]) == (state, verdict), result
    if state == "rolled_back":
        minutes = (parse_time(result["events"][-1]["at"], 0) - server.start_time) / 60 - FAULT_AT - LAG
        assert 0 < minutes < 10


def test_a_counter_that_ends_is_no_fall_where_there_is_no_control(tried):
    result = tried("backtest", orders("ended"), cohorts=None)
    assert (result["state"], result["guards"][0]["verdict"]) == ("running", "no_data"), result


@pytest.mark.parametrize(
    ("successes", "failures"),
    [
        ("tasks_succeeded_total", "tasks_failed_total"),
        ('jobs_total{state="done"}', 'jobs_total{state="dead"}'),
    ],
)
def test_a_queue_with_no_counter_of_all_tasks_is_guarded(tried, successes, failures):
    guard = {
        "name": "tasks",
        "type": "success_rate",
        "successes": successes,
        "failures": failures,
        "min": "99%",
    }
    result = tried("backtest", guard, cohorts=None)
    [verdict] = result["guards"]
    assert (result["state"], verdict["value"]) == ("rolled_back", pytest.approx(0.92, abs=0.04)), result


@pytest.mark.parametrize(
    ("guard", "level", "message"),
    [
        (orders("well"), "ok", "successes in"),
        (orders("well", min="20%"), "error", "already over its limit"),
        (orders("well", name="order_total"), "error", "did you mean orders_total?"),
        (orders("unlabelled"), "error", "has no label cohort"),
        (orders("ended"), "error", 'no series of orders_total has job="ended"'),
    ],
)
def test_check_says_what_is_wrong(tried, guard, level, message):
    findings = [each for each in tried("check", guard)["findings"] if each["subject"] == "orders"]
    assert findings[0]["level"] == level and message in findings[0]["message"], findings


def test_check_warns_that_without_cohorts_small_steps_show_nothing(tried):
    def warns(**options):
        return "cannot see a fall at a step of 15%" in str(tried("check", orders("well"), **options))

    assert warns(cohorts=None) and not warns()
