"""The contestants do the same work, and the verdict follows from the times. No speed is asserted."""

import pytest

from benchmarks.evaluation import (
    FLOOR,
    OURS,
    PEERS,
    contestants,
    measure,
    measure_javascript,
    report,
    report_javascript,
    seeded_ids,
)

IDS = seeded_ids(1, 1000)


@pytest.fixture(scope="module")
def runs():
    with contestants() as runs:
        yield runs


@pytest.fixture(scope="module")
def in_node():
    return measure_javascript(IDS, rounds=2)


def test_everyone_lets_in_a_quarter_and_is_timed_in_every_round(runs):
    shares, times = measure(runs, IDS, rounds=2)
    assert shares == pytest.approx(dict.fromkeys([FLOOR, OURS, *PEERS], 0.25), abs=0.05)
    assert {name: len(each) for name, each in times.items()} == dict.fromkeys(shares, 2)


@pytest.mark.parametrize("name", [OURS, *PEERS])
def test_everyone_applies_the_rule(runs, name):
    assert runs[name](IDS, "DE") == (len(IDS) if name == "switchbox-flags" else 0)


@pytest.mark.parametrize(("best", "met"), [(2.0, True), (1.9, False)])
def test_javascript_is_held_to_twice_its_fastest_peer(in_node, best, met):
    assert {name: len(each) for name, each in in_node["times"].items()} == dict.fromkeys(in_node["shares"], 2)
    times = {**dict.fromkeys(in_node["times"], (9, 9)), "unleash-client": [8, best], OURS: [1, 2]}
    assert len(times) == 5 and report_javascript({**in_node, "times": times}) is met


def test_a_contestant_that_skips_the_percentage_stops_the_run():
    with pytest.raises(SystemExit, match="not evaluating the same flag"):
        measure({"idle": lambda ids, country: 0}, IDS, rounds=1)


@pytest.mark.parametrize(("best", "met"), [(5.0, True), (4.9, False)])
def test_the_fastest_peers_best_round_decides(best, met, capsys):
    times = {**{name: [9, 9] for name in PEERS}, "feat-sdk": [8, best], OURS: [1, 2], FLOOR: [0.1, 0.1]}
    assert report(dict.fromkeys(times, 0.25), times) is met
    assert f"{best:.2f} times as fast as feat-sdk" in capsys.readouterr().out
