"""The page in a real Chromium."""

from urllib.parse import parse_qs, urlsplit

import pytest
from playwright.sync_api import expect, sync_playwright

from rollout_worker.db import tables
from rollout_worker.evaluator.flag import Flag
from rollout_worker.service.commands import controls, flags
from tests.support.environments import PLAIN, STORES, Environments
from tests.support.servers import free_port, program
from tests.support.service import errors_guard, query_guard, steps
from tests.support.world import FLAG
from tests.web.conftest import SECRETS, TOKENS

QUIET = ["--disable-background-networking", "--disable-component-update", "--disable-sync", "--disable-quic",
         "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"]  # fmt: skip
HOSTILE = "<img src=x onerror=alert(1)>\"'`&amp;" + "w" * 150
ODD_FLAG = "a<b>?#%&\"'"
expect.set_options(timeout=60_000)


@pytest.fixture(scope="module")
def browser():
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=program("chromium"), args=QUIET)


@pytest.fixture
def page(browser):
    with browser.new_context(viewport={"width": 360, "height": 640}) as context:
        page = context.new_page()
        page.faults, page.asked = [], []
        page.on("pageerror", lambda error: page.faults.append(error))
        page.on(
            "console", lambda message: "Content Security" in message.text and page.faults.append(message.text)
        )
        page.on("request", lambda request: page.asked.append(request.url))
        yield page
        assert page.faults == []
        assert all(url.startswith("http://127.0.0.1:") for url in page.asked)


def fits(page):
    return page.evaluate("document.documentElement.scrollWidth <= innerWidth")


def press(page, name):
    page.get_by_role("button", name=name).click()


def stays_text(page):
    return page.locator("img, b:empty").count() == 0 and fits(page)


def test_on_a_phone_a_person_logs_in_approves_and_rolls_back(locked, serve, page):
    locked.start(steps=steps("1m", 5, 25, 100, approval=[25]))
    locked.until(state="awaiting_approval")
    page.goto(f"{serve(locked).address}/rollouts/{FLAG}")
    page.get_by_label("Token").fill(locked.secrets["operate"])
    press(page, "Log in")
    expect(page.get_by_role("button", name="Roll back")).to_be_in_viewport()
    assert fits(page)
    assert page.locator("svg path.canary").count() == page.locator("svg line.limit").count() == 2

    expect(page.locator(".approval .chip.healthy")).to_have_count(2)
    page.locator("button.go", has_text="Approve 25%").click()
    expect(page.locator("h1")).to_contain_text("running")
    page.get_by_label("Reason", exact=True).fill("carts are vanishing")
    page.get_by_label("Reason", exact=True).press("Enter")  # presses no button
    locked.until(percent=25)
    expect(page.locator("h1")).to_contain_text("25%")  # with no reload, so the reason is still there
    press(page, "Roll back")
    expect(page.locator(".account")).to_contain_text("Rolled back from 25% to 0%")
    assert (locked.percent(), locked.entries(action="approved")[0]["actor"]) == (0, "operate-token")
    assert locked.entries()[-1]["reason"] == "carts are vanishing"
    press(page, "Log out")
    expect(page.get_by_label("Token")).to_be_visible()


def test_a_reader_sees_every_page_and_no_control(locked, serve, page):
    locked.start()
    address = serve(locked).address
    page.set_extra_http_headers({"Authorization": f"Bearer {locked.secrets['read']}"})
    for path in ("/", f"/rollouts/{FLAG}", "/flags", "/audit"):
        page.goto(address + path)
        expect(page.locator("main")).to_contain_text(FLAG)
        assert page.locator("main form[method=post]").count() == 0


def test_an_approval_is_not_green_while_errors_are_over_the_limit(world, web, page):
    world.start(steps=steps("1m", 25, 100, approval=[100]), guards=[errors_guard(on_breach="notify")])
    world.until(state="awaiting_approval")
    page.goto(f"{web.address}/rollouts/{FLAG}")
    expect(page.locator(".approval button.go")).to_be_visible()
    world.service.failing["on"] = 0.3
    world.wait(90)
    expect(page.locator(".approval")).to_contain_text("errors breached")
    expect(page.locator(".approval button")).to_have_text("Approve 100% anyway")
    assert page.locator("button.go").count() == 0


