"""A few drawn worlds, and by name those that once broke a rule. `make faults` runs many more."""

import pytest

from tests.simulation.counts.run import Simulation, new_server
from tests.simulation.counts.world import World, draw

FAILING = {
    "requests from a load balancer": World(errors="balancer", scrape=60, pods=2),
    "one region 8 s late": World(pods=3, region_late=8),
    "a short-lived pod": World(churn="short-lived", churn_at=40),
    "merged replicas": World(dips=True, pods=2),
    "slices named part": World(slices="part"),
}
HARMLESS = {
    "buckets that come late": World(seed=3, rate=500, shards_late=45),
    "a restart while shards are late": World(seed=2, rate=1463, pods=4, churn="restart", shards_late=90),
    "a series that a new process makes later": World(
        seed=16, rate=89, pods=3, churn="restart", errors="metric", lazy=True
    ),
    "dead for a whole hold": World(churn="zero", churn_at=40, outage_seconds=420),
    "native, after an outage": World(
        seed=40, pods=3, region_late=30, outage="all", outage_seconds=420, backfill=False, histogram="native"
    ),
    "a region cut off and filled in": World(pods=3, outage="region", outage_at=100, outage_seconds=420),
    "two metrics with the same labels, back from a gap": World(
        pods=2, outage="region", outage_seconds=420, backfill=False, errors="metric"
    ),
    "dips in young and quiet pods": World(
        seed=1232, rate=1.13, pods=5, churn="deploy", dips=True, slices="part"
    ),
    "a new schedule while the only pod goes unscraped": World(
        outage="unscraped", outage_at=99, outage_seconds=420, people="replace"
    ),
    "pods that have never failed are down behind a balancer": World(
        seed=1473, usually_bad=0, guards=("errors",), churn="zero", churn_at=56, errors="balancer"
    ),
    "a late pod crashes again and again while workers are away": World(
        seed=1716,
        rate=14.11,
        scrape=30,
        churn="crash loop",
        churn_at=109,
        region_late=90,
        people="away",
        people_at=158,
        people_seconds=500,
    ),
    "a clock that is put right": World(clock_jump=100),
    "the errors' metric ends": World(errors="metric", ends="errors", ends_at=200),
}


@pytest.fixture(scope="module")
def server():
    with new_server() as server:
        yield server


@pytest.mark.parametrize(
    "seed", [*range(6), 1675, 1716, 2173, 2393, 2459, 2959, 2967, 4568, 4611, 4758, 5473]
)
def test_a_drawn_world_keeps_the_rules(server, seed):
    assert Simulation(draw(seed), server).play() == [], draw(seed)


@pytest.mark.parametrize("name", FAILING)
def test_a_failing_flag_is_counted_exactly_and_rolled_back(server, name):
    simulation = Simulation(World(**{**vars(FAILING[name]), "fault": "errors"}), server)
    assert (simulation.play(), simulation.run.progress.state) == ([], "rolled_back")
    assert not any(each.blind for each in simulation.ledgers.values())


@pytest.mark.parametrize("name", HARMLESS)
def test_a_harmless_flag_is_counted_or_blind_and_stays_on(server, name):
    simulation = Simulation(HARMLESS[name], server)
    assert (simulation.play(), simulation.run.progress.percent > 0) == ([], True)


def test_the_rules_notice_a_reader_that_loses_or_repeats_requests(server):
    simulation = Simulation(World(), server)
    simulation.play()
    ledger = simulation.ledgers["errors"]
    for change in (1, -2):
        ledger.counted["canary", "", "requests"] += change
        assert list(ledger.faults(simulation.service, final=True))
