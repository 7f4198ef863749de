"""A guard that cannot see is refused at the start, or holds the rollout with the cure."""

import itertools
import json
import re
import time

import pytest
from pydantic import ValidationError

from rollout_worker.errors import BadInput
from rollout_worker.schedule.model import from_saved
from rollout_worker.service.commands.preflight import preflight
from rollout_worker.service.dry_runs.backtest import backtest
from tests.metrics.shop import Shop
from tests.support.prometheus import Prometheus, series
from tests.support.service import errors_guard, latency_guard, query_guard, schedule, steps

GROUPED = ("status", "2xx", "5xx")
_jobs = itertools.count()


@pytest.fixture(scope="module")
def prometheus():
    config = {"storage": {"tsdb": {"out_of_order_time_window": "30d"}}}
    with Prometheus(config) as server:
        yield server


@pytest.fixture
def shop_world(new_world):
    """A world whose Shop has run for ten minutes up to now, beside another job that has a `code` label."""

    def make(ago=0, **fields):
        world = new_world(now=time.time() - 660 - ago)
        world.service = Shop(f"shop{next(_jobs)}", **fields)
        world.wait(600, checking=False)
        return world

    return make


def own(world, guard):
    """The guard, with JOB standing for this world's service."""
    return json.loads(json.dumps(guard).replace("JOB", world.service.job))


def errors(selector, **fields):
    return errors_guard("JOB", errors=selector, **fields)


HALF = {"failing": {"on": 0.5, "off": 0.5}}
SOME = {"failing": {"on": 0.002, "off": 0.002}}
CODES, CLASSES = (
    'Write errors: requests_total{job="JOB",code=~"5.."}',
    'requests_total{job="JOB",status="5xx"}',
)
REFUSED = {
    "another label": ({"status": GROUPED, **HALF}, errors_guard("JOB"), CLASSES),
    "another label, never failed": ({"status": GROUPED}, errors_guard("JOB"), CLASSES),
    "another label, no job": ({"status": GROUPED}, errors('requests_total{code=~"5.."}'), CLASSES),
    "no tilde": ({}, errors('requests_total{job="JOB",code="5.."}'), CODES),
    "5xx for 500": ({}, errors('requests_total{job="JOB",code=~"5xx"}'), CODES),
    "a glob": ({}, errors('requests_total{job="JOB",code=~"5*"}'), CODES),
    "500 for 5xx": ({"status": GROUPED}, errors('requests_total{job="JOB",status="500"}'), CLASSES),
    "another job": ({}, errors('requests_total{job="checkout",code=~"5.."}'), CODES),
    "a stray matcher": ({}, errors('requests_total{job="JOB",code=~"5..",rout="/pay"}'), CODES),
    "requests without failures": (
        {},
        errors(
            'requests_total{job="JOB",code="200",code=~"5.."}',
            requests='requests_total{job="JOB",code="200"}',
        ),
        'Write requests: requests_total{job="JOB"} and errors',
    ),
    "requests without some failures": (
        HALF,
        errors(
            'requests_total{job="JOB",code=~"200|503",code=~"5.."}',
            requests='requests_total{job="JOB",code=~"200|503"}',
        ),
        "without being counted",
    ),
    "a misspelt metric": ({}, errors('request_total{job="JOB",code=~"5.."}'), "did you mean requests_total"),
    "one code of several": (HALF, errors('requests_total{job="JOB",code="503"}'), CODES),
    "another word": (
        {"status": ("result", "ok", "failed"), **HALF},
        errors('requests_total{job="JOB",result="error"}'),
        "50% of requests fail without being counted",
    ),
    "no cohort on the error counter": (
        {"error_counter": "failures_total", "without_cohort": ("failures_total",), **SOME},
        errors('failures_total{job="JOB"}'),
        "has no label cohort",
    ),
    "no cohort on failed requests": (
        {"without_cohort": ("failures",), **SOME},
        errors_guard("JOB"),
        "has no label cohort",
    ),
    "four workers": ({"workers": 4}, errors_guard("JOB"), "multiprocess mode"),
    "four workers' histogram": ({"workers": 4}, latency_guard("JOB"), "multiprocess mode"),
    "a recorded rate": ({}, errors_guard("JOB", requests="job:http_requests:rate5m"), "is a rate"),
    "buckets as a counter": (
        {},
        errors_guard("JOB", requests='latency_seconds_bucket{job="JOB"}'),
        'write latency_seconds_count{job="JOB"}',
    ),
    "Spring Boot": (
        {"histogram": "http_server_requests_seconds", "bounds": ()},
        latency_guard(histogram='http_server_requests_seconds{job="JOB"}'),
        "management.metrics.distribution.percentiles-histogram.http.server.requests=true",
    ),
    "a histogram's count": (
        {},
        latency_guard(histogram='latency_seconds_count{job="JOB"}'),
        "write histogram: latency_seconds{",
    ),
    "the quantile in the limit's bucket": (
        {"bounds": (0.3, 1.2), "fast": 1.1},
        latency_guard("JOB"),
        "set max to 300ms or 1.2s",
    ),
    "the wrong unit": ({}, latency_guard("JOB", unit="ms"), "is in s, not ms"),
    "milliseconds in disguise": (
        {"histogram": "took", "per_second": 1000},
        latency_guard(histogram='took{job="JOB"}'),
        "add unit: ms",
    ),
    "seconds for milliseconds": (
        {"histogram": "took_ms", "per_second": 1000, "bounds": (0.005, 0.01, 10), "fast": 0.004},
        latency_guard(histogram='took_ms{job="JOB"}', max="10s"),
        "write max: 10ms",
    ),
    "a percentage of a percentage": ({}, query_guard("vector(95)", min="99%"), "write min: 99"),
    "a share that cannot reach its limit": (
        {},
        query_guard('sum(rate(requests_total{code=~"5.."}[1m])) / sum(rate(requests_total[1m]))', max=5),
        "write max: 5%",
    ),
    "a query that answers anyway": (
        {},
        query_guard('sum(rate(requests_total{job="JOB",status=~"5.."}[1m])) or vector(0)', max=1),
        "has no label status",
    ),
}


