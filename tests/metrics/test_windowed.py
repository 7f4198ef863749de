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

import httpx
import psycopg
import pytest

from rollout_worker.engine import transitions
from rollout_worker.engine.readings import add_readings
from rollout_worker.evaluator.bucketing import slice_of
from rollout_worker.metrics.breakdown import BreakdownRequest, Span, explain
from rollout_worker.metrics.reader import Reader
from rollout_worker.metrics.registry import open_source
from rollout_worker.metrics.windowed.backend import Query
from rollout_worker.service.dry_runs.backtest import backtest
from rollout_worker.service.dry_runs.metric_checks import check_metrics
from rollout_worker.service.runtime import Runtime
from rollout_worker.settings import Settings
from rollout_worker.web.server import serving
from tests.metrics.harnesses import OF_REQUESTS, InMemory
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


@pytest.fixture
def in_memory():
    return InMemory()


class Follower:
    """Reads one guard check by check, as a rollout at 25% does."""

    def __init__(self, harness, guard=None, cohorts=COHORTS, **options):
        source = getattr(harness, "source", None) or open_source("theirs", harness.options | options)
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


@pytest.mark.parametrize("late_by", [2700, 7200])
def test_a_request_that_is_hours_late_is_noticed_once_and_is_blind_time(in_memory, late_by):
    follower = Follower(in_memory)
    for now in range(60, 2 * late_by, 60):
        in_memory.add(START + now - 55, 5)
        if now == 600 + late_by:
            in_memory.add(START + 605, 3, code=500)
        follower.read(now)
    [late] = [each for each in follower.readings if each.problem]
    assert "3 requests of the last" in late.problem[1] and late.end - START < 600 + 1.5 * late_by
    assert sum(each.blind_seconds for each in follower.readings) == 30


def test_failures_that_all_come_an_hour_late_keep_the_guard_blind(in_memory):
    follower = Follower(in_memory)
    for now in range(60, 4 * 3600, 60):
        in_memory.add(START + now - 55, 500)
        in_memory.add(START + now - 3655, 50, code=500)
        follower.read(now)
        assert now < 4500 or follower.verdict.verdict == "no_data"


@pytest.mark.parametrize("late_by", [400, 1320, 1680])
def test_failures_that_come_up_to_half_an_hour_late_are_counted_once_and_breach(in_memory, late_by):
    follower, failed = Follower(in_memory), 0
    for now in range(60, 7200, 60):
        in_memory.add(START + now - 55, 70)
        in_memory.add(START + now - 55, 300, cohort="off")
        if 60 + late_by <= now < 6000:
            in_memory.add(START + now - late_by - 5, 30, code=500)
            failed += 30
        follower.read(now)
        assert now != 3000 or follower.verdict.verdict == "breached"
    assert (follower.total("requests"), follower.total("errors")) == (119 * 70 + failed, failed)


def test_a_recount_that_keeps_failing_warns_and_then_blinds(in_memory):
    follower, in_memory.longest_fetch = Follower(in_memory), 300
    for now in range(60, 2100, 60):
        in_memory.add(START + now - 55, 500)
        follower.read(now)
        assert now != 900 or (follower.verdict.verdict == "healthy" and follower.readings[-1].warning)
    assert follower.verdict.verdict == "no_data" and "could not look" in follower.verdict.reason
    in_memory.longest_fetch = 3600
    for now in range(2100, 2460, 60):
        in_memory.add(START + now - 55, 500)
        reading = follower.read(now)
    assert (reading.problem, reading.warning) == (None, None)


def test_each_source_finds_a_request_that_is_forty_minutes_late(harness):
    follower = Follower(harness, max_age="10m")
    for now in range(300, 3001, 300):
        harness.add(START + now - 55, 5)
        if now == 2700:
            harness.add(START + 250, 1, code=500)
        follower.read(now)
    assert ["too late" in each.problem[1] for each in follower.readings if each.problem] == [True]


def test_the_state_of_a_reader_without_blocks_goes_on(in_memory):
    follower = Follower(in_memory)
    stored = {
        **dict.fromkeys(("first", "anchor", "audited_at", "sizes_from"), START),
        **dict.fromkeys(("end", "settled", "newest"), START + 5),
        **dict.fromkeys(("lateness", "blind_until", "unreported_blind"), 0.0),
        "counted": {"canary ": [7, 0]},
        "sizes": [7, 0, 0],
        "has_had_errors": False,
    }
    follower.progress = replace(
        follower.progress, read_through={"errors": START + 5}, reader_state={"errors": stored}
    )
    in_memory.add(START + 5, 7)
    in_memory.add(START + 45, 2)
    assert follower.read(60).canary.requests == 2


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
    harness.add(START + 5, 3, took_ms=None)
    harness.add(START + 5, 1, took_ms=-1)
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


