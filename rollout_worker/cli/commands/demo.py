"""`rollout demo`."""

import threading
from typing import Any

from rollout_worker.cli.backends import open_runtime
from rollout_worker.cli.backends.local import Local
from rollout_worker.cli.terminal.follow import follow
from rollout_worker.cli.terminal.output import say
from rollout_worker.db import audit
from rollout_worker.demo.stage import EXPECTED, SCHEDULES, staged
from rollout_worker.demo.traffic import Traffic
from rollout_worker.errors import Failure
from rollout_worker.logs import start_logging
from rollout_worker.schedule.load import load_schedule
from rollout_worker.service.commands.start import start
from rollout_worker.service.runtime import Runtime
from rollout_worker.web.server import serving
from rollout_worker.worker.node import working


def show_demo(stop: threading.Event, keep: bool) -> None:
    start_logging("text", "warning")
    with (
        staged(say) as traffic,
        open_runtime() as runtime,
        working(runtime) as assert_alive,
        serving(runtime, "127.0.0.1", 0) as server,
    ):
        say(f"The page is at {server.url}", "")
        for flag in EXPECTED:
            start(runtime, load_schedule(SCHEDULES / f"{flag}.yaml")[0], "demo")
        statuses = follow(Local(runtime), list(EXPECTED), stop, assert_alive)
        if stop.is_set():
            raise Failure("the demo was stopped before its end")
        say("", *(_summary(runtime, traffic, each) for each in statuses))
        if keep:
            say("", f"The page stays at {server.url} until Ctrl-C.")
            stop.wait()
    if {each["flag"]: each["state"] for each in statuses} != EXPECTED:
        raise Failure("the demo did not end as it should: the lines above say why")


def _summary(runtime: Runtime, traffic: Traffic, status: dict[str, Any]) -> str:
    """Say how a flag ended, and what the sample users saw of it."""
    wanted = audit.Filter(flag=status["flag"], action="rolling_back")
    rollback = next(audit.entries(runtime.database, wanted), None)
    tally = traffic.tally(status["flag"], rollback.at_ms / 1000 if rollback else None)
    return (
        f"{status['flag']}: {status['state']} at {status['percent']}%. {tally.requests:,} requests from "
        f"{tally.users:,} users, {tally.failed:,} failed. Users who flapped: {tally.flapped}"
    )
