"""Real applications under a real Prometheus go from init to run with no edit to limits or selectors."""

import re
import textwrap
from pathlib import Path

import pytest

from rollout_worker.service.init.cohort_advice import cohort_advice
from tests.service.init.applications import FLAG, LIBRARIES, Shop
from tests.support import processes
from tests.support.prometheus import Prometheus
from tests.support.servers import free_port, wait_for

PORTS = {f"{name}-{kind}": free_port() for name in LIBRARIES for kind in ("plain", "labelled")}
#: Only the pace differs from the file that init wrote.
QUICK = """
extends: written.yaml
check_every: 1s
steps: [{percent: 50, hold: 3s}, {percent: 100, hold: 2s}]
"""


@pytest.fixture(scope="module")
def server():
    jobs = [
        {"job_name": job, "static_configs": [{"targets": [f"127.0.0.1:{port}"]}]}
        for job, port in PORTS.items()
    ]
    with Prometheus({"global": {"scrape_interval": "1s"}, "scrape_configs": jobs}) as server:
        yield server


def init(rollout, server, job):
    """Wait for a few seconds of users' requests, as a person who has just deployed would."""
    served = f'{{job="{job}",__name__=~".*_(count|total)",__name__!~"(python|process)_.*"}}'
    wait_for(lambda: server.query(f"sum({served} offset 3s) > 300"), 120, every=0.5)
    Path("quick.yaml").write_text(QUICK)
    return rollout("init", FLAG, "--match", f'job="{job}"', "--output", "written.yaml", "--force")


def completes_and_is_rolled_back_once_broken(rollout, shop):
    healthy = processes.rollout("run", "quick.yaml")
    assert healthy.returncode == 0, healthy.stdout + healthy.stderr
    rollout("flags", "set", FLAG, "0")
    shop.break_the_feature()
    Path("quick.yaml").write_text(QUICK.replace("3s", "1h"))
    broken = processes.rollout("run", "quick.yaml", "--retry")
    assert broken.returncode == 3, broken.stdout + broken.stderr
    assert "errors" in rollout("audit", "--action", "rolling_back", "--json").json[0]["reason"]


@pytest.mark.parametrize("name", LIBRARIES)
def test_a_healthy_application_completes_and_a_failing_one_is_rolled_back(rollout, server, name):
    with Shop(LIBRARIES[name], PORTS[f"{name}-plain"]) as shop:
        printed = init(rollout, server, f"{name}-plain")
        selectors = re.findall("(?m)^ +(?:requests|errors|histogram): (.*)", Path("written.yaml").read_text())
        assert len(selectors) == 3 and all("healthz" in each for each in selectors)
        assert f"To add them with {name}" in " ".join(printed.out.split())
        assert textwrap.indent(lines_for(name, FLAG), "    ") in printed.out
        completes_and_is_rolled_back_once_broken(rollout, shop)


@pytest.mark.parametrize("name", LIBRARIES)
def test_the_printed_lines_add_cohorts_that_init_finds_and_run_uses(rollout, server, name):
    with Shop(LIBRARIES[name], PORTS[f"{name}-labelled"], lines_for(name, FLAG)) as shop:
        printed = init(rollout, server, f"{name}-labelled")
        schedule = rollout("validate", "written.yaml", "--json").json[0]["schedule"]
        assert schedule["cohorts"] == {
            "canary": 'new_cart="on"',
            "control": 'new_cart="off"',
            "slices": "slice",
        }
        assert [guard["cohorts"] for guard in schedule["guards"]] == ["inherit", "inherit"]
        assert schedule["holdback"] == "5" and "To add them" not in printed.out
        completes_and_is_rolled_back_once_broken(rollout, shop)


def lines_for(name, flag):
    counter = {
        "prometheus-fastapi-instrumentator": "http_requests_total",
        "django-prometheus": "django_http_responses_total_by_status_total",
        "prometheus-flask-exporter": "flask_http_request_total",
        "OpenTelemetry": "http_server_duration_milliseconds_count",
    }[name]
    return cohort_advice(flag, 1, counter, ["handler"]).lines
