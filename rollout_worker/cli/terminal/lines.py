"""A rollout's status and its audit entries as lines of text, made from their JSON documents alone."""

import sys
import time
from collections.abc import Iterator, Sequence
from typing import Any

from rollout_worker.cli.terminal.output import columns, width_of, wrapped
from rollout_worker.phrases import (
    as_words,
    has_current_verdicts,
    label_of,
    name_of,
    quotes_guards,
    say_age,
    say_when,
)
from rollout_worker.units import say_duration, say_value

Document = dict[str, Any]

_INDENT = "  "
_STEP_WORDS = {"done": "done", "current": "now", "rolled_back": "rolled back", "ahead": ""}
#: A list keeps its last column beside the others only if it has this much room.
_NARROWEST_COLUMN = 24


def status_lines(status: Document, width: int | None = None) -> list[str]:
    """Show one rollout: its account, a table of its steps and one of its guards, and whom to ask."""
    width = width or width_of(sys.stdout)
    about = [status["description"], status["owner"] and f"Owner: {status['owner']}"]
    lines = [*account_lines(status, width), "", *table_lines(status, width)]
    notes = [line for text in filter(None, about) for line in wrapped(text, width, _INDENT)]
    notes += [f"{_INDENT}{link['name']}: {link['url']}" for link in status["links"]]
    return [*lines, "", *notes] if notes else lines


def account_lines(status: Document, width: int | None = None) -> list[str]:
    """Say what happened, why, who has the feature, and what to do next. A command is never broken."""
    width, account = width or width_of(sys.stdout), status["account"]
    effects = " ".join(filter(None, [account["harm"], account["exposure"], account["recovery"]]))
    headline = ", ".join(filter(None, [account["what"], say_when(status, time.time())]))
    lines = wrapped(f"{name_of(status)}: {headline}", width, "", _INDENT)
    for text in filter(None, [status["warning"], account["why"], effects]):
        lines += wrapped(text, width, _INDENT)
    if step := account["next"]:
        lines += wrapped(f"Next: {step['text']}{':' if step['command'] else '.'}", width, _INDENT)
        lines += [f"{_INDENT * 2}{step['command']}"] if step["command"] else []
    return lines


def table_lines(status: Document, width: int) -> list[str]:
    """Show the steps and the guards as two tables."""
    rows = [
        ("guard", "verdict" if has_current_verdicts(status) else "last verdict", "value", "control", "limit")
    ]
    for guard in status["guards"]:
        value, control, limit = (
            say_value(guard[key], guard["unit"]) for key in ("value", "control", "limit")
        )
        rows.append(
            (_shortened(guard["name"], width - 44), as_words(guard["verdict"]), value, control, limit)
        )
    lines = [*_step_table(status["steps"], width - len(_INDENT)), "", *columns(rows)]
    bounds = [f"{each['name']}: {each['bound']['summary']}" for each in status["guards"] if each.get("bound")]
    if bounds and has_current_verdicts(status):
        lines += ["", *(line for each in bounds for line in wrapped(each, width - len(_INDENT), "", _INDENT))]
    return [_INDENT + line if line else "" for line in lines]


def listing_lines(statuses: Sequence[Document], freeze: str | None, width: int | None = None) -> list[str]:
    """Show a list of rollouts, one row each, under the warnings that they share."""
    width = width or width_of(sys.stdout)
    notes = [*dict.fromkeys(each["warning"] for each in statuses if each["warning"])]
    notes += [f"FROZEN by {freeze}"] if freeze else []
    lines = [line for note in notes for line in wrapped(note, width, "", _INDENT)]
    if not statuses:
        return [*lines, "No rollouts yet. To find a service and write its schedule: rollout init"]
    rows = [("flag", "store", "status", "at", "step", "age", "guards"), *map(_list_row, statuses)]
    if not statuses[0].get("several_stores"):
        rows = [(row[0], *row[2:]) for row in rows]
    leads = columns([(*row[:-1], "|") for row in rows])
    for lead, row in zip(leads, rows, strict=True):
        lines += _beside(lead.removesuffix("|"), row[-1], width)
    return lines