@pytest.mark.parametrize("case", REFUSED)
def test_check_start_and_backtest_refuse_a_blind_guard_with_the_cure(shop_world, case):
    shop, guard, cure = REFUSED[case]
    world = shop_world(**shop)
    world.prometheus.write_at(world.now - 5, {series("job:http_requests:rate5m", cohort="off"): 99.5})
    guard, cure = own(world, guard), own(world, cure)
    plan = schedule(guards=[guard], steps=steps("1h", 100))
    assert [
        each
        for each in preflight(world.runtime, plan).findings
        if each.level == "error" and cure in each.message
    ]
    with pytest.raises(BadInput, match=re.escape(cure)):
        world.start(guards=[guard])
    with pytest.raises(BadInput, match=re.escape(cure)):
        backtest(world.runtime, plan, world.now - 300, world.now)
    assert world.actions() == []


@pytest.mark.parametrize(
    ("shop", "guard"),
    [
        ({}, errors_guard("JOB")),
        ({"status": GROUPED}, errors('requests_total{job="JOB",status="5xx"}')),
        ({}, errors('requests_total{job="JOB",error_type!=""}')),
        ({"status": (None, None, None)}, errors('outages_total{job="JOB"}')),
        (HALF, errors('requests_total{job="JOB",code=~"5..",code!="500"}')),
        (
            {"histogram": "took_milliseconds", "per_second": 1000},
            latency_guard(histogram='took_milliseconds{job="JOB"}'),
        ),
        ({"without_cohort": ("latency_seconds_bucket",)}, latency_guard("JOB", cohorts="none")),
    ],
    ids=[
        "codes",
        "classes",
        "a label of failures only",
        "an unborn counter",
        "a code left out on purpose",
        "milliseconds",
        "a histogram without cohorts",
    ],
)
def test_a_service_that_has_never_failed_still_ramps(shop_world, shop, guard):
    world = shop_world(**shop)
    world.start(guards=[own(world, guard)], steps=steps("1m", 25, 100))
    world.until(state="completed")


