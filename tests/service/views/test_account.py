"""The account of a rollout, and its place in the list."""

import shlex
from dataclasses import replace
from decimal import Decimal

import pytest

from rollout_worker.evaluator.flag import Flag
from rollout_worker.service.background import housekeeping
from rollout_worker.service.commands import controls, flags
from rollout_worker.service.views import status
from rollout_worker.service.views.account import account_of
from rollout_worker.service.views.risk import risk_of
from rollout_worker.units import say_value
from tests.support.servers import free_port
from tests.support.service import errors_guard, latency_guard, query_guard, steps
from tests.support.world import FLAG


def account(world, flag=FLAG):
    return world.status(flag)["account"]


def ranked(world):
    return [(each["flag"], each["risk"]) for each in status.listing(world.runtime, None).rollouts]


def test_a_rollback_is_told_with_one_figure_the_harm_and_the_recovery(world):
    world.start()
    world.until(percent=25)
    world.service.failing["on"] = 0.16
    world.until(state="rolled_back")
    told, guard = account(world), world.guard()
    value, control = (say_value(guard[name], "ratio") for name in ("value", "control"))
    assert told["what"] == "Rolled back from 25% to 0%"
    assert (
        told["why"] == f"Errors reached {value} with the flag on and {control} with it off; the limit is 1%."
    )
    hurt = float(told["harm"].split()[1].replace(",", ""))
    assert hurt == pytest.approx(guard["counts"]["errors"], rel=0.1)
    assert told["exposure"] == "The store confirmed that nobody has the feature."
    assert "too soon" in told["recovery"]
    housekeeping.report_gone(world.runtime, "test")
    assert "No worker is watching" in account(world)["recovery"]
    world.wait(600)
    assert "recovered" in account(world)["recovery"] and "too soon" not in account(world)["recovery"]


def test_a_rollback_that_did_not_help_says_so_and_stays_urgent(world):
    world.start()
    world.until(percent=25)
    world.service.failing["on"] = 0.3
    world.until(state="rolled_back")
    world.service.failing["off"] = 0.3
    assert "another cause" in world.until(risk="not_recovered")["account"]["next"]["text"]


@pytest.mark.parametrize(
    ("fields", "fault", "said"),
    [
        ({"guards": [latency_guard()]}, ("slow", 0.5), "p95 latency reached"),
        ({"guards": [errors_guard(max="20%", max_increase="50%")]}, ("failing", 0.1), "50% worse than"),
        ({"cohorts": None}, ("failing", 0.9), "across the whole service"),
        (
            {"guards": [errors_guard(), errors_guard(name="b", max="90%")]},
            ("failing", 0.3),
            "Errors (errors)",
        ),
        (
            {"guards": [query_guard('sum(rate(requests_total{code="200"}[1m]))', min=170)]},
            ("failing", 1),
            "custom fell to",
        ),
    ],
    ids=["latency", "against control", "no cohorts", "two of a kind", "query"],
)
def test_each_kind_of_breach_names_the_limit_that_decided(world, fields, fault, said):
    world.start(steps=steps("1h", 50), **fields)
    world.until(percent=50)
    world.wait(120)
    getattr(world.service, fault[0])["on"] = fault[1]
    assert said in world.until(state="rolled_back")["account"]["why"]


def test_the_list_is_ranked_by_present_risk(world):
    long = steps("1h", 5, 100)
    world.start(steps=long, guards=[errors_guard(on_breach="notify")])
    world.start(flag="blind", steps=long, guards=[query_guard("count(requests_total)", max=9)])
    for flag in ("calm", "held", "undone"):
        world.start(flag=flag, steps=long, guards=[query_guard("vector(1)", max=2)])
    world.start(flag="asking", steps=steps("1h", 5, approval=[5]), guards=[query_guard("vector(1)", max=2)])
    world.wait(120)
    controls.pause(world.runtime, "held", "oncall")
    controls.roll_back(world.runtime, "undone", "oncall")
    world.service.failing["on"] = 0.3
    world.until(risk="over_limit")
    world.wait(60)
    world.scraped = False
    world.until("blind", risk="blind")
    assert ranked(world) == [
        (FLAG, "over_limit"),
        ("blind", "blind"),
        ("asking", "awaiting_approval"),
        ("held", "paused"),
        ("undone", "rolled_back"),
        ("calm", None),
    ]


