"""The commands that look at a schedule and change nothing."""

import time
from pathlib import Path
from typing import Annotated, Any

import typer

from rollout_worker.cli.lines import entry_line
from rollout_worker.cli.options import ROLLED_BACK, Json, ScheduleFile, open_runtime, schedule_in
from rollout_worker.cli.output import answer, columns, complain, say, warn
from rollout_worker.cli.timeline import timeline
from rollout_worker.errors import BadInput
from rollout_worker.schedule.load import json_schema
from rollout_worker.service import backtest as backtesting
from rollout_worker.service.flag_file import holds_flags, load_flags
from rollout_worker.service.preflight import preflight
from rollout_worker.service.times import moment
from rollout_worker.units import say_duration


def validate(
    files: Annotated[list[Path], typer.Argument(metavar="FILE...", show_default=False)], as_json: Json = False
) -> None:
    """Check schedules, with their PromQL, and flag files. Offline."""
    results = []
    for path in files:
        try:
            gist, read = _read(path)
            results.append({"file": str(path), "ok": True, "errors": [], **read})
            if not as_json:
                say(f"{path}: ok: {gist}")
        except BadInput as error:
            results.append({"file": str(path), "ok": False, "errors": str(error).split("\n")})
            complain(str(error))
    answer(as_json, results, [])
    if not all(result["ok"] for result in results):
        raise typer.Exit(2)


def schema(_: Annotated[bool, typer.Option("--json", hidden=True)] = False) -> None:
    """Print the schedule's JSON Schema, for editors."""
    answer(True, json_schema(), [])


def check(file: ScheduleFile, as_json: Json = False) -> None:
    """Try a schedule against the live metrics and the flag. Changes nothing. Exit 1 if it would not work."""
    schedule = schedule_in(file)
    with open_runtime() as runtime:
        result = preflight(runtime, schedule)
    rows = [("step", "hold", "requests/s", "expected")] + [
        (
            f"{step['percent']}%",
            say_duration(step["hold_seconds"]),
            "-" if step["requests_per_second"] is None else f"{step['requests_per_second']:,.2f}",
            "unknown: no traffic"
            if step["expected_seconds"] is None
            else say_duration(step["expected_seconds"]),
        )
        for step in result.steps
    ]
    answer(as_json, result.document(), [*columns(result.findings), "", *columns(rows)])
    if not result.ok:
        raise typer.Exit(1)


def backtest(
    file: ScheduleFile,
    start: Annotated[str, typer.Option("--from", metavar="TIME", help="RFC 3339, or 7d for a week ago.")],
    end: Annotated[str, typer.Option("--to", metavar="TIME")] = "now",
    whole_service: Annotated[
        bool, typer.Option("--whole-service", help="Ignore cohorts, for history from before the flag.")
    ] = False,
    as_json: Json = False,
) -> None:
    """Run the decisions over Prometheus's history, as if started at --from. Exit 3 if it rolls back."""
    schedule = schedule_in(file)
    if whole_service:
        schedule = backtesting.without_cohorts(schedule)
    with open_runtime() as runtime:
        result = backtesting.backtest(
            runtime, schedule, moment("--from", start), min(moment("--to", end), time.time())
        )
    document = result.document()
    waiting = f", waiting for {document['waiting_for']}" if document["waiting_for"] else ""
    ending = f"{schedule.flag} would be {document['state']} at {document['percent']}%{waiting}"
    answer(as_json, document, [*map(entry_line, document["events"]), "", *timeline(result), "", ending])
    if document["state"] == "pending" and schedule.cohorts:
        warn("if the metrics had no cohort label back then, add --whole-service")
    if document["state"] == "rolled_back":
        raise typer.Exit(ROLLED_BACK)


def _read(path: Path) -> tuple[str, dict[str, Any]]:
    """What the file says: in a line, and in full."""
    if holds_flags(path):
        flags, warnings = load_flags(path)
        warn(*warnings, *(f"{flag.key}: {warning}" for flag in flags for warning in flag.warnings()))
        return f"flag {', '.join(flag.key for flag in flags)}", {"flags": [flag.document() for flag in flags]}
    schedule = schedule_in(path)
    steps = ", ".join(f"{step.percent}% for {say_duration(step.hold)}" for step in schedule.steps)
    gist = f"{schedule.flag}: {steps}; guards: {', '.join(guard.name for guard in schedule.guards)}"
    return gist, {"schedule": schedule.model_dump(mode="json", by_alias=True)}
