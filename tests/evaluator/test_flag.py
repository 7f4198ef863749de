import json
from decimal import Decimal

import pytest
from pydantic import ValidationError

from rollout_worker.evaluator.evaluate import evaluate
from rollout_worker.evaluator.flag import Flag

STAFF = {"id": "staff", "match": [{"attr": "internal", "op": "eq", "value": True}]}
PRO = {"id": "pro", "match": [{"attr": "plan", "op": "eq", "value": "pro"}], "percent": 5}

# As the first release saves a flag. Every later one must open it and give the same answer.
STORED = """{"key": "checkout", "enabled": true, "killed": false, "bucketing": "murmur3",
"salt": "checkout:v1", "bucket_by": null, "variants": {"a": 70, "b": {"weight": 30, "value": {"n": 2}}},
"overrides": {"qa": true}, "rules": [{"attr": "country", "op": "in", "value": ["US"]}],
"groups": [{"id": "pro", "match": [{"attr": "plan", "op": "eq", "value": "pro"}], "percent": 0.07,
"bucket_by": "account"}], "percent": 50}"""


def flag(**given):
    return Flag.model_validate({"key": "checkout", **given})


def rule(op, value, attr="it"):
    return {"rules": [{"attr": attr, "op": op, "value": value}]}


def test_a_bare_flag_is_on_for_everyone_and_salted_by_its_key():
    assert (flag().enabled, flag().percent, flag().salt) == (True, 100, "checkout:v1")


def test_with_groups_the_rest_get_nothing_and_a_group_gets_everything():
    assert (flag(groups=[STAFF]).percent_of(None), flag(groups=[STAFF]).percent_of("staff")) == (0, 100)


@pytest.mark.parametrize(
    ("written", "exact"),
    [(25, "25"), ("25", "25"), ("25%", "25"), (25.0, "25"), (0.07, "0.07"), (100, "100")],
)
def test_percentages_are_exact(written, exact):
    assert str(flag(percent=written).percent) == exact


def test_a_group_may_be_pasted_in_shipeasys_spelling():
    group = flag(groups=[STAFF, {"match": PRO["match"], "rollout": 7, "bucketBy": "team"}]).groups[1]
    assert (group.id, group.percent, group.bucket_by) == ("group-2", Decimal("0.07"), "team")


@pytest.mark.parametrize(
    ("given", "where", "says"),
    [
        ({"percent": "0,5"}, "percent", "comma"),
        ({"percent": 101}, "percent", "0 to 100"),
        ({"percent": -1}, "percent", "0 to 100"),
        ({"percent": True}, "percent", "0 to 100"),
        ({"percent": None}, "percent", "0 to 100"),
        ({"percent": float("nan")}, "percent", "0 to 100"),
        ({"percent": 0.005}, "percent", "multiple of 0.01%"),
        ({"percent": 0.5, "bucketing": "sha256"}, "percent", "multiple of 1%"),
        ({"bucketing": "murmur"}, "bucketing", "did you mean murmur3"),
        ({"key": "a b"}, "key", "no space or slash"),
        ({"key": "a/b"}, "key", "no space or slash"),
        ({"key": "a" * 201}, "key", "1 to 200"),
        ({"key": "\u201cnew\u201d"}, "key", "curly quotes"),
        ({"salt": "\u2018s\u2019"}, "salt", "curly quotes"),
        ({"salt": 2024}, "salt", "quote it"),
        ({"salt": "a\0"}, "salt", "cannot be stored"),
        ({"enabled": "no"}, "enabled", "true or false"),
        ({"precent": 5}, "precent", "Extra inputs"),
        ({"rules": {"attr": "a"}}, "rules", "list of conditions"),
        ({"rules": rule("eq", 1)["rules"] * 101}, "rules", "at most 100"),
        (rule("equals", 1), "rules.0.op", "use one of eq"),
        (rule("eq", 1, attr="\u201cplan\u201d"), "rules.0.attr", "curly quotes"),
        (rule("in", ["US", "\u201cCA\u201d"]), "rules.0.value", "curly quotes"),
        (rule("in", "US"), "rules.0.value", "take a list"),
        (rule("in", list(range(50_001))), "rules.0.value", "at most 50,000"),
        (rule("eq", ["US"]), "rules.0.value", "only in and not_in"),
        (rule("eq", None), "rules.0.value", "empty"),
        (rule("gt", True), "rules.0.value", "not a number"),
        (rule("gt", "0,5"), "rules.0.value", "comma"),
        (rule("gt", "1.2.3"), "rules.0.value", "version_gte"),
        (rule("starts_with", 44), "rules.0.value", "quote it"),
        (rule("regex", "(a"), "rules.0.value", "missing )"),
        (rule("regex", "a(?=b)"), "rules.0.value", "look-around"),
        (rule("regex", "a" * 2001), "rules.0.value", "longer than 2,000"),
        (rule("version_gte", 1.1), "rules.0.value", "quote it"),
        (rule("version_lt", "latest"), "rules.0.value", "not a version"),
        ({"groups": [STAFF, STAFF]}, "groups.1.id", "two groups"),
        ({"groups": [{"id": "all"}]}, "groups.0.match", "required"),
        ({"groups": [STAFF, {**PRO, "percent": 0.001}]}, "groups.1.percent", "finer than"),
        ({"groups": [{**PRO, "rollout": 500}]}, "groups.0.rollout", "keep one"),
        ({"groups": [{**STAFF, "rollout": 0.5}]}, "groups.0.rollout", "basis points"),
        ({"overrides": {"qa": "yes"}}, "overrides.qa", "true or false"),
        ({"overrides": {"": True}}, "overrides", "needs a user id"),
        ({"variants": {"a": 70, "b": 20}}, "variants", "add up to 90"),
        ({"variants": {"a": "most"}}, "variants.a", "0 to 100"),
        ({"variants": {"a": {"weight": 100, "value": float("inf")}}}, "variants.a.value", "JSON"),
    ],
)
def test_a_mistake_gives_one_error_on_its_own_field(given, where, says):
    with pytest.raises(ValidationError) as refusal:
        flag(**given)
    (error,) = refusal.value.errors()
    assert ".".join(map(str, error["loc"])) == where
    assert says in error["msg"]


