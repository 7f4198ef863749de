"""`rollout flags`: the built-in flags."""

import io
import json
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Annotated, Any

import typer
from ruamel.yaml import YAML

from rollout_worker.cli import backends
from rollout_worker.cli.backends.protocol import Document
from rollout_worker.cli.options import FlagName, Json, Reason, read_percent
from rollout_worker.cli.terminal.output import columns, print_result, warn
from rollout_worker.errors import BadInput, Failure
from rollout_worker.service.commands.flag_file import load_flags

open_backend = partial(backends.open_backend, prefer_database=True)
app = typer.Typer(no_args_is_help=True, help="The built-in flags.")


@app.command("list")
def list_flags(as_json: Json = False) -> None:
    """Every flag, with its percentage."""
    with open_backend() as backend:
        flags = backend.flags()
    rows = [
        (
            flag["key"],
            "killed" if flag["killed"] else "on" if flag["enabled"] else "off",
            f"{flag['percent']}%",
            ", ".join(f"{each['id']} {each['percent']}%" for each in flag["groups"]),
        )
        for flag in flags
    ]
    print_result(as_json, flags, columns(rows) or ["No flags yet."])


@app.command()
def show(flag: FlagName, as_json: Json = False) -> None:
    """A flag, in the form that `apply` reads."""
    with open_backend() as backend:
        document, text, yaml = backend.flag(flag), io.StringIO(), YAML()
    yaml.dump(document, text)
    print_result(as_json, document, text.getvalue().splitlines())


@app.command()
def apply(
    file: Annotated[Path, typer.Argument(help="One flag or a list of them, in YAML or JSON.")],
    dry_run: Annotated[bool, typer.Option("--dry-run", help="Only say what would change.")] = False,
    reason: Reason = "",
    as_json: Json = False,
) -> None:
    """Create or update flags. A percentage that a rollout owns is kept."""
    flags, warnings = load_flags(file)
    warn(*warnings)
    with open_backend() as backend:
        edits = backend.apply_flags(flags, reason, dry_run=dry_run)
    suffix = " (dry run)" if dry_run else ""
    lines = [line for edit in edits for line in (_headline(edit) + suffix, f"  in: {edit['who_is_in']}")]
    print_result(as_json, edits, lines)
    _warn_of(edits)


@app.command("set")
def set_flag(
    flag: FlagName,
    value: Annotated[str | None, typer.Argument(metavar="[PERCENT]", show_default=False)] = None,
    percent: Annotated[str | None, typer.Option(help="The same as PERCENT.")] = None,
    group: Annotated[str | None, typer.Option(help="Set this group's percentage.")] = None,
    enabled: Annotated[bool | None, typer.Option("--on/--off", show_default=False)] = None,
    reason: Reason = "",
    as_json: Json = False,
) -> None:
    """Set a percentage, or switch a flag on or off. This pauses a live rollout."""
    written = [each for each in (value, percent) if each is not None]
    if len(written) > 1 or not (written or (enabled is not None and group is None)):
        raise BadInput("give one percentage, or --on or --off for the whole flag")
    wanted = read_percent(written[0] if written else None)
    _edit("set", flag, reason, as_json, percent=wanted, group=group, enabled=enabled)


@app.command()
def kill(
    flag: FlagName,
    undo: Annotated[bool, typer.Option("--undo", help="Release the kill switch.")] = False,
    reason: Reason = "",
    as_json: Json = False,
) -> None:
    """Off for everyone, overrides included."""
    _edit("unkill" if undo else "kill", flag, reason, as_json)


@app.command()
def reshuffle(flag: FlagName, reason: Reason = "", as_json: Json = False) -> None:
    """Give everyone a new bucket. Refused during a live rollout."""
    _edit("reshuffle", flag, reason, as_json)


@app.command("eval")
def evaluate_flag(
    flag: FlagName,
    context: Annotated[str, typer.Option("--ctx", metavar="JSON", help='Such as {"user_id": "u_1"}.')] = "{}",
    bucket_by: Annotated[str | None, typer.Option(help="As the SDK's argument of that name.")] = None,
    as_json: Json = False,
) -> None:
    """Why does this user get it, or not?"""
    try:
        parsed = json.loads(context)
    except (ValueError, RecursionError) as error:
        raise BadInput(f"--ctx is not JSON: {error}") from None
    if not isinstance(parsed, dict):
        raise BadInput('--ctx must be a JSON object, such as {"user_id": "u_1"}')
    with open_backend() as backend:
        result = backend.evaluate(flag, parsed, bucket_by)
    variant = f", variant {result['variant']}" if result["variant"] else ""
    headline = (
        f"{flag} is {json.dumps(result['value'])}{variant} ({result['reason']}; cohort {result['cohort']})"
    )
    print_result(as_json, result, [headline, *(f"  {step['says']}" for step in result["trace"])])


@app.command()
def publish(
    move: Annotated[
        bool,
        typer.Option(
            "--move",
            help="Record that applications now read flags from the Redis or file in the settings.",
        ),
    ] = False,
    as_json: Json = False,
) -> None:
    """Send every flag to applications anew. Needed only after restoring a backup, or with --move."""
    with open_backend() as backend:
        result = backend.publish_flags(move)
    print_result(as_json, result, [f"Published {result['published']} flag(s)."])


def _edit(action: str, flag: str, reason: str, as_json: bool, **setting: Any) -> None:
    with open_backend() as backend:
        edit = backend.edit_flag(action, flag, reason, **setting)
    print_result(as_json, edit, [_headline(edit)])
    _warn_of([edit])
    if edit["failed"]:
        raise Failure(
            "the change is saved, but applications cannot see it, and no worker is alive to send it"
        )


def _headline(edit: Document) -> str:
    return f"{edit['flag']['key']}: {'; '.join(edit['changes']) or 'unchanged'}"


def _warn_of(edits: Sequence[Document]) -> None:
    warn(*(f"{edit['flag']['key']}: {note}" for edit in edits for note in edit["notes"]))
