"""Stores and sources that hang, in a real worker."""

import time

import pytest

from rollout_worker.db import rollouts
from rollout_worker.service.commands.start import start
from rollout_worker.service.runtime import Runtime
from rollout_worker.settings import Settings
from tests.support.processes import Running
from tests.support.receiver import SILENCE, Receiver
from tests.support.servers import wait_for
from tests.support.service import Service, errors_guard, pumping, schedule, steps
from tests.support.shipeasy import FakeShipeasy, ShipeasyHarness


@pytest.mark.parametrize("hanging", [["store"], ["store", "source"]], ids=" and ".join)
def test_a_flag_is_rolled_back_while_systems_hang_for_more_rollouts_than_there_are_threads(
    prometheus, monkeypatch, hanging
):
    services = {flag: Service(flag, rate=2000) for flag in ("a", "b", "c")}
    with (
        FakeShipeasy() as theirs,
        Receiver() as source,
        pumping(prometheus, dict.fromkeys(services.values(), lambda: 25)),
    ):
        store = ShipeasyHarness(theirs)
        monkeypatch.setenv("ROLLOUT_PROMETHEUS_URL", prometheus.url)
        monkeypatch.setenv("ROLLOUT_CONCURRENCY", "4")
        for name, value in {**store.settings, "timeout": "60s"}.items():
            monkeypatch.setenv(f"ROLLOUT_STORES__THEIRS__{name.upper()}", str(value))
        for name, value in {"type": "prometheus", "url": source.url, "timeout": "60s"}.items():
            monkeypatch.setenv(f"ROLLOUT_SOURCES__OTHER__{name.upper()}", value)

        def begin(flag, job, **fields):
            fields |= {"guards": [errors_guard(job)], "steps": steps("1h", 25, 100), "check_every": "1s"}
            start(runtime, schedule(flag=flag, **fields), "test")

        def read(flag):
            with runtime.database.read() as connection:
                return rollouts.require(connection, flag)

        def ramping():
            found = [read(flag) for flag in services]
            return all(each.progress.confirmed == 25 and each.version > 8 for each in found)

        with Runtime(Settings()) as runtime:
            wait_for(lambda: len(prometheus.query("requests_total offset 3s")) == 12)
            for number in range(5):
                store.create(f"stuck-{number}")
                begin(f"stuck-{number}", "a", store="theirs")
                if "source" in hanging:
                    begin(f"blind-{number}", "a", source="other")
            for flag in services:
                begin(flag, flag)
            theirs.outage, asked, began = SILENCE, len(theirs.requests), time.monotonic()
            source.outage, queried = SILENCE, len(source.requests)
            with Running("worker") as worker:
                wait_for(ramping, 180, lambda: worker.output)
                services["b"].failing["on"] = 0.5
                wait_for(lambda: read("b").progress.state == "rolled_back", 180, lambda: worker.output)
                assert [read(flag).progress.state for flag in "ac"] == ["running", "running"]
                timeouts = (time.monotonic() - began) // 60
                assert 2 <= len(theirs.requests) - asked <= 2 * (1 + timeouts)
                if "source" in hanging:  # one of its requests is for its clock
                    assert 2 <= len(source.requests) - queried <= 3 * (1 + timeouts)
                theirs.stopping.set()
                source.stopping.set()
