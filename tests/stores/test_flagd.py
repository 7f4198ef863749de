import contextlib
import fcntl
import json
import os
import stat
import subprocess
import sys
import time
from decimal import Decimal

import pytest

from rollout_worker.stores import StoreError, Unrampable
from rollout_worker.stores.systems.flagd.file import FlagFile
from tests.support.flagd import definition, watching
from tests.support.harness import USERS
from tests.support.servers import wait_for

pytest_plugins = ["tests.support.stores"]

YAML = """\
# Owned by the café team 🚀
base: &base {state: ENABLED, defaultVariant: 'off'}
flags:
    other:   {<<: *base, variants: {"on": true, "off": false}}   # untouched

    f:
        <<: *base
        variants: {"on": true, "off": false}
        targeting:
            fractional:
            -   - "off"   # first on purpose
                - <off>

            - ['on', <on>]  # the canary
"""
JSON = """\
{\t"$schema": "x", "note": "caf\\u00e9 🚀 \\"f\\": [1, 2]", "big": 1.50e3,
 "flags": {"other": {"state": "ENABLED", "variants": {"f": {}}},
   "\\u0066" : {"state":"ENABLED", "variants":{"on":true,"off":false}, "defaultVariant":"off",
         "targeting":{"fractional":[ {"var": "targetingKey"}, ["off" , <off> ],["on",<on>]]}}}}"""
RAMP = """
import sys
from decimal import Decimal
from rollout_worker.stores.registry import open_store

store = open_store("flags", {"type": "flagd", "path": sys.argv[1], "timeout": "60s"})
print(flush=True)
sys.stdin.read()
for percent in range(1, 61):
    assert store.read(sys.argv[2], None).percent == percent - 1
    store.write(sys.argv[2], None, Decimal(percent))
"""


def filled(template, on, off):
    return template.replace("<on>", str(on)).replace("<off>", str(off)).encode()


def fractional(*arguments):
    return {"fractional": list(arguments)}


@contextlib.contextmanager
def locked_by_a_frozen_writer(folder):
    descriptor = os.open(folder, os.O_RDONLY)
    fcntl.flock(descriptor, fcntl.LOCK_EX)
    yield
    os.close(descriptor)


@pytest.mark.parametrize("newline", ["\n", "\r\n"])
@pytest.mark.parametrize(
    ("harness", "template"),
    [("flagd", JSON), ("flagd_yaml", YAML)],
    indirect=["harness"],
    ids=["json", "yaml"],
)
def test_only_the_bytes_of_the_weights_change(harness, template, newline):
    template = template.replace("\n", newline)
    harness.path.write_bytes(filled(template, 0, 100))
    assert harness.open().read("f", None).problems == ()
    for percent, on, off in [("25", 25, 75), ("0.007", 7, 99993), ("0", 0, 100000)]:
        harness.open().write("f", None, Decimal(percent))
        assert harness.path.read_bytes() == filled(template, on, off)


@pytest.mark.parametrize("harness", ["flagd", "flagd_yaml"], indirect=True)
def test_entries_without_weights_are_given_them(harness):
    harness.create("f", targeting=fractional(["on"], ["off"]))
    store, before = harness.open(), harness.members("f", USERS[:500])
    assert store.read("f", None).percent == 50
    store.write("f", None, Decimal("60.5"))
    assert harness.load()["flags"]["f"]["targeting"] == fractional(["on", 60500], ["off", 39500])
    assert before < harness.members("f", USERS[:500])


def test_a_tiny_share_does_not_read_as_zero(flagd):
    flagd.create("f", targeting=fractional(["on", 1], ["off", 2 * 10**9]))
    assert flagd.open().read("f", None).percent > 0


def test_a_swap_of_the_order_changes_the_fingerprint(flagd):
    flagd.create("f", 25)
    before = flagd.open().read("f", None).fingerprint
    flagd.create("f", targeting=fractional(["off", 75], ["on", 25]))
    assert flagd.open().read("f", None).fingerprint != before


def test_a_running_provider_sees_a_rollback_even_if_the_file_was_dated_in_the_future(flagd):
    flagd.create("f", 100)
    os.utime(flagd.path, (time.time() + 3600,) * 2)
    with watching(flagd.path) as has:
        for percent in (0, 100, 0):
            assert has("f", "ana") == (percent == 0)
            flagd.open().write("f", None, Decimal(percent))
            wait_for(lambda percent=percent: has("f", "ana") == (percent == 100))


