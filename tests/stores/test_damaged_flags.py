"""A real flag with one value after another replaced by junk: a sound state or a StoreError, no more."""

import json
from decimal import Decimal

import pytest

from rollout_worker.stores import StoreError
from tests.support.receiver import Reply

pytest_plugins = ["tests.support.stores"]

JUNK = [None, -1, 1e300, "", [], {"if": [[], {}]}]


def damaged(value):
    yield from JUNK
    if isinstance(value, dict):
        for key, child in value.items():
            yield from ({**value, key: each} for each in damaged(child))
    elif isinstance(value, list):
        for at, child in enumerate(value):
            yield from ([*value[:at], each, *value[at + 1 :]] for each in damaged(child))


def outcomes(store, flag, document, serve):
    seen = set()
    for each in damaged(document):
        serve(each)
        try:
            assert 0 <= store.read(flag, "pro").percent <= 100
            store.write(flag, "pro", Decimal(0), urgent=True)
        except StoreError:
            seen.add("refused")
        else:
            seen.add("written")
    return seen


@pytest.mark.parametrize("harness", ["launchdarkly", "unleash"], indirect=True)
def test_a_damaged_answer_raises_nothing_but_a_store_error(harness, receiver):
    flag = harness.new_flag(25)
    harness.add_group(flag, "pro", 10)
    if harness.settings["type"] == "unleash":
        document = {"environments": [harness.production(flag)], "id": "written", "name": flag}
    else:
        document = {**harness.server.flags[flag], "environments": {"production": harness.production(flag)}}

    def serve(body):
        receiver.reply = Reply(200, json.dumps(body))

    assert outcomes(harness.open(url=receiver.url), flag, document, serve) == {"refused", "written"}


def test_a_damaged_file_raises_nothing_but_a_store_error(flagd):
    flagd.create("f", 25)
    flagd.add_group("f", "pro", 10)
    assert outcomes(flagd.open(), "f", flagd.load(), flagd.save) == {"refused", "written"}
