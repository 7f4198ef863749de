"""The packed JavaScript SDK: the manual's examples, its answers beside Python's, and whole rollouts."""

import contextlib
import json
import os
import random
import subprocess
import threading
from http.client import HTTPConnection
from pathlib import Path
from urllib.parse import urlsplit

import pytest

from rollout_worker.service.init.cohort_advice import cohort_advice
from tests.evaluator.random_cases import lines
from tests.sdk.manual import Shop, example
from tests.sdk.sources import OverHttp
from tests.support.node import NodeShop, install_sdk
from tests.support.processes import ROLLOUT, rollout, rollout_json
from tests.support.processes import Running as InBackground
from tests.support.prometheus import Prometheus
from tests.support.servers import Server, answers, program, wait_for

FLAG = "checkout-v2"
USERS = [f"user-{number}" for number in range(300)]
UVICORN = "uvicorn --host 127.0.0.1 --port {port} --no-access-log"
PYTHON_SHOP = example("cohorts", "python", "ASGIMiddleware").replace(", http_metrics=False", "")


@pytest.fixture(scope="module")
def installed(tmp_path_factory):
    return install_sdk(tmp_path_factory.mktemp("node"))


@pytest.fixture
def source(monkeypatch):
    with OverHttp() as source:
        source.put(FLAG)
        monkeypatch.setenv("ROLLOUT_FLAGS_URL", source.url)
        yield source


def node(folder, *arguments, **env):
    done = subprocess.run(
        [program("node"), *arguments],
        cwd=folder,
        env=os.environ | env,
        capture_output=True,
        text=True,
        timeout=240,
    )
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def test_both_evaluators_agree_on_100000_random_cases(installed, tmp_path):
    (tmp_path / "random.jsonl").write_text("\n".join(lines(seed=2, flags=4000, contexts_each=25)))
    built = installed.with_name("rollout-worker") / "sdk-js"
    assert "compared 100000" in node(built, "test/cases.test.mjs", CASES=str(tmp_path))


@pytest.mark.parametrize("holding", ["flags-cache", "RolloutProvider"])
def test_the_manuals_first_lines_find_the_flag(installed, source, holding):
    code = example("sdk-js", "js", holding).replace("http://127.0.0.1:8321", source.url)
    assert node(installed, "--input-type=module", "-e", code) == "new checkout: true\n"


@pytest.mark.parametrize("holding", ["expressMiddleware", "fastifyHook"])
def test_the_manuals_middleware_exports_exactly_pythons_series(installed, source, holding):
    def counts(shop):
        assert [shop.get("/checkout", user).json() for user in ("u_1", "")] == [{"new": True}] * 2
        names = ["http_requests_total", "rollout_requests_total"]
        names += [f"{prefix}_request_duration_seconds_bucket" for prefix in ("http", "rollout")]
        wait_for(lambda: sum(sample.value for sample in shop.samples(names[0])) == 2)
        assert shop.samples("rollout_flags_age_seconds")[0].value < 100
        return {
            (name, *sorted(each.labels.items())): each.labels.get("le", "+Inf") == "+Inf" and each.value
            for name in names
            for each in shop.samples(name)
        }

    with NodeShop(example("sdk-js", "js", holding), installed) as ours, Shop(PYTHON_SHOP, UVICORN) as python:
        assert counts(ours) == counts(python)


def test_the_lines_that_init_prints_label_express_prom_bundle_before_the_flag_exists(installed, source):
    advice = cohort_advice("new-cart", 1, "http_request_duration_seconds_count", ["status_code"])
    start = """
        import express from "express";
        import promBundle from "express-prom-bundle";
        const app = express();
    """
    with NodeShop(start + advice.lines, installed) as shop:
        shop.get("/", "u_1")
        [sample] = wait_for(lambda: shop.samples("http_request_duration_seconds_count"))
    assert sample.labels == {"status_code": "404", "new_cart": "off", "slice": "10"}


class FlagServer(Server):
    def command(self):
        return [*ROLLOUT, "serve", "--port", str(self.port)]

    def ready(self):
        return answers(f"{self.url}/healthz")


