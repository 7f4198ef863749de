"""Tables of requests and Datadog: late and missing requests, latency, mistakes, and the commands."""

import json
import os
import random
import re
import signal
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from decimal import Decimal

import psycopg
import pytest

from rollout_worker.engine import transitions
from rollout_worker.engine.readings import add_readings
from rollout_worker.evaluator.bucketing import slice_of
from rollout_worker.metrics.reader import Reader
from rollout_worker.metrics.registry import open_source
from rollout_worker.service.dry_runs.backtest import backtest
from rollout_worker.service.dry_runs.metric_checks import check_metrics
from rollout_worker.service.runtime import Runtime
from rollout_worker.settings import Settings
from tests.metrics.harnesses import OF_REQUESTS
from tests.metrics.live import ramps_one_flag_and_rolls_back_another
from tests.support.receiver import Reply
from tests.support.servers import wait_for
from tests.support.service import errors_guard, latency_guard, query_guard, schedule, steps

START = float(int(time.time()) // 600 * 600 - 4 * 3600)
COHORTS = {"canary": 'cohort="on"', "control": 'cohort="off"'}
LATENCY = latency_guard(histogram='requests_total{job="checkout"}')


def only(*names):
    return pytest.mark.parametrize("harness", names, indirect=True)


tables = only("postgresql", "clickhouse")


@pytest.fixture(params=OF_REQUESTS)
def harness(request):
    with OF_REQUESTS[request.param](request.getfixturevalue) as harness:
        yield harness


class Follower:
    """Reads one guard check by check, as a rollout at 25% does."""

    def __init__(self, harness, guard=None, cohorts=COHORTS, **options):
        source = open_source("theirs", harness.options | options)
        self.reader, self.readings = Reader(lambda _: source), []
        self.plan = schedule(source="theirs", guards=[guard or errors_guard()], cohorts=cohorts)
        progress = transitions.start(Decimal(25), START, "test", "", holding=True).progress
        self.progress = replace(progress, stepped_at=START)

    def read(self, now):
        found = self.reader.read_all(self.plan, self.progress, START + now)
        progress, [self.verdict] = add_readings(self.plan, self.progress, found)
        self.progress = replace(progress, reader_state=json.loads(json.dumps(progress.reader_state)))
        self.readings += found.values()
        return self.readings[-1]

    def total(self, field):
        return sum(getattr(each.canary, field) for each in self.readings)


def check(harness, guard, now=100, cohorts=COHORTS, **options):
    with Runtime(Settings(sources={"theirs": harness.options | options})) as runtime:
        plan = schedule(source="theirs", guards=[guard], cohorts=cohorts)
        return check_metrics(runtime, plan, Decimal(0), START + now)


@pytest.mark.parametrize("seed", range(2))
def test_requests_that_arrive_late_and_out_of_order_are_counted_once(harness, seed):
    chance, follower = random.Random(seed), Follower(harness)
    served = [(at + chance.random(), chance.choice([200, 200, 500])) for at in range(0, 700, 14)]
    coming, now = sorted((at + chance.choice([0, 0, 40, 100]), at, code) for at, code in served), 0
    while now < 860:
        now += chance.choice([3, 30, 60])
        while coming and coming[0][0] <= now:
            _, at, code = coming.pop(0)
            harness.add(START + at, 3, code=code)
        follower.read(now)
    assert follower.total("requests") == 3 * len(served)
    assert follower.total("errors") == 3 * sum(code == 500 for _, code in served)
    assert not any(each.blind_seconds for each in follower.readings)


def test_requests_that_come_too_late_are_blind_time_and_holds_then_wait_longer(harness):
    follower = Follower(harness)
    for now in range(60, 1201, 60):
        harness.add(START + now - 55, 5)
        if now == 480:
            harness.add(START + 15, 9, code=500)
        follower.read(now)
    [late] = [each for each in follower.readings if each.problem]
    assert "too late" in late.problem[1] and sum(each.blind_seconds for each in follower.readings) in (10, 20)
    assert follower.readings[-1].settled < follower.readings[-1].end - 400


def test_a_pipeline_that_stops_is_no_data_and_what_it_brings_later_is_counted(harness):
    follower = Follower(harness)
    harness.add(START + 5, 500)
    assert follower.read(60).problem is None
    assert follower.read(150).settled <= START + 20
    assert follower.read(300).problem[0] == follower.verdict.verdict == "no_data"
    for at in (100, 200, 300):
        harness.add(START + at, 10, code=500)
    assert (follower.read(360).problem, follower.total("errors")) == (None, 30)


def test_a_backlog_is_read_in_parts_and_a_gap_in_it_is_blind(harness):
    for at in (*range(5, 600, 100), *range(1205, 1800, 100)):
        harness.add(START + at, 10)
    follower = Follower(harness)
    while follower.read(1800).end < START + 1700:
        assert follower.verdict.verdict != "healthy" and follower.readings[-1].catching_up
    assert follower.total("requests") == 120
    assert sum(each.blind_seconds for each in follower.readings) >= 500


@tables
def test_rows_that_vanish_are_a_problem(harness):
    follower = Follower(harness)
    harness.add(START + 5, 500)
    follower.read(60)
    harness.execute("TRUNCATE TABLE requests_total")
    harness.add(START + 65, 300)
    assert "changed or deleted" in follower.read(90).problem[1]


def test_latency_is_counted_at_the_limit_and_a_slow_canary_breaches(harness):
    follower = Follower(harness, LATENCY)
    for took, count in ((80, 300), (500, 7), (501, 2)):
        harness.add(START + 5, count, took_ms=took)
    harness.add(START + 5, 900, cohort="off")
    counts = follower.read(60).canary
    assert (counts.requests, dict(counts.buckets)[0.5], follower.verdict.verdict) == (309, 307, "healthy")
    for now in range(90, 300, 30):
        harness.add(START + now - 55, 300, took_ms=900)
        harness.add(START + now - 55, 900, cohort="off")
        follower.read(now)
    assert follower.verdict.verdict == "breached"


@tables
def test_a_request_with_no_duration_is_slow(harness):
    harness.add(START + 5, 4, took_ms=None)
    counts = Follower(harness, LATENCY).read(60).canary
    assert (counts.requests, counts.buckets[-1][1]) == (4, 0)


@tables
def test_ids_are_hashed_into_the_sdks_slices(harness):
    users = ["ann", "bob", "zoë", "1234"]
    for user in (*users, "7", ""):
        harness.add(START + 5, 1, user_id=user)
    slices = Follower(harness, cohorts=COHORTS | {"slices": "user_id"}).read(60).canary.slices
    assert set(slices) == {*map(slice_of, users), "7", ""}


@pytest.mark.parametrize("value", ["o'neil; --", "a\\b\t`{p1:string}` %s $1", "x},env:*", "é"])
def test_any_value_stays_a_value(harness, value):
    harness.add(START + 5, 3, job=value)
    harness.add(START + 5, 50, job="other")
    selector = f"requests_total{{job={json.dumps(value, ensure_ascii=False)}}}"
    assert Follower(harness, latency_guard(histogram=selector)).read(60).canary.requests == 3


@pytest.mark.parametrize(
    ("matcher", "count"),
    [('job=~"a|b"', 1), ('job!~"a.*"', 4), ('job!="a"', 6), ('job=~"(?i)A\\\\w"', 2), ('user_id=""', 3)],
)
def test_matchers_mean_what_they_do_in_prometheus(harness, matcher, count):
    for job, user, times in (("a", "", 1), ("ab", "", 2), ("cb", "u", 4)):
        harness.add(START + 5, times, job=job, user_id=user)
    guard = latency_guard(histogram=f"requests_total{{{matcher}}}")
    assert Follower(harness, guard).read(60).canary.requests == count


@tables
@pytest.mark.parametrize(("label", "options"), [('"extra.a.b"', {}), ('"a.b"', {"labels_column": "extra"})])
def test_a_label_may_be_a_key_of_a_map(harness, label, options):
    for extra, count in (({"a.b": "x"}, 1), ({"a.b": "y"}, 2), ({}, 4)):
        harness.add(START + 5, count, extra=extra)
    reading = Follower(harness, None, {"canary": f'{label}="x"', "control": f'{label}="y"'}, **options).read(
        60
    )
    assert (reading.canary.requests, reading.control.requests) == (1, 2)


@only("clickhouse")
@pytest.mark.parametrize("kind", ["String", "JSON"])
def test_a_label_may_be_a_key_of_clickhouses_json(harness, kind):
    harness.execute(f"CREATE TABLE logs (at DateTime, body {kind}) ENGINE Memory")
    for body in ('{"code": 500, "new": true}', '{"code": 200, "new": true}', '{"code": 200}'):
        harness.execute(f"INSERT INTO logs VALUES ({START + 5:.0f}, '{body}')")
    guard = errors_guard(requests="logs", errors='logs{code=~"5.."}')
    cohorts = {"canary": 'new="true"', "control": 'new=""'}
    reading = Follower(harness, guard, cohorts, labels_column="body").read(60)
    assert (reading.canary.requests, reading.canary.errors, reading.control.requests) == (2, 1, 1)


@pytest.mark.parametrize(
    ("guard", "cohorts", "named"),
    [
        (errors_guard(errors='requests_total{job="checkout",cde=~"5.."}'), COHORTS, "cde"),
        (errors_guard(errors='requests_total{job="checkout",code="5xx"}'), COHORTS, "5xx"),
        (errors_guard(errors='requests_total{job="chekout",code=~"5.."}'), COHORTS, "chekout"),
        (errors_guard(errors='failures{job="checkout"}'), COHORTS, "failures"),
        (errors_guard(errors='requests_total{job="checkout",code="500"}'), COHORTS, "does not count"),
        (errors_guard(errors='requests_total{job="checkout",user_id="BOT"}'), COHORTS, "BOT"),
        (errors_guard("chekout"), COHORTS, "chekout"),
        (errors_guard(), {"canary": 'chort="on"', "control": 'chort="off"'}, "chort"),
        (latency_guard(histogram='{"no\\"such`table"}'), COHORTS, "such`table"),
        (query_guard("up", min=1), COHORTS, "needs a Prometheus"),
    ],
)
def test_a_mistake_is_named_by_check_and_is_never_healthy(harness, guard, cohorts, named):
    harness.add(START + 5, 500, user_id="bot")
    harness.add(START + 5, 50, code=503)
    errors = [each.message for each in check(harness, guard, 300, cohorts).findings if each.level == "error"]
    follower = Follower(harness, guard, cohorts)
    follower.read(260)
    assert named in errors[0] and named in follower.verdict.reason
    assert follower.verdict.verdict in ("error", "no_data")


@tables
@pytest.mark.parametrize(
    ("options", "said"),
    [
        ({"time_column": "att"}, "no column att (time_column): did you mean at?"),
        ({"time_column": "job"}, "must hold a time"),
        ({"duration_column": None}, "needs duration_column"),
        ({"duration_column": "code"}, "set duration_unit"),
    ],
)
def test_a_wrong_column_in_the_settings_refuses_a_start(harness, options, said):
    [finding] = [each for each in check(harness, LATENCY, **options).findings if each.refuses]
    assert said in finding.message


def test_a_wrong_credential_is_named_and_not_shown(harness):
    wrong = {"password": "hunter2", "url": harness.options["url"].replace("//test@", "//nobody@")}
    wrong = {"api_key": "hunter2"} if "api_key" in harness.options else wrong
    said = check(harness, errors_guard(), **wrong).findings[0].message
    assert (
        any(each in said for each in ("nobody", "Authentication failed", "api_key")) and "hunter2" not in said
    )


@only("postgresql")
def test_postgresql_only_reads_and_gives_up_on_a_slow_view_and_on_local_times(harness):
    harness.add(START + 5, 1)
    harness.add(time.time(), 1)
    harness.execute(
        "CREATE SEQUENCE numbers; CREATE VIEW writes AS SELECT *, nextval('numbers') FROM requests_total; "
        "CREATE VIEW slow AS SELECT requests_total.* FROM requests_total, pg_sleep(30); "
        "CREATE VIEW in_tokyo AS SELECT at AT TIME ZONE 'Asia/Tokyo' AS at FROM requests_total"
    )
    for view, said in (("writes", "read-only"), ("slow", "statement timeout"), ("in_tokyo", "ahead of UTC")):
        assert said in Follower(harness, latency_guard(histogram=view), timeout="1s").read(60).problem[1]


@only("postgresql")
def test_postgresql_is_given_up_on_if_it_freezes_in_a_statement(harness):
    follower = Follower(harness, latency_guard(histogram="slow"), timeout="4s")
    harness.add(START + 5, 1)
    harness.execute("CREATE VIEW slow AS SELECT requests_total.* FROM requests_total, pg_sleep(30)")
    with ThreadPoolExecutor(1) as pool, psycopg.connect(harness.options["url"], autocommit=True) as watcher:
        reading = pool.submit(follower.read, 60)
        sleeping = (
            "SELECT pid FROM pg_stat_activity WHERE wait_event = 'PgSleep' AND datname = current_database()"
        )
        [backend] = wait_for(lambda: watcher.execute(sleeping).fetchone())
        os.kill(backend, signal.SIGSTOP)
        try:
            assert reading.result(60).problem == ("error", "PostgreSQL did not answer within 5s")
        finally:
            os.kill(backend, signal.SIGCONT)


def test_a_canary_whose_requests_stop_while_controls_go_on_is_not_healthy(harness):
    follower = Follower(harness)
    for now in range(60, 400, 30):
        harness.add(START + now - 55, 300 * (now < 150))
        harness.add(START + now - 55, 900, cohort="off")
        follower.read(now)
        assert now != 120 or follower.verdict.verdict == "healthy"
    assert follower.verdict.verdict != "healthy"


@only("datadog")
def test_datadog_counts_errors_in_a_metric_of_their_own_once_it_has_had_any(harness):
    harness.server.types |= {"shop.hits": "count", "shop.errors": "rate"}
    tags = {"job": "checkout", "cohort": "on"}
    follower = Follower(harness, errors_guard(requests='{"shop.hits"}', errors='{"shop.errors"}'))
    harness.server.submit("shop.hits", START + 5, 700, 1, tags)
    assert "nothing in the last day" in follower.read(60).problem[1]
    harness.server.submit("shop.errors", START + 25, 2, 1, tags)
    assert (follower.read(90).problem, follower.total("requests"), follower.total("errors")) == (None, 700, 2)


@only("datadog")
def test_datadog_refuses_what_it_cannot_count(harness):
    for at in range(5, 800, 20):
        harness.add(START + at, 10)
    harness.server.percentiles = False
    assert "enable percentiles" in Follower(harness, LATENCY).read(60).problem[1]
    harness.server.shortest_interval = 40
    assert "raise interval" in Follower(harness).read(530).problem[1]
    harness.server.types["requests_total"] = "gauge"
    assert "is a gauge" in Follower(harness).read(60).problem[1]


@only("datadog")
@pytest.mark.parametrize(
    "reply",
    [Reply(500, "<html>"), Reply(200, {"data": {"attributes": {}}, "errors": "too heavy"}), Reply(200, {})],
)
def test_an_answer_from_datadog_that_is_not_whole_is_an_error(harness, reply):
    follower = Follower(harness)
    harness.add(START + 5, 500)
    follower.read(60)
    harness.server.outage = reply
    assert follower.read(90).problem[0] == "error"


@only("datadog")
def test_datadog_is_asked_once_an_interval_and_leaves_a_tenth_of_the_rate_limit(harness):
    harness.server.limit = harness.server.remaining = 10
    follower = Follower(harness)
    harness.add(START + 5, 500)
    for now in range(50, 70):
        follower.read(now)
    assert harness.server.remaining == 9
    for now in range(70, 300, 20):
        reading = follower.read(now)
    assert harness.server.remaining == 1 and "rate limit" in reading.problem[1]


def test_check_history_and_backtest(harness):
    for at in range(-1200, 900, 20):
        harness.add(START + at, 200, user_id="3")
        harness.add(START + at, 200, cohort="off", user_id="4")
        harness.add(START + at, 100 * (at >= 600), code=500)
    sliced = COHORTS | {"slices": "user_id"}
    report = check(harness, LATENCY, 0, sliced)
    said = " ".join(each.message for each in report.findings)
    assert report.ok and re.search("can learn from only 1[45]m", said)  # up to the five minutes that it read
    with Runtime(Settings(sources={"theirs": harness.options})) as runtime:
        for hold, ending in (("1m", "completed"), ("20m", "rolled_back")):
            plan = schedule(source="theirs", guards=[errors_guard(), LATENCY], steps=steps(hold, 50))
            assert backtest(runtime, plan, START, START + 900).run.progress.state == ending
    assert "api_key" not in harness.options or len(harness.server.requests) < 25


def test_with_a_live_worker(harness, tmp_path):
    stop = threading.Event()

    def serve():
        while not stop.wait(0.5):
            for job, cohort, code, count in (
                *((job, "off", 200, 300) for job in ("good", "bad")),
                *(("good", "on", 200, 300), ("bad", "on", 200, 210), ("bad", "on", 500, 90)),
            ):
                harness.add(time.time(), count, job=job, cohort=cohort, code=code)

    serving = threading.Thread(target=serve)
    serving.start()
    try:
        quick = {"interval": "1s"} if "api_key" in harness.options else {}
        ramps_one_flag_and_rolls_back_another(harness.options | quick, tmp_path)
    finally:
        stop.set()
        serving.join()
