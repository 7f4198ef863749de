"""Counting on real servers, from series as untidy as real ones."""

import contextlib
import math
import random

import pytest

from rollout_worker.engine.run import Run
from rollout_worker.guards.reading import Counts
from rollout_worker.metrics.reader import Reader
from tests.metrics.counters import START, bucket, counter, follow, requests, rising, steady, totals
from tests.support.prometheus import STALE, Native, Prometheus, VictoriaMetrics, series, source_at
from tests.support.service import errors_guard, latency_guard, query_guard, schedule


@pytest.fixture(params=[Prometheus, VictoriaMetrics], ids=["prometheus", "victoriametrics"])
def server(request):
    with request.param() as server, contextlib.closing(source_at(server.url)) as server.source:
        yield server


@pytest.mark.parametrize(
    ("errors", "expected"),
    [
        ({"a": [3, 3, 3, 4, 4, 4, 4, 4, 5, 5]}, 2),
        ({"a": [None, None, None, None, 7, 7, 7, 7, 7, 7]}, 7),
        ({"a": [50, 50, 52, 54, 1, 2, 3, 4, 5, 6]}, 4 + 6),
        ({"a": [10, 10, 12, 14, None, None, None, None, None, 30]}, 20),
        ({"a": [10, 10, 12, 14], "b": [None, None, None, 0, 1, 2, 3, 4, 5, 6]}, 10),
        ({}, 0),
    ],
    ids=["sparse", "born mid-window", "reset", "gap", "pod churn", "no error series"],
)
def test_counts_are_exact(server, errors, expected):
    server.write(
        {requests(): steady(10), **{requests("500", pod=pod): counter(each) for pod, each in errors.items()}}
    )
    readings = follow(server, errors_guard(), 120)
    counted = sum(each.canary.errors for each in readings)
    assert counted == expected
    assert sum(each.canary.requests for each in readings) == 800 + counted
    assert not any(each.problem for each in readings)


def test_a_series_back_from_a_long_gap_does_not_bring_its_whole_life(server):
    server.write({requests(): steady(82), requests("500"): counter([9000, 9000, *[None] * 78, 9004, 9004])})
    assert sum(each.canary.errors for each in follow(server, errors_guard(), 1200)) == 4


def test_scrapes_slower_than_checks_are_counted_once_and_are_no_trouble(server):
    server.write({requests(): steady(6, every=120, first=-120)})
    readings = follow(server, errors_guard(), 480)
    assert [each.canary.requests for each in readings] == [0, 0, 0, 100] * 4
    assert not any(each.problem for each in readings)


def test_a_target_that_falls_silent_becomes_no_data(server):
    server.write({requests(): steady(4)})
    assert follow(server, errors_guard(), 240)[-1].problem[0] == "no_data"


def test_a_dead_target_is_no_data_at_once_and_its_last_errors_count(prometheus):
    prometheus.write({requests("500"): counter([0, 0, 40, STALE])})
    [reading] = follow(prometheus, errors_guard(), 30)
    assert (reading.problem[0], reading.canary.errors) == ("no_data", 40)


def test_a_misspelt_selector_is_no_data_and_is_shown(server):
    server.write({requests(): steady(4)})
    [reading] = follow(server, errors_guard("chekout"), 30)
    assert reading.problem[0] == "no_data"
    assert 'job="chekout"' in reading.problem[1] and 'job="chekout"' in reading.query


def test_two_spellings_of_a_bound_are_one_bucket_and_a_bound_of_some_pods_is_left_out(server):
    old = {bucket("0.5", pod="a"): 95, bucket("1", pod="a"): 96, bucket("+Inf", pod="a"): 100}
    new = {bucket("1.0", pod="b"): 95, bucket("+Inf", pod="b"): 100}
    server.write({labels: steady(4, gain) for labels, gain in {**old, **new}.items()})
    [reading] = follow(server, latency_guard(), 30)
    assert (reading.canary.requests, reading.canary.buckets) == (400, ((1.0, 382),))


