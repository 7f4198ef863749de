"""A proposed schedule, and its text: YAML with comments that say how each part was chosen."""

import re
import textwrap
from dataclasses import dataclass
from decimal import Decimal
from typing import Any

from pydantic import ValidationError

from rollout_worker.errors import BadInput
from rollout_worker.schedule.model import Schedule
from rollout_worker.schedule.presets import PRESETS
from rollout_worker.units import plain

_WIDTH = 108


@dataclass(frozen=True)
class Entry:
    """One key of the schedule. A list holds the steps or the guards, each a list of entries."""

    key: str
    value: "str | dict[str, str] | list[list[Entry]]"
    comment: str = ""


@dataclass(frozen=True)
class Draft:
    #: The comment at the top of the file.
    heading: str
    entries: list[Entry]
    #: Comments at its end, on what is missing.
    gaps: list[str]

    def text(self) -> str:
        lines = _comment(self.heading, "")
        for number, entry in enumerate(self.entries):
            lines += [""] if number and (entry.comment or isinstance(entry.value, list)) else []
            lines += _lines(entry, "")
        for gap in self.gaps:
            lines += ["", *_comment(gap, "")]
        return "\n".join(lines) + "\n"

    def schedule(self) -> Schedule:
        fields = _fields(self.entries)
        if "preset" in fields:
            fields["steps"] = PRESETS[fields.pop("preset")]
        try:
            return Schedule.model_validate(fields)
        except ValidationError as error:  # such as a selector that is too long
            mistake = error.errors()[0]
            raise BadInput(
                f"this would be no valid schedule: {mistake['loc'][-1]}: {mistake['msg']}"
            ) from None


def write_share(share: float) -> str:
    return f"{plain(Decimal(str(share)) * 100)}%"


def write_seconds(seconds: float) -> str:
    """Keep every digit of a bucket's bound, which a rounded limit would miss."""
    exact = Decimal(f"{seconds:.12g}")
    return f"{plain(exact * 1000)}ms" if exact < 1 else f"{plain(exact)}s"


def _fields(entries: list[Entry]) -> dict[str, Any]:
    return {
        entry.key: list(map(_fields, entry.value)) if isinstance(entry.value, list) else entry.value
        for entry in entries
    }


def _lines(entry: Entry, indent: str) -> list[str]:
    lines = _comment(entry.comment, indent)
    if isinstance(entry.value, str):
        return [*lines, f"{indent}{entry.key}: {_scalar(entry.value)}"]
    lines.append(f"{indent}{entry.key}:")
    if isinstance(entry.value, dict):
        return lines + [f"{indent}  {key}: {_scalar(value)}" for key, value in entry.value.items()]
    for item in entry.value:
        first, *rest = [line for each in item for line in _lines(each, f"{indent}    ")]
        lines += [f"{indent}  - {first.lstrip()}", *rest]
    return lines


def _comment(text: str, indent: str) -> list[str]:
    """Label values are other people's text, and a line break in one must not end the comment."""
    printable = "".join(each if each.isprintable() else " " for each in text)
    wrapped = textwrap.wrap(printable, _WIDTH - len(indent), break_long_words=False, break_on_hyphens=False)
    return [f"{indent}# {line}" for line in wrapped]


def _scalar(text: str) -> str:
    """Quote a value only if YAML would read it as something else."""
    is_word = re.fullmatch(r"[A-Za-z_][!-~]*(?<!:)", text) and text.lower() not in ("true", "false", "null")
    if is_word or re.fullmatch("[0-9.]+(%|ms|[smhdw])", text):
        return text
    if text.isprintable():
        return "'" + text.replace("'", "''") + "'"
    escaped = (each if each.isprintable() and each not in '"\\' else f"\\U{ord(each):08x}" for each in text)
    return f'"{"".join(escaped)}"'
