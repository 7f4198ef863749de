import json
import statistics
from collections import Counter
from decimal import Decimal
from pathlib import Path

import feat.bucketing
import feat.datafile
import pytest
import switchbox.evaluator
import switchbox.models
from hypothesis import given
from hypothesis import strategies as st

from rollout_worker.evaluator import bucket
from rollout_worker.evaluator.bucketing import SCHEMES
from rollout_worker.evaluator.evaluate import evaluate
from rollout_worker.evaluator.flag import Flag

IDS = [f"user-{number}" for number in range(20_000)]


def inside(scheme, key, salt, percent):
    hasher, threshold = SCHEMES[scheme].hasher(key, salt), SCHEMES[scheme].buckets * percent / 100
    return {each for each in IDS if hasher(each) < threshold}


def in_feat(key, salt, weight, unit):
    weights = [{"variationId": "on", "weight": weight}, {"variationId": "off", "weight": 100_000 - weight}]
    flag = {
        "id": key,
        "key": key,
        "salt": salt,
        "valueType": "boolean",
        "targets": [],
        "rules": [],
        "archived": False,
        "isEnabled": True,
        "offVariationId": "off",
        "variations": [{"id": name, "name": name, "value": name == "on"} for name in ("on", "off")],
        "defaultRollout": {"bucketingContextKindKey": "user", "variations": weights},
    }
    datafile = feat.Datafile(1, "", "", "", 1, "", "", {key: feat.datafile.flag_from_json(flag)})
    return feat.evaluate(key, None, feat.EvalContext(targeting_key=unit), datafile).value


@pytest.mark.parametrize("scheme", ["murmur3", "sha256", "sha1"])
def test_every_pinned_vector_gives_its_bucket(scheme):
    cases = json.loads((Path(__file__).parent / "vectors" / f"{scheme}.json").read_text())["cases"]
    buckets = [bucket(scheme, case["flag_key"], case["salt"], case["unit_id"]) for case in cases]
    assert len(cases) > 100
    assert buckets == [case["bucket"] for case in cases]


@given(st.text(), st.text(), st.text())
def test_sha1_agrees_with_feat(key, salt, unit):
    assert bucket("sha1", key, salt, unit) == feat.bucketing.bucket(salt, key, unit)


@given(st.text(min_size=1), st.sampled_from(["a", "new_checkout", "größe"]), st.text("abc:v1ü"))
def test_sha1_lets_a_user_in_at_the_same_percentage_as_feat(unit, key, salt):
    edge = bucket("sha1", key, salt, unit)
    for weight, expected in ((edge, False), (edge + 1, True)):
        ours = Flag(key=key, salt=salt, bucketing="sha1", percent=Decimal(weight) / 1000)
        assert in_feat(key, salt, weight, unit) is expected
        assert evaluate(ours, {"user_id": unit}).enabled is expected


@given(st.text(min_size=1) | st.integers(), st.sampled_from(["a", "new_checkout", "größe"]))
def test_sha256_lets_a_user_in_at_the_same_percentage_as_switchbox(unit, key):
    edge = bucket("sha256", key, "", unit)
    for percent, expected in ((edge, False), (edge + 1, True)):
        theirs = switchbox.models.Flag(key, True, percent, "boolean", False)
        ours = Flag(key=key, bucketing="sha256", percent=percent)
        assert switchbox.evaluator.evaluate(theirs, {"user_id": unit}) is expected
        assert evaluate(ours, {"user_id": unit}).enabled is expected


@given(st.text(), st.text())
def test_java_follows_the_polynomial_in_the_definition_of_hash_code(unit, salt):
    data = f"{unit}:{salt}".encode("utf-16-le")
    units = [int.from_bytes(data[at : at + 2], "little") for at in range(0, len(data), 2)]
    code = sum(each * 31**power for power, each in enumerate(reversed(units)))
    assert bucket("java", "any", salt, unit) == abs((code + 2**31) % 2**32 - 2**31) % 100


@pytest.mark.parametrize(
    ("unit", "salt", "hash_code"),
    [
        ("user-1", "rule-1", -1256948533),
        ("user-42", "rule-2", -733587813),
        (1234, "checkout-v2:v1", 114002730),
        ("größe", "pro-accounts", 1491131855),
        ("\U0001f680", "staff", 1116188297),
        ("550e8400-e29b-41d4-a716-446655440000", "rule-1", -1499117075),
    ],
)
def test_java_agrees_with_hash_codes_printed_by_openjdk_17(unit, salt, hash_code):
    assert bucket("java", "any", salt, unit) == abs(hash_code) % 100


@pytest.mark.parametrize("scheme", SCHEMES)
def test_an_integer_hashes_as_its_text(scheme):
    assert bucket(scheme, "k", "s", 1234) == bucket(scheme, "k", "s", "1234")


@pytest.mark.parametrize("scheme", SCHEMES)
def test_half_a_surrogate_pair_has_a_bucket(scheme):
    assert 0 <= bucket(scheme, "k", "s", "\ud83d") < SCHEMES[scheme].buckets


def test_an_unknown_scheme_is_refused_with_the_known_ones():
    with pytest.raises(ValueError, match="murmur3, sha256, sha1, java"):
        bucket("md5", "k", "s", "u")


@pytest.mark.parametrize("scheme", ["murmur3", "sha256", "sha1"])
def test_buckets_are_uniform(scheme):
    hasher = SCHEMES[scheme].hasher("checkout", "checkout:v1")
    counts = Counter(hasher(each) * 100 // SCHEMES[scheme].buckets for each in IDS)
    chi_square = sum((counts[cell] - 200) ** 2 / 200 for cell in range(100))
    assert chi_square < 149  # exceeded once in a thousand, with 99 degrees of freedom


@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize("percent", [1, 25, 50])
def test_a_percentage_takes_its_share(scheme, percent):
    spread = (percent * (100 - percent) / len(IDS)) ** 0.5
    assert abs(len(inside(scheme, "k", "k:v1", percent)) / len(IDS) * 100 - percent) < 4 * spread


@pytest.mark.parametrize(
    ("scheme", "one", "other"),
    [
        ("murmur3", ("k", "k:v1"), ("k", "k:v2")),
        ("murmur3", ("a", "a:v1"), ("b", "b:v1")),
        ("sha1", ("k", "k:v1"), ("k", "k:v2")),
        ("sha256", ("flag-1", ""), ("flag-2", "")),
    ],
)
def test_differently_salted_flags_are_independent(scheme, one, other):
    buckets = [list(map(SCHEMES[scheme].hasher(*each), IDS)) for each in (one, other)]
    both = inside(scheme, *one, 25) & inside(scheme, *other, 25)
    assert len(both) / len(IDS) == pytest.approx(0.0625, abs=0.007)
    assert abs(statistics.correlation(*buckets)) < 0.03


def test_java_picks_almost_the_same_users_for_neighbouring_salts():
    one, other = inside("java", "k", "rule-1", 25), inside("java", "k", "rule-2", 25)
    assert len(one & other) / len(one) > 0.9
