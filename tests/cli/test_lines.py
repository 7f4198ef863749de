"""What the terminal shows, from status documents alone."""

import io
import os
import pty
import sys
import termios
import threading
import time

import pytest

from rollout_worker.cli.backends.local import Local
from rollout_worker.cli.terminal.follow import follow
from rollout_worker.cli.terminal.lines import entry_lines, listing_lines, status_lines
from rollout_worker.cli.terminal.output import UNLIMITED_WIDTH, note
from rollout_worker.errors import Failure
from rollout_worker.service.commands import controls
from tests.support.service import errors_guard, steps
from tests.support.world import FLAG

HOSTILE = "\x1b[2J[bold]red[/bold]\nsecond-line"


@pytest.fixture
def world(new_world):
    return new_world(now=float(int(time.time()) - 3600))


class Ticking(threading.Event):
    """In place of follow's pause between polls, moves the world on and calls `each_tick` with their count."""

    def __init__(self, world, each_tick=lambda ticks: None):
        super().__init__()
        self.world, self.each_tick, self.ticks = world, each_tick, 0

    def wait(self, timeout=None):
        self.ticks += 1
        self.each_tick(self.ticks)
        self.world.wait(15)
        return self.ticks > 100


@pytest.fixture(autouse=True)
def time_for_the_worker_to_start(monkeypatch):
    """The grace is in real seconds, which a slow machine can use up before the world's first tick."""
    monkeypatch.setattr("rollout_worker.cli.terminal.follow._GRACE_SECONDS", float("inf"))


def piped(world, each_tick=lambda ticks: None, source=None):
    out = io.StringIO()
    follow(source or Local(world.runtime), [FLAG], Ticking(world, each_tick), lambda: None, out)
    return out.getvalue()


def changes(output):
    return [line.split("  ", 2)[2] for line in output.split("\n\n")[0].splitlines()]


@pytest.mark.parametrize("width", [60, 80, 120])
def test_lines_fit_the_terminal_and_break_only_between_words(world, width):
    world.start(
        steps=steps("1h30m", *range(5, 101, 5), approval=[50]),
        guards=[errors_guard(name="errors of the checkout service's well-known API")],
        description="A one-page checkout. " * 10 + HOSTILE,
        owner=HOSTILE,
        links={HOSTILE: "https://wiki.example/a"},
    )
    world.until(percent=5)
    controls.pause(world.runtime, FLAG, "oncall", "the well-known carts are vanishing " * 6 + HOSTILE)
    status, entry = world.status(), world.entries()[-1]

    def shown(width):
        return [
            *status_lines(status, width),
            *listing_lines([status], "x: y", width),
            *entry_lines(entry, width),
        ]

    assert [line for line in shown(width) if len(line) > width and "https" not in line] == []
    whole_words = set(" ".join(shown(UNLIMITED_WIDTH)).split())
    assert {word for word in " ".join(shown(width)).split() if not word.endswith("…")} <= whole_words
    assert {f"{percent}%" for percent in range(5, 101, 5)} <= set(" ".join(shown(width)).split())


def test_a_pipe_gets_one_short_line_for_each_change(world):
    world.start(steps=steps("1m", 5, 25, 100), check_every="15s")
    output = piped(world)
    assert changes(output) == [
        "started 0% by oncall",
        "advanced 0% -> 5%",
        "advanced 5% -> 25%",
        "advanced 25% -> 100%",
        "completed 100%",
    ]
    assert "no traffic" not in output and "\x1b" not in output


def test_a_rollback_is_explained_once(world):
    world.start()
    world.service.failing["on"] = 0.3
    output = piped(world)
    assert changes(output)[1:] == ["advanced 0% -> 5%", "rolled back 5% -> 0%"]
    assert output.count("limit") == output.count("Errors reached") == 1


def test_going_blind_and_seeing_again_are_one_line_each(world):
    world.start(steps=steps("10m", 5))
    said = changes(piped(world, lambda ticks: setattr(world, "scraped", not 8 <= ticks < 28)))
    assert [line.split(":")[0] for line in said[2:]] == ["Blind at 5%", "Running at 5%", "completed 5%"]


def test_a_source_that_fails_for_a_while_is_warned_of_once_and_loses_no_line(world, capsys):
    class Flaky(Local):
        down = False

        def entries_after(self, *wanted):
            if self.down:
                raise Failure("the server is down")
            return super().entries_after(*wanted)

    world.start(steps=steps("30s", 5, 100))
    source = Flaky(world.runtime)
    output = piped(world, lambda ticks: setattr(source, "down", ticks < 40), source)
    assert changes(output)[1:] == ["advanced 0% -> 5%", "advanced 5% -> 100%", "completed 100%"]
    assert capsys.readouterr().err.count("the server is down") == 1


def test_any_long_line_is_broken_between_words_on_a_terminal_but_never_a_command(monkeypatch):
    ours, theirs = pty.openpty()
    termios.tcsetwinsize(theirs, (24, 30))
    command = "rollout run schedules/checkout-v2.yaml --retry"
    with os.fdopen(ours, "rb", buffering=0) as screen, os.fdopen(theirs, "w") as terminal:
        monkeypatch.setattr(sys, "stderr", terminal)
        note(f"nothing is watching well-known-flag now. To resume: {command}")
        shown = b""
        while b"--retry" not in shown:
            shown += screen.read(4096)
    assert shown.decode().splitlines() == [
        "nothing is watching",
        "  well-known-flag now. To",
        "  resume:",
        f"  {command}",
    ]


def test_a_breach_that_only_notifies_is_one_line_with_its_figure(world):
    world.start(steps=steps("1h", 50), guards=[errors_guard(on_breach="notify")])
    world.service.failing["on"] = 0.3
    [line] = changes(piped(world))[2:]
    assert line.startswith("breached 50%: Errors reached 30% with the flag on")
