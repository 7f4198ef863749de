import json
from collections import Counter
from uuid import UUID

import pytest

from rollout_worker.evaluator import bucket
from rollout_worker.evaluator.evaluate import evaluate
from rollout_worker.evaluator.flag import Flag
from rollout_worker.evaluator.result import Reason, to_openfeature

US = [{"attr": "country", "op": "eq", "value": "US"}]
STAFF = {"id": "staff", "match": [{"attr": "internal", "op": "eq", "value": True}]}
PRO = {"id": "pro", "match": [{"attr": "plan", "op": "eq", "value": "pro"}], "percent": 0}


def flag(**given):
    return Flag.model_validate({"key": "k", **given})


def bucket_of(unit):
    return bucket("murmur3", "k", "k:v1", unit)


@pytest.mark.parametrize(
    ("given", "enabled", "reason", "standard"),
    [
        ({"killed": True, "enabled": False, "overrides": {"u": True}}, False, Reason.KILLED, "DISABLED"),
        ({"enabled": False, "overrides": {"u": True}}, False, Reason.DISABLED, "DISABLED"),
        ({"overrides": {"u": True}, "rules": US, "percent": 0}, True, Reason.OVERRIDE, "TARGETING_MATCH"),
        ({"overrides": {"u": False}}, False, Reason.OVERRIDE, "TARGETING_MATCH"),
        ({"rules": US, "groups": [STAFF]}, False, Reason.OUTSIDE_AUDIENCE, "TARGETING_MATCH"),
        ({"groups": [STAFF, PRO]}, True, Reason.INSIDE_PERCENT, "SPLIT"),
        ({"groups": [PRO, STAFF], "percent": 100}, False, Reason.OUTSIDE_PERCENT, "SPLIT"),
        ({"bucket_by": "team", "percent": 99.99}, False, Reason.NO_ID, "STATIC"),
        ({"bucket_by": "team"}, True, Reason.NO_ID, "STATIC"),
    ],
)
def test_the_highest_ranking_reason_decides(given, enabled, reason, standard):
    result = evaluate(flag(**given), {"user_id": "u", "internal": True, "plan": "pro"})
    assert (result.enabled, result.value, result.reason) == (enabled, enabled, reason)
    assert to_openfeature(result) == (enabled, "on" if enabled else "off", standard)


def test_a_user_is_in_from_one_basis_point_above_their_bucket():
    edge = bucket_of("u")
    assert not evaluate(flag(percent=edge / 100), {"id": "u"}).enabled
    assert evaluate(flag(percent=(edge + 1) / 100), {"id": "u"}).enabled


def test_the_id_is_the_first_present():
    names = ["user_id", "userId", "targetingKey", "id", "anonymous_id"]
    for first in range(len(names)):
        context = dict.fromkeys(names[:first]) | {name: name for name in names[first:]}
        assert evaluate(flag(), context).bucket == bucket_of(names[first])


@pytest.mark.parametrize(
    ("given", "text"), [(0, "0"), (42, "42"), (42.0, "42"), (" U ", " U "), (UUID(int=1), str(UUID(int=1)))]
)
def test_an_id_hashes_as_its_text(given, text):
    assert evaluate(flag(), {"user_id": given}).bucket == bucket_of(text)


@pytest.mark.parametrize("given", ["", True, 1.5, float("nan"), ["u"], {"id": "u"}])
def test_what_cannot_identify_anyone_is_no_id(given):
    assert evaluate(flag(percent=50), {"user_id": given}).reason is Reason.NO_ID


def test_the_call_outranks_the_group_which_outranks_the_flag_on_what_to_bucket_by():
    both = flag(bucket_by="org.key", groups=[{**PRO, "bucket_by": "team"}])
    context = {"user_id": "u", "org": {"key": "o"}, "team": "t", "device": "d"}
    assert evaluate(both, context).bucket == bucket_of("o")
    assert evaluate(both, {**context, "org.key": "flat"}).bucket == bucket_of("flat")
    assert evaluate(both, {**context, "plan": "pro"}).bucket == bucket_of("t")
    assert evaluate(both, {**context, "plan": "pro"}, bucket_by="device").bucket == bucket_of("d")
    assert evaluate(both, {**context, "org": "not nested"}).reason is Reason.NO_ID