def entry_line(entry: Document) -> str:
    """Give an audit entry in full, on one line."""
    return f"{_entry_lead(entry)}{entry['actor']}: {entry['reason']}"


def entry_lines(entry: Document, width: int | None = None) -> list[str]:
    """Give an audit entry in full, with its reason below it if one line is too short."""
    width, line = width or width_of(sys.stdout), entry_line(entry)
    if len(line) <= width:
        return [line]
    return [_entry_lead(entry).rstrip(), *wrapped(f"{entry['actor']}: {entry['reason']}", width, _INDENT * 2)]


def change_line(entry: Document) -> str:
    """Give an audit entry in short: without the guards' counts, which the status shows."""
    line = f"{entry['at'][11:19]}  {name_of(entry)}  {as_words(entry['action'])} {_move(entry)}".rstrip()
    if entry["actor"] != "worker":
        return f"{line} by {entry['actor']}" + (
            "" if entry["action"] == "started" else f": {entry['reason']}"
        )
    reason = entry["reason"].partition(". Rolling back because: ")[0]
    return line if quotes_guards(entry) else f"{line}: {reason}"


def say_hold(hold: float, min_hold: float | None) -> str:
    return say_duration(hold) if min_hold is None else f"{say_duration(min_hold)} to {say_duration(hold)}"


def _step_table(steps: Sequence[Document], width: int) -> Iterator[str]:
    """Give each step a column, and go on below when the width is used up."""
    heading = ("step", "hold", "")
    table = [heading]
    for step in steps:
        note = ", ".join(name for name in ("approval", "holdback") if step[name])
        column = (
            f"{step['percent']}%",
            say_hold(step["hold_seconds"], step.get("min_hold_seconds")),
            _STEP_WORDS[step["state"]] or note,
        )
        if len(table) > 1 and max(map(len, _transposed([*table, column]))) > width:
            yield from _transposed(table)
            table = [heading]
        table.append(column)
    yield from _transposed(table)


def _transposed(table: Sequence[tuple[str, str, str]]) -> list[str]:
    return [line for line in columns(list(zip(*table, strict=True))) if line]


def _list_row(status: Document) -> tuple[str, ...]:
    steps = status["steps"]
    reached = sum(step["state"] != "ahead" for step in steps)
    troubled = [guard for guard in status["guards"] if guard["verdict"] != "healthy"]
    guards = ", ".join(f"{guard['name']} {as_words(guard['verdict'])}" for guard in troubled)
    if not has_current_verdicts(status):
        guards = "not being checked" if status["warning"] else "-"
    return (
        status["flag"],
        status["store"],
        label_of(status),
        f"{status['percent']}%",
        f"{reached}/{len(steps)}",
        say_age(status["started_at"], time.time()),
        guards or "healthy",
    )


def _beside(lead: str, text: str, width: int) -> list[str]:
    """Put text after a row's other columns, or below them if there is no room."""
    if len(lead) + len(text) <= width:
        return [lead + text]
    if width - len(lead) >= _NARROWEST_COLUMN:
        return wrapped(text, width, lead, " " * len(lead))
    return [lead.rstrip(), *wrapped(text, width, _INDENT * 2)]


def _entry_lead(entry: Document) -> str:
    return f"{entry['at'][:19]}Z  {name_of(entry) or '*'}  {entry['action']:<12}  {_move(entry):<11}  "


def _move(entry: Document) -> str:
    before, after = entry["from_percent"], entry["to_percent"]
    return "" if after is None else f"{after}%" if before in (None, after) else f"{before}% -> {after}%"


def _shortened(text: str, most: int) -> str:
    most = max(most, 12)
    return text if len(text) <= most else f"{text[: most - 1]}\u2026"
