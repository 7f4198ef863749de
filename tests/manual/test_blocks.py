"""The manual's commands, schedules and settings, run as they are written."""

import contextlib
import itertools
import re
import sqlite3
import subprocess
import time
from pathlib import Path

import pytest

from rollout_worker.service.runtime import Runtime
from rollout_worker.settings import load_settings
from rollout_worker.web.server import serving
from tests.manual.blocks import ENTRIES, PAGES, ROOT, SCHEDULES, SETTINGS, Entry, Shell
from tests.manual.shell import STOP_AT_FIRST_STEP, as_commands, bash
from tests.service.init.made_up import GO, Export, MadeUp, status
from tests.support.prometheus import Prometheus, series
from tests.support.servers import program

SECRET = "0123456789abcdef" * 2
WEB_ADDRESSES = ("http://127.0.0.1:8321", "http://rollout.internal:8321", "https://rollout.example.com")


@pytest.fixture(scope="module")
def server():
    """Two healthy hours of `checkout`, with the SDK's metrics and its own, and of `shop`."""
    made_up = MadeUp(time.time(), seconds=7200, step=60)
    for prefix, failed, label, labels in [
        ("rollout", status("code", "2xx", "5xx"), "cohort", {"flag": "checkout-v2"}),
        ("http", status("code"), "checkout_v2", {}),
    ]:
        exports = [
            Export(f"{prefix}_requests_total", **failed),
            Export(f"{prefix}_request_duration_seconds", bounds=GO),
        ]
        for cohort, each in itertools.product(("on", "off"), "01"):
            made_up.add(exports, {"job": "checkout", label: cohort, "slice": each, **labels})
    of_successes = [
        Export("rollout_events_total", labels={"flag": "checkout-v2", "event": "cart"}),
        Export("rollout_events_total", labels={"flag": "checkout-v2", "event": "order"}, times=0.1),
        Export("rollout_requests_total", labels={"flag": "new-pdf"}, **status("code", "2xx", "5xx")),
    ]
    for cohort, each in itertools.product(("on", "off"), "01"):
        made_up.add(of_successes, {"job": "checkout", "cohort": cohort, "slice": each})
    made_up.add([Export("http_requests_total", **status("code"))], {"job": "shop"})
    gauges = {
        series(name, job="checkout"): [(at, 1) for at in made_up.times] for name in ("up", "queue_depth")
    }
    with Prometheus() as server:
        server.write(made_up.samples | gauges)
        yield server


@pytest.fixture
def folder(server, tmp_path, monkeypatch):
    monkeypatch.setenv("ROLLOUT_PROMETHEUS_URL", server.url)
    (tmp_path / "checkout.yaml").write_text(Entry("docs/cohorts.md", "preset: standard").text)
    (tmp_path / "own-metrics.yaml").write_text(Entry("docs/schedules.md", "http_requests_total").text)
    return tmp_path


@pytest.mark.parametrize("entry", [each for each in ENTRIES if isinstance(each, Shell)], ids=str)
def test_the_commands_succeed_and_do_what_the_page_says(entry, server, folder, monkeypatch):
    [block] = entry.blocks
    ours = {"http://localhost:9090": server.url, "ROLLOUT_TOKEN=...": f"ROLLOUT_TOKEN={SECRET}"}
    if "ROLLOUT_TOKEN" in block.text:
        monkeypatch.setenv("ROLLOUT_TOKENS__CI__SECRET", SECRET)
        monkeypatch.setenv("ROLLOUT_TOKENS__CI__ROLE", "operate")
    with contextlib.ExitStack() as opened:
        if any(address in block.text for address in WEB_ADDRESSES):
            web = opened.enter_context(
                serving(opened.enter_context(Runtime(load_settings())), "127.0.0.1", 0)
            )
            ours |= dict.fromkeys(WEB_ADDRESSES, web.url)
        printed = bash(
            "\n".join([STOP_AT_FIRST_STEP, entry.before, as_commands(block), entry.after]), folder, ours
        )
    assert re.search(entry.prints, printed, re.DOTALL), printed


@pytest.mark.parametrize("block", SCHEDULES, ids=str)
def test_a_schedule_is_valid_with_no_warning_and_passes_check(block, folder):
    assert '"warnings": []' in bash(as_commands(block) + "rollout validate example.yaml --json", folder)
    assert '"ok": true' in bash("rollout check example.yaml --json", folder)


@pytest.mark.parametrize("block", SETTINGS, ids=str)
def test_settings_load_with_the_variables_that_their_comments_name(block, tmp_path, monkeypatch, closed_port):
    (tmp_path / "rollout.toml").write_text(block.text)
    monkeypatch.setenv("ROLLOUT_CONFIG", str(tmp_path / "rollout.toml"))
    for name in re.findall(r"ROLLOUT_\w+", block.text):
        monkeypatch.setenv(name, f"http://127.0.0.1:{closed_port}" if name.endswith("URL") else SECRET)
    with Runtime(load_settings()) as runtime:
        assert set(runtime.notifiers) == set(re.findall(r"\[notifiers\.(\w+)]", block.text))
        assert set(runtime.settings.tokens) == set(re.findall(r"\[tokens\.(\w+)]", block.text))


def test_both_backups_hold_the_audit_log(postgres, tmp_path):
    script = f"""
        unset ROLLOUT_HOME XDG_DATA_HOME
        rollout freeze --reason "in SQLite"
        export ROLLOUT_DATABASE_URL={postgres.new_database()} PATH={Path(program("pg_dump")).parent}:$PATH
        rollout freeze --reason "in PostgreSQL"
        {Entry("docs/operations.md", "pg_dump").text}
        export ROLLOUT_DATABASE_URL={postgres.new_database()}
        pg_restore --dbname="$ROLLOUT_DATABASE_URL" rollout.dump
        rollout audit --json
    """
    assert '"reason": "in PostgreSQL"' in bash(script, tmp_path, HOME=str(tmp_path))
    with contextlib.closing(sqlite3.connect(tmp_path / "rollout-backup.db")) as backup:
        assert "in SQLite" in "".join(backup.iterdump())


@pytest.mark.parametrize(
    "command",
    [line for page in ("README.md", "docs/sdk.md") for line in Entry(page, "pip install").text.splitlines()],
    ids=lambda command: command.split()[2],
)
def test_each_pip_command_installs_the_sdk(command, tmp_path):
    """Offline and without dependencies. tests/sdk/test_distribution.py covers those."""
    offline = 'pip() { python -m pip "$@" --no-deps --no-index --no-build-isolation --target "$TARGET"; }\n'
    printed = bash(offline + command, ROOT, {"git+URL": f"git+{ROOT.as_uri()}"}, TARGET=str(tmp_path))
    assert "does not provide the extra" not in printed
    assert (tmp_path / "rollout_worker/sdk/client.py").exists()
    assert (tmp_path / "bin/rollout").exists() == (command.split()[2] == ".")


def test_make_has_every_target_that_the_manual_names():
    targets = set(re.findall(r"(?:`|^)make ([a-z-]+)", "\n".join(PAGES.values()), re.MULTILINE))
    assert {"demo", "test", "quick"} <= targets
    subprocess.run(["make", "--dry-run", *targets], cwd=ROOT, check=True, capture_output=True)
