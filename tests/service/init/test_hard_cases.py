"""What init finds and proposes for services that it could get wrong."""

import shlex
import time
from pathlib import Path

import pytest

from rollout_worker.promql import split_selector
from tests.service.init.hard_cases import (
    COUNTER,
    HISTOGRAM,
    HOSTILE,
    hard_cases_server,
    plain,
    written,
)
from tests.service.init.made_up import MadeUp


@pytest.fixture(scope="module")
def server():
    with hard_cases_server() as server:
        yield server


@pytest.mark.parametrize(
    ("job", "errors"), [("never-failed", 'code=~"5.."'), ("never-failed-fastapi", 'status="5xx"')]
)
def test_a_service_that_has_never_failed_gets_the_selector_that_its_first_error_will_match(init, job, errors):
    assert "none failed" in init(job).out
    assert (written().guards[0].errors, written().guards[0].max) == (
        f'{COUNTER}{{job="{job}",{errors}}}',
        0.01,
    )


@pytest.mark.parametrize("job", ["failing-now", "always-failing", "only-failing"])
def test_a_fault_does_not_become_the_limit_and_init_exits_1(init, job):
    printed = init(job, exits=1)
    assert written().guards[0].max == 0.01
    assert "already over its limit" in printed.err and "does not pass check" in printed.out
    assert "rollout run" not in printed.out


def test_a_service_that_usually_fails_a_little_gets_room_and_a_warning(init):
    assert "usually 3% of requests fail" in init("flaky").err
    assert written().guards[0].max == 0.075


def test_latency_beyond_every_bucket_is_said_to_be_unguarded(init):
    assert "p95 is above the top bucket" in init("beyond-buckets").err
    assert [guard.name for guard in written().guards] == ["errors"]


def test_the_next_histogram_is_used_when_the_buckets_of_the_best_are_too_short(init):
    init("coarse")
    assert written().guards[1].histogram == 'http_request_duration_highr_seconds{job="coarse"}'
    assert "no label by which to leave out health checks" in Path("s.yaml").read_text()


def test_a_young_prometheus_gives_limits_and_says_how_little_they_rest_on(init):
    assert "know nothing of the busiest hour" in init("young").err
    assert [guard.max for guard in written().guards] == [0.01, 0.25]


def test_after_one_scrape_the_counters_totals_stand_in_for_history(init, server):
    first = MadeUp(time.time(), seconds=5, step=60)
    first.add(plain(), {"job": "one-scrape"})
    server.write({labels: points[:1] for labels, points in first.samples.items()})
    assert "Of 1,200 requests since the service started" in init("one-scrape").out
    assert [guard.max for guard in written().guards] == [0.01, 0.25]


def test_a_service_that_has_answered_only_scrapes_is_not_guarded_by_them(init):
    assert "nothing but /metrics" in init("only-probes", exits=2).err


@pytest.mark.parametrize("job", ["scraped-port", "product-words"])
def test_no_request_is_left_out_for_a_label_that_only_sounds_like_a_probe_or_a_side(init, job):
    init(job)
    assert written().guards[0].requests == f'{COUNTER}{{job="{job}"}}'


def test_a_summary_gives_its_count_and_no_latency_guard(init):
    assert "api_latency_seconds has no buckets" in init("summary").err
    assert [guard.requests for guard in written().guards] == ['api_latency_seconds_count{job="summary"}']


def test_queries_are_the_requests_of_a_service_that_has_no_others(init):
    init("search-engine")
    assert written().guards[1].histogram == 'search_query_seconds{job="search-engine"}'


def test_the_counter_that_sees_health_checks_is_the_served_one_and_the_other_is_named(init):
    assert "bank_api_calls_total counts other requests" in init("with-a-supplier").err
    assert written().guards[0].requests.startswith("shop_requests_total{")


def test_a_long_layout_in_seconds_is_not_taken_for_milliseconds(init):
    init("long-layout")
    assert (written().guards[1].unit, written().guards[1].max) == ("s", 0.25)


def test_grpc_that_fails_with_http_200_has_a_guard(init):
    assert "grpc-errors: already over its limit" in init("istio-grpc", exits=1).err


def test_native_histograms_with_the_same_labels_are_told_apart(init):
    init("two-natives")
    assert written().guards[1].histogram == f'{HISTOGRAM}{{job="two-natives"}}'


