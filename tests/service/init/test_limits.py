"""Limits from history: above what is ordinary, and below what is a fault."""

import math
import random
import time

import pytest

from rollout_worker.guards.reading import Counts
from rollout_worker.metrics.discovery import History
from rollout_worker.service.init.limits import error_limit, latency_limit
from tests.service.init.made_up import GO, Load, MadeUp, status
from tests.service.init.stacks import served
from tests.support.prometheus import Prometheus, VictoriaMetrics
from tests.support.servers import answers, wait_for

DAY = 86400


def history(days, load_at, seed=0):
    """Five-minute windows with chance in their errors. `load_at` is given the time in days."""
    chance, windows = random.Random(seed), []
    for at in range(300, round(days * DAY) + 1, 300):
        load = load_at(at / DAY)
        requests = load.rate * 300
        errors = max(0, round(chance.gauss(requests * load.failing, math.sqrt(requests * load.failing))))
        buckets = tuple((bound, requests * load.faster_than(bound)) for bound in GO)
        windows.append((at, Counts(requests, errors, buckets)))
    return History(windows, days * DAY)


def during(start, end, load):
    return lambda day: load if start < day <= end else Load()


def each_afternoon(load):
    return lambda day: load if 0.5 < day % 1 < 0.6 else Load()


@pytest.mark.parametrize(
    ("days", "load_at", "limit"),
    [
        pytest.param(7, lambda _: Load(failing=0), 0.005, id="never failed"),
        pytest.param(0.1, lambda _: Load(failing=0), 0.01, id="never failed, short"),
        pytest.param(7, lambda _: Load(rate=0.05, failing=0), 0.01, id="never failed, thin"),
        pytest.param(7, lambda _: Load(rate=0), 0.01, id="no traffic"),
        pytest.param(7, during(3, 3.2, Load(failing=0.3)), 0.005, id="one incident"),
        pytest.param(7, during(3.2, 7, Load(failing=0.04)), 0.005, id="broken for half the week"),
        pytest.param(0.1, during(0.04, 1, Load(failing=0.04)), 0.01, id="broken for most of a short history"),
        pytest.param(7, each_afternoon(Load(failing=0.014)), 0.03, id="a daily peak"),
        pytest.param(7, each_afternoon(Load(failing=0.5)), 0.005, id="a daily outage"),
        pytest.param(7, lambda _: Load(failing=0.06), 0.15, id="flaky for a week"),
        pytest.param(0.1, lambda _: Load(failing=0.06), 0.01, id="flaky or broken"),
    ],
)
def test_the_error_limit(days, load_at, limit):
    assert error_limit(history(days, load_at)).value == limit


@pytest.mark.parametrize(
    ("load_at", "limit"),
    [
        pytest.param(lambda _: Load(median=0.002), 0.1, id="very fast"),
        pytest.param(lambda _: Load(median=0.11), 0.5, id="just under a bound"),
        pytest.param(lambda _: Load(rate=0), 0.5, id="no traffic"),
        pytest.param(during(3, 3.5, Load(median=30)), 0.25, id="one incident"),
        pytest.param(each_afternoon(Load(median=0.3)), 1, id="a daily peak"),
        pytest.param(lambda day: Load(median=0.3 if day <= 5 else 0.05), 1, id="a quiet weekend"),
        pytest.param(lambda _: Load(median=4), 10, id="near the top bucket"),
    ],
)
def test_the_latency_limit(load_at, limit):
    assert latency_limit(history(7, load_at), GO).value == limit


def test_a_guessed_unit_keeps_the_limit_near_the_usual_latency():
    assert latency_limit(history(1, lambda _: Load(median=0.003)), GO, unit_is_guessed=True).value == 0.025


@pytest.mark.parametrize("seed", range(30))
def test_no_history_gives_a_limit_under_which_half_of_requests_may_fail(seed):
    chance = random.Random(seed)
    days = chance.choice([0.01, 0.3, 2, 7])
    loads = [Load(10 ** chance.uniform(-2, 3), chance.random() ** 4) for _ in range(chance.randint(1, 9))]
    limit = error_limit(history(days, lambda day: loads[int(day * 50 / days) % len(loads)], seed))
    assert 0.005 <= limit.value <= 0.2


@pytest.fixture(scope="module", params=["prometheus", "with a sample limit", "victoriametrics"])
def server(request):
    made_up = MadeUp(time.time(), seconds=8 * DAY, step=120)
    exports = served(
        "http_requests_total", "http_request_duration_seconds", (0.25, 0.5, 1, 5), status("code")
    )
    load_at = each_afternoon(Load(failing=0.014, median=0.3))
    made_up.add(exports, {"job": "shop"}, lambda ago: load_at(ago / DAY))
    limit = ["--query.max-samples=1000"] if "limit" in request.param else []
    with VictoriaMetrics() if "victoria" in request.param else Prometheus(None, *limit) as server:
        Prometheus.write(server, made_up.samples)  # VictoriaMetrics' own would wait for the future ones
        if "victoria" in request.param:
            wait_for(
                lambda: (
                    answers(f"{server.url}/internal/force_flush") and len(server.query('{job="shop"}')) == 9
                )
            )
        yield server


def test_a_week_is_read_and_its_daily_peak_sets_nothing_off(rollout, server):
    proposal = rollout("init", "f", "--match", "job=shop", "--json").json
    assert proposal["history_seconds"] == 7 * DAY
    assert [guard["limit"] for guard in proposal["guards"]] == [0.03, 1]
    assert proposal["backtest"]["summary"] == "no rollback over the last 7d, checked every 5m"
