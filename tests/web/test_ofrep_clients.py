"""What real OFREP clients need from the server: a browser's provider, Go's and Java's."""

import json
import shutil

import httptools  # noqa: F401 (uvicorn prefers it when it is installed)
import pytest
from playwright.sync_api import sync_playwright

from rollout_worker.evaluator.flag import Flag
from rollout_worker.service.commands import flags
from rollout_worker.web.server import serving
from tests.support.node import MODULES
from tests.support.servers import free_port, program, wait_for
from tests.web.conftest import SECRETS, TOKENS
from tests.web.test_ofrep import Site
from tests.web.test_page import QUIET

BULK, BODY = "/ofrep/v1/evaluate/flags", {"context": {"targetingKey": "u_1"}}
PACKAGES = {
    "@openfeature/web-sdk": "web-sdk/dist/esm/index.js",
    "@openfeature/core": "core/dist/esm/index.js",
    "@openfeature/ofrep-web-provider": "ofrep-web-provider/index.esm.js",
    "@openfeature/ofrep-core": "ofrep-core/index.esm.js",
}
START = """async ([baseUrl, token]) => {
    const { OpenFeature } = await import("@openfeature/web-sdk");
    const { OFREPWebProvider } = await import("@openfeature/ofrep-web-provider");
    const provider = new OFREPWebProvider({ baseUrl, headers: [["Authorization", `Bearer ${token}`]] });
    await OpenFeature.setProviderAndWait(provider, { targetingKey: "u_1" });
    window.isOn = (fallback) => OpenFeature.getClient().getBooleanValue("plain", fallback);
}"""


def test_the_web_provider_on_its_defaults_follows_a_kill_even_one_made_while_the_server_was_down(new_world):
    with Site() as site, sync_playwright() as playwright:
        for number, path in enumerate(PACKAGES.values()):
            shutil.copy(MODULES / "@openfeature" / path, site.folder / f"{number}.js")
        imports = json.dumps({"imports": {name: f"/{number}.js" for number, name in enumerate(PACKAGES)}})
        (site.folder / "index.html").write_text(f'<script type="importmap">{imports}</script>')
        world, port = new_world(tokens=TOKENS, ofrep_origins=site.url), free_port()
        flags.apply(world.runtime, [Flag(key="plain")], "oncall")
        page = playwright.chromium.launch(executable_path=program("chromium"), args=QUIET).new_page()
        page.goto(site.url, timeout=120_000)

        def becomes(answer):  # sooner than the stream repeats an event
            wait_for(lambda: page.evaluate("isOn", not answer) is answer, timeout=50)

        with serving(world.runtime, "127.0.0.1", port) as server:
            page.evaluate(START, [server.url, SECRETS["evaluate"]])
            for killed in (False, True, False):
                flags.kill(world.runtime, "plain", "oncall", undo=not killed)
                becomes(not killed)
        flags.kill(world.runtime, "plain", "oncall")
        assert page.evaluate("isOn", False) is True
        with serving(world.runtime, "127.0.0.1", port):
            becomes(False)


def test_the_streams_ticket_opens_the_stream_and_nothing_else(locked, serve):
    web, token = serve(locked), {"Authorization": f"Bearer {SECRETS['evaluate']}"}
    [offered] = web.post(BULK, json=BODY, headers=token).json()["eventStreams"]
    address = offered["endpoint"]["requestUri"]
    with web.stream("GET", address) as stream:
        assert next(stream.iter_lines()) == 'data: {"type": "refetchEvaluation", "etag": "0"}'
    assert not any(secret in address for secret in SECRETS.values())
    for refused in (f"{address}0", f"{address}é", address.replace("/ofrep/v1/events", "/api/v1/snapshot")):
        assert web.get(refused).status_code == 401


@pytest.mark.parametrize(("headers", "prefix"), [({}, ""), ({"X-Forwarded-For": "192.0.2.1"}, "/prod")])
def test_behind_a_proxy_the_stream_is_under_the_public_path(new_world, serve, headers, prefix):
    web = serve(new_world(public_url="https://flags.example/prod/"))
    [offered] = web.post(BULK, json=BODY, headers=headers).json()["eventStreams"]
    assert offered["endpoint"]["requestUri"].startswith(f"{prefix}/ofrep/v1/events?")


@pytest.mark.parametrize(
    ("switch", "reason"), [({"killed": True}, "killed"), ({"enabled": False}, "disabled")]
)
def test_false_never_has_the_reason_on_which_gos_provider_takes_the_callers_default(
    world, serve, switch, reason
):
    flags.apply(world.runtime, [Flag(key="plain", **switch)], "oncall")
    web = serve(world)
    for answer in (web.post(f"{BULK}/plain", json=BODY).json(), *web.post(BULK, json=BODY).json()["flags"]):
        assert (answer["value"], answer["reason"]) == (False, "STATIC")
        assert (answer["metadata"]["reason"], answer["metadata"]["openfeature_reason"]) == (
            reason,
            "DISABLED",
        )


def test_a_request_that_offers_http2_as_java_does_keeps_its_body(world, serve, caplog):
    flags.apply(world.runtime, [Flag(key="plain", percent=99)], "oncall")
    offer = {"Connection": "Upgrade, HTTP2-Settings", "Upgrade": "h2c", "HTTP2-Settings": "AAEAAEAAAAIAAAAB"}
    web = serve(world)
    for content in (json.dumps(BODY), iter([json.dumps(BODY).encode()])):  # the second is sent in chunks
        assert web.post(f"{BULK}/plain", content=content, headers=offer).json()["value"] is True
    assert [record.message for record in caplog.records if record.levelname == "WARNING"] == []


def test_a_flag_that_does_not_exist_yet_has_the_labels_that_it_will_have_at_0(web):
    answer = web.post(f"{BULK}/new", json=BODY)
    assert (answer.status_code, answer.json()["metadata"]) == (404, {"cohort": "off", "slice": "10"})
