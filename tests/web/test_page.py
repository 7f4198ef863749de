"""The page in a real Chromium."""

import pytest
from playwright.sync_api import expect, sync_playwright

from rollout_worker.service import controls
from tests.support.servers import program
from tests.support.service import errors_guard, steps
from tests.support.world import FLAG

QUIET = ["--disable-background-networking", "--disable-component-update", "--disable-sync", "--disable-quic",
         "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"]  # fmt: skip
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


def test_on_a_phone_a_person_logs_in_approves_and_rolls_back(locked, serve, page):
    locked.start(steps=steps("1m", 5, 25, 100, approval=[25]))
    locked.until(state="awaiting_approval")
    page.goto(f"{serve(locked).address}/rollouts/{FLAG}")
    page.get_by_label("Token").fill(locked.secrets["operate"])
    page.get_by_role("button", name="Log in").click()
    expect(page.get_by_role("button", name="Roll back")).to_be_in_viewport()
    assert (
        fits(page) and page.locator("svg path.canary").count() == page.locator("svg line.limit").count() == 2
    )

    page.get_by_role("button", name="Approve 25%").click()
    expect(page.locator("h1")).to_contain_text("running")
    page.get_by_label("Reason").fill("carts are vanishing")
    page.get_by_label("Reason").press("Enter")  # presses no button
    locked.until(percent=25)
    expect(page.locator("h1")).to_contain_text("25%")  # with no reload, so the reason is still there
    page.get_by_role("button", name="Roll back").click()
    expect(page.locator(".summary")).to_contain_text("Rolled back from 25% to 0%")
    assert (locked.percent(), locked.entries(action="approved")[0]["actor"]) == (0, "operate-token")
    assert locked.entries()[-1]["reason"] == "carts are vanishing"


def test_the_list_puts_what_needs_attention_first_and_can_stop_everything(world, web, page):
    for flag in ("undone", "held", "fine"):
        world.start(flag=flag, cohorts=None)
    controls.roll_back(world.runtime, "undone", "oncall")
    controls.pause(world.runtime, "held", "oncall")
    world.tick()
    page.goto(web.address)
    expect(page.locator("#rollouts a")).to_have_text(["undone", "held", "fine"])
    page.get_by_text("Freeze or roll back everything").click()
    page.get_by_role("button", name="Freeze").click()
    expect(page.locator("#banners")).to_contain_text("Frozen by web")
    page.get_by_text("Freeze or roll back everything").click()
    page.get_by_role("button", name="Roll back every").click()
    expect(page.locator("#rollouts .badge")).to_have_text(["rolled back"] * 3)


def test_what_users_wrote_stays_text(world, web, page):
    flag, text = "a<b>?#%&\"'", "<img src=x onerror=alert(1)>" + "w" * 300
    world.start(flag=flag, guards=[errors_guard(name=text[:60])])
    controls.pause(world.runtime, flag, text[:28], text)
    page.goto(web.address)
    assert fits(page)
    page.get_by_role("link", name=flag).click()
    expect(page.locator(".summary")).to_contain_text(text)
    assert page.locator("img").count() == 0 and fits(page)
    page.get_by_role("button", name="Resume").click()
    expect(page.locator("h1")).to_contain_text("pending")


def test_the_page_says_when_no_worker_lives_and_when_it_is_not_updating(world, web, page):
    world.start()
    page.goto(f"{web.address}/rollouts/{FLAG}")
    expect(page.locator("#headline")).to_contain_text("UNGUARDED")
    expect(page.locator("#stale")).to_be_hidden()
    page.context.set_offline(True)
    expect(page.locator("#stale")).to_be_visible()