def test_after_a_rollback_the_charts_go_on_and_the_details_are_one_click_away(
    new_world, prometheus, serve, page
):
    world = new_world(prometheus_url=prometheus.url.replace("://", "://reader:hunter2@"))
    world.start()
    world.until(percent=25)
    world.service.failing["on"] = 0.16
    account = world.until(state="rolled_back")["account"]
    page.goto(f"{serve(world).address}/rollouts/{FLAG}")
    for part in ("what", "why", "harm", "exposure", "recovery"):
        expect(page.locator(".account")).to_contain_text(account[part])
    card = page.locator("#guards section").first
    assert world.guard()["reason"] not in page.locator("main").inner_text()
    card.get_by_text("Counts and query").click()
    world.wait(420)
    expect(page.locator("#timeline")).to_contain_text("recovered")
    expect(card.get_by_text(world.guard()["reason"])).to_be_visible()  # still open after the updates
    expect(card).to_contain_text(f"requests: {world.guard()['counts']['requests']:,.0f}")

    last = card.locator(".column").last
    expect(last.locator("text")).to_be_hidden()
    last.hover()
    expect(last.locator("text")).to_be_visible()
    expect(last.locator("text")).to_contain_text("service 0.1%")
    rollback = card.locator("line.rolling_back").get_attribute("x1")
    assert float(last.locator("line").get_attribute("x1")) > float(rollback) + 50

    link = card.get_by_role("link", name="Open in Prometheus").get_attribute("href")
    assert link.startswith(f"{prometheus.url}/graph?") and "hunter2" not in page.content()
    assert parse_qs(urlsplit(link).query)["g0.expr"] == [world.guard()["query"]]
    page.get_by_text("Schedule", exact=True).click()
    expect(page.locator("#schedule")).to_contain_text("max: 1%")
    assert fits(page)


def test_the_list_puts_present_risk_first_and_can_stop_everything(world, web, page):
    always = [query_guard("vector(1)", max=2)]
    for flag in ("undone", "held", "fine"):
        world.start(flag=flag, steps=steps("1h", 5, 100), guards=always)
    world.start(steps=steps("1h", 5, 100))
    world.until(percent=5)
    controls.roll_back(world.runtime, "undone", "oncall")
    controls.pause(world.runtime, "held", "oncall")
    world.scraped = False
    world.until(risk="blind")
    page.goto(web.address)
    expect(page.locator("#rollouts a")).to_have_text([FLAG, "held", "undone", "fine"])
    expect(page.locator("#rollouts > .bad")).to_have_count(1)
    for shown in ("blind", "errors no data", "100%", "started"):
        expect(page.locator("#rollouts > .bad")).to_contain_text(shown)
    page.get_by_label("Find a flag").fill("HEL")
    page.keyboard.press("Enter")
    expect(page.locator("#rollouts a")).to_have_text(["held"])

    for button, banner in (("Freeze", "Frozen by web: no reason given"), ("Unfreeze", "")):
        page.get_by_text("Freeze or roll back everything").click()
        press(page, button)
        expect(page.locator("#banners")).to_have_text(banner)
    page.get_by_text("Freeze or roll back everything").click()
    press(page, "Roll back every")
    expect(page.locator("#rollouts .badge")).to_have_text(["rolled back"] * 4)


def test_what_users_wrote_stays_text_on_every_page(world, web, page):
    url = "https://wiki.example/\"><img/src=x>?a='b'"
    world.start(
        flag=ODD_FLAG,
        description=HOSTILE,
        owner=HOSTILE,
        links={HOSTILE: url},
        guards=[query_guard('vector(1) or up{a="</pre><img src=x>"}', name=HOSTILE[:90], max=2)],
    )
    world.wait(60)
    page.goto(web.address)
    assert HOSTILE in page.locator("#rollouts").inner_text() and stays_text(page)
    page.get_by_role("link", name=ODD_FLAG).click()
    expect(page.locator("#about p").first).to_have_text(HOSTILE)
    assert page.get_by_role("link", name=HOSTILE).get_attribute("href") == url
    page.get_by_label("Reason", exact=True).fill(HOSTILE)
    press(page, "Pause")
    expect(page.locator(".account")).to_contain_text(HOSTILE)
    for summary in page.locator("summary").all():
        summary.click()
    expect(page.locator("#guards pre")).to_contain_text("</pre><img src=x>")
    assert stays_text(page)
    press(page, "Resume")
    expect(page.locator("h1")).to_contain_text("running")

    page.get_by_role("link", name="All", exact=True).click()
    expect(page.get_by_label("Flag", exact=True)).to_have_value(ODD_FLAG)
    assert HOSTILE in page.locator("#timeline").inner_text() and stays_text(page)
    for name in ("Flag", "Action", "Actor", "Since", "Until"):
        page.get_by_label(name, exact=True).fill(HOSTILE)
    press(page, "Filter")
    expect(page.locator("main")).to_contain_text("is not a time")
    expect(page.get_by_label("Actor")).to_have_value(HOSTILE)
    assert stays_text(page)


