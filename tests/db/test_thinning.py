import random
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import pytest
from sqlalchemy import insert, select

from rollout_worker.db import measurements, tables, thinning
from rollout_worker.db.database import Database
from rollout_worker.db.measurements import Measurement
from rollout_worker.service.background.housekeeping import thin_measurements

START, DAY, NEVER = 1_800_000_000.0, 86400, 1e18


@pytest.fixture
def database(database_url):
    with closing(Database(database_url)) as opened:
        opened.migrate()
        yield opened


def noise(start, end, every=30):
    chance = random.Random(start)
    return [
        Measurement("errors", at, chance.uniform(0.1, 0.2), chance.randint(1, 99), chance.random(), 50)
        for at in range(int(start), int(end), every)
    ]


def add(database, measured, rollout=1):
    with database.write() as connection:
        measurements.add(connection, rollout, measured)


def kept(database, rollout=1):
    columns = measurements.EVERY.c
    query = select(*(columns[name] for name in Measurement._fields)).where(columns.rollout == rollout)
    with database.read() as connection:
        return [Measurement(*row) for row in connection.execute(query.order_by(columns.at))]


def totals(measured):
    return [
        sum(each.canary_weight for each in measured),
        sum((each.canary or 0) * each.canary_weight for each in measured),
        sum((each.control or 0) * each.control_weight for each in measured),
    ]


def thin(database, now, first_step=START, rollback=NEVER):
    thinning.thin(database, 1, now, first_step=first_step, rollback=rollback)


def test_three_weeks_stay_whole_in_bounded_space_with_their_means_and_spikes(database):
    spike, dip = Measurement("errors", START + 4001, 0.9, 10), Measurement("errors", START + 4002, 0.0, 10)
    everything = [spike, dip]
    add(database, everything)
    for day in range(21):
        measured = noise(START + day * DAY, START + (day + 1) * DAY, every=120)
        everything += measured
        add(database, measured)
        thin(database, START + (day + 1) * DAY)
        assert len(kept(database)) < 3 * 242 + 15
    left = kept(database)
    assert totals(left) == pytest.approx(totals(everything))
    assert {spike, dip} <= set(left)
    with database.read() as connection:
        assert len(measurements.averaged(connection, 1, 21 * DAY / 120)) >= 120


def test_the_minutes_round_a_rollback_and_other_rollouts_are_left_alone(database):
    measured, rollback = noise(START, START + DAY), START + DAY - 900
    add(database, measured)
    add(database, measured[:500], rollout=2)
    thin(database, START + 9 * DAY, rollback=rollback)
    left = kept(database)
    assert (left[-90:], kept(database, 2)) == (measured[-90:], measured[:500])
    assert len(left) < 3 * 242 + 90


def test_the_whole_service_is_never_merged_with_the_canary(database):
    first_step = START + 4 * 30 + 1
    service = [Measurement("errors", START + 30 * number, 0.5, 1000) for number in range(5)]
    add(database, service + noise(first_step + 29, START + 2 * DAY))
    thin(database, START + 2 * DAY, first_step)
    assert totals([each for each in kept(database) if each.at <= first_step]) == pytest.approx(
        totals(service)
    )


def test_checks_with_no_canary_traffic_keep_their_control(database):
    measured = [each._replace(canary=None, canary_weight=0) for each in noise(START, START + DAY)]
    add(database, measured)
    thin(database, START + DAY)
    left = kept(database)
    assert ({each.canary for each in left}, len(left) < 300) == ({None}, True)
    assert totals(left) == pytest.approx(totals(measured))


def test_workers_that_thin_at_once_count_nothing_twice_and_then_have_nothing_to_do(database):
    measured = noise(START, START + 2 * DAY)
    add(database, measured)
    with ThreadPoolExecutor(3) as threads:
        list(threads.map(thin, [database] * 3, [START + 2 * DAY] * 3))
    left = kept(database)
    assert totals(left) == pytest.approx(totals(measured))
    database.write = None  # another turn must not need it
    thin(database, START + 2 * DAY)


def test_only_rollouts_that_ended_before_the_retention_lose_their_measurements(database):
    texts = dict.fromkeys(("schedule", "progress", "fingerprint", "verdicts"), "{}")
    row = {**texts, "latest": True, "troubled": False, "version": 0, "started_at": START, "lease": 0}
    states = {1: "running", 2: "completed", 3: "rolled_back"}
    with database.write() as connection:
        for number, state in states.items():
            connection.execute(insert(tables.rollouts).values(id=number, flag=state, state=state, **row))
            measurements.add(connection, number, noise(START, START + (6000 if number == 3 else 300)))
    for minute in range(120):
        thin_measurements(database, START + 1950 + 60 * minute)
    with database.write() as connection:
        measurements.prune(connection, START + 3000)
    assert [len(kept(database, number)) for number in states] == [10, 0, 200]
    assert totals(kept(database, 3)) == pytest.approx(totals(noise(START, START + 6000)))
