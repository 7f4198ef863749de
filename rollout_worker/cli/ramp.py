"""`rollout run` and `rollout start`."""

import contextlib
import shlex
import sys
from typing import Annotated, Any

import typer

from rollout_worker.cli.follow import follow
from rollout_worker.cli.lines import status_lines
from rollout_worker.cli.options import ROLLED_BACK, Json, ScheduleFile, actor, open_runtime, schedule_in
from rollout_worker.cli.output import answer, note, warn
from rollout_worker.cli.processes import leave, stop_signal
from rollout_worker.engine.progress import State
from rollout_worker.logs import start_logging
from rollout_worker.service import start as starting
from rollout_worker.service.status import fleet, status

Retry = Annotated[bool, typer.Option("--retry", help="Ramp again after a rollback or a completed rollout.")]
Replace = Annotated[
    bool, typer.Option("--replace", help="Give a live rollout this schedule, with a fresh hold and evidence.")
]


def run(file: ScheduleFile, retry: Retry = False, replace: Replace = False, as_json: Json = False) -> None:
    """Start a rollout, or re-attach to it, and follow it. Exit 3 if it is rolled back."""
    from rollout_worker.worker.node import working

    schedule = schedule_in(file)
    with open_runtime() as runtime, stop_signal() as stop:
        runtime.open_all()
        start_logging(runtime.settings.log_format or "text", "warning")
        started = starting.start(runtime, schedule, actor(runtime), retry=retry, swap=replace)
        warn(*started.warnings)
        live = started.rollout.progress.state.live
        if live and not started.changed:
            note(f"Re-attached to {schedule.flag}.")
        own_worker = live and (runtime.settings.redis_url is None or not fleet(runtime).workers)
        try:
            with working(runtime) if own_worker else contextlib.nullcontext(lambda: None) as assert_alive:
                follow(runtime, [schedule.flag], stop, assert_alive, sys.stderr if as_json else None)
        finally:
            if own_worker:
                leave(runtime, f"rollout run {shlex.quote(str(file))}")
        final = status(runtime, schedule.flag)
    ended = not State(final["state"]).live
    answer(as_json, final, [final["summary"]] if ended else [])
    if not live:
        note(_already(final))
    if not ended and not own_worker:
        note(
            f"No longer following {schedule.flag}. " + (final["warning"] or "The workers go on guarding it.")
        )
    raise typer.Exit({"completed": 0, "rolled_back": ROLLED_BACK}.get(final["state"], 1))


def start(file: ScheduleFile, retry: Retry = False, replace: Replace = False, as_json: Json = False) -> None:
    """Hand a rollout to the workers. The same schedule again changes nothing."""
    schedule = schedule_in(file)
    with open_runtime() as runtime:
        started = starting.start(runtime, schedule, actor(runtime), retry=retry, swap=replace)
        current = status(runtime, schedule.flag)
    answer(as_json, {**current, "changed": started.changed}, status_lines({**current, "warning": None}))
    warn(*started.warnings, *filter(None, [current["warning"]]))
    if not started.changed:
        note(_already(current))


def _already(current: dict[str, Any]) -> str:
    again = "" if State(current["state"]).live else " To ramp it again, add --retry."
    return f"Nothing changed: {current['flag']} is {current['state']} under this schedule already.{again}"
