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


#: Worlds that have broken a rule.
SEEDS = {
    "trailing successes hide a fault on thin traffic": 501879,
    "the clock jumps while successes trail": 501120,
    "a late fault in a quarter of the slices": 502811,
    "a control too small to give the usual rate": 502824,
    "a fault that begins in the minutes left out": 600020,
    "successes fall to a quarter of a high min": 611584,
    "an outage of control that has ended is not what is usual": 620800,
    "the flag hurts control a little less": 621395,
    "the flag hurts control from the moment of a step": 631047,
    "another flag hits control harder, in the middle of a fault": 622246,
    "a client in control hides the flag's harm for an hour": 650422,
    "successes fall around a gap in the metrics": 651629,
    "without cohorts, an earlier step's ups and downs are no harm": 700338,
    "a mild outage at the very end of a thin history": 702448,
    "a fault at three times the limit on busy, trailing successes": 703338,
}


@pytest.mark.parametrize("name", SEEDS)
def test_a_world_that_once_broke_a_rule_keeps_them(name):
    assert rules.broken_rules(Play(draw(SEEDS[name]), Engine()), Engine()) == []


def test_an_outage_that_began_late_in_a_backlog_is_not_put_on_the_flag():
    assert rules.false_rollback(Play(draw(701638), Engine())) is None


def test_the_last_resort_says_far_under_only_of_successes_that_are():
    verdict = Play(draw(703790), Engine()).verdict
    assert "far under" not in verdict.reason or verdict.value <= 0.98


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
