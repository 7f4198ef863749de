"""Printing. Other people's text never reaches the terminal as escape codes or markup."""

import json
import os
import sys
import textwrap
from collections.abc import Sequence
from typing import Any, TextIO

#: The width of output that goes to a pipe, where no line is broken.
UNLIMITED_WIDTH = 100_000
_NARROWEST_WIDTH = 20


def printable(text: str) -> str:
    """Return the text on one line, with no control character."""
    return text if text.isprintable() else "".join(each if each.isprintable() else " " for each in text)


def width_of(stream: TextIO) -> int:
    try:
        return max(_NARROWEST_WIDTH, os.get_terminal_size(stream.fileno()).columns or 80)
    except (OSError, ValueError):
        return UNLIMITED_WIDTH


def wrapped(text: str, width: int, indent: str = "", later_indent: str | None = None) -> list[str]:
    """Break text between words only."""
    return textwrap.wrap(
        printable(text),
        width,
        initial_indent=indent,
        subsequent_indent=indent if later_indent is None else later_indent,
        break_long_words=False,
        break_on_hyphens=False,
    )


def say(*lines: str) -> None:
    """Print lines to standard output."""
    _write(sys.stdout, lines)


def note(*lines: str) -> None:
    """Print lines to standard error."""
    _write(sys.stderr, lines)


def warn(*warnings: str) -> None:
    note(*(f"warning: {warning}" for warning in warnings))


def print_error(message: str) -> None:
    """Print an error. A line that is indented is a command, which stays ready to paste."""
    note(*(line if line.startswith("    rollout ") else f"error: {line}" for line in message.split("\n")))


def print_result(as_json: bool, document: Any, lines: Sequence[str]) -> None:
    """Print a command's result: the document with --json, and otherwise the lines."""
    if as_json:
        print(json.dumps(document, indent=2), flush=True)
    else:
        say(*lines)


def columns(rows: Sequence[Sequence[str]]) -> list[str]:
    """Lay rows out as lines, with their cells aligned."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]


def _write(stream: TextIO, lines: Sequence[str]) -> None:
    width = width_of(stream)
    for line in map(printable, lines):
        print("\n".join(_broken_to_fit(line, width)), file=stream, flush=True)


def _broken_to_fit(line: str, width: int) -> list[str]:
    """Break a line that is too long for the terminal.

    What may be copied stays whole: code, which is indented by four spaces, and a command at the line's end.
    """
    if len(line) <= width or width == UNLIMITED_WIDTH or line.startswith("    "):
        return [line]
    indent = " " * (len(line) - len(line.lstrip()) + 2)
    text, found, command = line.partition(": rollout ")
    if found:
        return [*wrapped(f"{text}:", width, "", indent), f"{indent}rollout {command}"]
    return wrapped(line, width, "", indent)
