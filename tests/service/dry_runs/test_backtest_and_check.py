import time

import pytest

from rollout_worker.errors import BadInput, Failure
from rollout_worker.service.commands.preflight import preflight
from rollout_worker.service.dry_runs.backtest import backtest, without_cohorts
from tests.support.prometheus import VictoriaMetrics
from tests.support.receiver import Receiver, Reply
from tests.support.service import Service, errors_guard, latency_guard, query_guard, schedule, steps

GUARDS = [
    errors_guard(max_increase="50%"),
    latency_guard(),
    query_guard("sum(rate(requests_total[1m]))", min=1),
]


def gist(entry):
    verdicts = [(each["verdict"], each["counts"], round(each["value"] or 0, 9)) for each in entry["evidence"]]
    return (
        entry["at"],
        entry["action"],
        entry["to_percent"],
        entry["action"] == "started" or (entry["reason"], verdicts),
    )


@pytest.mark.parametrize("ending", ["completed", "rolled_back"])
@pytest.mark.parametrize("victoria", [False, True], ids=["prometheus", "victoriametrics"])
def test_a_backtest_reaches_the_decisions_of_the_live_run(new_world, request, ending, victoria):
    if victoria:
        server = VictoriaMetrics().start()
        request.addfinalizer(server.__exit__)
    world = new_world(server=server) if victoria else new_world()
    # A backtest checks at a fixed interval. Early in a step, a live run checks after every scrape.
    began, plan = world.now, world.start(guards=GUARDS, stall_after="1m", check_every="15s").rollout.schedule
    world.tick()
    world.until(percent=5)
    world.scraped = victoria  # its range queries see a gap sooner than its instant ones
    world.wait(300)
    world.scraped = True
    world.until(percent=100 if victoria else 25)
    world.service.failing["on"] = 0.02 if ending == "rolled_back" else 0.001
    world.until(state=ending)
    replayed = backtest(world.runtime, plan, began, world.now).document()
    assert [gist(each) for each in replayed["events"]] == [gist(each) for each in world.entries()]
    assert (replayed["state"], "stalled" in world.actions()) == (ending, not victoria)


def test_a_history_longer_than_one_range_query_may_hold_is_split(world, monkeypatch):
    service, began, samples = Service("old"), world.now, {}
    for minute in range(12_000):
        service.failing["off"] = 0.2 if minute > 11_900 else 0.001
        for labels, value in service.serve(60, 0).items():
            if ("cohort", "off") in labels and ("__name__", "requests_total") in labels:
                samples.setdefault(labels, []).append((began + minute * 60, value))
    world.prometheus.write(samples)
    asked, ask = [], world.runtime.source("prometheus").client._ask
    monkeypatch.setattr(
        world.runtime.source("prometheus").client,
        "_ask",
        lambda *given, **named: asked.append(1) or ask(*given, **named),
    )
    plan = schedule(
        steps=steps("30d", 100), check_every="1m", guards=[errors_guard("old", max_increase="50%")]
    )
    result = backtest(world.runtime, without_cohorts(plan), began + 130, began + 12_000 * 60)
    assert (result.document()["state"], (result.end - began) // 60) == ("rolled_back", 11_901)
    assert len(asked) < 30


def test_a_backtest_that_cannot_read_history_fails_instead_of_reporting_a_hold(world):
    with pytest.raises(BadInput, match="before --to"):
        backtest(world.runtime, schedule(), world.now, world.now)
    world.prometheus.stop()
    with pytest.raises(Failure, match="no connection"):
        backtest(world.runtime, schedule(), world.now - 600, world.now)


@pytest.fixture
def recent(new_world):
    """Six minutes of metrics, up to the real time."""

    def make(**service):
        world = new_world(now=time.time() - 420)
        vars(world.service).update(service)
        world.wait(360, checking=False)
        return world

    return make


def findings(world, level, **fields):
    return " | ".join(
        each.message for each in preflight(world.runtime, schedule(**fields)).findings if each.level == level
    )


def test_check_passes_a_sound_schedule_and_changes_nothing(recent):
    world = recent()
    result = preflight(world.runtime, schedule(guards=GUARDS))
    assert ({each.level for each in result.findings}, world.actions()) == ({"ok"}, [])


@pytest.mark.parametrize(
    ("fields", "cause"),
    [
        ({"guards": [errors_guard(requests="request_total")]}, "did you mean requests_total"),
        ({"guards": [errors_guard(errors='requests_total{cod="500"}')]}, "did you mean code"),
        ({"guards": [errors_guard("chekout")]}, "seen: checkout"),
        ({"cohorts": {"canary": 'cohrt="on"', "control": 'cohrt="off"'}}, "did you mean cohort"),
        ({"guards": [latency_guard(max="2s")]}, "1s"),
        ({"guards": [errors_guard(max="0.05%")]}, "already over its limit"),
        (
            {"guards": [query_guard("count(requests_total)", max=1, **{"for": "1h"})]},
            "already over its limit",
        ),
    ],
)
def test_check_finds_what_would_go_wrong(recent, fields, cause):
    assert cause in findings(recent(), "error", **fields)


def test_check_estimates_each_step_and_warns_of_dilution_and_of_a_counter_not_yet_born(recent):
    world = recent(rate=2)
    [first, _] = preflight(world.runtime, schedule(steps=steps("1m", 1, 100))).steps
    assert first["expected_seconds"] == pytest.approx(5000, rel=0.02)
    assert "diluted 100-fold" in findings(world, "warning", steps=steps("1m", 1, 100), cohorts=None)
    assert "start counters at zero" in findings(
        world, "warning", guards=[errors_guard(errors='requests_total{code="503"}')]
    )


def test_check_probes_with_nothing_but_the_query_endpoint(new_world):
    class OnlyQueries(Receiver):
        def answer(self, request):
            found = request.segments == ["prometheus", "api", "v1", "query"]
            result = (
                [{"metric": {}, "value": [1, "1"]}] if "vector(" in request.query.get("query", "") else []
            )
            return Reply(200, {"status": "success", "data": {"result": result}}) if found else Reply(404)

    with OnlyQueries() as server:
        world = new_world(prometheus_url=f"{server.url}/prometheus")
        assert preflight(world.runtime, schedule(guards=[query_guard("vector(1)", max=2)])).ok
        assert "there is no metric requests_total" in findings(world, "error")
