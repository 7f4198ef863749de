"""`rollout run`, `rollout start` and `rollout check`, which hand a schedule to a backend."""

import contextlib
import shlex
import sys
from pathlib import Path
from typing import Annotated

import typer

from rollout_worker.cli.backends import open_backend
from rollout_worker.cli.backends.protocol import Document
from rollout_worker.cli.commands.start_many import say_outcome, start_many
from rollout_worker.cli.options import ROLLED_BACK, Json, ScheduleFile, ScheduleStore, read_schedule
from rollout_worker.cli.terminal.lines import say_hold, status_lines
from rollout_worker.cli.terminal.output import columns, note, print_result, warn
from rollout_worker.cli.terminal.signals import stop_signal
from rollout_worker.engine.progress import State
from rollout_worker.phrases import name_of
from rollout_worker.units import say_duration

Retry = Annotated[bool, typer.Option("--retry", help="Ramp again after a rollback or a completed rollout.")]
Replace = Annotated[
    bool, typer.Option("--replace", help="Give a live rollout this schedule, with a fresh hold and evidence.")
]


def run(
    file: ScheduleFile,
    store: ScheduleStore = None,
    retry: Retry = False,
    replace: Replace = False,
    as_json: Json = False,
) -> None:
    """Start a rollout, or re-attach to it, and follow it. Exit 3 if it is rolled back."""
    from rollout_worker.cli.terminal.follow import follow

    schedule = read_schedule(file, store)
    with open_backend() as backend, stop_signal() as stop:
        backend.prepare_to_work()
        started = backend.start(schedule, retry=retry, replace=replace)
        warn(*started["warnings"])
        was_live = _is_live(started)
        if was_live and not started["changed"]:
            note(f"Re-attached to {name_of(started)}.")
        worker = backend.working_if_needed(f"rollout run {shlex.quote(str(file))}")
        with worker if was_live else contextlib.nullcontext(lambda: None) as assert_alive:
            [shown] = follow(
                backend, [schedule.flag], stop, assert_alive, sys.stderr if as_json else None, schedule.store
            )
        final = backend.status(schedule.flag, schedule.store)
    print_result(as_json, final, [])
    recovery = final["account"]["recovery"]
    if recovery and recovery != shown["account"]["recovery"]:  # our own worker has left since
        note(recovery)
    if not was_live and not started["changed"]:
        note(_say_unchanged(final))
    if _is_live(final):
        note(
            f"No longer following {name_of(final)}. " + (final["warning"] or "The workers go on guarding it.")
        )
    raise typer.Exit({"completed": 0, "rolled_back": ROLLED_BACK}.get(final["state"], 1))


def start(
    files: Annotated[
        list[Path], typer.Argument(metavar="SCHEDULE...", help="YAML or JSON files.", show_default=False)
    ],
    store: ScheduleStore = None,
    retry: Retry = False,
    replace: Replace = False,
    dry_run: Annotated[bool, typer.Option("--dry-run", help="Only say what would be started.")] = False,
    as_json: Json = False,
) -> None:
    """Hand rollouts to the workers. A schedule that was started already changes nothing."""
    if len(files) > 1:
        start_many(files, store, retry=retry, replace=replace, dry_run=dry_run, as_json=as_json)
        return
    schedule = read_schedule(files[0], store)
    with open_backend() as backend:
        result = backend.start(schedule, retry=retry, replace=replace, dry_run=dry_run)
    if dry_run and result["changed"]:
        print_result(as_json, result, [f"{name_of(result)}: {say_outcome(result)}"])
    else:
        print_result(as_json, result, status_lines({**result, "warning": None}))
    warn(*result["warnings"], *filter(None, [result.get("warning")]))
    if not result["changed"]:
        note(_say_unchanged(result))


def _is_live(status: Document) -> bool:
    return State(status["state"]).live


def _say_unchanged(status: Document) -> str:
    again = "" if _is_live(status) else " To ramp it again, add --retry."
    return f"Nothing changed: {name_of(status)} is {status['state']} under this schedule already.{again}"


def check(file: ScheduleFile, store: ScheduleStore = None, as_json: Json = False) -> None:
    """Try a schedule against the live metrics and the flag. Changes nothing. Exit 1 if it would not work."""
    schedule = read_schedule(file, store)
    with open_backend() as backend:
        result = backend.check(schedule)
    rows = [("step", "hold", "requests/s", "expected")] + [
        (
            f"{step['percent']}%",
            say_hold(step["hold_seconds"], step.get("min_hold_seconds")),
            "-" if step["requests_per_second"] is None else f"{step['requests_per_second']:,.2f}",
            "unknown: no traffic"
            if step["expected_seconds"] is None
            else say_duration(step["expected_seconds"]),
        )
        for step in result["steps"]
    ]
    findings = [(each["level"], each["subject"], each["message"]) for each in result["findings"]]
    print_result(as_json, result, [*columns(findings), "", *columns(rows)])
    if not result["ok"]:
        raise typer.Exit(1)
