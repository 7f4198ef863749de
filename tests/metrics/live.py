"""Two rollouts on one source, with a real worker, beside a third whose source hangs."""

import json
import os
from unittest import mock

from rollout_worker.service.commands.start import start
from rollout_worker.service.runtime import Runtime
from rollout_worker.service.views.status import status
from rollout_worker.settings import load_settings
from tests.support.processes import Running
from tests.support.receiver import SILENCE, Receiver, Reply
from tests.support.servers import wait_for
from tests.support.service import errors_guard, schedule, steps


def ramps_one_flag_and_rolls_back_another(options, folder, good="good", bad="bad"):
    """The jobs `good` and `bad` must be serving requests, half of them in the canary."""
    with Receiver(Reply(503)) as hanging:
        tables = {
            "theirs": {**options, "ingestion_delay": "1s"},
            "hanging": {"type": "sql", "url": hanging.url, "time_column": "at", "timeout": "60s"},
        }
        lines = [
            f"sources.{name}.{key} = {json.dumps(value)}"
            for name in tables
            for key, value in tables[name].items()
        ]
        (folder / "live.toml").write_text("\n".join(lines))
        with (
            mock.patch.dict(os.environ, ROLLOUT_CONFIG=str(folder / "live.toml")),
            Runtime(load_settings()) as runtime,
        ):
            for flag, source in (("stuck", "hanging"), (good, "theirs"), (bad, "theirs")):
                plan = {
                    "guards": [errors_guard(flag, max="20%")],
                    "steps": steps("2s", 50),
                    "check_every": "1s",
                }
                if (
                    flag == bad
                ):  # with both cohorts together it is under its limit, so it takes its first step
                    plan["steps"] = steps("1h", 50)
                start(runtime, schedule(flag=flag, source=source, **plan), "test")
            hanging.outage, before = SILENCE, len(hanging.requests)
            with Running("worker") as worker:

                def states():
                    return [status(runtime, flag)["state"] for flag in (good, bad, "stuck")]

                def report():
                    return [worker.output, *(status(runtime, flag) for flag in (good, bad))]

                # They need several checks, so they would not end in time if each waited for the timeout.
                wait_for(lambda: states() == ["completed", "rolled_back", "pending"], 120, report, every=0.5)
                assert len(hanging.requests) > before
                hanging.stopping.set()