def test_a_link_the_mode_and_the_owner_are_kept(flagd, tmp_path):
    flagd.create("f")
    flagd.path.chmod(0o640)
    with contextlib.suppress(PermissionError):
        os.chown(flagd.path, 1234, 5678)
    link, was = tmp_path / "link.json", flagd.path.stat()
    link.symlink_to(flagd.path)
    flagd.open(path=str(link)).write("f", None, Decimal(5))
    now = flagd.path.stat()
    assert link.is_symlink()
    assert flagd.open().read("f", None).percent == 5
    assert (stat.S_IMODE(now.st_mode), now.st_uid, now.st_gid) == (0o640, was.st_uid, was.st_gid)
    assert sorted(tmp_path.iterdir()) == [flagd.path, link]


def test_processes_that_share_a_file_lose_no_write_and_show_no_half_file(flagd):
    flags = ["a", "b", "c"]
    with contextlib.ExitStack() as stack:
        writers = []
        for flag in flags:
            flagd.create(flag)
            command = [sys.executable, "-c", RAMP, flagd.path, flag]
            writers.append(
                stack.enter_context(subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE))
            )
        for writer in writers:
            writer.stdout.readline()
        for writer in writers:
            writer.stdin.close()
        while any(writer.poll() is None for writer in writers):
            assert len(json.loads(flagd.path.read_text())["flags"]) == 4
    assert [writer.returncode for writer in writers] == [0, 0, 0]
    assert [flagd.open().read(flag, None).percent for flag in flags] == [60, 60, 60]


def test_a_frozen_writer_holds_up_a_step_but_not_a_rollback(flagd):
    flagd.create("f", 25)
    store = flagd.open(timeout="20ms")
    with locked_by_a_frozen_writer(flagd.path.parent):
        with pytest.raises(StoreError, match="another process"):
            store.write("f", None, Decimal(50))
        store.write("f", None, Decimal(0), urgent=True)
    assert store.read("f", None).percent == 0


def test_an_edit_made_without_the_lock_during_a_write_is_kept(tmp_path):
    path = tmp_path / "file"
    path.write_text("first")

    def edit(text):
        if text == "first":
            path.write_text("theirs")
        return f"{text} and ours"

    FlagFile(path, 1).rewrite(edit, urgent=False)
    assert path.read_text() == "theirs and ours"


@pytest.mark.parametrize(
    ("fields", "said"),
    [
        ({"defaultVariant": "on"}, "make off the default"),
        ({"targeting": fractional(["on", 25.0], ["off", 75])}, "whole numbers"),
        ({"targeting": fractional(["new", 25], ["off", 75])}, "not in its variants"),
        ({"targeting": fractional(["on", 5], ["off", 90], ["on", 5])}, "more than two"),
        ({"targeting": fractional({"var": "$flagd.timestamp"}, ["on", 5], ["off", 95])}, "would flap"),
    ],
)
def test_an_unfit_flag_is_a_problem_and_can_still_be_rolled_back(flagd, fields, said):
    flagd.create("f", 25, **fields)
    [problem] = flagd.open().read("f", None).problems
    assert said in problem
    flagd.open().write("f", None, Decimal(0), urgent=True)
    assert flagd.members("f", USERS[:200]) == set()


@pytest.mark.parametrize(
    "fields",
    [
        {"targeting": None},
        {"targeting": {"$ref": "split"}},
        {"targeting": {"if": []}},
        {"targeting": fractional()},
        {"targeting": fractional(["on", 100])},
        {"targeting": fractional([], ["off", 1])},
        {"targeting": fractional(["on", {"var": "share"}], ["off", 50])},
        {"targeting": fractional(["on", float("nan")], ["off", 50])},
        {
            "targeting": {
                "if": [{"var": "a"}, definition()["targeting"], {"var": "b"}, definition()["targeting"]]
            }
        },
        {"variants": ["on", "off"]},
        {"variants": {"red": 1, "blue": 2}, "defaultVariant": None},
    ],
)
def test_a_flag_with_no_one_percentage_is_unrampable(flagd, fields):
    flagd.create("f", **fields)
    with pytest.raises(Unrampable):
        flagd.open().read("f", None)


def test_the_only_fractional_is_found_inside_conditions_and_other_branches_are_keepers(flagd):
    inner = {"if": [{"var": "adult"}, definition(5)["targeting"], "off"]}
    flagd.create("f", targeting={"if": [{"var": "staff"}, "on", inner]})
    state = flagd.open().read("f", None)
    assert (state.percent, state.keepers) == (5, ('branch {"var": "staff"} (100%)',))