def test_a_summary_is_refused_as_a_histogram(server):
    server.write({series("latency_seconds", job="checkout", quantile="0.95"): counter([0.2] * 4)})
    [reading] = follow(server, latency_guard(), 30)
    assert reading.problem[0] == "error" and "needs classic _bucket series" in reading.problem[1]


@pytest.mark.parametrize(("name", "per_second"), [("latency_seconds", 1), ("latency_milliseconds", 1000)])
def test_a_native_histogram_is_read_across_a_restart(name, per_second):
    fast, slow = (round(8 * math.log2(seconds * per_second)) for seconds in (0.1, 1.5))
    scrapes = [Native({fast: 90 * scrape, slow: 10 * scrape}) for scrape in (50, 51, 52, 53, 1, 2, 3, 4)]
    guards = [
        latency_guard(histogram=name),
        errors_guard(requests=name, errors=f'{name}{{code=~"5.."}}'),
        query_guard(name, max=1),
    ]
    with Prometheus(None, "--enable-feature=native-histograms") as server:
        server.write({series(name, code=code): counter(scrapes) for code in ("200", "500")})
        latency, errors, query = (follow(server, guard, 90) for guard in guards)
    within = [(each.canary.requests, dict(each.canary.buckets)[0.5], each.problem) for each in latency]
    assert within == [(400, pytest.approx(360), None)] * 3
    assert [(each.canary.requests, each.canary.errors) for each in errors] == [(400, 200)] * 3
    assert "wrap it in histogram_quantile()" in query[0].problem[1]


@pytest.mark.parametrize(
    ("name", "fields"),
    [
        ("istio_request_duration_milliseconds", {}),
        ("response_latency_ms", {}),
        ("envoy_cluster_upstream_rq_time", {}),
        ("request_time", {"unit": "ms"}),
    ],
)
def test_milliseconds_are_read_as_seconds(server, name, fields):
    gains = {"250": 80, "500.0": 95, "+Inf": 100}
    server.write({series(f"{name}_bucket", le=le): steady(4, gain) for le, gain in gains.items()})
    [reading] = follow(server, latency_guard(histogram=name, **fields), 30)
    assert reading.canary.buckets == ((0.25, 160), (0.5, 190))


