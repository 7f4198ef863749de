"""OFREP's types, through the real Python client, and its allowed origins."""

import sys

import pytest
from openfeature import api
from openfeature.contrib.provider.ofrep import OFREPProvider
from openfeature.evaluation_context import EvaluationContext
from playwright.sync_api import sync_playwright

from rollout_worker.evaluator.flag import Flag
from rollout_worker.origins import parse_origins
from rollout_worker.sdk.openfeature import RolloutProvider
from rollout_worker.service.commands import flags
from tests.support.servers import Server, answers, program
from tests.web.conftest import SECRETS, TOKENS
from tests.web.test_page import QUIET

VARIANTS = {
    "plain": {},
    "named": {"a": 50, "b": 50},
    "colour": {each: {"weight": 50, "value": each} for each in ("red", "blue")},
    "limit": {"low": {"weight": 50, "value": 0}, "high": {"weight": 50, "value": 2}},
    "layout": {"one": {"weight": 100, "value": {"columns": 1}}},
}
DEFAULTS = {"boolean": True, "string": "grey", "integer": 9, "float": 0.5, "object": {}}


@pytest.fixture
def ask(world, serve):
    """Gives the answers that ten users get over OFREP, and those that they get from the SDK."""
    written = [Flag(key=key, percent=50, variants=variants) for key, variants in VARIANTS.items()]
    flags.apply(world.runtime, written, "oncall")
    remote = OFREPProvider(serve(world).address)
    api.set_provider_and_wait(remote, "remote")
    api.set_provider_and_wait(RolloutProvider(), "local")

    def answers_of(domain, key, kind, attributes):
        get = getattr(api.get_client(domain), f"get_{kind}_details")
        found = [get(key, DEFAULTS[kind], EvaluationContext(f"u{n}", attributes)) for n in range(10)]
        return [(repr(each.value), each.error_code or (each.variant, each.flag_metadata)) for each in found]

    yield lambda key, kind, **given: [answers_of(domain, key, kind, given) for domain in ("remote", "local")]
    api.shutdown()
    remote.session.close()


def test_a_flag_asked_for_its_own_type_gives_the_sdks_answers_with_every_cohort(ask):
    for key, kind in zip(VARIANTS, ["boolean", "boolean", "string", "integer", "object"], strict=True):
        remote, local = ask(key, kind)
        assert remote == local
        assert {metadata["cohort"] for _, (_, metadata) in remote} == {"on", "off"}


def test_a_client_that_names_its_type_gets_the_sdks_answers_for_any_flag(ask):
    for key in VARIANTS:
        for kind in DEFAULTS:
            remote, local = ask(key, kind, rollout_type=kind)
            assert remote == local, (key, kind)


def test_an_unknown_type_is_refused(web):
    for kind in ("text", ["string"], None):
        answer = web.post("/ofrep/v1/evaluate/flags", json={"context": {"rollout_type": kind}})
        assert (answer.status_code, answer.json()["errorCode"]) == (400, "INVALID_CONTEXT")


@pytest.mark.parametrize(
    "written",
    [
        "https://Shop.example:443/, http://localhost:3000",
        '["https://shop.example", "http://localhost:3000"]',
        ["https://shop.example/", "http://localhost:3000"],
    ],
)
def test_origins_are_read_as_browsers_spell_them(written):
    assert parse_origins(written) == ("https://shop.example", "http://localhost:3000")


@pytest.mark.parametrize(
    "written", ["shop.example", "https://shop.example/app", "https://*.example", "null", 7]
)
def test_what_is_no_origin_is_refused(written):
    with pytest.raises(ValueError, match="https://shop"):
        parse_origins(written)


SHOP = "https://shop.example"


def test_only_the_allowed_origins_reach_ofrep_and_nothing_else(new_world, serve):
    world = new_world(tokens=TOKENS, ofrep_origins=SHOP)
    flags.apply(world.runtime, [Flag(key="plain")], "oncall")
    web, token = serve(world), {"Authorization": f"Bearer {SECRETS['operate']}"}

    def from_page(origin, method, path, **headers):
        answer = web.request(
            method, path, json={}, headers={"Origin": origin, "Sec-Fetch-Site": "cross-site", **headers}
        )
        return answer.status_code, answer.headers.get("access-control-allow-origin")

    preflight = {
        "Access-Control-Request-Method": "POST",
        "Access-Control-Request-Headers": "authorization,content-type,if-none-match",
    }
    for path in ("/ofrep/v1/evaluate/flags", "/ofrep/v1/evaluate/flags/plain"):
        assert from_page(SHOP, "OPTIONS", path, **preflight) == (200, SHOP)
        assert from_page(SHOP, "POST", path, **token) == (200, SHOP)
        assert from_page(SHOP, "POST", path) == (401, SHOP)
        assert from_page(f"{SHOP}.org", "OPTIONS", path, **preflight) == (403, None)
        assert from_page(f"{SHOP}.org", "POST", path, **token) == (403, None)
    assert from_page(SHOP, "GET", "/api/v1/snapshot", **token) == (200, None)
    assert from_page(SHOP, "POST", "/api/v1/rollouts/plain/rollback", **token) == (403, None)
    bulk = web.post("/ofrep/v1/evaluate/flags", json={}, headers={"Origin": SHOP, **token})
    assert "ETag" in bulk.headers["access-control-expose-headers"]


@pytest.mark.parametrize(("origins", "status"), [((), 403), ("*", 200)])
def test_no_origin_is_allowed_by_default_and_a_star_allows_any(new_world, serve, origins, status):
    web = serve(new_world(ofrep_origins=origins))
    assert web.post("/ofrep/v1/evaluate/flags", json={}, headers={"Origin": SHOP}).status_code == status


class Site(Server):
    def command(self):
        return [sys.executable, "-m", "http.server", "--bind", "127.0.0.1", str(self.port)]

    def ready(self):
        return answers(self.url)


FETCH = """async ([url, token]) => {
    const headers = {Authorization: token, "Content-Type": "application/json"};
    const answer = await fetch(url, {method: "POST", headers, body: "{}"}).catch(() => null);
    return answer ? [(await answer.json()).flags[0].value, answer.headers.has("ETag")] : "blocked";
}"""


def test_a_real_browser_evaluates_from_an_allowed_origin_and_no_other(new_world, serve):
    with Site() as allowed, Site() as other, sync_playwright() as playwright:
        world = new_world(tokens=TOKENS, ofrep_origins=allowed.url)
        flags.apply(world.runtime, [Flag(key="plain")], "oncall")
        request = [f"{serve(world).address}/ofrep/v1/evaluate/flags", f"Bearer {SECRETS['evaluate']}"]
        page = playwright.chromium.launch(executable_path=program("chromium"), args=QUIET).new_page()
        for site, expected in ((allowed, [True, True]), (other, "blocked")):
            page.goto(site.url, timeout=120_000)
            assert page.evaluate(FETCH, request) == expected