@pytest.mark.parametrize("key", ["error_type", "error_tpye"])
@pytest.mark.parametrize("failed_at", [-20 * 3600, 5])
def test_a_label_that_only_failures_carry_must_have_been_seen(harness, key, failed_at):
    harness.add(START + 5, 500)
    harness.add(START + failed_at, 1, extra={"error_type": "timeout"})
    harness.add(START + 5, 1, job="other", extra={"error_tpye": "timeout"})
    guard = errors_guard(errors=f'requests_total{{job="checkout",{key}!=""}}')
    options = {} if "api_key" in harness.options else {"labels_column": "extra"}
    refusals = [each.message for each in check(harness, guard, **options).findings if each.refuses]
    follower = Follower(harness, guard, **options)
    follower.read(60)
    if key == "error_type":
        assert (refusals, follower.verdict.verdict) == ([], "healthy")
    else:
        assert key in refusals[0] and key in follower.verdict.reason and follower.verdict.verdict == "error"


def test_such_a_label_is_not_looked_for_at_every_check_and_one_failure_proves_it(in_memory):
    follower = Follower(in_memory, errors_guard(errors='requests_total{job="checkout",error_type!=""}'))
    for now in range(60, 900, 30):
        in_memory.add(START + now - 25, 500)
        in_memory.add(START + now - 25, now == 240, error_type="timeout")
        follower.read(now)
        assert follower.verdict.verdict == ("error" if now < 240 else "healthy")
    assert in_memory.steps.count(3600) == 2


def test_such_a_label_that_has_not_been_seen_for_a_day_blinds_the_guard_again(in_memory):
    guard = errors_guard(errors='requests_total{job="checkout",error_type!=""}')
    follower = Follower(in_memory, guard)
    in_memory.add(START + 5, 1, error_type="timeout")
    for now in range(180, 88_000, 360):
        in_memory.add(START + now - 170, 500)
        in_memory.add(START + now - 20, 500)
        reading = follower.read(now)
        assert now > 86_400 or reading.problem is None
    assert 'error_type!=""} has had nothing in the last day' in reading.problem[1]


@pytest.mark.parametrize(
    ("fields", "said"),
    [({"cohort": "", "code": 500}, "failed with no cohort"), ({"code": ""}, "have no code")],
)
@pytest.mark.parametrize("count", [6, 300])
def test_requests_that_may_be_the_canarys_failures_blind_it_if_they_are_many(in_memory, fields, said, count):
    for cohort in ("on", "off", ""):
        in_memory.add(START + 5, 1000, cohort=cohort)
        in_memory.add(START + 5, 1, cohort=cohort, code=500)
    in_memory.add(START + 5, count, **fields)
    problem = Follower(in_memory).read(60).problem
    assert said in problem[1] if count == 300 else problem is None


def test_the_advice_for_requests_with_no_status_works(in_memory):
    in_memory.add(START + 5, 700)
    in_memory.add(START + 5, 300, code="")
    counted = errors_guard(errors='requests_total{code=~"5..|"}', requests="requests_total")
    left_out = errors_guard(
        requests='requests_total{code!=""}', errors='requests_total{code=~"5..",code!=""}'
    )
    readings = [Follower(in_memory, guard).read(60) for guard in (counted, left_out)]
    assert [(each.problem, each.canary.errors) for each in readings] == [(None, 300), (None, 0)]


@pytest.mark.parametrize(
    ("harness", "kind"),
    [("postgresql", "jsonb"), ("postgresql", "json"), ("clickhouse", "JSON"), ("clickhouse", "String")],
    indirect=["harness"],
)
def test_a_key_with_a_dot_is_found_flat_or_nested_and_a_decimal_loses_its_zeros(harness, kind):
    is_postgres = kind.startswith("json")
    at = f"to_timestamp({START + 5})" if is_postgres else f"{START + 5:.0f}"
    columns = f"(at {'timestamptz' if is_postgres else 'DateTime'}, code decimal(4, 1), body {kind})"
    harness.execute(f"CREATE TABLE logs {columns}" + ("" if is_postgres else " ENGINE Memory"))
    for code, body in ((500, '{"error.type": "a"}'), (500, '{"error": {"type": "b"}}'), (200, "{}")):
        harness.execute(f"INSERT INTO logs VALUES ({at}, {code}, '{body}')")
    for errors in ('logs{"body.error.type"!=""}', 'logs{code=~"5.."}'):
        counts = Follower(harness, errors_guard(requests="logs", errors=errors), None).read(60).canary
        assert (counts.requests, counts.errors) == (3, 2)


@tables
def test_times_that_are_ahead_of_utc_are_refused_and_stray_rows_are_not(harness):
    harness.add(START + 5, 500)
    for ahead in (7200, 40 * 365 * 86400):
        harness.add(time.time() + ahead, 20)
    for minute in range(6):
        harness.add(time.time() + 7200 - 60 * minute, 1, job="tokyo")
    assert Follower(harness).read(60).problem is None
    assert "ahead of UTC" in Follower(harness, errors_guard("tokyo")).read(60).problem[1]


