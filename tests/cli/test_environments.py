"""One flag in two stores, from the terminal. Every command that is printed is pasted back."""

import csv
import json
import re
import shlex

import pytest

from tests.support.environments import FLAG, PLAIN, STORES, Environments
from tests.support.service import schedule_file


@pytest.fixture
def stores(tmp_path, monkeypatch):
    environments = Environments(tmp_path, [FLAG, "-it's$odd"])
    monkeypatch.setenv("ROLLOUT_STORES", json.dumps(environments.settings))
    return environments


@pytest.fixture
def file_for(tmp_path, stores):
    def write(store, **fields):
        (tmp_path / store).mkdir(exist_ok=True)
        return schedule_file(tmp_path / store, store=store, **PLAIN | fields)

    return write


@pytest.fixture
def both_at_25(rollout, file_for):
    rollout("start", *map(file_for, STORES))
    rollout("promote", FLAG, "--to", 25, "--store", "staging", "--store", "production")


def commands_in(text):
    return [shlex.split(line) for line in re.findall(r"^ +rollout (.*)", text, re.MULTILINE)]


@pytest.mark.parametrize(("choice", "left"), [(0, (0, 25)), (1, (25, 0)), (2, (0, 0))])
def test_a_rollback_that_fits_two_stores_changes_nothing_and_offers_each_and_both(
    rollout, stores, both_at_25, choice, left
):
    before = rollout("audit", "--json")
    offered = commands_in(rollout("rollback", FLAG, "--reason", "prod's on fire", exits=2))
    assert (len(offered), stores.percents(), rollout("audit", "--json")) == (3, (25, 25), before)
    said = rollout(*offered[choice])
    assert stores.percents() == left and "nobody" not in said and "prod's on fire" in said
    assert ("it is still on for 25%" in said) == any(left)


@pytest.mark.parametrize("control", ["pause", "resume", "approve", "promote", "retry", "abandon"])
def test_no_other_control_guesses(rollout, both_at_25, control):
    before = rollout("audit", "--json")
    assert "several stores" in rollout(control, FLAG, exits=2)
    assert rollout("audit", "--json") == before


def test_the_command_for_all_of_them_leaves_out_a_store_that_the_control_does_not_fit(rollout, both_at_25):
    rollout(*commands_in(rollout("pause", FLAG, exits=2))[-1])
    assert [each["state"] for each in rollout("status", "--json")] == ["paused", "paused"]
    rollout("resume", FLAG, "--store", "staging")
    assert commands_in(rollout("resume", FLAG, exits=2)) == [["resume", FLAG, "--store", "production"]]


def test_the_only_store_with_users_exposed_is_meant_though_another_was_started_later(
    rollout, stores, file_for
):
    rollout("start", file_for("production"))
    rollout("promote", FLAG, "--to", 100)
    assert rollout("promote", FLAG, "--json")["state"] == "completed"
    rollout("start", file_for("staging"))
    assert "checkout-v2 in production: Rolled back from 100% to 0%" in rollout("rollback", FLAG)
    assert stores.percents() == (0, 0) and rollout("status", FLAG, "--json")["state"] == "pending"


def test_a_flag_that_was_raised_by_hand_since_its_rollback_counts_as_exposed(rollout, stores, both_at_25):
    rollout("rollback", FLAG, "--store", "production")
    stores.set_by_hand("production", 60)
    assert "production (rolled back, 60%)" in rollout("rollback", FLAG, exits=2)
    rollout("rollback", FLAG, "--all")
    assert stores.percents() == (0, 0)


def test_a_store_that_is_down_does_not_keep_the_other_from_being_rolled_back(rollout, stores, both_at_25):
    (stores.folder / "staging.json").write_text("{")
    assert "checkout-v2 in staging: Rollback from 25% NOT confirmed" in rollout(
        "rollback", FLAG, "--all", exits=1
    )
    assert stores.percent("production") == 0


def test_a_store_that_was_never_ramped_is_not_spoken_for(rollout, stores, file_for):
    stores.set_by_hand("production", 100)
    rollout("start", file_for("staging"))
    said = rollout("rollback", FLAG)
    assert "nobody" not in said and "the feature is off in staging" in said


def test_killing_a_built_in_flag_says_where_else_it_is_on(rollout, both_at_25, file_for):
    rollout("start", file_for("builtin"))
    assert "In production it is still on for 25%" in rollout("flags", "kill", FLAG)
    assert "for everyone" not in rollout("status", FLAG)


def test_status_and_audit_show_and_filter_by_store(rollout, stores, both_at_25):
    rollout("rollback", "--all", "--store", "staging")
    assert stores.percents() == (0, 25)
    assert re.search(r"flag +store +status.*staging +rolled back", rollout("status"), re.DOTALL)
    assert re.search("in staging: Rolled back.*in production: Running", rollout("status", FLAG), re.DOTALL)
    assert [each["store"] for each in rollout("status", "--store", "staging", "--json")] == ["staging"]
    mine = rollout("audit", "--store", "production", "--json")
    assert [(each["store"], each["action"]) for each in mine] == [
        ("production", "started"),
        ("production", "promoted"),
    ]
    assert "checkout-v2 in staging  rolled_back" in rollout("audit")
    assert {row["store"] for row in csv.DictReader(rollout("audit", "--format", "csv").splitlines())} == set(
        STORES
    )