def test_start_warns_of_what_only_holds_a_rollout(shop_world):
    world = shop_world(without_cohort=("latency_seconds_bucket",), bounds=(0.3, 1.2))
    guards = [errors_guard("unborn"), latency_guard(world.service.job)]
    [absent, no_cohort] = world.start(guards=guards).warnings
    assert 'job="unborn"' in absent and "cohorts: none" in no_cohort
    world.wait(60)
    assert [each["verdict"] for each in world.status()["guards"]] == ["no_data", "error"]
    [between] = world.start(guards=[latency_guard(world.service.job, cohorts="none")], swap=True).warnings[:1]
    assert "set max to 300ms or 1.2s" in between


@pytest.mark.parametrize(
    ("before", "after", "guard", "cure"),
    [
        ({}, {"status": GROUPED}, errors_guard("JOB"), CLASSES),
        ({}, {"status": ("code", "200", "503")}, errors('requests_total{job="JOB",code="500"}'), CODES),
        ({}, {"without_cohort": ("failures",)}, errors_guard("JOB"), "has no label cohort"),
        (SOME, {"without_cohort": ("failures",)}, errors_guard("JOB"), "in neither cohort"),
        (
            {"error_counter": "faults_total", "without_cohort": ("faults_total",)},
            {},
            errors('faults_total{job="JOB"}'),
            "has no label cohort",
        ),
        (
            {"error_counter": "mishaps_total", "status": (None, None, None), **SOME},
            {"error_counter": "shop_mishaps_total"},
            errors('mishaps_total{job="JOB"}'),
            "did you mean shop_mishaps_total",
        ),
    ],
    ids=[
        "renamed label",
        "another code",
        "failures lose the cohort",
        "new failures lose it",
        "born without it",
        "renamed counter",
    ],
)
def test_a_guard_that_goes_blind_in_mid_ramp_holds_it_with_the_cure(shop_world, before, after, guard, cure):
    world = shop_world(ago=900, **before)  # Prometheus 3 takes no samples from far in the future
    world.start(guards=[own(world, guard)], steps=steps("4m", 25, 100))
    world.until(percent=25)
    world.wait(60)
    vars(world.service).update(after, failing={"on": 0.5, "off": 0})
    if "status" in after or "error_counter" in after:  # a deploy, after which the old series are gone
        world.prometheus.end(world.now - 1, world.service.counters[0])
        world.service.counters[0].clear()
    world.wait(600)
    assert (world.where(), world.guard()["verdict"]) == (("running", 25), "error")
    assert own(world, cure) in world.guard()["reason"]


def test_a_rate_by_any_name_is_no_counter(shop_world):
    world = shop_world()
    world.prometheus.write({series("load"): [(world.now - 600 + 15 * at, 99.5 + at % 3) for at in range(40)]})
    with pytest.raises(BadInput, match="a rate or a gauge"):
        world.start(guards=[errors_guard(requests="load", errors="outages")], cohorts=None)


def test_a_guard_with_cohorts_of_its_own_is_judged_on_them(shop_world):
    world = shop_world()
    cohorts = {"canary": {"cohort": "on"}, "control": {"cohort": "off"}}
    world.start(guards=[errors_guard(world.service.job, cohorts=cohorts, max_increase="50%")], cohorts=None)
    world.service.failing["on"] = 0.1
    assert world.until(state="rolled_back")["guards"][0]["control"] == 0