def test_an_override_goes_by_the_user_whatever_the_flag_buckets_by():
    overridden = flag(bucket_by="team", overrides={"7": True}, percent=0)
    assert evaluate(overridden, {"user_id": 7, "team": "t"}).enabled
    assert not evaluate(overridden, {"user_id": 8, "team": "7"}).enabled


def test_under_java_a_group_is_salted_by_its_own_id():
    result = evaluate(flag(bucketing="java", groups=[PRO]), {"id": "u", "plan": "pro"})
    assert result.bucket == bucket("java", "k", "pro", "u")


@pytest.mark.parametrize(
    ("context", "ramped", "cohort"),
    [
        ({"plan": "pro"}, "pro", "off"),
        ({"internal": True}, "staff", "on"),
        ({}, None, "on"),
        ({"id": None}, None, "on"),
        ({}, "pro", "excluded"),
        ({"internal": True}, None, "excluded"),
        ({"plan": "pro", "id": None}, "pro", "excluded"),
        ({"id": "qa"}, None, "excluded"),
        ({"country": "DE"}, None, "excluded"),
        ({}, "a group since removed", "excluded"),
    ],
)
def test_only_those_whom_the_ramped_percentage_decides_are_in_a_cohort(context, ramped, cohort):
    ramp = flag(rules=US, groups=[STAFF, PRO], percent=100, overrides={"qa": True})
    assert evaluate(ramp, {"id": "u", "country": "US", **context}, ramped=ramped).cohort == cohort


@pytest.mark.parametrize("scheme", ["murmur3", "sha256", "sha1", "java"])
def test_variants_divide_by_weight_even_among_the_first_users_in(scheme):
    early = flag(bucketing=scheme, percent=25, variants={"a": 70, "b": 20, "c": 10, "never": 0})
    counts = Counter(evaluate(early, {"id": number}).variant for number in range(6000))
    total = 6000 - counts.pop(None)
    shares = {name: count / total for name, count in counts.items()}
    assert shares == pytest.approx({"a": 0.7, "b": 0.2, "c": 0.1}, abs=0.04)


@pytest.mark.parametrize("value", [None, False, 0, "blue", [1], {"limit": 5}])
def test_a_variant_may_carry_any_json_value(value):
    result = evaluate(flag(variants={"a": {"weight": 100, "value": value}}), {"id": "u"})
    assert (result.enabled, result.variant, result.value) == (True, "a", value)


def test_changing_a_returned_value_does_not_change_the_flag():
    carrying = flag(variants={"a": {"weight": 100, "value": {"hosts": []}}})
    evaluate(carrying, {"id": "u"}).value["hosts"].append("mine")
    assert evaluate(carrying, {"id": "u"}).value == {"hosts": []}


def test_an_override_may_name_a_variant_and_no_id_gets_the_heaviest():
    varied = flag(variants={"a": 0, "b": 100}, overrides={"qa": "a", "vip": True})
    assert [evaluate(varied, {"id": each}).variant for each in ("qa", "vip", None)] == ["a", "b", "b"]


def test_the_trace_tells_every_condition_and_the_bucket():
    whole = flag(
        overrides={"qa": True}, rules=US, groups=[STAFF, {**PRO, "percent": 100}], variants={"a": 100}
    )
    trace = evaluate(whole, {"id": "u", "country": "US", "plan": "pro"}, trace=True).trace
    assert [entry["says"] for entry in trace] == [
        'no override for user "u"',
        'rule: country eq "US" holds (country is "US")',
        "group staff: internal eq true fails (internal is missing)",
        "group staff does not match",
        'group pro: plan eq "pro" holds (plan is "pro")',
        "group pro matches, and decides",
        f'user "u" is in murmur3 bucket {bucket_of("u")} of 10000, and 100% takes those below 10000: on',
        "variant a, drawn by a second hash",
    ]


@pytest.mark.parametrize("odd", [float("nan"), {1, 2}, b"US", "a\nb\u2028c", "\ud83d", {(1, 2): 3}])
def test_the_trace_is_json_in_single_lines_whatever_the_context_holds(odd):
    trace = evaluate(flag(rules=US), {"country": odd}, trace=True).trace
    assert json.loads(json.dumps(trace, allow_nan=False, ensure_ascii=False).encode()) == trace
    assert all(entry["says"].isprintable() for entry in trace)
