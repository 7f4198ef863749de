"""Counting on real servers, from series as untidy as real ones."""

import time
from itertools import pairwise

import pytest

from rollout_worker.metrics.prometheus import Prometheus as Client
from rollout_worker.metrics.reader import Reader
from rollout_worker.metrics.source import History, Live
from rollout_worker.settings import Settings
from tests.support.prometheus import NATIVE_HISTOGRAM, STALE, Prometheus, VictoriaMetrics, series
from tests.support.service import errors_guard, latency_guard, query_guard, schedule

START = float(int(time.time()) - 6 * 3600)


@pytest.fixture(params=[Prometheus, VictoriaMetrics], ids=["prometheus", "victoriametrics"])
def server(request):
    with request.param() as server:
        server.client = Client(Settings(prometheus_url=server.url))
        yield server
        server.client.close()


def counter(values, every=15, first=-15):
    return [
        (START + first + number * every, value) for number, value in enumerate(values) if value is not None
    ]


def steady(points, gain=100, **options):
    return counter([5000 + number * gain for number in range(points)], **options)


def requests(code="200", **labels):
    return series("requests_total", job="checkout", code=code, **labels)


def bucket(le, **labels):
    return series("latency_seconds_bucket", job="checkout", le=le, **labels)


def follow(server, guard, seconds, source=None, every=30):
    """The reading of each check, as a rollout would make them."""
    plan, start, readings = schedule(guards=[guard], cohorts=None), START, []
    reader = Reader(source or Live(server.client), 2, 180)
    for now in range(every + 5, seconds + 6, every):
        readings.append(reader.read(plan, plan.guards[0], "service", start, START + now))
        start = readings[-1].end
    assert all(one.end == other.start for one, other in pairwise(readings))
    return readings


@pytest.mark.parametrize(
    ("errors", "expected"),
    [
        ({"a": [3, 3, 3, 4, 4, 4, 4, 4, 5, 5]}, 2),
        ({"a": [None, None, None, None, 7, 7, 7, 7, 7, 7]}, 7),
        ({"a": [50, 50, 52, 54, 1, 2, 3, 4, 5, 6]}, 4 + 6 - 2),
        ({"a": [10, 10, 12, 14, None, None, None, None, None, 30]}, 20),
        ({"a": [10, 10, 12, 14], "b": [None, None, None, 0, 1, 2, 3, 4, 5, 6]}, 10),
        ({}, 0),
    ],
    ids=["sparse", "born mid-window", "reset", "gap", "pod churn", "no error series"],
)
def test_counts_are_exact(server, errors, expected):
    """At a reset, what the old process counted earlier in that one interval is all that can be lost."""
    server.write(
        {requests(): steady(10), **{requests("500", pod=pod): counter(each) for pod, each in errors.items()}}
    )
    readings = follow(server, errors_guard(), 120)
    counted = sum(each.canary.errors for each in readings)
    assert counted == expected or (errors.get("a", [0])[0] == 50 and counted == 10)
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
    prometheus.client = Client(Settings(prometheus_url=prometheus.url))
    prometheus.write({requests("500"): counter([0, 0, 40, STALE])})
    [reading] = follow(prometheus, errors_guard(), 30)
    prometheus.client.close()
    assert (reading.problem[0], reading.canary.errors) == ("no_data", 40)


def test_a_misspelt_selector_is_no_data_and_is_shown(server):
    server.write({requests(): steady(4)})
    [reading] = follow(server, errors_guard("chekout"), 30)
    assert reading.problem[0] == "no_data"
    assert 'job="chekout"' in reading.problem[1] and 'job="chekout"' in reading.query


def test_two_spellings_of_a_bound_are_one_bucket_and_a_bound_of_some_pods_is_left_out(server):
    old = {bucket("0.5", pod="a"): 80, bucket("1", pod="a"): 90, bucket("+Inf", pod="a"): 100}
    new = {bucket("1.0", pod="b"): 95, bucket("+Inf", pod="b"): 100}
    server.write({labels: steady(4, gain) for labels, gain in {**old, **new}.items()})
    [reading] = follow(server, latency_guard(), 30)
    assert (reading.canary.requests, reading.canary.buckets) == (400, ((1.0, 370),))


def test_a_summary_is_refused_as_a_histogram(server):
    server.write({series("latency_seconds", job="checkout", quantile="0.95"): counter([0.2] * 4)})
    [reading] = follow(server, latency_guard(), 30)
    assert reading.problem[0] == "error" and "needs classic _bucket series" in reading.problem[1]


def test_a_native_histogram_is_refused_by_name():
    with Prometheus(None, "--enable-feature=native-histograms") as server:
        server.client = Client(Settings(prometheus_url=server.url))
        server.write({series("latency_seconds", job="checkout"): counter([NATIVE_HISTOGRAM] * 4)})
        readings = [
            follow(server, guard, 30)[0] for guard in (latency_guard(), query_guard("latency_seconds", max=1))
        ]
        server.client.close()
    assert [(each.problem[0], "native histogram" in each.problem[1]) for each in readings] == [
        ("error", True)
    ] * 2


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
    history = History(server.client, START + 33, 30, 50)
    live, replayed = (follow(server, errors_guard(), 1500, source) for source in (None, history))
    assert [(each.end, each.canary) for each in replayed] == [(each.end, each.canary) for each in live]
    if not isinstance(server, VictoriaMetrics):  # whose range queries see a gap sooner than its instant ones
        assert [each.problem for each in replayed] == [each.problem for each in live]
    assert sum(each.canary.errors for each in live) > 0
