import random
import time
from contextlib import closing

import pytest

from rollout_worker.db import workers
from rollout_worker.db.clock import Clock
from rollout_worker.db.database import Database
from tests.support.clock import set_postgres_clock


def clock_after(*readings):
    """Each reading is a monotonic time, and what the database's clock said then."""
    clock = Clock()
    for monotonic, reading in readings:
        clock.follow(reading, monotonic, monotonic)
    return clock


@pytest.mark.parametrize(
    ("readings", "then", "moved"),
    [
        ([(0, 1000), (500, 1500)], 1000, 0),
        ([(0, 1000), (10, 4610)], 1000, 3600),
        ([(0, 1000), (10, 4610), (20, 4620)], 4615, 0),
        ([(0, 4600), (10, 1010)], 4600, -3590),
        ([(0, 1000), (10, 4610), (15, 1015)], 4612, -3597),
        ([(0, 1000), (10, 4610), (15, 1015), (60, 1060)], 1020, 0),
        ([(0, 9000), (10, 12610), (15, 1015), (60, 1060)], 1020, 0),
        ([(0, 4600), (10, 1010), (15, 4615)], 1012, 3600),
    ],
    ids=[
        "none",
        "forward",
        "after it",
        "back",
        "fast, corrected",
        "after that",
        "far back",
        "slow, corrected",
    ],
)
def test_a_jump_is_told_from_time_passing(readings, then, moved):
    assert clock_after(*readings).jump_between(then, readings[-1][1]) == moved


def test_slow_answers_and_drift_are_no_jump_and_never_put_the_clock_ahead():
    clock, dice, monotonic = Clock(), random.Random(0), 0.0
    for _ in range(2000):
        took = dice.choice([0.001, 0.01, 0.3, 20])
        offset = 1000 + monotonic * 1e-5
        clock.follow(monotonic + dice.uniform(0, took) + offset, monotonic, monotonic + took)
        monotonic += took + 1
        assert clock.now() - time.monotonic() <= offset + 0.01
    assert clock.jump_between(1000, 1000 + monotonic) == 0
    assert clock.now() - time.monotonic() == pytest.approx(offset, abs=0.5)


def test_a_reading_from_before_a_jump_that_arrives_after_it_is_ignored():
    clock = clock_after((0, 1000), (10, 4610))
    clock.follow(1009, 9, 11)
    assert clock.jump_between(1000, 4611) == 3600


@pytest.mark.parametrize("seconds", [3600, -3600])
def test_a_transaction_sees_a_jump_at_once_and_no_worker_is_alive_by_it(database_url, monkeypatch, seconds):
    def set_clock(ahead, real=time.time):
        if database_url.startswith("sqlite"):
            monkeypatch.setattr(time, "time", lambda: real() + ahead)
        else:
            set_postgres_clock(database_url, ahead)

    set_clock(0)
    with closing(Database(database_url)) as database:
        database.migrate()
        with database.change() as before:
            workers.report(before.connection, "dead", before.now, 0)
        set_clock(seconds)
        with database.change() as after:
            assert database.jump_since(before.now) == pytest.approx(seconds, abs=60)
            assert database.jump_since(after.now) == 0
            assert workers.liveness(after.connection, after.now).alive == 0
