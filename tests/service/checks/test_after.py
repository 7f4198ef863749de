"""A rollout that waits for the same flag's rollout in another store."""

import json

import pytest

from rollout_worker.service import store_sync
from rollout_worker.service.commands import controls
from rollout_worker.service.commands.start import start_again
from rollout_worker.service.views import status
from tests.support.environments import FLAG, PLAIN, Environments
from tests.support.receiver import Receiver


@pytest.fixture
def stores(tmp_path):
    return Environments(tmp_path)


def production(world):
    return status.status(world.runtime, FLAG, "production")


def test_it_moves_only_while_the_earlier_one_stands_completed(new_world, stores, database_url):
    world = new_world(stores=stores.settings, database_url=database_url)
    world.start(store="production", after={"store": "staging"}, **PLAIN)
    world.wait(60)
    assert production(world)["waiting_for"] == "the rollout in staging to complete (it has not started)"
    world.start(store="staging", **PLAIN)
    world.until(state="completed")
    assert (
        stores.percent("production") in (0, 5) and world.entries(store="production", action="stalled") == []
    )
    world.wait(60)
    controls.roll_back(world.runtime, FLAG, "oncall", store="staging")
    world.wait(600)
    assert (stores.percents(), production(world)["guarded"]) == ((0, 5), True)
    assert "staging to complete (it was rolled back)" in production(world)["account"]["why"]
    start_again(world.runtime, FLAG, "oncall", store="staging")
    world.wait(900)
    assert (stores.percents(), production(world)["state"]) == ((100, 100), "completed")


def test_a_rollback_of_the_earlier_one_during_a_check_stops_that_checks_step(new_world, stores, monkeypatch):
    world, read_store = new_world(stores=stores.settings), store_sync.read_store
    world.start(store="staging", **PLAIN)
    world.until(state="completed")
    world.start(store="production", after={"store": "staging"}, **PLAIN)

    def roll_back_meanwhile(*arguments, **options):
        monkeypatch.setattr(store_sync, "read_store", read_store)
        controls.roll_back(world.runtime, FLAG, "oncall", store="staging")
        return read_store(*arguments, **options)

    monkeypatch.setattr(store_sync, "read_store", roll_back_meanwhile)
    world.wait(60)
    assert stores.percents() == (0, 0)


def test_a_notification_names_its_store_in_its_title_its_link_and_its_command(new_world, stores):
    with Receiver() as receiver:
        hook = {"type": "webhook", "url": receiver.url, "secret": "s" * 32}
        world = new_world(stores=stores.settings, notifiers={"hook": hook}, public_url="https://rollout.test")
        for store in stores.settings:
            world.start(store=store, **PLAIN)
        world.until(percent=5)
        controls.roll_back(world.runtime, FLAG, "oncall", store="staging")
        world.tick()
        message = json.loads(receiver.requests[0].body)
    assert (message["store"], message["title"]) == (
        "staging",
        "checkout-v2 in staging was rolled back from 5% to 0%",
    )
    assert message["link"] == "https://rollout.test/rollouts/checkout-v2?store=staging"
    assert message["account"]["next"]["command"] == "rollout retry checkout-v2 --store staging"
    assert message["account"]["exposure"].endswith("off in staging. In production it is still on for 5%.")
