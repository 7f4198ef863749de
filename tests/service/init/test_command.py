"""The options of init, the file that it writes, and its errors."""

import os
import pty
import subprocess
from pathlib import Path

import pytest

from tests.service.init.hard_cases import (
    COUNTER,
    hard_cases_server,
    written,
)
from tests.support.processes import ROLLOUT
from tests.support.servers import free_port


@pytest.fixture(scope="module")
def server():
    with hard_cases_server() as server:
        yield server


@pytest.mark.parametrize("flag", ["true", "1.0", 'a"b', "#x", "größe", "{x}", "5%"])
def test_any_flag_name_survives_the_file(rollout, flag):
    rollout("init", flag, "--match", "job=plain", "-o", "s.yaml")
    assert written().flag == flag


def test_the_preset_can_be_chosen_and_stdout_holds_only_the_schedule(rollout):
    Path("s.yaml").write_text(rollout("init", "f", "--match", "job=plain", "--preset", "cautious").out)
    assert len(written().steps) == 7


def test_a_file_is_overwritten_only_when_asked(init):
    Path("s.yaml").write_text("mine")
    assert "add --force" in init("plain", exits=2).err
    init("two-kinds", "--force", exits=2)
    assert Path("s.yaml").read_text() == "mine"
    init("plain", "--force")
    assert written().flag == "checkout-v2"


@pytest.mark.parametrize(("typed", "exits"), [(b"y\n", 0), (b"\n", 2)])
def test_on_a_terminal_it_asks_before_overwriting(rollout, typed, exits):
    Path("s.yaml").write_text("mine")
    keyboard, terminal = pty.openpty()
    try:
        os.write(keyboard, typed)
        command = [*ROLLOUT, "init", "f", "--match", "job=plain", "-o", "s.yaml"]
        assert subprocess.run(command, stdin=terminal, stdout=terminal, timeout=240).returncode == exits
    finally:
        os.close(keyboard)
        os.close(terminal)
    assert (Path("s.yaml").read_text() == "mine") == bool(exits)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["f", "--match", "shop"], """as in --match 'job="shop"'"""),
        (["f", "--match", 'job="a"} or vector(1'], "expected label matchers"),
        (["f", "--match", 'job=~"("'], "expected label matchers"),
        (["f", "--match", "job=\u201cplain\u201d"], "straight quotes"),
        (["f", "--match", ""], "expected label matchers"),
        (["f", "--match", "job=plain,code=200"], 'leave out code="200"'),
        (["a b", "--match", "job=plain"], "is not a name"),
        (["--match", "job=plain"], "name the flag"),
        (["f", "--match", "job=plain", "--preset", "fats"], "did you mean fast?"),
        (["f", "--match", "job=plain", "--store", "a b"], "--store: 'a b' is not a name"),
        (["f", "--match", "job=plain", "--requests", "http_request_total"], f"did you mean {COUNTER}?"),
        (["f", "--match", "job=plain", "--errors", "http_errors_total"], "no counter http_errors_total"),
        (["f", "--match", "job=plain", "--histogram", "latency"], "no histogram latency"),
        (["f", "--match", "job=plain," + "a=~.*," * 1500], "at most 8000 characters"),
        (["f", "--match", "job=plain", "-o", "."], "is a folder"),
        (["f", "--match", "job=plain", "-o", "no/s.yaml"], "there is no folder no"),
        (["f", "--match", "job=plain", "-o", "s" * 300], "cannot be written"),
    ],
)
def test_bad_input_is_named(rollout, arguments, message):
    assert message in rollout("init", *arguments, exits=2).err


def test_with_prometheus_down_it_exits_1_and_writes_nothing(init, monkeypatch):
    monkeypatch.setenv("ROLLOUT_PROMETHEUS_URL", f"http://127.0.0.1:{free_port()}")
    assert "no connection" in init("plain", exits=1).err
    assert not Path("s.yaml").exists()
