import random
from collections import Counter
from dataclasses import replace

import pytest

from rollout_worker.engine.next_check import next_check
from rollout_worker.engine.progress import LastRead
from tests.engine.checks import at, found, pending, plan

LATER = 3600


def due(now, progress=None, mounting=False, every="30s", number=0, **read):
    verdicts = [found(now, mounting=mounting)]
    progress = replace(progress or at(5), last_read={"errors": LastRead(now, **read)})
    return next_check(plan(check_every=every), progress, verdicts, now, started_at=0, number=number)


def test_a_quiet_rollout_is_checked_every_check_every_without_drifting():
    assert [due(LATER + late, next_sample_at=LATER + 9) for late in (0, 0.4, 29)] == [LATER + 30] * 3


def test_early_in_a_step_the_check_follows_the_next_scrape():
    assert due(100.2, next_sample_at=111.5) == 112
    assert due(600.2, next_sample_at=611.5) == 630


def test_mounting_evidence_brings_the_check_forward_at_any_time_and_for_every_rollout_alike():
    times = {due(LATER, mounting=True, next_sample_at=LATER + 11.5, number=each) for each in range(20)}
    assert times == {LATER + 12}


def test_a_rollout_that_has_exposed_nobody_is_not_hurried():
    assert due(0, pending(), next_sample_at=10) == 30


def test_a_slow_scrape_does_not_lengthen_the_gap():
    assert due(100, next_sample_at=160) == 130


def test_an_overdue_scrape_is_looked_for_less_and_less_often():
    times = [100]
    for _ in range(6):
        times.append(due(times[-1], next_sample_at=99))
    assert times == [100, 105, 111, 123, 147, 177, 207]


def test_a_slow_source_is_left_alone_for_three_times_as_long_but_never_for_a_minute():
    times = [due(100, next_sample_at=101, query_seconds=took) for took in (1.9, 4, 100)]
    assert times == [105, 112, 145]


def test_a_backlog_is_read_on_at_once():
    assert due(LATER, catching_up=True) == LATER + 1


def test_rollouts_started_together_are_spread_evenly_over_whole_seconds():
    times = Counter(due(LATER, number=each) for each in range(3000))
    assert sorted(times) == list(range(LATER + 1, LATER + 31))
    assert max(times.values()) <= 105


@pytest.mark.parametrize("every", [1, 1.5, 5, 5.5, 30, 300])
def test_the_next_check_is_always_ahead_and_never_further_than_check_every(every):
    chance, schedule = random.Random(every), plan(check_every=f"{every}s")
    for number in range(500):
        now = 1.8e9 + chance.uniform(0, 1200)
        readable = chance.choice([None, now + chance.uniform(-400, 400)])
        verdicts = [found(now, mounting=chance.random() < 0.3)]
        given = {"started_at": 1.8e9 + 0.3, "number": number}
        progress = replace(
            at(5), stepped_at=1.8e9, last_read={"errors": LastRead(now, next_sample_at=readable)}
        )
        following = next_check(schedule, progress, verdicts, now, **given)
        assert 0 < following - now <= every * 1.00001
