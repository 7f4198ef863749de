"""Tokens and people that are limited to some flags and stores."""

import re
from datetime import UTC, datetime
from typing import get_args

import pytest

from rollout_worker.web.app import ROUTERS
from tests.support.environments import FLAG, PLAIN, STORES, Environments
from tests.support.service import written

LIMITS = {
    "other-flags": {"flags": ["pay-*"]},
    "other-stores": {"stores": ["elsewhere"]},
    "staging": {"flags": ["checkout-*"], "stores": ["staging"]},
    "unlimited": {},
}
TOKENS = {
    name: {"secret": f"the-secret-of-{name}", "role": "operate", **each} for name, each in LIMITS.items()
}
PROXY = {
    "addresses": ["127.0.0.1"],
    "user_header": "X-User",
    "people": {
        "Pat": {"role": "operate", "flags": ["pay-*"]},
        "ada": {"role": "operate", "stores": ["*"]},
        "sam": {"role": "operate"},
    },
    "stores": ["staging"],
}
#: They take a POST, and change nothing.
HARMLESS = ("/login", "/logout", "/ofrep/", "/api/v1/flags/{flag}/eval")


def token(name):
    return {"Authorization": f"Bearer the-secret-of-{name}"}


@pytest.fixture
def stores(tmp_path):
    return Environments(tmp_path)


@pytest.fixture
def world(new_world, stores):
    world = new_world(stores=stores.settings, tokens=TOKENS, proxy=PROXY)
    for store in ("builtin", *STORES):
        world.start(store=store, **PLAIN)
    world.until(percent=5)
    return world


def alerts(world, **labels):
    began = datetime.fromtimestamp(world.now, UTC).isoformat()
    return {"alerts": [{"status": "firing", "startsAt": began, "labels": {"flag": FLAG, **labels}}]}


def every_change(world):
    """Yield a valid request for each route and action that takes a POST."""
    bodies = {
        "/api/v1/rollouts": written(store="staging", **PLAIN),
        "/api/v1/check": written(store="staging", **PLAIN),
        "/api/v1/flags": {"flags": [{"key": FLAG, "percent": 100}]},
        "/api/v1/flags/{flag}/set": {"percent": 100},
        "/api/v1/alertmanager": alerts(world),
    }
    for route in (route for router in ROUTERS for route in router.routes):
        if route.methods == {"GET"} or route.path.startswith(HARMLESS):
            continue
        body = (
            {"json": bodies.get(route.path, {})}
            if route.path.startswith("/api/")
            else {"data": {"percent": 25}}
        )
        for action in get_args(route.endpoint.__annotations__.get("action")) or [None]:
            path = route.path.format(flag=FLAG, action=action)
            yield f"{path}?store=staging" if "/rollouts/" in path else path, body


@pytest.mark.parametrize(
    "headers",
    [token("other-flags"), token("other-stores"), {"X-User": "pat"}, {"X-User": "pat", **token("unlimited")},
     {"X-User": "ada", **token("other-flags")}],
    ids=str,
)  # fmt: skip
def test_every_route_that_changes_something_refuses_a_caller_limited_to_other_flags(
    world, web, stores, headers
):
    before, requests = world.entries(), list(every_change(world))
    assert len(requests) > 30
    for path, body in requests:
        answer = web.post(path, headers=headers, **body)
        assert (path, answer.status_code, "is limited to" in answer.text) == (path, 403, True)
    assert (world.entries(), stores.percents(), world.percent()) == (before, (5, 5), 5)
    for page in ("/flags", f"/rollouts/{FLAG}?store=staging"):
        answer = web.get(page, headers=headers)
        assert answer.status_code == 200 and "formaction" not in answer.text


@pytest.mark.parametrize("headers", [token("staging"), {"X-User": "sam"}], ids=str)
@pytest.mark.parametrize(
    "path", ["/api/v1/rollback-all", f"/api/v1/rollouts/{FLAG}/rollback-all", "/all/rollback"]
)
def test_rolling_back_everything_stays_within_the_limits_and_says_so(world, web, stores, headers, path):
    answer = web.post(path, headers=headers)
    assert (stores.percents(), world.percent()) == ((0, 5), 5)
    assert answer.headers.get("x-left-alone") == "2" or "2 more were NOT rolled back" in answer.text


def test_a_limit_is_never_used_to_guess_the_store_nor_escaped_by_leaving_it_out(world, web, stores):
    path = f"/api/v1/rollouts/{FLAG}/rollback"
    assert web.post(path, headers=token("staging")).status_code == 409
    assert web.post(path, headers=token("staging"), json={"store": "staging"}).status_code == 200
    assert web.post(f"{path}?store=builtin", headers={"X-User": "ada"}).status_code == 200
    assert web.post(path, headers=token("staging")).status_code == 403
    assert stores.percents() == (0, 5)


def test_a_file_of_flags_with_one_outside_the_limits_changes_none(world, web):
    def apply(*keys):
        body = {"flags": [{"key": key, "percent": 1} for key in keys]}
        return web.post("/api/v1/flags", json=body, headers=token("other-flags")).status_code

    assert (apply("pay-later", "search"), world.percent("pay-later")) == (403, 0)
    assert (apply("pay-later"), world.percent("pay-later")) == (200, 1)


@pytest.mark.parametrize(
    ("sender", "labels", "left"),
    [
        ("unlimited", {}, (0, 0)),
        ("unlimited", {"store": "production"}, (5, 0)),
        ("unlimited", {"store": "berlin-mitte"}, (0, 0)),
        ("staging", {}, (0, 5)),
    ],
)
def test_an_alert_acts_in_the_store_that_it_names_or_in_every_one_allowed(
    world, web, stores, sender, labels, left
):
    answer = web.post("/api/v1/alertmanager", json=alerts(world, **labels), headers=token(sender)).json()
    assert stores.percents() == left
    done = {each["store"] for each in answer if each["outcome"] == "rolled_back"} - {"builtin"}
    assert done == {store for store, percent in zip(STORES, left, strict=True) if not percent}


@pytest.mark.parametrize(
    "flag", [{"key": "a", "percent": 101}, {"key": "a", "percnt": 1}, {"key": "a\0"}, {}], ids=ascii
)
def test_a_wrong_flag_is_named(web, flag):
    answer = web.post("/api/v1/flags", json={"flags": [flag]}, headers=token("unlimited"))
    assert answer.status_code == 400 and re.search(r"body\.flags\.0", answer.json()["detail"])


def test_rolling_back_everywhere_says_when_a_store_was_not_reached(web, stores):
    path, headers = f"/api/v1/rollouts/{FLAG}/rollback-all", token("unlimited")
    assert web.post(path, headers=headers).status_code == 200
    (stores.folder / "production.json").write_text("{")
    assert web.post(path, headers=headers).status_code == 207
    assert "NOT rolled back again" in web.post("/all/rollback", data={"flag": FLAG}, headers=headers).text