def test_the_flags_page_kills_a_flag_and_undoes_it(world, web, page):
    odd = Flag(
        key=ODD_FLAG,
        groups=[{"id": "<img>", "match": [{"attr": "a", "op": "eq", "value": 1}], "percent": 40}],
        variants={"<img>": {"weight": 100}},
    )
    flags.apply(world.runtime, [odd, Flag(key="other")], "deployer")
    page.goto(web.address)
    page.get_by_role("link", name="Flags").click()
    expect(page.locator("#flags .badge")).to_have_text(["on", "on"])
    expect(page.locator("#flags")).to_contain_text("group <img> 40%")
    page.get_by_text("Kill switch").first.click()
    page.get_by_label("Reason").first.fill(HOSTILE)
    flags.kill(world.runtime, "other", "deployer")
    expect(page.locator("#flags .badge")).to_have_text(["on", "killed"])  # and what was typed is kept
    assert stays_text(page)
    press(page, "Kill for everyone")
    expect(page.locator("#flags .badge")).to_have_text(["killed"])
    [entry] = world.entries(flag=ODD_FLAG, action="flag_killed")
    assert (entry["actor"], entry["reason"].startswith(HOSTILE)) == ("web", True)
    page.get_by_text("Kill switch").click()
    press(page, "Undo the kill")
    expect(page.locator("#flags .badge")).to_have_text(["on"])


def test_a_kill_that_applications_cannot_see_says_so(new_world, serve, page):
    world = new_world(redis_url=f"redis://127.0.0.1:{free_port()}")
    flags.apply(world.runtime, [Flag(key=FLAG)], "deployer")
    page.goto(f"{serve(world).address}/flags")
    page.get_by_text("Kill switch").click()
    press(page, "Kill for everyone")
    expect(page.locator("h1")).to_contain_text("have NOT been told")
    expect(page.locator("main")).to_contain_text("Redis")


def test_the_audit_and_flags_pages_filter_and_turn(world, web, page):
    flags.apply(world.runtime, [Flag(key=f"flag-{number:02}") for number in range(60)], "deployer")
    controls.set_freeze(world.runtime, True, "oncall")
    page.goto(f"{web.address}/flags")
    page.get_by_role("link", name="Next").click()
    expect(page.locator("#flags > li")).to_have_count(10)

    page.get_by_role("link", name="Audit log").click()
    rows = page.locator("#timeline li")
    expect(rows.first).to_contain_text("frozen")
    page.get_by_label("Actor").fill("deployer")
    press(page, "Filter")
    expect(rows.first).to_contain_text("flag-59")
    page.get_by_role("link", name="Older").click()
    expect(rows.locator(".flag")).to_have_text([f"flag-{number:02}" for number in reversed(range(10))])
    csv = web.get(page.get_by_role("link", name="CSV").get_attribute("href").removeprefix("."))
    assert len(csv.text.splitlines()) == 61
    for name, text, count in (("Flag", "flag-07", 1), ("Action", "frozen", 0), ("Until", "2020-01-01", 0)):
        page.goto(f"{web.address}/audit?actor=deployer")
        page.get_by_label(name, exact=True).fill(text)
        press(page, "Filter")
        expect(rows.locator(".badge")).to_have_count(count)


