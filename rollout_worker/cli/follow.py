"""Shows rollouts as they go: redrawn in place on a terminal, and as plain lines in a pipe."""

import contextlib
import sys
import threading
import time
from collections.abc import Callable, Sequence
from typing import Any, TextIO

from rich.console import Console
from rich.live import Live
from rich.text import Text

from rollout_worker.cli.lines import against_limit, entry_line, status_lines, summary
from rollout_worker.cli.output import inert, warn
from rollout_worker.db import audit
from rollout_worker.db.database import DatabaseUnavailable
from rollout_worker.engine.progress import State
from rollout_worker.service.runtime import Runtime
from rollout_worker.service.status import status
from rollout_worker.units import say_time

_COLOURS = {
    "green": r"\b(healthy|completed|done)\b",
    "yellow": r"\b(undecided|no_data|paused|awaiting_approval|pending)\b",
    "bold red": r"\b(breached|rolling_back|rolled_back|UNGUARDED)\b|  error  ",
    "bold": r"\[\d[^\]]*\]",
}
_REPEAT_EVERY = 60.0
#: A worker that was started just now has this long to report before "unguarded" is shown.
_GRACE = 5.0


def follow(
    runtime: Runtime,
    flags: Sequence[str],
    stop: threading.Event,
    assert_alive: Callable[[], None],
    out: TextIO | None = None,
) -> list[dict[str, Any]]:
    """Until all have ended or `stop` is set. Gives the last status of each."""
    console, began = Console(file=out or sys.stdout, highlight=False), time.monotonic()
    statuses = [status(runtime, flag) for flag in flags]
    seen_through, said, lost = dict.fromkeys(flags, 0), dict[str, tuple[object, float]](), False
    with (
        Live(console=console, auto_refresh=False) if console.is_terminal else contextlib.nullcontext() as live
    ):
        while True:
            assert_alive()
            try:
                statuses = [status(runtime, flag) for flag in flags]
                lines = [line for each in statuses for line in _new_entries(runtime, each, seen_through)]
                lost = False
            except DatabaseUnavailable as error:
                if not lost:
                    warn(f"{error}; trying again")
                lines, lost = [], True
            shown = (
                [{**each, "warning": None} for each in statuses]
                if time.monotonic() - began < _GRACE
                else statuses
            )
            if live:
                live.update(
                    _coloured([line for each in shown for line in ("", *status_lines(each))]), refresh=True
                )
            else:
                lines += [line for each in shown for line in _progress(each, said)]
            if lines:
                console.print(_coloured(lines), soft_wrap=True)
            if not any(State(each["state"]).live for each in statuses) or stop.wait(0.25):
                return statuses


def _new_entries(runtime: Runtime, current: dict[str, Any], seen_through: dict[str, int]) -> list[str]:
    flag = current["flag"]
    wanted = audit.Filter(flag=flag, rollout=current["rollout"], after=seen_through[flag])
    entries = list(audit.entries(runtime.database, wanted))
    if entries:
        seen_through[flag] = entries[-1].id
    return [entry_line(entry.summary()) for entry in entries]


def _progress(current: dict[str, Any], said: dict[str, tuple[object, float]]) -> list[str]:
    """A line when something has changed, and one a minute otherwise."""
    gist = (
        current["state"],
        current["percent"],
        current["warning"],
        [each["verdict"] for each in current["guards"]],
    )
    last_gist, last_time = said.get(current["flag"], (None, 0.0))
    unchanged = gist == last_gist and time.monotonic() - last_time < _REPEAT_EVERY
    if (
        unchanged
        or (current["checked_at"] is None and not current["warning"])
        or not State(current["state"]).live
    ):
        return []
    said[current["flag"]] = (gist, time.monotonic())
    guards = [f"{each['name']} {each['verdict']} {against_limit(each)}" for each in current["guards"]]
    parts = filter(None, [current["warning"], summary(current), *guards])
    return [f"{say_time(time.time())}  {current['flag']}  {current['state']:<12}  {' | '.join(parts)}"]


def _coloured(lines: Sequence[str]) -> Text:
    text = Text("\n".join(map(inert, lines)))
    for style, pattern in _COLOURS.items():
        text.highlight_regex(pattern, style)
    return text
