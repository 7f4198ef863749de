import pytest

from rollout_worker.evaluator.changes import reshuffle_share
from rollout_worker.evaluator.compiled import CompiledFlag
from rollout_worker.evaluator.flag import Flag

PRO = {"id": "pro", "match": [{"attr": "plan", "op": "eq", "value": "pro"}], "percent": 10}
USERS = [{"id": f"u{number}", "team": f"t{number}", "plan": "pro"} for number in range(10_000)]


def edited(given, edit):
    return [Flag.model_validate({"key": "k", "percent": 25, **each}) for each in (given, given | edit)]


@pytest.mark.parametrize(
    ("given", "edit"),
    [
        ({}, {"percent": 50, "killed": True, "overrides": {"qa": True}}),
        ({}, {"groups": [PRO]}),
        ({}, {"groups": [{**PRO, "percent": 100, "bucket_by": "team"}]}),
        ({"groups": [PRO]}, {"groups": [{**PRO, "id": "renamed"}]}),
        ({"bucketing": "sha256"}, {"salt": "ignored"}),
    ],
)
def test_an_edit_that_keeps_every_bucket_is_no_reshuffle(given, edit):
    assert reshuffle_share(*edited(given, edit)) is None


@pytest.mark.parametrize(
    ("given", "edit"),
    [
        ({}, {"salt": "k:v2"}),
        ({}, {"salt": "k:v2", "percent": 50}),
        ({"percent": 0}, {"salt": "k:v2"}),
        ({}, {"bucketing": "sha1"}),
        ({}, {"bucket_by": "team"}),
        ({}, {"groups": [{**PRO, "bucket_by": "team"}]}),
        ({"groups": [PRO]}, {"groups": [{**PRO, "bucket_by": "team"}]}),
        ({"bucketing": "java"}, {"salt": "k:v2"}),
        ({"bucketing": "java", "groups": [PRO]}, {"groups": [{**PRO, "id": "renamed"}]}),
    ],
)
def test_the_share_told_is_the_share_that_changes_side(given, edit):
    old, new = edited(given, edit)
    before, after = CompiledFlag(old), CompiledFlag(new)
    counted = sum(before.decide(user).enabled != after.decide(user).enabled for user in USERS) / len(USERS)
    assert reshuffle_share(old, new) == pytest.approx(counted, abs=0.025)