@pytest.mark.parametrize(
    "words", [["status"], ["audit"], ["rollback", "--all"], ["rollback", FLAG], ["pause", FLAG]]
)
def test_a_misspelt_store_is_an_error(rollout, stores, both_at_25, words):
    assert "production" in rollout(*words, "--store", "producton", exits=2)
    assert stores.percents() == (25, 25)


def test_what_is_printed_can_be_pasted_whatever_the_flag_is_called(rollout, stores, file_for):
    odd = "-it's$odd"
    rollout("start", *(file_for(store, flag=odd) for store in STORES))
    rollout("freeze")
    rollout(*commands_in(rollout("promote", "--store", "production", "--", odd, exits=2))[0])
    assert stores.percents(odd) == (0, 5)
    [retry] = commands_in(rollout("rollback", "--", odd))
    assert "in production: Not yet at its first step" in rollout(*retry)


def test_with_one_store_no_message_names_it(rollout, tmp_path):
    rollout("start", schedule_file(tmp_path, **PLAIN))
    said = rollout("rollback", FLAG)
    assert commands_in(said) == [["retry", FLAG]] and "nobody has the feature" in said
    assert "builtin" not in said + rollout("status") + rollout("audit") + rollout("audit", "--format", "csv")
    assert rollout("retry", FLAG, "--json")["state"] == "pending"


def test_files_start_in_the_order_of_after_and_not_if_the_earlier_one_is_refused(rollout, file_for):
    later = file_for("production", after={"store": "staging"})
    refused = rollout("start", later, file_for("staging", notify=["nobody"]), "--json", exits=2)
    assert [(each["store"], each["outcome"]) for each in refused] == [(each, "refused") for each in STORES]
    assert [each["store"] for each in rollout("start", later, file_for("staging"), "--json")] == list(STORES)


def test_an_after_that_could_never_be_met_is_refused(rollout, file_for):
    assert "own store" in rollout("validate", file_for("staging", after={"store": "staging"}), exits=2)
    assert "did you mean" in rollout("start", file_for("staging", after={"store": "producton"}), exits=2)
    rollout("start", file_for("production", after={"store": "staging"}))
    assert "neither would move" in rollout(
        "start", file_for("staging", after={"store": "production"}), exits=2
    )


def test_two_names_for_one_store_cannot_ramp_the_same_flag(rollout, stores, file_for, monkeypatch):
    monkeypatch.setenv("ROLLOUT_STORES", json.dumps(dict.fromkeys(STORES, stores.settings["staging"])))
    rollout("start", file_for("staging"))
    assert "has the same settings" in rollout("start", file_for("production"), exits=2)


def test_start_with_a_store_takes_only_that_stores_schedules(rollout, file_for):
    files = list(map(file_for, STORES))
    for command in ("start", "run", "check"):
        assert "is for store staging" in rollout(command, files[0], "--store", "production", exits=2)
    assert "none of these files" in rollout("start", *files, "--store", "prod", exits=2)
    rollout("start", *files, "--store", "staging")
    assert [each["store"] for each in rollout("status", "--json")] == ["staging"]


def test_the_commands_offered_for_a_built_in_flag_work_when_pasted(rollout, tmp_path):
    (tmp_path / "flags.yaml").write_text(f"{{key: {FLAG}, percent: 3}}")
    assert commands_in(rollout("rollback", FLAG, exits=2)) == []
    rollout("flags", "apply", tmp_path / "flags.yaml")
    assert "killed False -> True" in rollout(*commands_in(rollout("rollback", FLAG, exits=2))[0])
    refused = rollout("start", schedule_file(tmp_path, **PLAIN), exits=2)
    rollout(*shlex.split(re.search("`rollout (.*)`", refused)[1]))
    rollout("start", schedule_file(tmp_path, **PLAIN))
    rollout("rollback", FLAG)
    kept = rollout("flags", "apply", tmp_path / "flags.yaml")
    assert "percent 0 -> 3" in rollout(*shlex.split(re.search("`rollout (.*)`", kept)[1]))
    rollout("flags", "kill", FLAG)
    assert commands_in(rollout("status", FLAG)) == []


def test_a_store_that_cannot_be_read_is_not_taken_to_be_off(rollout, stores, both_at_25):
    rollout("rollback", FLAG, "--store", "production")
    (stores.folder / "production.json").write_text("{")
    assert "production (rolled back, cannot be read)" in rollout("rollback", FLAG, exits=2)
    said = rollout("rollback", FLAG, "--all", exits=1)
    assert "NOT rolled back again" in said and "nothing will retry it" in said
    assert "off in production" not in said and stores.percent("staging") == 0


def test_guards_that_were_copied_from_another_store_get_a_warning(rollout, file_for):
    assert "the same metrics" not in rollout("start", file_for("staging"))
    assert "the same metrics as this flag's rollout in staging" in rollout("start", file_for("production"))
