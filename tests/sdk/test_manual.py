"""The examples in docs/flags.md and docs/sdk.md, run as they are written."""

import json
import re
import shlex
import subprocess
import sys
from pathlib import Path

import pytest

from rollout_worker import home
from tests.sdk.manual import example


def run(*arguments):
    return subprocess.run([sys.executable, *arguments], capture_output=True, text=True, check=True)


def python(*arguments):
    done = run(*arguments)
    assert done.stderr == ""
    return done.stdout


@pytest.fixture
def flag_file(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("flags.yaml").write_text(example("flags", "yaml"))


def test_the_commands_print_what_is_shown(flag_file):
    session = re.findall(r"^\$ rollout (.*)\n([^$]*)", example("flags", "console"), re.MULTILINE)
    assert len(session) == 2
    for command, shown in session:
        assert python("-m", "rollout_worker", *shlex.split(command)) == shown


@pytest.mark.parametrize("holding", ["flags.variant", "RolloutProvider"])
def test_the_first_lines_find_the_flag_with_no_settings(flag_file, holding):
    python("-m", "rollout_worker", "flags", "apply", "flags.yaml")
    assert python("-c", example("sdk", "python", holding)).startswith("new checkout")


def test_apply_says_who_is_in_and_warns_of_a_missing_percent(flag_file):
    Path("flags.yaml").write_text("{key: checkout-v2, overrides: {u_qa1: true}}")
    done = run("-m", "rollout_worker", "flags", "apply", "flags.yaml")
    assert done.stdout == "checkout-v2: created\n  in: 100% of everyone; 1 user by override\n"
    assert "EVERYONE gets this feature: a missing `percent` means 100%" in done.stderr
    [again] = json.loads(run("-m", "rollout_worker", "flags", "apply", "flags.yaml", "--json").stdout)
    assert (again["flag"]["percent"], again["who_is_in"]) == (100, "100% of everyone; 1 user by override")
    assert "EVERYONE" in again["notes"][0]


def test_validate_says_who_is_in_and_warns_of_a_missing_percent(flag_file):
    Path("flags.yaml").write_text("{key: checkout-v2, overrides: {u_qa1: true}}")
    done = run("-m", "rollout_worker", "validate", "flags.yaml")
    assert "in: 100% of everyone; 1 user by override" in done.stdout
    assert "EVERYONE gets this feature" in done.stderr


SHOP = """
from rollout_worker.sdk import FlagClient

flags = FlagClient()

def checkout_page(user):
    layout = flags.value("checkout-v2", {"user_id": user})
    return "old" if not layout else "new" if layout is True else f"new, {layout['columns']} column"
"""


def test_the_example_of_a_unit_test_passes(flag_file, monkeypatch):
    monkeypatch.setenv("ROLLOUT_FLAGS_URL", "memory://")
    Path("shop.py").write_text(SHOP)
    python("-c", example("sdk", "python", "override") + "test_each_checkout()")


def test_a_kill_that_no_application_can_see_fails(flag_file):
    python("-m", "rollout_worker", "flags", "apply", "flags.yaml")
    (home.default_home() / f"{home.SNAPSHOT_FILE}.new").mkdir()  # so that the snapshot cannot be written
    with pytest.raises(subprocess.CalledProcessError) as failed:
        run("-m", "rollout_worker", "flags", "kill", "checkout-v2")
    assert failed.value.returncode == 1 and "no worker is alive" in failed.value.stderr