def test_a_rollout_can_be_abandoned_only_when_its_flag_is_gone(world, web, page):
    world.start()
    world.until(percent=5)
    for outcome in ("Not done", "abandoned"):
        page.goto(f"{web.address}/rollouts/{FLAG}")
        page.get_by_text("The flag is gone").click()
        page.get_by_label("Reason for abandoning").fill(HOSTILE)
        press(page, "Abandon")
        expect(page.locator("h1")).to_contain_text(outcome)
        with world.runtime.database.write() as connection:
            connection.execute(tables.flags.delete())
    assert HOSTILE in page.locator(".account").inner_text() and stays_text(page)


def test_the_page_says_when_no_worker_lives_and_when_it_is_not_updating(world, web, page):
    world.start()
    page.goto(f"{web.address}/rollouts/{FLAG}")
    expect(page.locator("#headline")).to_contain_text("UNGUARDED")
    expect(page.locator("#stale")).to_be_hidden()
    page.context.set_offline(True)
    expect(page.locator("#stale")).to_be_visible()


def test_on_a_phone_a_person_picks_a_store_rolls_back_retries_and_promotes(new_world, serve, page, tmp_path):
    stores = Environments(tmp_path)
    world = new_world(stores=stores.settings, tokens=TOKENS)
    for store in STORES:
        world.start(store=store, **PLAIN)
    world.until(percent=5)
    address = serve(world).address
    page.goto(f"{address}/rollouts/{FLAG}?store=production")
    page.get_by_label("Token").fill(SECRETS["operate"])
    press(page, "Log in")
    press(page, "Roll back in production")
    expect(page.locator(".account")).to_contain_text("off in production. In staging it is still on for 5%.")
    assert stores.percents() == (5, 0) and fits(page)

    page.get_by_text("Retry: ramp again").click()
    press(page, "From 25%")
    expect(page.locator("h1")).to_contain_text("production")
    world.until(store="production", percent=25)

    page.goto(f"{address}/rollouts/{FLAG}")  # a link that names no store leads to a choice
    page.locator(".rollout", has_text="staging").click()
    controls.set_freeze(world.runtime, True, "bob")
    page.get_by_text("Promote: end the hold now").click()
    press(page, "Promote to 100%")
    expect(page.locator(".banner.bad:visible")).to_contain_text("there is a freeze")
    assert fits(page)
    page.goto(f"{address}/rollouts/{FLAG}?store=staging")
    page.get_by_text("Promote: end the hold now").click()
    page.get_by_label("Force it").check()
    press(page, "Promote to 100%")
    expect(page.locator(".account")).to_contain_text("Running at 100%")
    assert (stores.percents(), world.entries()[-1]["actor"]) == ((100, 25), "operate-token")
    press(page, "Roll back in every store")
    expect(page.locator(".rollout.ended")).to_have_count(2)
    assert stores.percents() == (0, 0)


def test_after_an_automatic_rollback_the_pages_say_why_and_who_has_the_flag(world, web, page):
    world.start()
    world.service.failing["on"] = 0.5
    world.until(state="rolled_back")
    page.goto(f"{web.address}/audit?action=rolled_back")
    assert "the limit is 1%" in page.locator("#timeline").inner_text()
    page.goto(f"{web.address}/flags")
    assert page.locator(".badge").inner_text() == "no users" and "On for nobody" in page.inner_text("#flags")
    flags.apply(world.runtime, [Flag(key=FLAG, percent=0, overrides={"u_qa": True})], "deployer")
    expect(page.locator("#flags")).to_contain_text("On for 1 user by override")


def test_each_guards_card_says_what_the_step_has_ruled_out(world, web, page):
    counters = {"requests": "requests_total", "successes": 'requests_total{code="200"}'}
    orders = {"name": "orders", "type": "success_rate", **counters, "min": "99%", "max_delay": "1m"}
    ramp = [{"percent": 50, "hold": "1h", "min_hold": "30m"}]
    world.start(steps=ramp, guards=[orders, errors_guard(max="0.12%")])
    world.wait(300)
    page.goto(f"{web.address}/rollouts/{FLAG}")
    expect(page.locator(".bound").first).to_contain_text("Successes are over 99.")
    expect(page.locator("#guards svg").first).to_contain_text("98.5%")  # its axis starts near the limit
    expect(page.locator(".bound").last).to_contain_text("This step has shown little")
    expect(page.locator("main")).to_contain_text("50% 30m to 1h")
    page.get_by_text("Schedule", exact=True).click()
    expect(page.locator("#schedule")).to_contain_text("min_hold: 30m")
    assert fits(page)
