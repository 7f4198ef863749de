"""The commands that need no worker, as scripts see them."""

import csv
import io
import json
import sqlite3
import time
from contextlib import closing

import pytest

from rollout_worker.units import say_time
from tests.support.servers import free_port
from tests.support.service import errors_guard, schedule_file, steps
from tests.support.world import FLAG


@pytest.fixture
def file(tmp_path):
    return schedule_file(tmp_path)


def test_validate_reports_every_file_and_exits_2(rollout, file, tmp_path):
    bad = schedule_file(tmp_path, flag="bad", steps=steps(90, 5))
    assert "5% for 2m" in rollout("validate", file)
    assert f"{bad}:6: steps[0].hold: 90 has no unit" in rollout("validate", file, bad, exits=2)
    assert [each["ok"] for each in rollout("validate", bad, file, tmp_path / "none", "--json", exits=2)] == [
        False,
        True,
        False,
    ]
    assert "guards" in json.loads(rollout("schema"))["properties"]


def test_validate_repeats_the_window_and_its_warnings(rollout, tmp_path):
    file = schedule_file(tmp_path, advance_during={"days": "weekdays", "hours": "9:00-5:00"})
    assert "steps up mon-fri 09:00-05:00 UTC (20h each day)" in rollout("validate", file)
    assert "09:00-17:00" in rollout("validate", file, "--json")[0]["warnings"][0]


def test_start_warns_that_no_worker_lives_and_twice_changes_nothing(rollout, file):
    assert "UNGUARDED" in rollout("start", file)
    assert rollout("start", file, "--json")["changed"] is False
    status = rollout("status", FLAG, "--json")
    assert (status["flag"], status["state"], status["percent"], status["guarded"]) == (
        FLAG,
        "pending",
        0,
        False,
    )
    assert [(each["name"], each["verdict"], each["value"], each["limit"]) for each in status["guards"]] == [
        ("errors", "no_data", None, 0.01),
        ("p95", "no_data", None, 0.5),
    ]
    assert "UNGUARDED" in rollout("status") and rollout("status", "--json") == [status]


def test_controls_need_no_worker_and_no_broker(rollout, file, monkeypatch):
    rollout("start", file)
    monkeypatch.setenv("ROLLOUT_REDIS_URL", f"redis://:hunter2@127.0.0.1:{free_port()}")
    monkeypatch.setenv("ROLLOUT_NOTIFIERS__TEAM__TYPE", "carrier pigeon")
    for command in (["pause", FLAG], ["resume", FLAG], ["freeze"], ["unfreeze"]):
        rollout(*command, "--reason", "why")
    assert "not awaiting approval" in rollout("approve", FLAG, exits=2)
    said = rollout("rollback", "--all", exits=1)
    assert "NOT confirmed" in said and "hunter2" not in said + rollout("audit")
    assert [(each["action"], each["actor"]) for each in rollout("audit", "--json")][1:6] == [
        (action, "oncall") for action in ("paused", "resumed", "frozen", "unfrozen", "rolling_back")
    ]


