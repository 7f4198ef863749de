"""The how-tos of docs/successes.md: the page's code counts, a real Prometheus scrapes, and workers decide."""

import os
import random
import subprocess
import sys
import time
from collections import deque
from functools import partial

import pytest
from celery import Celery
from prometheus_client import CollectorRegistry, start_http_server

from rollout_worker.sdk import metrics
from tests.manual.blocks import Entry
from tests.support.processes import rollout, rollout_json
from tests.support.prometheus import Prometheus
from tests.support.servers import free_port, wait_for
from tests.support.service import every

PAGE = "docs/successes.md"


@pytest.fixture
def ramp(tmp_path, monkeypatch):
    """Run one of the page's schedules, with holds of seconds. Return the exit code and the status."""

    def run(flag, port, percents, more=""):
        steps = ", ".join(f"{{percent: {percent}, hold: 4s}}" for percent in percents)
        text = Entry(PAGE, f"flag: {flag}").text.replace(
            "preset: standard", f"steps: [{steps}]\ncheck_every: 1s"
        )
        (tmp_path / "schedule.yaml").write_text(text + more)
        job = {"job_name": "shop", "static_configs": [{"targets": [f"127.0.0.1:{port}"]}]}
        with Prometheus({"global": {"scrape_interval": "1s"}, "scrape_configs": [job]}) as prometheus:
            monkeypatch.setenv("ROLLOUT_PROMETHEUS_URL", prometheus.url)
            monkeypatch.setenv("ROLLOUT_PROMETHEUS_INGESTION_DELAY", "500ms")
            wait_for(lambda: prometheus.query("count_over_time((up == 1)[1m:1s]) > 2"), 120)
            done = rollout("run", tmp_path / "schedule.yaml")
        return done.returncode, rollout_json("status", flag)

    return run


@pytest.fixture
def shop(monkeypatch):
    """About 1,000 carts a second, of which 30% are ordered a second later. No request ever fails."""
    registry, page, luck, orders = CollectorRegistry(), {}, random.Random(1), deque()
    monkeypatch.setattr(metrics, "RequestMetrics", partial(metrics.RequestMetrics, registry=registry))
    exec(Entry(PAGE, "def on_cart").text, page)

    def serve(rate_with_flag):
        for user in (f"user-{luck.randrange(50_000)}" for _ in range(50)):
            page["on_cart"](user)
            if luck.random() < (
                rate_with_flag if page["flags"].enabled("checkout-v2", {"user_id": user}) else 0.3
            ):
                orders.append((time.monotonic() + 1, user))
        while orders and orders[0][0] < time.monotonic():
            page["on_order"](orders.popleft()[1])

    server, _ = start_http_server(0, "127.0.0.1", registry)
    with page["flags"]:
        yield server.server_port, serve
    server.shutdown()
    server.server_close()


def test_a_flag_that_only_halves_conversion_is_rolled_back(ramp, shop):
    port, serve = shop
    with every(0.05, partial(serve, 0.15)):
        code, status = ramp("checkout-v2", port, (25, 100), "    max_delay: 2s\n")
    assert (code, status["account"]["what"]) == (3, "Rolled back from 25% to 0%"), status
    assert status["account"]["why"].startswith("The success rate fell to 1")
    assert status["account"]["why"].endswith("with it off; the limit is 10% worse than with it off.")
    assert status["account"]["harm"].endswith("successes were lost, or more if they trail their attempts.")


def test_its_harmless_twin_completes(ramp, shop):
    port, serve = shop
    with every(0.05, partial(serve, 0.3)):
        code, status = ramp("checkout-v2", port, (25, 100), "    max_delay: 2s\n")
    assert (code, status["state"]) == (0, "completed"), status


def test_a_celery_worker_whose_new_path_fails_is_rolled_back(ramp, redis_server, tmp_path):
    port, broker = free_port(), redis_server.url
    code = Entry(PAGE, "@app.task").text.replace("9808", f'{port}, "127.0.0.1"')
    render = "\n\ndef render(customer, new):\n    assert not (new and customer % 2)\n"
    (tmp_path / "tasks.py").write_text(code + render)
    (tmp_path / "counters").mkdir()
    settings = {"PROMETHEUS_MULTIPROC_DIR": str(tmp_path / "counters"), "CELERY_BROKER_URL": broker}
    command = [
        sys.executable,
        "-m",
        "celery",
        "-A",
        "tasks",
        "worker",
        "-c",
        "2",
        "-Q",
        "invoices",
        "-l",
        "critical",
    ]
    worker = subprocess.Popen([*command, "--without-mingle"], cwd=tmp_path, env=os.environ | settings)
    customers, app = iter(range(10**9)), Celery(broker=broker, set_as_current=False)
    try:
        with app, every(0.015, lambda: app.send_task("tasks.invoice", [next(customers)], queue="invoices")):
            code, status = ramp("new-pdf", port, (50, 100))
    finally:
        worker.terminate()
        worker.wait(30)
    assert (code, status["account"]["what"]) == (3, "Rolled back from 50% to 0%"), status
    assert status["account"]["why"].endswith("and 100% with it off; the limit is 99%.")
