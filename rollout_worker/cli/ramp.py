"""`rollout run` and `rollout start`."""

import contextlib
import shlex
import sys
from pathlib import Path
from typing import Annotated

import typer

from rollout_worker.cli.backend import Document, open_backend
from rollout_worker.cli.lines import status_lines
from rollout_worker.cli.options import ROLLED_BACK, Json, ScheduleFile, ScheduleStore, schedule_in
from rollout_worker.cli.output import answer, note, warn
from rollout_worker.cli.signals import stop_signal
from rollout_worker.cli.start_many import say_outcome, start_many
from rollout_worker.engine.progress import State
from rollout_worker.phrases import name_of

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
    from rollout_worker.cli.follow import follow

    schedule = schedule_in(file, store)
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
    answer(as_json, final, [])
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
    schedule = schedule_in(files[0], store)
    with open_backend() as backend:
        result = backend.start(schedule, retry=retry, replace=replace, dry_run=dry_run)
    if dry_run and result["changed"]:
        answer(as_json, result, [f"{name_of(result)}: {say_outcome(result)}"])
    else:
        answer(as_json, result, status_lines({**result, "warning": None}))
    warn(*result["warnings"], *filter(None, [result.get("warning")]))
    if not result["changed"]:
        note(_say_unchanged(result))


def _is_live(status: Document) -> bool:
    return State(status["state"]).live


def _say_unchanged(status: Document) -> str:
    again = "" if _is_live(status) else " To ramp it again, add --retry."
    return f"Nothing changed: {name_of(status)} is {status['state']} under this schedule already.{again}"
