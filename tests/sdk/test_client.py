import gc
import subprocess
import sys
import threading
from collections.abc import Mapping

import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from rollout_worker.evaluator.evaluate import evaluate
from rollout_worker.evaluator.flag import Flag
from rollout_worker.sdk import FlagClient
from tests.sdk.sources import USER, InFile
from tests.support.servers import wait_for

USERS = [{"user_id": f"u_{number}", "plan": "pro" if number % 2 else "free"} for number in range(400)]
PRO = {"id": "pro", "match": [{"attr": "plan", "op": "eq", "value": "pro"}], "percent": 50}


def following():
    return {thread for thread in threading.enumerate() if thread.name == "rollout-flags"}


def test_it_follows_a_ramp_and_a_rollback(source):
    with FlagClient(source.url) as flags:
        counts = []
        for percent in (5, 25, 100, 0):
            source.put(percent=percent)
            wait_for(source.reached(flags))
            expected = [evaluate(Flag(key="checkout", percent=percent), user).enabled for user in USERS]
            assert [flags.enabled("checkout", user) for user in USERS] == expected
            counts.append(sum(expected))
    assert counts[3] == 0 < counts[0] < counts[1] < counts[2] == len(USERS)


def test_the_first_answer_already_has_the_flags(source):
    source.put("one")
    source.put("größe")
    with FlagClient(source.url, wait=60) as flags:
        assert flags.enabled("one", USER) and flags.enabled("größe", USER)


def test_a_closed_client_has_no_thread_and_still_answers(source):
    source.put()
    before = following()
    with FlagClient(source.url, wait=60) as flags:
        assert following() - before
    wait_for(lambda: following() <= before, timeout=10)
    assert flags.enabled("checkout", USER)


def test_a_forgotten_client_stops_its_thread():
    before = following()
    FlagClient()
    gc.collect()
    assert wait_for(lambda: following() <= before)


def test_an_unreadable_flag_is_off_and_spoils_no_other(source, caplog):
    source.put("broken", document={"key": "broken", "bucketing": "from-the-future"})
    source.put()
    with FlagClient(source.url, wait=60) as flags:
        assert flags.enabled("checkout", USER)
        assert (flags.enabled("broken", USER), flags.cohort("broken", USER)) == (False, "excluded")
        assert flags.details("broken", USER).reason == "error"
    assert caplog.text.count("'broken' cannot be read") == 1


@pytest.mark.parametrize(
    ("edit", "enabled"),
    [
        ({}, True),
        ({"killed": True}, False),
        ({"enabled": False}, False),
        ({"groups": [{**PRO, "percent": 0}]}, False),
    ],
)
def test_a_flag_that_becomes_unreadable_stays_as_it_was_but_obeys_a_rollback(flags, put, edit, enabled):
    readable = Flag(key="checkout", groups=[{**PRO, "percent": 100}]).document()
    put(document=readable)
    assert flags.enabled("checkout", USERS[1])
    put(document={**readable, "from_the_future": 1, "percent": 100, **edit})
    assert flags.enabled("checkout", USERS[1]) is enabled
    assert not flags.enabled("checkout", USERS[0])


def test_cohorts_follow_the_group_being_ramped(flags, put):
    put(groups=[PRO], percent=50, ramped="pro")
    assert {flags.cohort("checkout", user) for user in USERS[1::2]} == {"on", "off"}
    assert {flags.cohort("checkout", user) for user in USERS[::2]} == {"excluded"}


def test_creating_a_flag_at_zero_changes_no_answer_and_no_cohort(flags, put):
    def answers():
        return [
            (flags.enabled("checkout", each), flags.cohort("checkout", each)) for each in (USER, {}, None)
        ]

    before = answers()
    assert flags.details("checkout", USER).reason == "unknown_flag"
    put(percent=0)
    assert answers() == before == [(False, "off"), (False, "excluded"), (False, "excluded")]


def test_the_default_covers_an_unknown_flag_and_never_undoes_a_rollback(flags, put):
    assert flags.enabled("checkout", USER, default=True)
    put(percent=0)
    assert not flags.enabled("checkout", USER, default=True)


def test_a_variant_gives_its_value_and_off_gives_the_default(flags, put):
    put(variants={"big": {"weight": 100, "value": 50}}, percent=99.99)
    assert (flags.variant("checkout", USER), flags.value("checkout", USER, default=10)) == ("big", 50)
    assert (flags.variant("checkout", {}), flags.value("checkout", {}, default=10)) == (None, 10)


class Failing(Mapping):
    def __getitem__(self, _):
        raise RuntimeError("the session has ended")

    __iter__ = __len__ = __getitem__


@pytest.mark.parametrize("context", [Failing(), "u_1", 7, ["user_id"]], ids=lambda each: type(each).__name__)
def test_an_unreadable_context_is_off_and_logged_once(flags, put, caplog, context):
    put()
    for _ in range(3):
        assert (flags.enabled("checkout", context), flags.cohort("checkout", context)) == (False, "excluded")
        assert flags.details("checkout", context, trace=True).reason == "error"
    assert len(caplog.records) == 1


ANYTHING = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.binary() | st.text(st.characters()),
    lambda inner: st.lists(inner, max_size=2) | st.dictionaries(st.sampled_from(["key", 1]), inner),
    max_leaves=4,
)


def test_every_method_agrees_with_the_evaluator_on_any_context(flags):
    rules = [{"attr": "plan", "op": "not_in", "value": ["", 0]}]
    groups = [
        {"match": [{"attr": "org.key", "op": "regex", "value": "."}], "percent": 50, "bucket_by": "org.key"}
    ]
    definition = {"rules": rules, "groups": groups, "percent": 50, "overrides": {"0": True}}
    InFile().put(**definition)
    wait_for(lambda: flags.revision)

    @given(st.fixed_dictionaries(dict.fromkeys(["user_id", "id", "plan", "org"], ANYTHING)), ANYTHING)
    @settings(suppress_health_check=[HealthCheck.too_slow])
    def agrees(context, key):
        expected = evaluate(Flag(key="checkout", **definition), context, trace=True)
        assert flags.details("checkout", context, trace=True) == expected
        assert flags.enabled("checkout", context) is expected.enabled
        assert flags.cohort("checkout", context) == expected.cohort
        assert flags.enabled([key], context) is flags.enabled(key, context) is False

    agrees()


def test_the_sdk_imports_nothing_of_the_worker():
    script = """
import pkgutil, importlib, sys, rollout_worker.sdk as sdk
for module in pkgutil.iter_modules(sdk.__path__, "rollout_worker.sdk."):
    importlib.import_module(module.name)
sdk.FlagClient().enabled("checkout")
print(*sys.modules)
"""
    modules = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, check=True
    ).stdout
    names = [name.split(".") for name in modules.split()]
    assert not {name[0] for name in names} & {"celery", "kombu", "sqlalchemy", "fastapi"}
    assert {name[1] for name in names if name[0] == "rollout_worker" and name[1:]} == {
        "evaluator",
        "home",
        "sdk",
    }