@only("postgresql")
@pytest.mark.parametrize(("column", "unit", "within"), [("took_s", None, 0), ("took", "ms", 4)])
def test_the_unit_may_be_in_the_columns_name_or_in_the_guard(harness, column, unit, within):
    harness.add(START + 5, 4)
    harness.execute(f"ALTER TABLE requests_total RENAME took_ms TO {column}")
    counts = Follower(harness, LATENCY | {"unit": unit}, duration_column=column).read(60).canary
    assert dict(counts.buckets)[0.5] == within


@only("postgresql")
def test_a_column_that_only_failures_fill_needs_no_failure(harness):
    harness.add(START + 5, 500)
    harness.execute("ALTER TABLE requests_total ADD error_type text")
    guard = errors_guard(errors='requests_total{job="checkout",error_type!=""}')
    assert Follower(harness, guard).read(60).problem is None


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
    for minute in range(6):
        harness.add(time.time() - 60 * minute, 1)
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
    follower, harness.server.shortest_interval = Follower(harness), 1
    assert "is a gauge" in follower.read(60).problem[1]
    harness.server.types["requests_total"] = "distribution"
    assert follower.read(60).problem is None


@only("datadog")
def test_datadog_is_never_asked_for_more_points_than_it_gives(harness):
    for at in range(5, 2000, 5):
        harness.add(START + at, 1)
    backend = open_source("theirs", harness.options).backend
    rows = backend.fetch(Query("requests_total", (), ()), START, START + 2000, 1)
    assert [row.at - START for row in rows] == [*range(5, 2000, 5)]


