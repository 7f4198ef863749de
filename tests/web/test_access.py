import re
import time

import pytest

from rollout_worker.errors import BadInput, Failure
from rollout_worker.web import wrong_tokens
from rollout_worker.web.access import COOKIE, login_cookie
from rollout_worker.web.app import ROUTERS
from rollout_worker.web.server import serving
from tests.support.world import FLAG

ROLES = ["evaluate", "read", "operate"]
OPEN = {"/healthz", "/readyz", "/login", "/logout"}
ROLLBACK = f"/api/v1/rollouts/{FLAG}/rollback"


def bearer(secret):
    return {"Authorization": f"Bearer {secret}"}


def needed(method, path):
    if path.startswith(("/ofrep/", "/api/v1/snapshot")):
        return "evaluate"
    return "read" if method == "GET" or path.endswith("/eval") else "operate"


def path_of(template):
    action = "kill" if "/flags/" in template else "rollback"
    return re.sub(r"\{\w+\}", FLAG, template.replace("{action}", action))


def test_every_route_refuses_a_missing_wrong_or_too_weak_token(locked, serve, monkeypatch):
    monkeypatch.setattr(wrong_tokens, "LONGEST_DELAY_SECONDS", 0)  # it sends a hundred wrong tokens
    locked.start()
    web = serve(locked)
    routes = [
        (*route.methods, route.path)
        for router in ROUTERS
        for route in router.routes
        if route.path not in OPEN
    ]
    documented = web.get("/openapi.json", headers=bearer(locked.secrets["read"])).json()["paths"]
    assert documented.keys() - OPEN <= {path for _, path in routes} and len(routes) > 20
    assert {("POST", "/api/v1/rollouts"), ("POST", "/api/v1/check"), ("GET", "/api/v1/freeze")} <= set(routes)
    for method, template in routes:
        path, weakest = (
            path_of(template),
            ROLES.index(needed(method, template)),
        )
        for headers in (
            {},
            bearer("wrong"),
            bearer(""),
            {"X-API-Key": b"\xe9"},
            {"Cookie": f"{COOKIE}=9999999999.0"},
        ):
            headers = {name: value.strip() for name, value in headers.items()}
            assert web.request(method, path, headers=headers, content="{").status_code == 401, path
        for role in ROLES[:weakest]:
            assert web.request(method, path, headers=bearer(locked.secrets[role])).status_code == 403, path
    assert locked.actions() == ["started"]
    for method, template in routes:
        path, secret = (
            path_of(template),
            locked.secrets[needed(method, template)],
        )
        assert web.request(method, path, headers={"X-API-Key": secret}).status_code in (200, 303, 400, 409), (
            path
        )


def test_the_tokens_name_is_the_actor(locked, serve):
    locked.start()
    serve(locked).post(ROLLBACK, headers=bearer(locked.secrets["operate"]), json={"actor": "someone else"})
    assert locked.entries()[-1]["actor"] == "operate-token"


def test_any_address_but_loopback_needs_tokens(world):
    with pytest.raises(BadInput, match="no tokens"), serving(world.runtime, "0.0.0.0", 0):
        pass


def test_a_port_in_use_is_named(world, web):
    with (
        pytest.raises(Failure, match="already in use"),
        serving(world.runtime, "127.0.0.1", web.base_url.port),
    ):
        pass


@pytest.mark.parametrize(
    "headers",
    [
        {"Origin": "https://other.test"},
        {"Origin": "null"},
        {"Origin": "http://127.0.0.1:1"},
        {"Sec-Fetch-Site": "cross-site"},
        {"Sec-Fetch-Site": "same-site"},
        {"Host": "rebound.test", "Origin": "http://rebound.test", "Sec-Fetch-Site": "same-origin"},
        {"Host": "127.0.0.1.rebound.test"},
    ],
    ids=str,
)
def test_another_site_cannot_act_through_a_browser(world, web, headers):
    world.start()
    for path in (ROLLBACK, f"/rollouts/{FLAG}/rollback"):
        assert web.post(path, headers=headers).status_code == 403
    assert web.post(ROLLBACK, headers={"Origin": web.address}).json()["state"] == "rolled_back"
    assert world.entries(action="rolled_back")[0]["actor"] == "web"


def test_a_name_is_known_by_the_public_url_and_programs_with_tokens_may_use_any(new_world, locked, serve):
    public = serve(new_world(public_url="https://rollout.example.test", now=locked.now))
    hosts = ("rollout.example.test", "localhost:1", "[::1]:1", "other.test")
    assert [public.get("/", headers={"Host": host}).status_code for host in hosts] == [200, 200, 200, 403]
    web, program = serve(locked), {"Host": "web:8321", **bearer(locked.secrets["read"])}
    assert web.get("/metrics", headers=program).status_code == 200
    assert web.get("/metrics", headers={**program, "Referer": "http://web:8321/"}).status_code == 403


def test_a_body_has_a_limit_with_or_without_a_length(web):
    for content in (b" " * (2**20 + 1), iter([b" " * 2**19] * 3)):
        assert web.post("/api/v1/freeze", content=content).status_code == 413


def test_a_login_cookie_holds_no_secret_expires_and_leads_nowhere_else(locked, serve):
    web, secret = serve(locked), locked.secrets["read"]
    assert web.post("/login", data={"token": "wrong"}).status_code == 401
    assert web.post("/login", data={"token": locked.secrets["evaluate"]}).status_code == 403
    answer = web.post("/login?next=//other.test/", data={"token": secret})
    cookie = answer.headers["set-cookie"]
    assert (answer.headers["location"], secret in cookie, "HttpOnly" in cookie) == ("./", False, True)
    assert (web.get("/").status_code, web.post("/all/freeze").status_code) == (200, 403)
    web.post("/logout")
    expired = login_cookie(locked.runtime.settings.tokens["read-token"], int(time.time()) - 1)
    assert (
        web.get("/").status_code,
        web.get("/", headers={"Cookie": f"{COOKIE}={expired}"}).status_code,
    ) == (401, 401)
