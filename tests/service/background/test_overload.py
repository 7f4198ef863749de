"""More checks fall due than the workers can do."""

from collections import Counter
from dataclasses import replace
from functools import partial

import pytest

from rollout_worker.db import audit, claims, rollouts
from rollout_worker.engine.progress import State
from rollout_worker.errors import Conflict
from rollout_worker.metrics.reader import Reader
from rollout_worker.service.background import deliver
from rollout_worker.service.background.lateness import LatenessWatch
from rollout_worker.service.checks.check import check
from rollout_worker.service.commands import promote
from rollout_worker.worker.check_queue import CheckQueue
from tests.support.receiver import Receiver, Reply
from tests.support.service import errors_guard, query_guard, steps
from tests.support.world import FLAG


@pytest.fixture
def in_each_database(new_world, database_url):
    return new_world(database_url=database_url)


def add_copies(world, name, count, **fields):
    """Add rollouts like the world's own, each due a second later than the last. Return their ids."""
    model = world.rollout()
    with world.runtime.database.write() as connection:
        return [
            rollouts.add(
                connection,
                replace(
                    model,
                    schedule=model.schedule.model_copy(update={"flag": f"{name}-{number}"}),
                    due_at=world.now - 1000 + number,
                    **fields,
                ),
            ).id
            for number in range(count)
        ]


def claim(world, **busy):
    return claims.claim_checks(world.runtime.database, claims.Busy(**busy))


def test_a_rollout_with_mounting_evidence_goes_before_a_backlog(world):
    world.start(steps=steps("1h", 25, 100), guards=[errors_guard()])
    world.until(percent=25)
    world.wait(60)
    assert not world.rollout().urgent
    world.service.failing["on"] = 0.02
    while not any(verdict.mounting for verdict in world.rollout().verdicts):
        assert world.where() == ("running", 25)
        world.wait(15)
    backlog = add_copies(world, "calm", 30, urgent=False)
    rolled_back = replace(world.rollout().progress, state=State.ROLLED_BACK)
    watched = add_copies(world, "rolled-back", 30, urgent=True, progress=rolled_back)
    world.wait(30, checking=False)
    assert [each.rollout for each in claim(world)] == [world.rollout().id, *watched[:6], *backlog[:6]]


def test_a_query_guard_that_is_over_its_limit_but_not_yet_for_long_enough_is_urgent(world):
    failing = 'sum(rate(requests_total{job="checkout",code="500"}[1m]))'
    world.start(steps=steps("1h", 25, 100), guards=[query_guard(failing, max=5, **{"for": "10m"})])
    world.until(percent=25)
    assert not world.rollout().urgent
    world.service.failing["on"] = 0.5
    world.wait(90)
    assert world.rollout().urgent


def test_no_kind_of_check_starves(in_each_database):
    world = in_each_database
    world.start()
    world.until(percent=5)
    kinds = {
        "urgent": add_copies(world, "urgent", 40, urgent=True, lease=0.0),
        "usual": add_copies(world, "usual", 40, lease=0.0),
        "new": add_copies(world, "new", 10, checked_at=None, lease=0.0),
    }
    turns = Counter()
    for _ in range(10):  # with no lease, each is due again as soon as it is claimed
        turns.update(each.rollout for each in claim(world))
        world.now += 0.1
    assert [sum(turns[each] for each in kinds[kind]) for kind in ("urgent", "new")] == [120, 10]
    assert all(turns[each] for ids in kinds.values() for each in ids)


def test_checks_in_a_full_lane_stay_due(in_each_database):
    world = in_each_database
    world.start(flag="counts")
    world.start(flag="one", guards=[query_guard("vector(1)", max=5)])
    world.start(flag="two", guards=[query_guard("vector(2)", max=5)])
    world.wait(15)
    world.wait(30, checking=False)
    counts, one, two = map(world.rollout, ("counts", "one", "two"))
    claimed = claim(world, systems=[counts.lane.systems], queries=[one.lane.queries])
    assert [each.rollout for each in claimed] == [two.id]
    assert {each.rollout for each in claim(world)} == {counts.id, one.id}


def test_a_late_check_sees_a_fault_from_while_it_waited_and_takes_no_step(world):
    world.start()
    world.until(percent=5)
    world.wait(150, checking=False)  # the hold is over, and was healthy
    [waiting] = world.claims()
    world.service.failing["on"] = 0.5
    world.wait(300, checking=False)
    check(world.runtime, waiting)
    assert (world.where(), world.actions().count("advanced")) == (("rolled_back", 0), 1)