@pytest.mark.parametrize(("failing", "ending"), [(0, "completed"), (0.5, "rolled_back")])
@pytest.mark.parametrize("born", [False, True], ids=["no series", "NaN"])
def test_a_query_on_the_canary_applies_from_the_first_step(shop_world, born, failing, ending):
    world = shop_world(failing={"on": failing, "off": 0})
    if born:
        world.service.counters[0][
            series("requests_total", job=world.service.job, cohort="on", code="200")
        ] = 0
        world.wait(60, checking=False)
    canary = 'job="JOB",cohort="on"'
    query = (
        f'sum(rate(requests_total{{{canary},code="200"}}[1m])) / sum(rate(requests_total{{{canary}}}[1m]))'
    )
    assert world.start(guards=[own(world, query_guard(query, min="99%"))]).changed
    world.until(state=ending)
    first_step = next(each for each in world.entries() if each["action"] == "advanced")
    assert first_step["evidence"][0]["verdict"] == "undecided"


def test_a_misspelt_query_on_the_canary_never_takes_the_first_step(shop_world):
    world = shop_world()
    world.start(guards=[query_guard('sum(rate(requests_total{job="shpo",cohort="on"}[1m]))', min=1)])
    world.wait(120)
    assert world.where() == ("pending", 0)


def test_a_limit_in_seconds_on_milliseconds_is_refused_in_a_file_and_keeps_its_meaning_in_a_rollout(
    shop_world,
):
    world = shop_world(histogram="took_milliseconds", per_second=1000)
    guard = latency_guard(histogram=f'took_milliseconds{{job="{world.service.job}"}}', max="500s")
    with pytest.raises(ValidationError, match="write max: 500ms"):
        schedule(guards=[guard])
    saved = json.loads(schedule(guards=[{**guard, "unit": "s"}]).saved())
    del saved["guards"][0]["unit"]
    world.start(guards=from_saved(json.dumps(saved)).guards)
    world.service.failing["on"] = 0.5
    world.until(state="rolled_back")


def test_a_file_with_a_percentage_still_equals_the_rollout_that_an_earlier_release_saved():
    plan = schedule(guards=[query_guard("up", min="99%")])
    saved = json.loads(plan.saved())
    assert from_saved(plan.saved()).guards[0].unit == saved["guards"][0].pop("unit") == "ratio"
    assert from_saved(json.dumps(saved)) == plan


def test_a_backtest_states_how_much_history_there_was(shop_world):
    world = shop_world()
    plan = schedule(guards=[errors_guard(world.service.job)], cohorts=None, steps=steps("1d", 100))
    coverage = backtest(world.runtime, plan, world.now - 86400, world.now).document()["coverage"]
    assert (coverage["seconds_asked"], coverage["seconds_with_data"]) == (86400, pytest.approx(570, abs=45))
    assert re.match(r"every guard had data for \d+m\w* of the 1d asked for", coverage["summary"])


def test_check_finds_the_slice_label_and_suggests_a_holdback(shop_world):
    world = shop_world()
    job, cohorts = world.service.job, {"canary": 'cohort="on"', "control": 'cohort="off"'}

    def said(**fields):
        found = preflight(world.runtime, schedule(guards=[errors_guard(job)], **fields)).findings
        return " | ".join(each.message for each in found)

    assert "label requests by a slice of users" in said() and "add holdback: 5%" in said()
    assert "no label slice" in said(cohorts={**cohorts, "slices": "slice"})
    world.prometheus.write_at(
        world.now - 5, {series("requests_total", job=job, cohort="off", code="200", slice="1"): 1}
    )
    assert "add slices: slice" in said()
    assert "slice" not in said(cohorts={**cohorts, "slices": "slice"}, holdback="5%")


def test_routes_that_never_ask_for_the_flag_may_be_as_bad_as_they_always_were(shop_world):
    world = shop_world()
    reports = Shop(world.service.job, without_cohort=("failures",), failing={"on": 1, "off": 1})
    serve = world.service.serve
    world.service.serve = lambda *given: serve(*given) | reports.serve(*given)
    reports.counters[0][series("requests_total", job=reports.job, code="200")] = 1
    world.wait(60, checking=False)
    world.start(guards=[errors_guard(reports.job), latency_guard(reports.job)])
    world.until(state="completed")
