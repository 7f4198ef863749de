"""init starts at a step that few requests or few tenants can fill, and guards a task queue."""

import random
import time
from collections import Counter
from pathlib import Path

import pytest

from rollout_worker.guards.reading import Counts
from rollout_worker.metrics.discovery import FoundGuard, History
from rollout_worker.schedule.presets import PRESETS
from rollout_worker.service.init.steps import (
    choose_steps,
    estimate_users,
    expected_ramp,
    traffic_of,
    traffic_warnings,
)
from tests.service.init.hard_cases import plain, sdk, written
from tests.service.init.made_up import FAILING, GO, HEALTHY, PROBES, Export, Load, MadeUp, status
from tests.support.prometheus import Prometheus
from tests.support.service import schedule, steps

FLAG, DAY = "checkout-v2", 86400
#: The tenants in each slice, of thirty in all.
TENANTS = (2, 3, 0, 1, 4, 2, 1, 2, 0, 3, 1, 2, 5, 1, 2, 1)


def queue(succeeded, failed, **labels):
    return [
        Export(succeeded, failed=None, labels=labels),
        Export(failed, ok=None, failed={"exception": "Timeout"}, labels=labels),
    ]


CELERY = [
    *queue("celery_task_succeeded_total", "celery_task_failed_total", task="send"),
    Export("celery_task_received_total", labels={"task": "send"}),
    Export("celery_task_runtime", bounds=GO, failed=None, labels={"task": "send"}),
]
QUEUES = {
    "celery": CELERY,
    "jobs": queue("jobs_success_total", "jobs_errors_total"),
    "messages": queue("messages_succeeded_total", "messages_failed_total", checkout_v2="off"),
    "probed": [
        *CELERY,
        Export("http_requests_total", **status("code"), labels={"path": "/healthz"}, load=PROBES),
    ],
}


@pytest.fixture(scope="module")
def server():
    made_up = MadeUp(time.time(), seconds=3660, step=60)
    for job, rate in {"busy": 20, "quiet": 1, "thin": 0.02, "idle": 0.001}.items():
        made_up.add(sdk(FLAG, "off"), {"job": job}, Load(rate=rate, failing=0))
    made_up.add(plain(), {"job": "no-cohorts"}, Load(rate=0.02, failing=0))
    for number, tenants in enumerate(TENANTS):
        made_up.add(sdk(FLAG, "off", slice=str(number))[:1], {"job": "tenants"}, Load(rate=tenants))
        made_up.add(sdk(FLAG, "off", tenant=f"t{number}")[:1], {"job": "labelled"})
    for number in "0123":
        made_up.add(sdk(FLAG, "off", slice=number)[:1], {"job": "low-slices"})
    for job, exports in QUEUES.items():
        made_up.add(exports, {"job": job})
    made_up.add(CELERY, {"job": "incident"}, lambda ago: FAILING if 1200 < ago < 1800 else HEALTHY)
    made_up.add(CELERY, {"job": "never-failed"}, Load(failing=0))
    made_up.add(queue("jobs_ok_total", "dead_letters_total"), {"job": "odd-names"})
    made_up.add(plain() + CELERY, {"job": "web"})
    with Prometheus() as server:
        server.write(made_up.samples)
        yield server


@pytest.mark.parametrize(
    ("job", "first"),
    [("busy", 1), ("quiet", 5), ("thin", 25), ("idle", 50), ("no-cohorts", 1), ("tenants", 25)],
)
def test_the_ramp_starts_at_the_first_step_that_the_traffic_fills(init, job, first):
    ramp = init(job, "--json").json["ramp"]
    percents = [step.percent for step in written().steps]
    assert percents == [each for each in (1, 5, 25, 50, 100) if each >= first]
    assert ramp["first_percent"] == first and ramp["seconds"] >= sum(step.hold for step in written().ramp)
    assert ("rollout promote" in ramp["summary"]) == (job == "idle")


def test_it_prints_how_long_the_ramp_should_take(init, rollout):
    expected = "should reach 95% in about 1d17h, and complete in about 8d18h"
    assert expected in " ".join(init("busy").out.split())
    assert expected in " ".join(rollout("init", FLAG, "--match", "job=busy").err.split())


def test_a_step_that_waits_for_requests_makes_the_estimate_longer(init):
    ramp = init("no-cohorts", "--json").json["ramp"]
    assert ramp["seconds_to_last_step"] == pytest.approx(40 * 3600 + 100 / 0.02, abs=300)


@pytest.mark.parametrize("preset", PRESETS)
def test_the_steps_that_are_left_keep_all_their_keys(init, preset):
    init("busy", "--preset", preset, "--users", "1000000")
    whole = written().steps
    init("busy", "--preset", preset, "--users", "30", "--force")
    assert written().steps == tuple(step for step in whole if step.percent >= 10)
    assert "about 30 user(s)" in Path("s.yaml").read_text().replace("\n#", "")


