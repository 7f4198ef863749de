"""The cases that every SDK runs. A released file never changes: more cases go in a new one."""

import hashlib
import json
from pathlib import Path

import pytest

from rollout_worker.evaluator.bucketing import SCHEMES
from rollout_worker.evaluator.compiled import CompiledFlag
from rollout_worker.evaluator.flag import Flag
from rollout_worker.evaluator.operators import OPERATORS
from rollout_worker.evaluator.result import Reason
from tests.evaluator.random_cases import answer

FILES = sorted(Path(__file__).with_name("cases").iterdir())
RELEASED = {"0001.jsonl": "dd7a8661d6f71d24"}
LINES = [json.loads(line) for file in FILES for line in file.read_text().splitlines()]


def test_no_released_file_has_changed():
    assert {
        file.name: hashlib.sha256(file.read_text().encode()).hexdigest()[:16] for file in FILES
    } == RELEASED


def test_python_gives_every_answer():
    for line in LINES:
        compiled = CompiledFlag(Flag.model_validate(line["flag"]), line["ramped"])
        for case in line["cases"]:
            ours = answer(compiled, case["context"], case["bucket_by"])
            assert json.dumps(ours) == json.dumps(case["answer"]), (line["flag"], case)


@pytest.mark.parametrize("operator", OPERATORS)
def test_the_cases_have_every_operator_holding_and_failing(operator):
    reasons = {
        case["answer"]["reason"]
        for line in LINES
        for case in line["cases"]
        if [rule["op"] for rule in line["flag"]["rules"]] == [operator]
    }
    assert "outside_audience" in reasons and reasons & {"inside_percent", "outside_percent"}


def test_the_cases_have_every_reason_and_under_every_scheme_groups_and_variants():
    answers = [(line["flag"]["bucketing"], case["answer"]) for line in LINES for case in line["cases"]]
    assert {each["reason"] for _, each in answers} == set(Reason) - {Reason.UNKNOWN_FLAG, Reason.ERROR}
    for part in ("group", "variant", "bucket"):
        assert {scheme for scheme, each in answers if each[part]} == set(SCHEMES)