def test_an_exposed_flag_needs_attention_as_soon_as_prometheus_is_down(world):
    world.start(flag="undone")
    controls.roll_back(world.runtime, "undone", "oncall")
    world.start()
    assert world.until(percent=5)["risk"] is None
    world.prometheus.stop()
    world.scraped = False
    world.wait(45)
    current = world.status()
    assert (current["needs_attention"], current["guarded"]) == (True, False)
    assert ranked(world) == [(FLAG, "blind"), ("undone", "rolled_back")]


def test_who_has_the_feature_follows_the_flag_and_not_only_the_rollout(world):
    flags.apply(world.runtime, [Flag(key=FLAG, percent=0, overrides={"u_qa": True})], "deployer")
    world.start()
    world.until(percent=5)
    controls.roll_back(world.runtime, FLAG, "oncall", "carts vanish")
    told = account(world)
    assert (told["why"], told["next"]["command"]) == (
        "By oncall: carts vanish.",
        f"rollout flags kill {FLAG}",
    )
    assert (
        told["exposure"]
        == "The store confirmed that the feature is on for 0% of users. Still on for: override u_qa."
    )
    flags.set_flag(world.runtime, FLAG, "deployer", percent=Decimal(40))
    assert "on for 40% of users now" in account(world)["exposure"]
    flags.kill(world.runtime, FLAG, "oncall")
    assert "killed" in account(world)["exposure"]
    assert account(world)["next"]["command"] is None  # a retry would be refused while it is killed


def test_the_next_command_is_safe_to_paste(world):
    flag = "a;$(id)'b"
    world.start(flag=flag)
    controls.pause(world.runtime, flag, "oncall")
    assert shlex.split(account(world, flag)["next"]["command"]) == ["rollout", "resume", flag]


def test_an_unconfirmed_rollback_comes_first_and_never_says_that_users_are_safe(new_world):
    world = new_world(redis_url=f"redis://127.0.0.1:{free_port()}")
    flags.apply(world.runtime, [Flag(key=FLAG, percent=10)], "deployer")
    world.start()
    world.start(flag="unwatched")
    controls.roll_back(world.runtime, FLAG, "oncall")
    flags.kill(world.runtime, FLAG, "oncall")
    told = account(world)
    assert ranked(world) == [(FLAG, "unconfirmed"), ("unwatched", "unguarded")]
    assert "NOT confirmed" in told["what"] and "Redis" in told["why"]
    assert told["exposure"] == "10% of users may still have the feature."


@pytest.mark.parametrize(
    ("verdict", "said"),
    [
        ({"verdict": "undecided", "slices": ("7", "acme")}, "users in slices 7, acme"),
        ({"verdict": "undecided", "value": 0.02}, "not yet a breach"),
    ],
    ids=["slices", "in doubt"],
)
def test_trouble_that_rolls_nothing_back_is_still_over_the_limit(world, verdict, said):
    world.start(steps=steps("1h", 50))
    world.wait(120)
    rollout = world.rollout()
    assert risk_of(rollout, world.now) is None
    rollout = replace(rollout, verdicts=[replace(rollout.verdicts[0], **verdict)])
    assert risk_of(rollout, world.now) == "over_limit"
    assert said in account_of(rollout, "over_limit").why


def test_an_outage_that_control_shares_is_not_blamed_on_the_flag(world):
    world.start(steps=steps("1d", 50))
    world.wait(900)
    world.service.failing |= {"on": 0.2, "off": 0.2}
    world.wait(180)
    assert world.status()["risk"] == "over_limit" and "may not be the cause" in account(world)["why"]
    assert "rolls back by about" in account(world)["why"]


def test_the_status_says_what_each_counting_guard_has_ruled_out(world):
    world.start(steps=steps("1h", 50), guards=[errors_guard(), query_guard("vector(1)", max=2)])
    assert [guard["bound"] for guard in world.status()["guards"]] == [None, None]
    world.until(percent=50)
    world.wait(300)
    errors, query = (guard["bound"] for guard in world.status()["guards"])
    assert errors["limit_ruled_out"] and query is None
    assert errors["summary"].startswith("errors are under 0.")
