"""`rollout validate` and `rollout schema`, which work offline."""

from pathlib import Path
from typing import Annotated, Any

import typer

from rollout_worker.cli.options import Json
from rollout_worker.cli.terminal.lines import say_hold
from rollout_worker.cli.terminal.output import print_error, print_result, say, warn
from rollout_worker.errors import BadInput
from rollout_worker.schedule.load import json_schema, load_schedule
from rollout_worker.service.commands.flag_file import holds_flags, load_flags


def validate(
    files: Annotated[list[Path], typer.Argument(metavar="FILE...", show_default=False)], as_json: Json = False
) -> None:
    """Check schedules, with their PromQL, and flag files. Offline."""
    results = []
    for path in files:
        try:
            gist, read = _describe(path)
            results.append({"file": str(path), "ok": True, "errors": [], **read})
            if not as_json:
                say(f"{path}: ok: {gist}")
        except BadInput as error:
            results.append({"file": str(path), "ok": False, "errors": str(error).split("\n"), "warnings": []})
            print_error(str(error))
    print_result(as_json, results, [])
    if not all(result["ok"] for result in results):
        raise typer.Exit(2)


def schema(_: Annotated[bool, typer.Option("--json", hidden=True)] = False) -> None:
    """Print the schedule's JSON Schema, for editors."""
    print_result(True, json_schema(), [])


def _describe(path: Path) -> tuple[str, dict[str, Any]]:
    """Return what a file says, as one line and as a document."""
    return _describe_flags(path) if holds_flags(path) else _describe_schedule(path)


def _describe_flags(path: Path) -> tuple[str, dict[str, Any]]:
    flags, warnings = load_flags(path)
    for flag in flags:
        warnings += [
            f"{flag.key}: {each}" for each in (*flag.warnings(), flag.missing_percent_warning()) if each
        ]
    warn(*warnings)
    who_is_in = {flag.key: flag.who_is_in() for flag in flags}
    gist = ". ".join(f"flag {key}, in: {who}" for key, who in who_is_in.items())
    return gist, {"flags": [flag.document() for flag in flags], "who_is_in": who_is_in, "warnings": warnings}


def _describe_schedule(path: Path) -> tuple[str, dict[str, Any]]:
    schedule, warnings = load_schedule(path)
    warn(*warnings)
    steps = ", ".join(f"{step.percent}% for {say_hold(step.hold, step.min_hold)}" for step in schedule.ramp)
    gist = f"{schedule.flag}: {steps}; guards: {', '.join(guard.name for guard in schedule.guards)}"
    if schedule.advance_during:
        gist += f"; steps up {schedule.advance_during.describe()}"
    return gist, {"schedule": schedule.model_dump(mode="json", by_alias=True), "warnings": warnings}