@only("datadog")
@pytest.mark.parametrize(
    "reply",
    [
        Reply(500, "<html>"),
        Reply(401, {"errors": ["Unauthorized"]}),
        # Datadog's OpenAPI document makes every field of an answer optional.
        Reply(200, {}),
        Reply(200, {"data": {"attributes": {}}, "errors": "too heavy"}),
        Reply(200, {"data": {"attributes": {"series": [{}], "times": [0], "values": [[1]]}}}),
        Reply(200, {"data": {"attributes": {"series": [{"query_index": 0}], "values": [[1]]}}}),
        Reply(200, {"data": {"attributes": {"series": [{"query_index": 0}], "times": [0]}}}),
    ],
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


@pytest.mark.parametrize("guard", [errors_guard(), LATENCY], ids=["errors", "latency"])
@pytest.mark.parametrize("cohorts", [COHORTS, None], ids=["control", "the past"])
def test_a_breakdown_names_the_route_and_no_label_that_was_not_allowed(harness, guard, cohorts):
    bad = {"code": 500, "took_ms": 3000}
    for at, cohort in ((-600, "off"), (65, "off"), (65, "on")):
        for route, count in (("/pay", 100), ("/cart", 900)):
            harness.add(START + at, count, cohort=cohort, extra={"route": route})
    harness.add(START + 65, 80, extra={"route": "/pay", "token": "hunter2"}, user_id="ann", **bad)
    options = {} if "api_key" in harness.options else {"labels_column": "extra"}
    plan = schedule(source="theirs", guards=[guard], cohorts=cohorts)
    spans = [Span(START + 30, START + 130, (("cohort", "=", each),)) for each in ("on", "off")]
    affected, usual = spans if cohorts else (Span(START + 30, START + 130), Span(START - 3570, START + 30))
    request = BreakdownRequest(
        schedule=plan,
        guard=plan.guards[0],
        affected=affected,
        usual=usual,
        now=START + 130,
        ignored=frozenset(),
    )
    found = open_source("theirs", harness.options | options).breakdown(request)
    assert (found.affected.total, found.usual.total) == ((1080 if cohorts else 2080, 80), (1000, 0))
    assert set(found.affected.by_value) == {("route", "/pay"), ("route", "/cart")}
    assert explain(found, frozenset(), 80)[:3] == ("route", "/pay", 1.0)
    chosen = open_source("theirs", harness.options | {"breakdown_labels": "user_id, no_such"})
    assert chosen.breakdown(request).affected.by_value == {("user_id", "ann"): (80, 80)}


@pytest.mark.parametrize("label", ["probe", "prbe"])
def test_check_warns_of_a_key_that_leaves_no_request_out(harness, label):
    harness.add(START + 5, 500)
    harness.add(START + 5, 500, extra={"probe": "yes"})
    guard = latency_guard(histogram=f'requests_total{{job="checkout",{label}!="yes"}}')
    options = {} if "api_key" in harness.options else {"labels_column": "extra"}
    said = [each.message for each in check(harness, guard, **options).findings]
    assert any(f"no request has had {label}" in each for each in said) == (label == "prbe")


def success_guard(**fields):
    return {"name": "orders", "type": "success_rate", "max_decrease": "10%", "max_delay": "0s", **fields}


def with_orders(harness):
    """Return a function that adds to a second table or metric, `orders`."""
    if "api_key" in harness.options:
        harness.server.types["orders"] = "count"

        def add(at, count, cohort):
            harness.server.submit("orders", at, count, 1, {"cohort": cohort})
            harness.add(at, count, job="orders", cohort=cohort)

        return add
    harness.execute("CREATE VIEW orders AS SELECT at, cohort FROM requests_total WHERE job = 'orders'")
    return lambda at, count, cohort: harness.add(at, count, job="orders", cohort=cohort)


CARTS = 'requests_total{job="checkout"}'


@pytest.mark.parametrize(
    ("selectors", "counts"),
    [
        ({"requests": CARTS, "successes": "orders"}, (100, 250)),
        ({"requests": CARTS, "successes": 'requests_total{job="orders"}'}, (100, 250)),
        ({"successes": "orders", "failures": CARTS}, (350, 100)),
    ],
    ids=["two tables", "one table", "failures apart"],
)
def test_successes_are_counted_and_may_outnumber_their_attempts(harness, selectors, counts):
    add_orders = with_orders(harness)
    for cohort in ("on", "off"):
        harness.add(START + 5, 100, cohort=cohort)
        add_orders(START + 5, 200, cohort)
        add_orders(START + 15, 50, cohort)
    reading = Follower(harness, success_guard(**selectors)).read(80)
    assert reading.problem is None
    assert (reading.canary.requests, reading.canary.errors) == counts


@pytest.mark.parametrize(("orders", "ending"), [(60, "completed"), (25, "rolled_back")])
def test_a_backtest_rolls_back_a_flag_that_only_lowers_conversion(harness, orders, ending):
    add_orders = with_orders(harness)
    for at in range(-115, 720, 60):
        for cohort, count in (("on", orders), ("off", 60)):
            harness.add(START + at, 300, cohort=cohort)
            add_orders(START + at, count, cohort)
    guard = success_guard(requests=CARTS, successes="orders")
    assert check(harness, guard, 300).ok
    with Runtime(Settings(sources={"theirs": harness.options})) as runtime:
        plan = schedule(source="theirs", guards=[guard], steps=steps("8m", 50))
        assert backtest(runtime, plan, START, START + 720).run.progress.state == ending


def test_misspelt_successes_are_an_error(in_memory):
    in_memory.add(START + 5, 500)
    in_memory.add(START + 5, 50, job="orders")
    follower = Follower(in_memory, success_guard(requests=CARTS, successes='requests_total{job="ordrs"}'))
    follower.read(60)
    assert follower.verdict.verdict == "error" and "ordrs" in follower.verdict.reason


@only("datadog")
@pytest.mark.parametrize(("orders", "is_blind"), [(50, True), (1, False)])
def test_successes_that_stop_for_everyone_are_no_data_unless_they_were_rare(harness, orders, is_blind):
    add_orders, follower = (
        with_orders(harness),
        Follower(harness, success_guard(requests=CARTS, successes="orders")),
    )
    for now in range(60, 481, 60):
        for cohort in ("on", "off"):
            harness.add(START + now - 55, 500, cohort=cohort)
            if now == 60:
                add_orders(START + 5, orders, cohort)
        reading = follower.read(now)
    assert bool(reading.problem and "stopped arriving" in reading.problem[1]) == is_blind
    assert follower.verdict.verdict != "breached"


def test_the_page_charts_both_cohorts_and_then_the_service(harness, new_world):
    world = new_world(sources={"theirs": harness.options})

    def serve(seconds, failures):
        for _ in range(seconds // 30):
            world.now += 30
            harness.add(world.now - 5, 500 - failures)
            harness.add(world.now - 5, failures if world.percent() else 0, code=500, took_ms=3000)
            harness.add(world.now - 5, 1000, cohort="off")
            world.tick()

    serve(90, 0)
    world.start(source="theirs", guards=[errors_guard(), LATENCY], steps=steps("1h", 25))
    serve(150, 0)
    serve(240, 100)
    assert world.status()["state"] == "rolled_back"
    with serving(world.runtime, "127.0.0.1", 0) as server:
        page = httpx.get(f"{server.url}/rollouts/checkout-v2", timeout=60, trust_env=False).text
    for point in (
        "canary 0%, control 0%",
        "canary 20%, control 0%",
        "service 0%",
        r"canary [23]\S*s, control 1\d\dms",
    ):
        assert re.search(f"{point}[^<]*</text>", page), re.findall(r"\d  ([^<]*)</text>", page)
    assert "Open in Prometheus" not in page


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