def test_an_apostrophe_in_a_value_is_not_taken_for_a_quote():
    assert flag(**rule("eq", "O\u2019Brien")).rules[0].value == "O\u2019Brien"


def test_a_stored_flag_opens_unchanged_and_keeps_its_users():
    stored = Flag.model_validate(json.loads(STORED))
    variants = [evaluate(stored, {"id": number, "country": "US"}).variant or "-" for number in range(30)]
    assert stored.document() == json.loads(STORED)
    assert "".join(variants) == "bba-a-aaa-aaa-aaba---a---a--aa"


def test_flags_that_differ_as_true_differs_from_one_are_not_equal():
    assert flag(**rule("eq", True)) != flag(**rule("eq", 1))


def test_setting_a_percentage_changes_nothing_else():
    before = flag(groups=[STAFF, PRO])
    assert before.with_percent("pro", "25%") == flag(groups=[STAFF, {**PRO, "percent": 25}])
    assert before.with_percent(None, Decimal("0.5")) == flag(groups=[STAFF, PRO], percent=0.5)


def test_a_percentage_finer_than_the_scheme_is_refused_not_rounded():
    assert flag(bucketing="sha1").with_percent(None, Decimal("0.001")).percent == Decimal("0.001")
    with pytest.raises(ValueError, match="finer than murmur3"):
        flag().with_percent(None, Decimal("0.001"))


@pytest.mark.parametrize("method", [Flag.percent_of, Flag.keepers, Flag.fingerprint])
def test_an_unknown_group_is_a_key_error(method):
    with pytest.raises(KeyError):
        method(flag(), "nobody")
    with pytest.raises(KeyError):
        flag().with_percent("nobody", 5)


@pytest.mark.parametrize(
    "edit",
    [{"enabled": False}, {"killed": True}, {"salt": "x"}, {"bucketing": "sha1"}, {"bucket_by": "team"}],
)
def test_the_fingerprint_notices_an_edit_but_not_a_ramp(edit):
    before = flag(groups=[PRO])
    assert before.with_percent("pro", 50).fingerprint("pro") == before.fingerprint("pro")
    assert flag(groups=[PRO], **edit).fingerprint("pro") != before.fingerprint("pro")


def test_keepers_are_everyone_whom_a_rollback_does_not_reach():
    given = {"groups": [STAFF, PRO], "percent": 0.5, "overrides": {"qa": True, "vip": False}}
    assert flag(**given).keepers("pro") == ("override qa", "group staff (100%)", "users in no group (0.5%)")
    assert flag(**given, killed=True).keepers("pro") == ()
    assert flag(overrides=dict.fromkeys("abcdefg", True)).keepers(None)[-1] == "2 more by override"


@pytest.mark.parametrize(("salt", "after"), [("k:v1", "k:v2"), ("k:v9", "k:v10"), ("opaque", "opaque:v2")])
def test_a_reshuffle_moves_to_the_next_salt(salt, after):
    assert flag(salt=salt).reshuffled() == flag(salt=after)


@pytest.mark.parametrize("scheme", ["sha256", "java"])
def test_a_reshuffle_that_would_not_shuffle_is_refused(scheme):
    with pytest.raises(ValueError, match=r"ignores? the salt"):
        flag(bucketing=scheme).reshuffled()


@pytest.mark.parametrize("path", ["request_id", "request.id", "traceId", "user.email", "plan", "session_id"])
def test_an_unsteady_bucketing_key_draws_a_warning(path):
    (warning,) = flag(groups=[{**PRO, "bucket_by": path}]).warnings()
    assert path in warning


@pytest.mark.parametrize("path", [None, "account_id", "organization.key", "membership"])
def test_a_steady_bucketing_key_draws_none(path):
    assert flag(bucket_by=path).warnings() == []