def test_audit_exports_filters_and_verifies(rollout, file, tmp_path):
    rollout("start", file)
    rollout("rollback", FLAG, "--reason", "=1+1 \x1b[2J[bold]\nsecond line")
    entries = rollout("audit", FLAG, "--json")
    assert {"at", "flag", "action", "actor", "from_percent", "to_percent", "reason", "evidence"} <= entries[
        0
    ].keys()
    assert [json.loads(line) for line in rollout("audit", "--format", "jsonl").splitlines()] == entries
    assert list(csv.DictReader(io.StringIO(rollout("audit", "--format", "csv"))))[-1]["reason"].startswith(
        "'=1+1"
    )
    assert (
        "\x1b" not in rollout("audit") + rollout("status", FLAG) and len(rollout("audit").splitlines()) == 3
    )
    assert rollout("audit", "--since", "2999-01-01", "--json") == []
    assert entries[-1]["hash"] in rollout("audit", "--verify")
    with closing(sqlite3.connect(tmp_path / "home" / "rollout.db")) as database:
        database.executescript(
            "DROP TRIGGER audit_no_update; UPDATE audit SET actor = 'deployer' WHERE id = 2"
        )
    assert "entry 2 was changed" in rollout("audit", "--verify", exits=1)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["status", "nope"], "no rollout of 'nope'"),
        (["rollback"], "name one flag"),
        (["rollback", "nope"], "no rollout of"),
        (["start", "none.yaml"], "cannot be read"),
        (["audit", "--since", "90"], "not a time"),
        (["flags", "eval", "nope"], "no built-in flag"),
        (["flags", "eval", "nope", "--ctx", "{"], "not JSON"),
        (["flags", "set", "nope", "150"], "0 to 100"),
    ],
    ids=str,
)
def test_bad_input_exits_2_with_its_cause(rollout, arguments, cause):
    assert cause in rollout(*arguments, exits=2)


def test_a_home_that_cannot_be_used_exits_1(rollout, file, monkeypatch, tmp_path):
    (tmp_path / "home").mkdir()
    (tmp_path / "home" / "rollout.db").write_text("not a database " * 100)
    assert "not a database" in rollout("status", exits=1)
    monkeypatch.setenv("ROLLOUT_HOME", str(file))
    assert "cannot use" in rollout("status", exits=1)


def test_every_flag_change_is_audited_and_eval_tells_why(rollout, tmp_path):
    (tmp_path / "flag.yaml").write_text("key: a\npercent: 100\nrules: [{attr: plan, op: eq, value: pro}]")
    rollout("flags", "apply", tmp_path / "flag.yaml")
    result = rollout("flags", "eval", "a", "--ctx", '{"user_id": 1, "plan": "pro"}', "--json")
    assert (result["value"], result["variant"], result["reason"]) == (True, None, "inside_percent")
    assert 0 <= result["bucket"] < 10_000 and result["trace"]
    for command in (["set", "a", "12.5%"], ["reshuffle", "a"], ["kill", "a"], ["publish"]):
        rollout("flags", *command)
    assert rollout("flags", "list").split() == ["a", "killed", "12.5%"]
    actions = [each["action"] for each in rollout("audit", "--json")]
    assert actions == ["flag_created", "flag_changed", "flag_reshuffled", "flag_killed", "flags_published"]
    (tmp_path / "flag.yaml").write_text(rollout("flags", "show", "a"))
    assert "unchanged" in rollout("flags", "apply", tmp_path / "flag.yaml")


def test_check_and_backtest_give_their_exit_status_and_change_nothing(
    rollout, new_world, monkeypatch, tmp_path
):
    world = new_world(now=time.time() - 960)
    monkeypatch.setenv("ROLLOUT_PROMETHEUS_URL", world.prometheus.url)
    began, file = say_time(world.now), schedule_file(tmp_path, steps=steps("4m", 5, 100), cohorts=None)
    world.wait(420, checking=False)
    world.service.failing["off"] = 0.2
    world.wait(60, checking=False)
    world.service.failing["off"] = 0.001
    world.wait(420, checking=False)
    assert "diluted 20-fold" in rollout("check", file)
    early = rollout("backtest", file, "--from", began, "--to", "10m", "--json")
    assert (early["state"], early["percent"], [each["action"] for each in early["events"]]) == (
        "running",
        100,
        ["started", "advanced", "advanced"],
    )
    timeline = rollout("backtest", file, "--from", began, exits=3)
    assert "would be rolled_back at 0%" in timeline and "▁!" in timeline
    assert (
        rollout("check", schedule_file(tmp_path, guards=[errors_guard("chekout")]), "--json", exits=1)["ok"]
        is False
    )
    assert rollout("audit", "--json") == []
