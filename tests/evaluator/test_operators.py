import itertools
from decimal import Decimal

import pytest
from hypothesis import given
from hypothesis import strategies as st

from rollout_worker.evaluator.evaluate import evaluate
from rollout_worker.evaluator.flag import Flag
from rollout_worker.evaluator.operators import OPERATORS


def holds(actual, op, value):
    """As a rule, as a group's condition and in the trace, which must all agree."""
    condition = {"attr": "it", "op": op, "value": value}
    rule = evaluate(Flag(key="k", rules=[condition]), {"it": actual}, trace=True)
    group = evaluate(Flag(key="k", groups=[{"match": [condition]}]), {"it": actual})
    assert rule.enabled == group.enabled == rule.trace[0]["matched"]
    return rule.enabled


@pytest.mark.parametrize(
    ("actual", "op", "value"),
    [
        ("pro", "eq", "pro"),
        (1.0, "eq", 1),
        (Decimal("0.1"), "eq", 0.1),
        (False, "eq", False),
        ("", "eq", ""),
        ("1", "neq", 1),
        (0, "neq", False),
        ("CA", "in", ["US", "CA"]),
        (True, "in", [1, True]),
        (1, "not_in", ["1", True]),
        ("US", "not_in", []),
        ("10", "gt", 9),
        (10, "gt", "9.5"),
        ("1e3", "gte", 1000),
        ("0.1", "lte", 0.1),
        (-1, "lt", 0),
        ("9007199254740993", "gt", 9007199254740992),
        ("a@example.com", "contains", "@example"),
        (["beta", 2], "contains", 2),
        ({"beta"}, "contains", "beta"),
        ("/api/v2", "starts_with", "/api"),
        ("a@example.com", "ends_with", ".com"),
        ("xx-beta-xx", "regex", "b.ta"),
        ("größe", "regex", "^gr..e$"),
        ("\ud83d beta", "regex", "beta"),
        ("1.10.0", "version_gte", "1.9.0"),
        ("v2", "version_gte", "2.0.0"),
        ("1.0.0+a", "version_gte", "1.0.0+b"),
        ("1.9", "version_lt", "1.10"),
    ],
)
def test_matches(actual, op, value):
    assert holds(actual, op, value)


@pytest.mark.parametrize(
    ("actual", "op", "value"),
    [
        ("1", "eq", 1),
        (1, "eq", "1"),
        (True, "eq", 1),
        (1, "eq", True),
        ("Pro", "eq", "pro"),
        ("pro", "neq", "pro"),
        (["US"], "in", ["US"]),
        ("US", "in", []),
        ("US", "not_in", ["US"]),
        (True, "gt", 0),
        (5, "gt", 5),
        (5, "lt", 5),
        ("inf", "gt", 0),
        ("1e999", "gt", 0),
        (float("inf"), "gt", 0),
        (float("nan"), "lte", 0),
        ("25px", "gt", 0),
        ("1_000", "gt", 0),
        (" 5", "gt", 0),
        (["beta-2"], "contains", "beta"),
        ([1], "contains", True),
        ("123", "contains", 2),
        ({"beta": 1}, "contains", "beta"),
        (123, "starts_with", "1"),
        (123, "ends_with", "3"),
        (123, "regex", "2"),
        ("xx-beta", "regex", "^beta"),
        ("a" * 50_000 + "!", "regex", "^(a+)+$"),
        ("latest", "version_lt", "1.0.0"),
        (2.0, "version_gte", "1.0.0"),
    ],
    ids=lambda each: repr(each)[:20],
)
def test_does_not_match(actual, op, value):
    assert not holds(actual, op, value)


@pytest.mark.parametrize("op", OPERATORS)
def test_a_missing_attribute_matches_no_operator(op):
    assert not holds(None, op, ["1"] if op in ("in", "not_in") else "1")


def test_pre_releases_come_in_their_specified_order():
    early = ["2", "10", "alpha", "alpha.1", "alpha.beta", "beta", "beta.2", "beta.11", "rc.1"]
    versions = ["0.9.9", *(f"1.0.0-{each}" for each in early), "1.0.0"]
    for lower, higher in itertools.combinations(versions, 2):
        assert holds(lower, "version_lt", higher)
        assert not holds(lower, "version_gte", higher)


SCALARS = st.sampled_from(["", "1", "a", "true", 0, 1, 1.0, 1.5, True, False])


@given(SCALARS, st.lists(SCALARS, max_size=4))
def test_in_means_equal_to_one_and_not_in_means_equal_to_none(actual, values):
    equal = any(actual == each and isinstance(actual, bool) == isinstance(each, bool) for each in values)
    assert holds(actual, "in", values) is equal
    assert holds(actual, "not_in", values) is not equal