#: Only the Express service's new path can break.
BREAKABLE = """
import { existsSync } from "node:fs";
app.get("/buy", (request, response) => {
  const isNew = flags.enabled("checkout-v2", user(request));
  response.status(isNew && existsSync("broken") ? 500 : 200).json({ new: isNew });
});
"""
#: Only the pace differs from the file that init wrote.
QUICK = """
extends: written.yaml
check_every: 1s
steps: [{percent: 40, hold: 3s}, {percent: 100, hold: 3s, approval: true}]
"""


@contextlib.contextmanager
def visitors(urls):
    """Send each visit to every service. Yield, for each service and user, the answers in order."""
    seen, stop = {url: {user: [] for user in USERS} for url in urls}, threading.Event()

    def visit():
        luck = random.Random(1)
        with contextlib.ExitStack() as opened:  # `requests` would use more CPU than both services
            connections = {
                url: opened.enter_context(
                    contextlib.closing(HTTPConnection(urlsplit(url).netloc, timeout=60))
                )
                for url in urls
            }
            while not stop.wait(0.005):
                user = luck.choice(USERS)
                for url, connection in connections.items():
                    connection.request("GET", urlsplit(url).path, headers={"x-user": user})
                    seen[url][user].append(json.load(connection.getresponse())["new"])

    thread = threading.Thread(target=visit)
    thread.start()
    try:
        yield seen
    finally:
        stop.set()
        thread.join()


def test_express_goes_from_init_to_a_completed_ramp_and_a_rollback_beside_python(
    installed, tmp_path, monkeypatch
):
    monkeypatch.chdir(tmp_path)
    with contextlib.ExitStack() as running:
        server = running.enter_context(FlagServer())
        monkeypatch.setenv("ROLLOUT_FLAGS_URL", server.url)
        express = running.enter_context(
            NodeShop(example("sdk-js", "js", "expressMiddleware") + BREAKABLE, installed)
        )
        python = running.enter_context(Shop(PYTHON_SHOP, UVICORN))
        targets = [{"targets": [f"127.0.0.1:{shop.port}" for shop in (express, python)]}]
        jobs = [{"job_name": "shop", "static_configs": targets}]
        prometheus = running.enter_context(
            Prometheus({"global": {"scrape_interval": "1s"}, "scrape_configs": jobs})
        )
        monkeypatch.setenv("ROLLOUT_PROMETHEUS_URL", prometheus.url)
        monkeypatch.setenv("ROLLOUT_PROMETHEUS_INGESTION_DELAY", "500ms")
        seen = running.enter_context(visitors([f"{express.url}/buy", f"{python.url}/checkout"]))

        def visits(more):
            def total():
                return sum(len(each) for by_user in seen.values() for each in by_user.values())

            wanted = total() + more
            wait_for(lambda: total() >= wanted)

        def members():
            return [
                [shop.get("/checkout", user).json()["new"] for user in USERS[:80]]
                for shop in (express, python)
            ]

        wait_for(lambda: prometheus.query("sum(http_requests_total offset 3s) > 300"), 120, every=0.5)
        written = rollout_json("init", FLAG, "--match", 'job="shop"', "--output", "written.yaml")
        assert written["cohorts"] == {"canary": 'cohort="on"', "control": 'cohort="off"', "slices": "slice"}
        Path("quick.yaml").write_text(QUICK)

        with InBackground("run", "quick.yaml") as healthy:
            healthy.says("approval")
            before = members()
            assert before[0] == before[1] and 10 < sum(before[0]) < 70
            server.stop()
            visits(300)
            assert members() == before
            server.start()
            rollout("approve", FLAG)
            assert healthy.finish() == 0, healthy.output
            assert "Nothing shows" not in healthy.output
        wait_for(lambda: all(map(all, members())))
        for by_user in seen.values():
            assert [user for user, each in by_user.items() if each != sorted(each)] == []

        rollout("flags", "set", FLAG, "0")
        (express.folder / "broken").touch()
        Path("quick.yaml").write_text(QUICK.replace("3s", "1h"))
        broken = rollout("run", "quick.yaml", "--retry")
        assert broken.returncode == 3, broken.stdout + broken.stderr
        assert "errors" in rollout_json("audit", "--action", "rolling_back")[0]["reason"]
        wait_for(lambda: not any(map(any, members())))
