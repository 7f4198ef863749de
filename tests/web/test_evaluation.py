from concurrent.futures import ThreadPoolExecutor

import pytest
from openfeature import api
from openfeature.contrib.provider.ofrep import OFREPProvider
from openfeature.evaluation_context import EvaluationContext
from openfeature.exception import ErrorCode

from rollout_worker.evaluator.flag import Flag
from rollout_worker.sdk import FlagClient
from rollout_worker.sdk.openfeature import RolloutProvider
from rollout_worker.service.commands import controls, flags
from rollout_worker.web import feed
from tests.support.servers import wait_for
from tests.support.world import FLAG

FLAGS = [
    {
        "key": "plain",
        "percent": 40,
        "rules": [{"attr": "plan", "op": "eq", "value": "pro"}],
        "overrides": {"u3": True},
    },
    {
        "key": "colour",
        "percent": 60,
        "variants": {each: {"weight": 50, "value": each} for each in ("red", "blue")},
    },
    {"key": "off", "enabled": False},
]


def define(world):
    flags.apply(world.runtime, [Flag.model_validate(each) for each in FLAGS], "oncall")


def test_the_real_ofrep_client_gets_the_sdks_answers(locked, serve):
    define(locked)
    web, secret = serve(locked), locked.secrets["evaluate"]
    remote = OFREPProvider(web.address, headers_factory=lambda: {"Authorization": f"Bearer {secret}"})
    try:
        api.set_provider_and_wait(remote, "remote")
        api.set_provider_and_wait(RolloutProvider(), "local")
        answers = {}
        for domain in ("remote", "local"):
            client = api.get_client(domain)
            contexts = [EvaluationContext(f"u{n}", {"plan": "pro" if n % 3 else "free"}) for n in range(60)]
            found = [
                client.get_boolean_details(key, True, each)
                for key in ("plain", "off")
                for each in [*contexts, None]
            ]
            reasons = [each.flag_metadata.pop("openfeature_reason", each.reason) for each in found]
            answers[domain] = [
                (each.value, each.variant, each.error_code, each.flag_metadata) for each in found
            ]
            answers[domain] += reasons
            answers[domain] += [client.get_string_value("colour", "grey", each) for each in contexts]
            assert client.get_boolean_details("unknown", True).error_code == ErrorCode.FLAG_NOT_FOUND
    finally:
        api.shutdown()
        remote.session.close()
    assert answers["remote"] == answers["local"]
    assert set(answers["remote"][-60:]) == {"red", "blue", "grey"}


def test_bulk_evaluation_has_an_etag_that_follows_the_answers(world, serve):
    define(world)
    web, body = serve(world), {"context": {"targetingKey": "u3"}}
    first = web.post("/ofrep/v1/evaluate/flags", json=body)
    assert [each["key"] for each in first.json()["flags"]] == ["colour", "off", "plain"]

    def again():
        return web.post(
            "/ofrep/v1/evaluate/flags", json=body, headers={"If-None-Match": first.headers["etag"]}
        ).status_code

    assert again() == 304
    flags.kill(world.runtime, "plain", "oncall")
    wait_for(lambda: again() == 200)


@pytest.mark.parametrize(
    ("body", "code"),
    [
        ("", "PARSE_ERROR"),
        ("{", "PARSE_ERROR"),
        ('{"context": []}', "INVALID_CONTEXT"),
        ("7", "INVALID_CONTEXT"),
    ],
)
def test_a_bad_ofrep_request_has_a_code_and_details(web, body, code):
    for path in ("flags", "flags/plain"):
        answer = web.post(f"/ofrep/v1/evaluate/{path}", content=body)
        assert (answer.status_code, answer.json()["errorCode"], bool(answer.json()["errorDetails"])) == (
            400,
            code,
            True,
        )


def test_a_snapshot_has_an_etag_and_a_long_poll_brings_only_the_change(world, serve):
    define(world)
    web = serve(world)
    whole = web.get("/api/v1/snapshot")
    assert web.get("/api/v1/snapshot", headers={"If-None-Match": whole.headers["etag"]}).status_code == 304
    since = f"/api/v1/snapshot?since={whole.json()['revision']}"
    assert web.get(f"{since}&wait=0.1").status_code == 304
    with ThreadPoolExecutor(1) as thread:
        held = thread.submit(web.get, f"{since}&wait=30")
        flags.kill(world.runtime, "plain", "oncall")
        assert (len(whole.json()["flags"]), list(held.result().json()["flags"])) == (3, ["plain"])


def test_an_sdk_on_http_follows_a_ramp_and_a_rollback(locked, serve):
    users = [{"user_id": f"u{number}"} for number in range(400)]
    with FlagClient(serve(locked).address, token=locked.secrets["evaluate"]) as client:
        locked.start()
        locked.until(percent=25)
        wait_for(lambda: 70 < sum(client.enabled(FLAG, user) for user in users) < 130)
        controls.roll_back(locked.runtime, FLAG, "oncall")
        wait_for(lambda: not any(client.enabled(FLAG, user) for user in users))


def test_a_server_that_cannot_read_its_database_does_not_confirm_the_flags(world, serve, monkeypatch, caplog):
    define(world)
    web = serve(world)
    with monkeypatch.context() as outage:
        outage.setattr(feed, "_STALE_AFTER_SECONDS", 0.1)
        outage.setattr(feed.flags, "changed_since", lambda *_: 1 / 0)
        wait_for(lambda: "rollout-flags-stale" in web.get("/api/v1/snapshot").headers)
        client = FlagClient(web.address, wait=60)
        assert client.enabled("plain", {"id": "u3"}) and client.age == float("inf")
        assert "the server cannot read its database" in caplog.text
    with client:
        wait_for(lambda: client.age < 30)
