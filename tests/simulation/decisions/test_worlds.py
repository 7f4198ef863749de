"""A few worlds at every run of the tests. `make faults` plays thousands."""

from dataclasses import replace

import pytest

from benchmarks.decisions.product import Engine
from benchmarks.decisions.scenarios import Trouble, Users
from rollout_worker.guards import last_resort
from rollout_worker.guards.stats import traffic
from tests.simulation.decisions import rules
from tests.simulation.decisions.__main__ import main
from tests.simulation.decisions.play import Play
from tests.simulation.decisions.world import draw


def test_some_worlds_keep_every_rule(capsys):
    assert main(["--worlds", "40"]) == 0, capsys.readouterr().out


@pytest.mark.parametrize(
    ("fault", "module", "functions", "rule"),
    [
        (Trouble(1.0, hits="some slices", reach=1 / 16), last_resort, ["follow"], "4. Off in time"),
        (Trouble(lost=0.6), traffic, ["update_share", "update_throughput"], rules.HANGS_COMPLETE),
    ],
)
def test_a_rule_is_broken_once_what_keeps_it_is_taken_out(monkeypatch, fault, module, functions, rule):
    plain = {"metric": "errors", "error_limit": 0.01, "labels": "slices", "troubles": (), "events": ()}
    world = replace(draw(0), users=Users(5000), per_second=100, fault=fault, fault_step=1, **plain)

    def broken():
        return [name for name, _ in rules.broken_rules(Play(world, Engine()), Engine())]

    assert broken() == []
    for function in functions:
        monkeypatch.setattr(module, function, lambda *_: None)
    assert rule in broken()
