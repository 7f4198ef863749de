"""A real flag with one value after another replaced by junk: a sound state or a StoreError, no more."""

import json
from contextlib import suppress
from decimal import Decimal

import pytest

from rollout_worker.outbound.http import Answer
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


@pytest.mark.parametrize("harness", ["posthog", "growthbook", "flagsmith"], indirect=True)
def test_damage_to_any_answer_that_is_read_raises_nothing_but_a_store_error(harness, monkeypatch):
    flag = harness.new_flag(25)
    harness.add_group(flag, "pro", 10)
    store = harness.open()
    store.read(flag, "pro")
    answers = {each.path: harness.server.answer(each).body for each in harness.server.requests}

    def exchange(method, url, *_):
        body = answers.get(url.removeprefix(harness.server.url), {})
        return Answer(200, {}, json.dumps(body).encode())

    monkeypatch.setattr("rollout_worker.stores.api.exchange", exchange)  # thousands of calls, so no socket
    for path, sound in list(answers.items()):
        for answers[path] in damaged(sound):
            with suppress(StoreError):
                assert 0 <= store.read(flag, "pro", urgent=True).percent <= 100
                store.write(flag, "pro", Decimal(0), urgent=True)
        answers[path] = sound
    assert harness.open().read(flag, "pro").percent == 10


def test_a_damaged_file_raises_nothing_but_a_store_error(flagd):
    flagd.create("f", 25)
    flagd.add_group("f", "pro", 10)
    assert outcomes(flagd.open(), "f", flagd.load(), flagd.save) == {"refused", "written"}
