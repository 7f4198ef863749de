"""A small seeded slice of benchmark 1."""

import numpy as np
import pytest

from benchmarks.decisions import peers, traffic
from benchmarks.decisions.cell import measure
from benchmarks.decisions.scenarios import SCENARIOS
from benchmarks.decisions.targets import targets


def test_the_slice_meets_every_target():
    shape, cells = traffic.daily_curve(), []
    for scenario in SCENARIOS.values():
        for level in (50, 1000) if scenario.fault else (2, 50):
            cells.append(measure(scenario, level, shape, seed=7, runs=4 if scenario.fault else 1))
    measured = list(targets(cells))
    assert (len(measured), [target for target in measured if not target.met]) == (7, [])


@pytest.mark.parametrize(("rule", "minutes"), [("Flagger", 11), ("Argo", 20), ("Alert", 3)])
def test_each_peer_rule_takes_its_documented_time_and_passes_a_healthy_service(rule, minutes):
    requests = np.full(60, 1000.0)
    assert peers.RULES[rule](requests, requests * 0.05, 0.01) == minutes
    assert peers.RULES[rule](requests, requests * 0.01, 0.01) is None