@pytest.mark.parametrize(
    ("match", "option", "values"),
    [
        ('namespace="prod"', "--match", ['job="search",namespace="prod"', 'job="cart",namespace="prod"']),
        ('job=~"cart|search"', "--match", ['job="search",namespace="prod"', 'job="cart",namespace="prod"']),
        (
            'job="traefik"',
            "--match",
            ['job="traefik",service="cart@docker"', 'job="traefik",service="search@docker"'],
        ),
        ('job="two-kinds"', "--requests", ["shop_mail_requests_total", "shop_orders_requests_total"]),
        ('job="two-timers"', "--histogram", ["price_seconds", "stock_seconds"]),
    ],
)
def test_in_doubt_it_writes_nothing_and_each_candidate_works(rollout, match, option, values):
    doubt = rollout("init", "f", "--match", match, "-o", "s.yaml", "--json", exits=2).json
    assert [(each["option"], each["value"]) for each in doubt["candidates"]] == [
        (option, each) for each in values
    ]
    assert not Path("s.yaml").exists()
    for value in values:
        assert f"{option} {shlex.quote(value)}" in rollout("init", "f", "--match", match, exits=2).out
        rollout("init", "f", *([] if option == "--match" else ["--match", match]), option, value)


def test_several_services_can_be_guarded_together_on_purpose(rollout):
    assert "dilutes a fault" in rollout("init", "f", "--match", "namespace=prod", "--together").err


def test_outgoing_calls_are_offered_but_never_chosen(init):
    assert "--requests http_client_requests_total" in init("only-outgoing", exits=2).out


def test_the_user_can_say_which_requests_failed(init):
    assert "--errors" in init("odd-status", exits=2).err
    assert "(it has how, job)" in init("odd-status", "--requests", "shop_requests_total", exits=2).err
    init("odd-status", "--requests", "shop_requests_total", "--errors", 'how="b"')
    assert written().guards[0].errors == 'shop_requests_total{job="odd-status",how="b"}'


def test_with_no_match_or_a_misspelt_one_it_lists_the_services(rollout, init):
    for printed in (rollout("init"), rollout("init", "f", "-o", "s.yaml", exits=2), init("plian", exits=2)):
        assert """--match 'job="plain"'""" in printed.out
        assert "only-outgoing" not in printed.out and "\x1b" not in printed.out
    assert not Path("s.yaml").exists()


def test_cohorts_bring_slices_a_holdback_and_a_comparison(init):
    assert init("cohorts", "--json").json["cohort_advice"] is None
    schedule = written()
    assert schedule.cohorts.model_dump() == {
        "canary": 'checkout_v2="on"',
        "control": 'checkout_v2="off"',
        "slices": "slice",
    }
    assert (schedule.holdback, [guard.max_increase for guard in schedule.guards]) == (5, [0.5, 0.2])


def test_without_slices_it_says_what_they_would_buy(init):
    assert "one heavy user" in init("no-slices").err
    assert (written().cohorts.canary, written().cohorts.slices) == ('flag_checkout_v2="True"', None)


def test_the_label_of_another_flag_is_not_taken(init):
    assert "No label says who has checkout-v2" in init("other-flag").out
    assert (written().cohorts, written().holdback) == (None, None)


def test_a_histogram_without_the_cohort_label_is_read_whole(init):
    init("counter-only")
    assert [written().cohorts_of(guard) is None for guard in written().guards] == [False, True]


def test_the_sdks_metrics_are_read_for_this_flag_alone(init, rollout):
    init("sdk")
    errors, p95 = written().guards
    assert errors.requests == 'rollout_requests_total{job="sdk",flag="checkout-v2"}'
    assert p95.histogram == 'rollout_request_duration_seconds{job="sdk",flag="checkout-v2"}'
    assert (written().cohorts.canary, written().cohorts.slices) == ('cohort="on"', "slice")
    third = rollout("init", "third", "--match", "job=sdk", "--json").json
    assert (third["cohorts"], third["guards"][0]["requests"]) == (None, f'{COUNTER}{{job="sdk"}}')


def test_hostile_label_values_stay_text_in_the_shell_the_file_and_promql(rollout, server):
    lines = rollout("init", "f", "--match", "team=hostile", exits=2).out.splitlines()[1:]
    jobs = []
    for line in lines:
        option, match, *_ = shlex.split(line)
        printed = rollout("init", "f", option, match, "-o", "s.yaml", "--force")
        assert all(each.isprintable() for each in (printed.out + Path("s.yaml").read_text()).split("\n"))
        errors, p95 = written().guards
        jobs += [value for label, _, value in split_selector(errors.requests)[1] if label == "job"]
        assert {each["metric"]["view"] for each in server.query(errors.requests)} == {"buy"}
        assert p95.type == "latency"
    assert sorted(jobs) == sorted(HOSTILE)
