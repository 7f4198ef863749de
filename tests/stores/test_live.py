"""The stores with tight rate limits, at their default settings, under a real worker."""

import json

from rollout_worker.service.commands.start import start
from rollout_worker.service.runtime import Runtime
from rollout_worker.service.views.status import status
from rollout_worker.settings import load_settings
from tests.support.harness import USERS
from tests.support.processes import Running
from tests.support.prometheus import Prometheus
from tests.support.servers import wait_for
from tests.support.service import Service, errors_guard, pumping, schedule, steps

pytest_plugins = ["tests.support.stores"]


def test_in_each_a_healthy_flag_reaches_everyone_and_a_failing_one_is_taken_back(
    posthog, growthbook, flagsmith, tmp_path, monkeypatch
):
    harnesses = {"posthog": posthog, "growthbook": growthbook, "flagsmith": flagsmith}
    good, bad = Service("good", 2000), Service("bad", 2000)
    bad.failing["on"] = 0.3  # with both cohorts together it is under its limit, so it takes its first step
    with Prometheus() as prometheus, pumping(prometheus, {good: lambda: 50, bad: lambda: 50}):
        tables = {f"stores.{name}": harness.settings for name, harness in harnesses.items()}
        tables["sources.prometheus"] = {"type": "prometheus", "url": prometheus.url, "ingestion_delay": "1s"}
        lines = [
            f"{name}.{key} = {json.dumps(value)}" for name in tables for key, value in tables[name].items()
        ]
        (tmp_path / "live.toml").write_text("\n".join(lines))
        monkeypatch.setenv("ROLLOUT_CONFIG", str(tmp_path / "live.toml"))
        with Runtime(load_settings()) as runtime:
            flags = {}
            for name, harness in harnesses.items():
                for job, ramp in (("good", steps("2s", 50, 100)), ("bad", steps("1h", 50))):
                    flags[flag := harness.new_flag()] = harness
                    plan = {"guards": [errors_guard(job, max="20%")], "steps": ramp, "check_every": "3s"}
                    start(runtime, schedule(flag=flag, store=name, **plan), "test")

            def statuses():
                return [status(runtime, flag) for flag in flags]

            with Running("worker") as worker:
                wait_for(
                    lambda: [each["state"] for each in statuses()] == ["completed", "rolled_back"] * 3,
                    180,
                    lambda: [worker.output, *statuses()],
                    every=0.5,
                )
    assert [len(harness.members(flag, USERS[:500])) for flag, harness in flags.items()] == [500, 0] * 3
