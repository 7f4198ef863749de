from decimal import Decimal

import pytest

from rollout_worker.service import controls, flags
from rollout_worker.service.health import health
from tests.support.receiver import Receiver, Reply
from tests.support.service import steps
from tests.support.world import FLAG


@pytest.fixture
def hook():
    with Receiver() as server:
        yield server


@pytest.fixture
def slack():
    with Receiver() as server:
        yield server


@pytest.fixture
def world(new_world, database_url, hook, slack):
    notifiers = {
        "hook": {"type": "webhook", "url": hook.url, "secret": "a-secret-long-enough"},
        "slack": {"type": "slack", "url": slack.url},
    }
    return new_world(
        database_url=database_url, notifiers=notifiers, public_url="https://rollout.example.test"
    )


def kinds(hook):
    return [request.json["kind"] for request in hook.requests]


def test_each_event_that_needs_a_person_is_sent_once_and_in_order(world, hook):
    world.start(steps=steps("30s", 5, 100, approval=[100]), stall_after="1m")
    world.until(state="awaiting_approval")
    world.scraped = False
    world.wait(300)
    world.scraped = True
    flags.set_flag(world.runtime, FLAG, "deployer", percent=Decimal(100))
    controls.resume(world.runtime, FLAG, "deployer")
    world.until(state="completed")
    controls.roll_back(world.runtime, FLAG, "oncall")
    world.wait(60)
    assert kinds(hook) == ["awaiting_approval", "stalled", "outside_edit", "completed", "rolled_back"]


def test_a_notifier_that_is_down_delays_no_rollback_and_no_other_notifier(world, hook, slack):
    hook.outage = Reply(503)
    world.start()
    controls.roll_back(world.runtime, FLAG, "oncall", "<!channel> & <b>")
    assert (world.where(), hook.requests) == (("rolled_back", 0), [])
    world.wait(60)
    [told] = slack.requests
    assert "&lt;!channel&gt; &amp; &lt;b&gt;" in told.body.decode() and "<!channel>" not in told.body.decode()
    assert "https://rollout.example.test/rollouts/checkout-v2" in told.body.decode()
    assert health(world.runtime).backlog.waiting == 1
    hook.outage = None
    world.wait(60)
    assert (len({each.json["id"] for each in hook.requests}), health(world.runtime).backlog.waiting) == (1, 0)


def test_retry_after_is_honoured_and_a_refusal_is_not_retried(world, slack):
    slack.queue += [Reply(429, "", {"Retry-After": 50}), Reply(404, "channel_not_found")]
    world.start(notify=["slack"])
    controls.roll_back(world.runtime, FLAG, "oncall")
    world.wait(60)
    assert len(slack.requests) == 1
    world.wait(120)
    assert (len(slack.requests), health(world.runtime).backlog[1:]) == (2, (0, 1))
