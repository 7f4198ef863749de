"""The additive guarantee, over random flags, schemes and ramps."""

import json
import random

from hypothesis import given, settings
from hypothesis import strategies as st

from rollout_worker.evaluator.bucketing import SCHEMES
from rollout_worker.evaluator.compiled import CompiledFlag
from rollout_worker.evaluator.evaluate import evaluate_compiled
from rollout_worker.evaluator.flag import Flag

CONDITIONS = st.sampled_from(
    [
        {"attr": "country", "op": "in", "value": ["US", "CA"]},
        {"attr": "country", "op": "neq", "value": "CA"},
        {"attr": "org.seats", "op": "gte", "value": 3},
        {"attr": "app", "op": "version_gte", "value": "1.10.0"},
        {"attr": "app", "op": "regex", "value": "^1"},
    ]
)
BUCKET_BY = st.sampled_from([None, None, "org.key"])
NAMES = st.text("abcö-_:v1", min_size=1)
VARIANTS = [{}, {"a": 50, "b": 50}, {"z": 0.5, "b": {"weight": 79.5, "value": [1]}, "c": 20}]


def someone(number, chance):
    return {
        chance.choice(["user_id", "id", "anonymous_id", "no id"]): chance.choice([number, f"ü{number}"]),
        "country": chance.choice(["US", "US", "CA", "DE", None]),
        "app": chance.choice(["1.9.0", "1.10.0", "1.12.1", "2.0.0-rc.1"]),
        "org": {"key": f"org-{chance.randrange(80)}", "seats": chance.randrange(10)},
    }


USERS = [someone(number, random.Random(number)) for number in range(150)]
CROWD = [f"user-{number}" for number in range(5_000)]


@st.composite
def ramps(draw):
    """A flag, which of its percentages moves, and the steps."""
    scheme = draw(st.sampled_from([*SCHEMES]))
    step, buckets = SCHEMES[scheme].finest_step, SCHEMES[scheme].buckets
    percents = st.builds(
        lambda whole, part: min(100, whole + part * step), st.integers(0, 100), st.integers(0, buckets // 100)
    )
    group = st.fixed_dictionaries(
        {"match": st.lists(CONDITIONS, min_size=1, max_size=2), "percent": percents, "bucket_by": BUCKET_BY}
    )
    flag = Flag(
        key=draw(st.text("abcö-_.1", min_size=1).filter(lambda key: key.strip("."))),
        bucketing=scheme,
        salt=draw(st.text("abc:v1\U0001f680")),
        bucket_by=draw(BUCKET_BY),
        overrides=draw(st.dictionaries(st.integers(0, 150).map(str), st.booleans(), max_size=5)),
        rules=draw(st.lists(CONDITIONS, max_size=2)),
        groups=draw(st.lists(group, max_size=3)),
        percent=draw(percents),
        variants=draw(st.sampled_from(VARIANTS)),
    )
    ramped = draw(st.sampled_from([*flag.splits()]))
    return flag, ramped, sorted({0, 100, *draw(st.lists(percents, min_size=1, max_size=3))})


def answers(flag, ramped, percent):
    compiled = CompiledFlag(flag.with_percent(ramped, percent), ramped)
    return [evaluate_compiled(compiled, user) for user in USERS]


@given(ramps())
def test_going_up_nobody_leaves_or_changes_variant(ramp):
    flag, ramped, steps = ramp
    held = {}
    for percent in steps:
        now = {
            place: (each.variant, each.value)
            for place, each in enumerate(answers(flag, ramped, percent))
            if each.enabled
        }
        assert held.items() <= now.items()
        held = now


@given(ramps(), st.data())
def test_going_down_exactly_the_slice_between_leaves(ramp, data):
    flag, ramped, steps = ramp
    low, high = sorted(data.draw(st.permutations(steps))[:2])
    for before, after in zip(answers(flag, ramped, high), answers(flag, ramped, low), strict=True):
        if before.reason == "no_id" and before.cohort == "on":  # only 100% reaches those with no id
            assert (high, after.enabled) == (100, False)
        elif before.cohort != "excluded" and low <= before.bucket * flag.finest_step < high:
            assert (before.cohort, before.enabled, after.cohort, after.enabled) == ("on", True, "off", False)
        else:
            assert after == before


def members(scheme, name, percent):
    """The name is the salt, or under sha256, which has none, the key."""
    key = name if scheme == "sha256" else "checkout"
    compiled = CompiledFlag(Flag(key=key, salt=name, bucketing=scheme, percent=percent))
    return {each for each in CROWD if compiled.decide({"user_id": each}).enabled}


def near_its_share(found, share):
    return abs(len(found) - len(CROWD) * share) <= 5 * (len(CROWD) * share * (1 - share)) ** 0.5


@given(st.sampled_from([*SCHEMES]), NAMES, st.integers(0, 100))
@settings(max_examples=60)
def test_any_percentage_under_any_salt_takes_its_share(scheme, name, percent):
    assert near_its_share(members(scheme, name, percent), percent / 100)


@given(st.sampled_from(["murmur3", "sha256", "sha1"]), NAMES, st.integers(10, 90), st.integers(10, 90))
@settings(max_examples=60)
def test_flags_whose_salts_differ_by_one_character_overlap_only_by_chance(scheme, name, one, other):
    both = members(scheme, f"{name}1", one) & members(scheme, f"{name}2", other)
    assert near_its_share(both, one * other / 10_000)


@given(ramps())
@settings(max_examples=50)
def test_a_flag_answers_the_same_after_a_database_reorders_its_keys(ramp):
    flag, ramped, steps = ramp
    stored = json.loads(json.dumps(flag.document()), object_pairs_hook=lambda pairs: dict(reversed(pairs)))
    assert Flag.model_validate(stored) == flag
    assert answers(Flag.model_validate(stored), ramped, steps[-2]) == answers(flag, ramped, steps[-2])


@given(ramps())
@settings(max_examples=30)
def test_the_decision_agrees_with_the_conditions_and_the_bucket_that_the_trace_shows(ramp):
    compiled = CompiledFlag(ramp[0])
    for user in USERS[:50]:
        result = evaluate_compiled(compiled, user, trace=True)
        rules = [
            each["matched"] for each in result.trace if each["step"] == "condition" and not each["group"]
        ]
        assert all(rules) == (result.reason != "outside_audience")
        for each in result.trace:
            if each["step"] == "bucket" and each["id"]:
                assert (each["bucket"] < each["threshold"]) == result.enabled
