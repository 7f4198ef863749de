"""One flag through staging and then production, each with its own store and its own Prometheus."""

import json
import re
import shlex

import requests
from playwright.sync_api import sync_playwright

from tests.support import processes
from tests.support.alertmanager import Alertmanager
from tests.support.environments import FLAG, STORES, Environments
from tests.support.prometheus import Prometheus
from tests.support.servers import free_port, program, wait_for
from tests.support.service import Service, errors_guard, pumping, schedule_file, steps
from tests.web.test_page import QUIET

SECRET = "the-secret-of-oncall"


def rollout(*arguments, exits=0):
    done = processes.rollout(*arguments)
    assert done.returncode == exits, done.stdout + done.stderr
    return done.stdout + done.stderr


def test_staging_then_production_and_each_way_to_roll_back_takes_the_right_one(tmp_path, monkeypatch):
    stores, services, port = (
        Environments(tmp_path),
        {store: Service(rate=4000) for store in STORES},
        free_port(),
    )
    url, files = f"http://127.0.0.1:{port}", []
    for store, after in zip(STORES, (None, {"store": "staging"}), strict=True):
        (tmp_path / store).mkdir()
        fields = {
            "steps": steps("1s", 50, 100, approval=[100] if after else []),
            "guards": [errors_guard()],
        }
        files.append(
            schedule_file(
                tmp_path / store, store=store, source=store, after=after, check_every="1s", **fields
            )
        )

    def state(store):
        address = f"{url}/api/v1/rollouts/{FLAG}?store={store}"
        return requests.get(address, headers={"X-API-Key": SECRET}, timeout=30).json()["state"]

    def until(*states):
        wait_for(lambda: tuple(map(state, STORES)) == states, 120, lambda: rollout("status", FLAG), every=0.3)

    def ramp_production_again():
        rollout("retry", FLAG, "--store", "production")
        until("completed", "awaiting_approval")
        assert stores.percents() == (100, 50)

    with (
        Prometheus() as staging,
        Prometheus() as production,
        pumping(staging, {services["staging"]: lambda: stores.percent("staging")}),
        pumping(production, {services["production"]: lambda: stores.percent("production")}),
        processes.Running(
            *("up", "--port", port),
            env={
                "ROLLOUT_STORES": json.dumps(stores.settings),
                "ROLLOUT_TOKENS": json.dumps({"oncall": {"secret": SECRET, "role": "operate"}}),
                "ROLLOUT_SOURCES": json.dumps(
                    {
                        name: {"type": "prometheus", "url": server.url}
                        for name, server in zip(STORES, (staging, production), strict=True)
                    }
                ),
            },
        ) as server,
    ):
        server.says("worker started")
        monkeypatch.setenv("ROLLOUT_SERVER_URL", url)
        monkeypatch.setenv("ROLLOUT_TOKEN", SECRET)

        services["production"].failing["on"] = 0.5  # only production's own Prometheus shows this
        rollout("start", *reversed(files))
        until("completed", "rolled_back")
        log = [(each["store"], each["action"]) for each in processes.rollout_json("audit")]
        assert log.index(("staging", "completed")) < log.index(("production", "advanced"))
        assert stores.percents() == (100, 0)
        services["production"].failing["on"] = 0.001
        ramp_production_again()

        refusal = rollout("rollback", FLAG, "--reason", "prod is on fire", exits=2)
        assert stores.percents() == (100, 50)
        said = rollout(
            *shlex.split(re.search(f"rollout (rollback {FLAG} --store production .*)", refusal)[1])
        )
        assert stores.percents() == (100, 0) and "In staging it was left on for 100%" in said
        ramp_production_again()

        with Alertmanager(url, SECRET) as alertmanager:
            firing = [{"labels": {"alertname": "CartsDropped", "flag": FLAG, "store": "production"}}]
            requests.post(f"{alertmanager.url}/api/v2/alerts", json=firing, timeout=30).raise_for_status()
            until("completed", "rolled_back")
        assert stores.percents() == (100, 0)
        ramp_production_again()

        with sync_playwright() as playwright:
            page = playwright.chromium.launch(executable_path=program("chromium"), args=QUIET).new_page()
            page.goto(url)
            page.get_by_label("Token").fill(SECRET)
            page.get_by_role("button", name="Log in").click()
            page.locator(".rollout", has=page.locator(".store", has_text="staging")).click()
            page.get_by_role("button", name="Roll back in staging").click()
            until("rolled_back", "awaiting_approval")
        assert stores.percents() == (0, 50)

        rollout("approve", FLAG)
        wait_for(lambda: "(it was rolled back)" in rollout("status", FLAG, "--store", "production"), 60)
        assert stores.percents() == (0, 50)
        rollout("retry", FLAG, "--store", "staging")
        until("completed", "completed")
        assert stores.percents() == (100, 100)