def test_a_tenant_label_is_only_warned_of_since_the_flag_may_go_by_user(init):
    assert "run init again with --users 16" in init("labelled").err
    assert written().steps[0].percent == 1


def test_a_few_slices_that_may_be_the_services_own_are_warned_of(init):
    assert "only 4 slice(s) have requests" in init("low-slices").err


def traffic_in_a_week(requests_at):
    history = History([(at, Counts(requests_at(at))) for at in range(0, 7 * DAY, 300)], 7 * DAY)
    found = FoundGuard(
        name="e", type="error_rate", selectors={}, comments={}, cohorts={"a": ""}, history=history
    )
    return traffic_of([found], {}, None)


def test_nights_with_no_traffic_make_the_estimate_longer():
    traffic = traffic_in_a_week(lambda at: 0 if at % DAY < 6 * 3600 else 3000)
    ramp = expected_ramp(schedule(steps=steps("3d", 50, 100)), traffic, "")
    assert ramp.seconds == pytest.approx(8 * DAY, rel=0.05)


def test_a_nightly_job_is_told_to_use_shorter_holds():
    traffic = traffic_in_a_week(lambda at: 1500 if at % DAY < 1800 else 0)
    assert "--preset fast" in next(traffic_warnings(None, traffic, schedule()))


def test_a_past_load_test_does_not_count_as_traffic_and_a_weekend_does_not_hide_it():
    assert choose_steps("standard", traffic_in_a_week(lambda at: 6000 if at < DAY else 1))[0].key == "steps"
    assert (
        choose_steps("standard", traffic_in_a_week(lambda at: 6000 if at < 5 * DAY else 1))[0].key == "preset"
    )


def by_slice(luck, users):
    slices = Counter()
    for _ in range(users):
        slices[str(luck.randrange(16))] += 1000 * luck.lognormvariate(0, 1)
    return slices


@pytest.mark.parametrize(("users", "fewest", "most"), [(10, 5, 15), (30, 15, 100), (20_000, 1000, 10**9)])
def test_the_slices_tell_few_tenants_from_many(users, fewest, most):
    luck = random.Random(users)
    estimates = [estimate_users(by_slice(luck, users)) or 10**9 for _ in range(20)]
    assert sum(fewest <= each <= most for each in estimates) >= 19


def test_a_few_hundred_requests_from_many_users_are_not_taken_for_few_users():
    luck = random.Random(1)
    samples = (Counter(str(luck.randrange(16)) for _ in range(400)) for _ in range(200))
    assert all((estimate_users(each) or 10**9) >= 300 for each in samples)


@pytest.mark.parametrize("names", ["01234567", "1234", "abcd", "0"])
def test_a_services_own_few_slices_are_not_taken_for_few_tenants(names):
    assert estimate_users(dict.fromkeys(names, 10_000.0)) is None


@pytest.mark.parametrize("job", QUEUES)
def test_a_queue_that_counts_only_successes_and_failures_is_guarded(init, job):
    proposal = init(job, "--json").json
    guard, *latency = written().guards
    succeeded, failed = (f'{each.name}{{job="{job}"}}' for each in QUEUES[job][:2])
    assert (guard.type, guard.successes, guard.failures, guard.min) == (
        "success_rate",
        succeeded,
        failed,
        0.99,
    )
    assert proposal["guards"][0]["usual"] == pytest.approx(0.998, abs=0.0002)
    assert proposal["backtest"]["outcome"] == "healthy"
    assert (bool(latency), bool(written().cohorts)) == (job in ("celery", "probed"), job == "messages")


def test_a_queues_incident_is_rolled_back_and_does_not_lower_its_limit(init):
    proposal = init("incident", "--json").json
    assert (proposal["guards"][0]["limit"], proposal["backtest"]["outcome"]) == (0.99, "rolled_back")


def test_a_counter_of_failures_is_never_guessed_but_can_be_named(init):
    assert "start that counter at zero" in init("never-failed", exits=2).err
    assert "--requests jobs_ok_total --errors NAME" in init("odd-names", exits=2).err
    init("odd-names", "--requests", "jobs_ok_total", "--errors", "dead_letters_total")
    assert written().guards[0].failures == 'dead_letters_total{job="odd-names"}'


def test_queues_are_listed_and_a_web_service_keeps_its_requests(rollout, init):
    listed = {each["value"]: each["counter"] for each in rollout("init", "--json").json["candidates"]}
    assert listed['job="celery"'] == "celery_task_succeeded_total"
    init("web")
    assert written().guards[0].requests == 'http_requests_total{job="web"}'