def test_time_that_a_query_guard_went_unchecked_does_not_count_towards_the_hold(world):
    world.start(steps=steps("10m", 5, 100), guards=[query_guard("vector(1)", max=5)])
    world.until(percent=5)
    world.wait(900, checking=False)
    world.wait(60)
    assert world.where() == ("running", 5)


@pytest.mark.parametrize("percents", [(5,), (5, 100)], ids=["completing", "advancing"])
def test_a_check_that_itself_takes_minutes_does_not_go_on(world, monkeypatch, percents):
    world.start(steps=steps("2m", *percents))
    world.until(percent=5)
    world.wait(180, checking=False)
    read_all = Reader.read_all

    def slowly(*arguments):
        readings = read_all(*arguments)
        world.wait(195, checking=False)
        return readings

    with monkeypatch.context() as patched:
        patched.setattr(Reader, "read_all", slowly)
        world.tick()
    assert world.where() == ("running", 5)
    world.wait(15)
    world.wait(15)
    assert world.where() != ("running", 5)


def test_a_check_that_has_read_only_part_of_a_backlog_goes_on_before_others(world):
    world.start(steps=steps("1h", 5, 100))
    world.until(percent=5)
    world.wait(600, checking=False)
    world.tick()
    assert "catching up" in world.guard()["reason"]
    add_copies(world, "calm", 30, urgent=False)
    world.wait(15, checking=False)
    check(world.runtime, claim(world)[0])
    assert (world.guard()["verdict"], world.rollout().urgent) == ("healthy", False)


@pytest.mark.parametrize(("readings", "refusal"), [(5, "over its limit"), (1, "not read up to the present")])
def test_promote_sees_the_present_however_late_the_checks_are(world, monkeypatch, readings, refusal):
    monkeypatch.setattr(promote, "_MOST_READINGS", readings)
    world.start(steps=steps("1h", 100), guards=[errors_guard()])
    world.until(percent=100)
    world.wait(60)
    world.wait(420, checking=False)
    world.service.failing["on"] = 0.5
    world.wait(60, checking=False)
    with pytest.raises(Conflict, match=refusal):
        promote.promote(world.runtime, FLAG, "oncall")


def test_a_check_that_hangs_past_its_lease_counts_as_late(world):
    world.start()
    world.until(percent=5)
    world.wait(30, checking=False)
    queue = CheckQueue(16, partial(claims.claim_checks, world.runtime.database))
    waits = []

    def hang(_):
        for _ in range(10):
            world.now += 30
            queue.work(pytest.fail)  # as the next tick's thread would
        waits.append(LatenessWatch(world.runtime.database).look())
        queue.stop()

    queue.work(hang)
    assert waits == [240]


def test_a_first_check_counts_as_late_only_after_minutes(in_each_database):
    world = in_each_database
    world.start()
    watch = LatenessWatch(world.runtime.database)
    world.now += 60
    assert watch.look() == 0
    world.now += 90
    assert watch.look() == 150


def test_a_person_is_told_once_that_checks_are_late_and_once_that_they_are_not(new_world, database_url):
    with Receiver() as slack, Receiver() as pager:
        pager.outage = Reply(202)
        notifiers = {
            "team": {"type": "slack", "url": slack.url},
            "pager": {"type": "pagerduty", "url": pager.url, "routing_key": "k" * 32},
        }
        world = new_world(database_url=database_url, notifiers=notifiers)
        workers = [LatenessWatch(world.runtime.database) for _ in range(2)]

        def told_after(seconds, checking):
            for _ in range(seconds // 15):
                world.wait(15, checking)
                for worker in workers:
                    worker.look()
            deliver.deliver_all(world.runtime)
            return [request.json["text"] for request in slack.requests]

        world.start(steps=steps("1h", 5, 100))
        world.until(percent=5)
        assert told_after(60, checking=False) == told_after(330, checking=True) == []
        late = "Checks are late, so a faulty flag may stay on for longer"
        assert told_after(180, checking=False) == [late]
        workers.append(LatenessWatch(world.runtime.database))
        assert told_after(120, checking=True) == told_after(120, checking=False) == [late]
        assert told_after(330, checking=True) == [late, "Checks are on time again"]
    opened, resolved = (request.json for request in pager.requests)
    assert (opened["event_action"], resolved["event_action"]) == ("trigger", "resolve")
    assert opened["dedup_key"] == resolved["dedup_key"]
    assert "Add a worker" in opened["payload"]["summary"]
    assert world.where(FLAG) == ("running", 5)
    assert audit.verify(world.runtime.database).fault is None
