"""Shows rollouts as they go: one line for each change, and on a terminal a table that is redrawn in place."""

import contextlib
import sys
import threading
import time
from collections.abc import Callable, Sequence
from typing import Protocol, TextIO

from rich.console import Console
from rich.live import Live
from rich.text import Text

from rollout_worker.cli.terminal.lines import Document, account_lines, change_line, table_lines
from rollout_worker.cli.terminal.output import UNLIMITED_WIDTH, printable, warn, wrapped
from rollout_worker.engine.progress import State
from rollout_worker.errors import BadInput, Failure
from rollout_worker.phrases import name_of, quotes_guards
from rollout_worker.units import say_time

_COLOURS = {
    "green": r"(?<=  )(healthy|completed|done)\b|: Completed\b",
    "yellow": r"(?<=  )(undecided|no data|paused|awaiting approval|stalled)\b",
    "bold red": r"(?<=  )(breached|error|rolled back)\b",
    "red": r"UNGUARDED|NOT \w+|Over the limit|\bBlind\b",
    "bold": r"(?<=  )now\b|Next:",
}
_POLL_SECONDS = 0.25
#: A worker that was started just now has this long to report before "unguarded" is shown.
_GRACE_SECONDS = 5.0
#: These waits begin with no audit entry.
_WAITS_WITHOUT_AN_ENTRY = ("the freeze", "the window", "a breach", "the store (")


class StatusSource(Protocol):
    def status(self, flag: str, store: str | None = None) -> Document: ...

    def entries_after(self, flag: str, rollout: int, after: int) -> list[Document]: ...

    def complete_account(self, flag: str, store: str) -> None: ...


class Changes:
    """Turns what is read of one rollout, again and again, into one line for each real change."""

    def __init__(self) -> None:
        #: The id of the last entry that was shown.
        self.last_shown = 0
        self._obstacle: str | None = None

    def lines(self, status: Document, entries: Sequence[Document]) -> list[str]:
        if entries:
            self.last_shown = entries[-1]["id"]
        # A rollback is shown once: as done, or as not confirmed.
        lines = [
            change_line({**entry, "several_stores": status.get("several_stores")})
            for entry in entries
            if entry["action"] != "rolling_back"
        ]
        obstacle, words = _obstacle_of(status)
        before, self._obstacle = self._obstacle, obstacle
        if obstacle == before or not State(status["state"]).guarded:
            return lines
        if obstacle == "over_limit" and lines and quotes_guards(entries[-1]):
            return [*lines[:-1], f"{lines[-1]}: {status['account']['why']}"]
        if obstacle is None and lines:
            return lines
        return [*lines, f"{say_time(time.time())[11:19]}  {name_of(status)}  {words}"]


def follow(
    source: StatusSource,
    flags: Sequence[str],
    stop: threading.Event,
    assert_alive: Callable[[], None],
    out: TextIO | None = None,
    store: str | None = None,
) -> list[Document]:
    """Show rollouts until all have ended or `stop` is set. Return the last status of each."""
    console, began = Console(file=out or sys.stdout, highlight=False), time.monotonic()
    statuses, lost = [source.status(flag, store) for flag in flags], False
    changes = {flag: Changes() for flag in flags}
    table = Live(console=console, auto_refresh=False, transient=True) if console.is_terminal else None
    with table or contextlib.nullcontext():
        while True:
            assert_alive()
            try:
                statuses, entries = _read(source, changes, store)
                lost = False
            except BadInput:
                raise
            except Failure as error:
                if not lost:
                    warn(f"{error}; trying again")
                entries, lost = [[] for _ in flags], True
            starting = time.monotonic() - began < _GRACE_SECONDS
            shown = [_without_warning(each) if starting else each for each in statuses]
            for flag, status, new in zip(flags, shown, entries, strict=True):
                for line in changes[flag].lines(status, new):
                    _print(console, wrapped(line, _width(console), "", " " * 10))
            if table:
                stale = ["", "NOT updating: what is shown may be old."] if lost else []
                table.update(_coloured(_overview(console, shown) + stale), refresh=True)
            if not any(State(each["state"]).live for each in statuses) or stop.wait(_POLL_SECONDS):
                break
    statuses = [_with_whole_account(source, each) for each in statuses]
    _print(console, _overview(console, [each for each in statuses if not State(each["state"]).live]))
    return statuses


def _read(
    source: StatusSource, changes: dict[str, Changes], store: str | None
) -> tuple[list[Document], list[list[Document]]]:
    statuses = [source.status(flag, store) for flag in changes]
    return statuses, [
        source.entries_after(each["flag"], each["rollout"], changes[each["flag"]].last_shown)
        for each in statuses
    ]


def _with_whole_account(source: StatusSource, status: Document) -> Document:
    """Add where a rollback's breach was. The rollback stands whether or not that can be found."""
    if status["state"] == State.ROLLED_BACK:
        with contextlib.suppress(Failure):
            source.complete_account(status["flag"], status["store"])
            return {**status, "account": source.status(status["flag"], status["store"])["account"]}
    return status


def _without_warning(status: Document) -> Document:
    if not status["warning"]:
        return status
    return {**status, "warning": None, "account": {**status["account"], "next": None}}


def _obstacle_of(status: Document) -> tuple[str | None, str]:
    """Return a name for what holds the rollout up, if no audit entry tells of it, and the words for it."""
    account = status["account"]
    if status["warning"]:
        return "unguarded", status["warning"]
    # A guard that is over its limit but still undecided has changed nothing yet.
    breached = any(guard["verdict"] == "breached" for guard in status["guards"])
    if status["risk"] == "blind" or (status["risk"] == "over_limit" and breached):
        return status["risk"], f"{account['what']}: {account['why']}"
    waiting_for = status["waiting_for"] or ""
    if waiting_for.startswith("the rollout in "):  # shown again when that one is rolled back
        return waiting_for, f"waiting for {waiting_for}"
    for wait in _WAITS_WITHOUT_AN_ENTRY:
        if waiting_for.startswith(wait):
            return wait, f"waiting for {waiting_for}"
    if status.get("unread"):
        return "unread", status["unread"]
    return None, account["what"]


def _overview(console: Console, statuses: Sequence[Document]) -> list[str]:
    lines, width = [], _width(console)
    for status in statuses:
        lines += ["", *account_lines(status, width)]
        if console.is_terminal:
            lines += ["", *table_lines(status, width)]
    return lines


def _width(console: Console) -> int:
    return console.width if console.is_terminal else UNLIMITED_WIDTH


def _print(console: Console, lines: Sequence[str]) -> None:
    if lines:
        console.print(_coloured(lines), soft_wrap=True)


def _coloured(lines: Sequence[str]) -> Text:
    text = Text("\n".join(map(printable, lines)))
    for style, pattern in _COLOURS.items():
        text.highlight_regex(pattern, style)
    return text