def test_a_flag_of_strings_rolls_back_to_its_default(flagd):
    variants, targeting = {"new": "#f00", "old": "#00f"}, fractional(["old", 3], ["new", 1])
    flagd.create("f", variants=variants, defaultVariant="old", targeting=targeting)
    assert flagd.open().read("f", None).percent == 25
    flagd.open().write("f", None, Decimal(0))
    assert flagd.load()["flags"]["f"]["targeting"] == fractional(["old", 100], ["new", 0])


def test_on_and_off_without_quotes_are_a_problem(flagd_yaml):
    flagd_yaml.path.write_bytes(filled(YAML.replace("'on'", "on"), 0, 100))
    assert "read on in f as booleans" in flagd_yaml.open().read("f", None).problems[0]


@pytest.mark.parametrize("copy", ["*f", "{<<: *f}"])
def test_weights_that_another_flag_shares_are_never_written(flagd_yaml, copy):
    text = filled(YAML.replace("    f:\n", "    f: &f\n") + f"    twin: {copy}\n", 5, 95)
    flagd_yaml.path.write_bytes(text)
    for flag in ("f", "twin"):
        assert "YAML anchor" in flagd_yaml.open().read(flag, None).problems[0]
        with pytest.raises(Unrampable):
            flagd_yaml.open().write(flag, None, Decimal(25))
    assert flagd_yaml.path.read_bytes() == text


@pytest.mark.parametrize("harness", ["flagd", "flagd_yaml"], indirect=True)
@pytest.mark.parametrize(
    "content",
    [
        b"",
        b'{"flags": {"f": ',
        b"[]",
        b'{"flags": []}',
        b"\xff\xfe",
        b"\0",
        b"[" * 500,
        b"a: 1\na: 2",
        b"a: !x y",
        b"a: 2026-13-45",
    ],
    ids=lambda content: repr(content[:16]),
)
def test_a_broken_file_is_an_error_and_is_left_alone(harness, content):
    harness.path.write_bytes(content)
    with pytest.raises(StoreError, match=harness.path.name) as caught:
        harness.open().write("f", None, Decimal(0), urgent=True)
    assert not isinstance(caught.value, Unrampable)
    assert harness.path.read_bytes() == content


@pytest.mark.parametrize("name", ["missing.json", "missing/flags.json", "."])
def test_a_path_that_is_no_file_is_an_error(flagd, tmp_path, name):
    store = flagd.open(path=str(tmp_path / name))
    with pytest.raises(StoreError):
        store.read("f", None)
    with pytest.raises(StoreError):
        store.write("f", None, Decimal(0))


@pytest.mark.parametrize("harness", ["flagd", "flagd_yaml"], indirect=True)
def test_flags_in_a_list_are_ramped_and_switched_off_by_their_key(harness):
    def listed(percent, **fields):
        flags = [{"key": "other", **definition(30)}, "no flag", {"key": "f", **definition(percent, **fields)}]
        return {"flags": flags}

    harness.save(listed(0))
    store = harness.open()
    assert store.read("f", None).problems == ()
    store.write("f", None, Decimal(25))
    assert (harness.load(), store.read("f", None).percent) == (listed(25), 25)
    store.switch_off("f", None)
    assert harness.load() == listed(25, state="DISABLED")
    with pytest.raises(Unrampable, match="did you mean other"):
        store.read("othre", None)
    harness.save({"flags": [{"key": "f", **definition(percent)} for percent in (0, 5)]})
    with pytest.raises(Unrampable, match="lists f 2 times"):
        store.read("f", None)


def test_a_default_variant_outside_the_split_is_refused_with_two_ways_to_mend_it(flagd):
    colours = {"variants": {"red": "#f00", "blue": "#00f", "grey": "#888"}, "defaultVariant": "grey"}
    flagd.create("f", **colours, targeting={"fractional": [["red", 0], ["blue", 100]]})
    with pytest.raises(Unrampable, match="lists red, blue, and must list grey") as refusal:
        flagd.open().read("f", None)
    one, _, split = str(refusal.value).partition(", or write it as ")
    assert one.endswith("set defaultVariant to the one that is the old behaviour")
    for mended in (
        {**colours, "targeting": {"fractional": json.loads(split)}},
        {**colours, "defaultVariant": "blue", "targeting": {"fractional": [["red", 0], ["blue", 100]]}},
    ):
        flagd.create("f", **mended)
        state = flagd.open().read("f", None)
        assert (state.percent, state.problems) == (0, ())