@pytest.mark.parametrize("label", ["slice", "part", "rollout_new"])
def test_slices_of_any_name_are_counted_apart_by_one_query_for_each_guard(server, monkeypatch, label):
    for name, gain in (("0", 100), ("1", 10)):
        labels = {"cohort": "on", label: name}
        server.write({requests(**labels): steady(6, gain), requests("500", **labels): steady(6, gain // 10)})
        server.write(
            {bucket(le, **labels): steady(6, gain // part) for le, part in (("0.5", 2), ("+Inf", 1))}
        )
    cohorts = {"canary": {"cohort": "on"}, "control": {"cohort": "off"}, "slices": label}
    asked, ask = [], server.source.client._ask
    monkeypatch.setattr(
        server.source.client, "_ask", lambda *given, **named: asked.append(named) or ask(*given, **named)
    )
    errors, latency = (
        follow(server, guard, 60, server.source, cohorts=cohorts)[-1].canary
        for guard in (errors_guard(), latency_guard())
    )
    assert (errors.requests, errors.slices) == (242, {"0": Counts(220, 20), "1": Counts(22, 2)})
    assert latency.slices == {"0": Counts(200, 0, ((0.5, 100),)), "1": Counts(20, 0, ((0.5, 10),))}
    assert [each["params"].get("time") for each in asked].count(f"{START + 63:.3f}") == 2


@pytest.mark.parametrize("second", [0, 30])
def test_the_first_reading_brings_the_history_without_its_gaps_and_jumps(server, second):
    minutes = [None if 10 <= minute < 20 else 1000 * minute + 10**7 * (minute >= 30) for minute in range(42)]
    labels = {"cohort": "off", "slice": "3"}
    server.write({requests(**labels): counter(minutes, every=60, first=-2400 + (second - START) % 60)})
    plan = schedule(
        guards=[errors_guard()],
        cohorts={"canary": 'cohort="on"', "control": 'cohort="off"', "slices": "slice"},
    )
    run, reader = Run(plan, START), Reader(lambda _: server.source)
    readings = reader.read_all(plan, run.progress, START + 65)
    history = readings["errors"].history
    assert {each.canary.requests for each in history[1:]} == {1000} and 19 <= len(history) <= 28
    assert history[-1].end <= START and list(history[-1].canary.slices) == ["3"]
    run.check(readings, START + 65)
    assert reader.read_all(plan, run.progress, START + 70)["errors"].history is None


def test_a_query_gives_every_series_and_a_scalar_too(server):
    server.write(
        {series("depth", queue="a"): counter([0.2] * 4), series("depth", queue="b"): counter([0.001] * 4)}
    )
    assert sorted(follow(server, query_guard("depth", max=1), 30)[0].values) == [0.001, 0.2]
    assert follow(server, query_guard("1 + 1", max=1), 30)[0].values == (2,)


def test_a_rate_that_lives_on_after_its_target_died_is_no_data(server):
    server.write({requests(): steady(4)})
    readings = follow(server, query_guard("sum(rate(requests_total[30m]))", min=0.001), 300)
    assert (readings[0].problem, readings[-1].problem[0]) == (None, "no_data")


def test_history_gives_the_same_readings_as_live_queries(server):
    server.write(
        {
            requests(): steady(60, every=20),
            requests("500"): counter([None] * 9 + [5, 6, 9, 1, 2] + [None] * 30 + [8]),
        }
    )
    history, _ = server.source.replay(START + 35, START + 1505, 30)
    live, replayed = (follow(server, errors_guard(), 1500, source) for source in (None, history))
    assert [(each.end, each.canary) for each in replayed] == [(each.end, each.canary) for each in live]
    if not isinstance(server, VictoriaMetrics):  # whose range queries see a gap sooner than its instant ones
        assert [each.problem for each in replayed] == [each.problem for each in live]
    assert sum(each.canary.errors for each in live) > 0


GOOD, BAD = rising(10**7, 1000, 22), rising(900, 1, 22)
JUMPS = {
    "every series gains a label": {
        requests(): GOOD[:10],
        requests("500"): BAD[:10],
        requests(zone="a"): [None] * 10 + GOOD[10:],
        requests("500", zone="a"): [None] * 10 + BAD[10:],
    },
    "only the errors gain a label": {
        requests(): GOOD,
        requests("500"): BAD[:10],
        requests("500", zone="a"): [None] * 10 + BAD[10:],
    },
    "a sum loses its larger pod": {
        requests(): GOOD[:10] + rising(10**6, 1000, 12),
        requests("500"): BAD[:10] + rising(300, 1, 12),
    },
    "a sum loses a pod so young that only the errors fall": {
        requests(): GOOD,
        requests("500"): BAD[:10] + rising(890, 1, 12),
    },
    "a sum loses a pod and has it back": {
        requests(): GOOD[:8] + rising(10**7 - 20_000, 1000, 4) + GOOD[12:],
        requests("500"): BAD[:8] + rising(100, 1, 4) + BAD[12:],
    },
    "a sum gains an old pod": {
        requests(): GOOD[:10] + rising(2 * 10**7, 1000, 12),
        requests("500"): BAD[:10] + rising(10**6, 1, 12),
    },
}


@pytest.mark.parametrize("jump", JUMPS)
def test_a_jump_is_a_new_baseline(server, jump):
    server.write({labels: counter(values) for labels, values in JUMPS[jump].items()})
    readings = follow(server, errors_guard(), 300)
    skipped = [each.problem for each in readings if each.problem]
    assert 1 <= len(skipped) <= 2 and all(each[0] == "no_data" and "jumped" in each[1] for each in skipped)
    kept = 20 - len(skipped)  # of 20 scrapes
    assert totals(readings) == (1001 * kept + 1000 * jump.startswith("only"), kept)


@pytest.mark.parametrize(
    ("good", "bad", "errors"),
    [
        (GOOD[:10] + [GOOD[9]] * 12, [None] * 10 + rising(1000, 1000, 12), 12_000),
        (GOOD, BAD[:10] + rising(BAD[9] + 10_000, 10_000, 12), 8 + 120_000),
        (GOOD[:10] + rising(200, 200, 12), BAD[:10] + rising(200, 200, 12), 8 + 2400),
    ],
    ids=["every request fails, in a new series", "a storm of retries", "a restart, and then half fail"],
)
def test_a_real_fault_is_no_jump(server, good, bad, errors):
    server.write({requests(): counter(good), requests("500"): counter(bad)})
    readings = follow(server, errors_guard(), 300)
    assert (totals(readings)[1], [each.problem for each in readings]) == (errors, [None] * 10)


def test_traffic_that_stays_a_hundred_times_higher_is_counted(server):
    server.write({requests(): counter(rising(0, 100, 10) + rising(10_900, 10_000, 12))})
    assert [each.canary.requests for each in follow(server, errors_guard(), 210)][3:] == [
        200,
        20_000,
        20_000,
        20_000,
    ]


@pytest.mark.parametrize(
    "workers",
    [(92082, 92832), (92082, 92832, 91500, 93377), (90_000, 9000, 700, 3), (10_000, 20_000, 30_000, 40_000)],
    ids=["two", "four", "unequal", "evenly spaced"],
)
@pytest.mark.parametrize("in_turn", [True, False], ids=["in turn", "at random"])
def test_workers_that_each_keep_a_count_are_an_error_with_the_cure(prometheus, workers, in_turn):
    luck = random.Random(1)
    answering = [scrape % len(workers) if in_turn else luck.randrange(len(workers)) for scrape in range(60)]
    values = [workers[worker] + 4 * scrape for scrape, worker in enumerate(answering)]
    prometheus.write({requests(): counter(values, first=-600)})
    readings = follow(prometheus, errors_guard(), 240)
    assert all(
        each.problem[0] == "error" and "PROMETHEUS_MULTIPROC_DIR" in each.problem[1] for each in readings
    )
    assert totals(readings) == (0, 0)


@pytest.mark.parametrize("life", [8, 2], ids=["every two minutes", "constantly"])
def test_a_process_that_keeps_restarting_counts_from_zero_and_is_not_trusted(server, life):
    values = [100 * (scrape % life + 1) for scrape in range(60)]
    server.write({requests(): counter(values, first=-600), requests("500"): counter(values, first=-600)})
    readings = follow(server, errors_guard(), 240, every=15)
    assert totals(readings) == (3200, 1600)
    assert "keeps restarting" in readings[-1].problem[1]


@pytest.mark.parametrize("fraction", [0.0004, 0.0006])
def test_a_backtest_keeps_its_last_check_however_its_start_is_rounded(server, fraction):
    start = START + fraction
    _, times = Reader(lambda _: server.source).replay(schedule(), start, start + 300)
    assert len(times) == 11


@pytest.mark.parametrize(("app", "trusted"), [("checkout", False), ("another", True)])
def test_only_the_services_own_error_counter_can_be_unsteady(server, app, trusted):
    in_turn = [(9000, 5000)[scrape % 2] + scrape for scrape in range(50)]
    server.write(
        {requests(): steady(50, first=-600), series("faults_total", app=app): counter(in_turn, first=-600)}
    )
    readings = follow(server, errors_guard(errors='faults_total{app="checkout"}'), 60)
    assert ["goes up and down" not in str(each.problem) for each in readings] == [trusted] * 2
