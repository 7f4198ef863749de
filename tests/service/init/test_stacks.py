"""Each stack goes from init to backtest with no edit, over made-up history in a real Prometheus."""

import time
from pathlib import Path

import pytest

from rollout_worker.schedule.load import load_schedule
from tests.service.init.made_up import FAILING, HEALTHY, SLOW, MadeUp
from tests.service.init.stacks import STACKS
from tests.support.prometheus import Prometheus

INCIDENTS = {"healthy": HEALTHY, "failing": FAILING, "slow": SLOW}
every_stack = pytest.mark.parametrize("name", STACKS)


@pytest.fixture(scope="module")
def server():
    """Each stack three times: always healthy, and with a quarter of an hour of errors or of slowness."""
    made_up = MadeUp(time.time(), seconds=6000, step=60)
    for name, stack in STACKS.items():
        for kind, load in INCIDENTS.items():
            labels = {"job": "proxies", stack.service: f"{name}-{kind}"}
            made_up.add(stack.exports, labels, lambda ago, load=load: load if 2400 < ago < 3300 else HEALTHY)
    with Prometheus(None, "--enable-feature=native-histograms") as server:
        server.write(made_up.samples)
        server.start_of_ramp = time.strftime("%Y-%m-%dT%H:%M:%SZ", time.gmtime(made_up.now - 5400))
        yield server


def init(rollout, name, kind):
    match = f'{STACKS[name].service}="{name}-{kind}"'
    arguments = ("init", "checkout-v2", "--match", match, "--preset", "fast", "--output", "s.yaml", "--json")
    return match, rollout(*arguments).json


@every_stack
def test_a_healthy_service_gets_the_right_selectors_and_completes(rollout, server, name):
    match, proposal = init(rollout, name, "healthy")
    stack, (errors, *latency) = STACKS[name], load_schedule(Path("s.yaml"))[0].guards
    written = [errors.requests, errors.errors, *(guard.histogram for guard in latency)]
    assert written == [
        each.replace("*", match) for each in (stack.requests, stack.errors, stack.histogram) if each
    ]
    assert errors.max == 0.01
    assert all(0.2 <= guard.max <= 0.5 for guard in latency)  # p95 is 154ms
    assert proposal["backtest"]["outcome"] == "healthy"
    assert [each for each in proposal["check"]["findings"] if "between" in each["message"]] == []
    assert (
        rollout("backtest", "s.yaml", "--from", server.start_of_ramp, "--json").json["state"] == "completed"
    )


@pytest.mark.parametrize(
    ("name", "kind", "guard"),
    [(name, "failing", "errors") for name in STACKS]
    + [(name, "slow", "p95") for name, stack in STACKS.items() if stack.histogram],
)
def test_an_incident_does_not_raise_the_limits_and_is_rolled_back(rollout, server, name, kind, guard):
    _, proposal = init(rollout, name, kind)
    errors, *latency = proposal["guards"]
    assert errors["limit"] == 0.01
    assert all(each["limit"] <= 0.5 for each in latency)
    assert proposal["backtest"]["outcome"] == "rolled_back"
    result = rollout("backtest", "s.yaml", "--from", server.start_of_ramp, "--json", exits=3).json
    [rollback] = [event for event in result["events"] if event["action"] == "rolling_back"]
    assert [each["name"] for each in rollback["evidence"] if each["verdict"] == "breached"] == [guard]


def test_without_a_match_it_lists_every_service_once(rollout):
    listed = [each["value"] for each in rollout("init", "--json").json["candidates"]]
    for name, stack in STACKS.items():
        assert sum(f'{stack.service}="{name}-healthy"' in match for match in listed) == 1, name
    assert len(listed) == len(STACKS) * len(INCIDENTS)


def test_spring_boot_without_buckets_is_told_the_setting(rollout):
    printed = rollout("init", "checkout-v2", "--match", "job=spring-default-healthy")
    assert "Latency is not guarded" in printed.out
    assert "percentiles-histogram.http.server.requests=true" in printed.err


@pytest.mark.parametrize(
    ("name", "stack"),
    [
        ("istio", "Istio"),
        ("traefik", "Traefik"),
        ("spring", "Spring Boot"),
        ("grpc", "go-grpc-middleware"),
        ("prometheus-net", "prometheus-net"),
        ("express", "express-prom-bundle"),
        ("rails", "yabeda-rails"),
        ("spanmetrics", "OpenTelemetry spanmetrics"),
        ("other-names", None),
    ],
)
def test_the_lines_that_add_cohorts_are_those_of_the_stack_and_the_flag(rollout, name, stack):
    match = f"{STACKS[name].service}={name}-healthy"
    advice = rollout("init", "new.search", "--match", match, "--json").json["cohort_advice"]
    assert advice["stack"] == stack
    assert "new_search" in advice["lines"] and "checkout" not in advice["lines"]
    assert "diluted 100-fold" in advice["why"]
