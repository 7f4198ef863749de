"""`rollout demo`."""

import threading
from typing import Any

from rollout_worker.cli.follow import follow
from rollout_worker.cli.lines import entry_line
from rollout_worker.cli.options import open_runtime
from rollout_worker.cli.output import say
from rollout_worker.db import audit
from rollout_worker.demo.stage import EXPECTED, SCHEDULES, staged
from rollout_worker.demo.traffic import Traffic
from rollout_worker.errors import Failure
from rollout_worker.logs import start_logging
from rollout_worker.schedule.load import load_schedule
from rollout_worker.service.runtime import Runtime
from rollout_worker.service.start import start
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
        statuses = follow(runtime, list(EXPECTED), stop, assert_alive)
        if stop.is_set():
            raise Failure("the demo was stopped before its end")
        for flag in EXPECTED:
            entries = audit.entries(runtime.database, audit.Filter(flag=flag))
            say("", f"Audit log of {flag}", *(f"  {entry_line(entry.summary())}" for entry in entries))
        say("", *(_as_users_saw_it(runtime, traffic, each) for each in statuses))
        if keep:
            say("", f"The page stays at {server.url} until Ctrl-C.")
            stop.wait()
    if {each["flag"]: each["state"] for each in statuses} != EXPECTED:
        raise Failure("the demo did not end as it should: see the audit logs above")


def _as_users_saw_it(runtime: Runtime, traffic: Traffic, status: dict[str, Any]) -> str:
    wanted = audit.Filter(flag=status["flag"], action="rolling_back")
    rollback = next(audit.entries(runtime.database, wanted), None)
    tally = traffic.tally(status["flag"], rollback.at_ms / 1000 if rollback else None)
    return (
        f"{status['flag']}: {status['state']} at {status['percent']}%. {tally.requests:,} requests from "
        f"{tally.users:,} users, {tally.failed:,} failed. Users who flapped: {tally.flapped}"
    )
