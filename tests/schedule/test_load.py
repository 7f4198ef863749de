import json
from pathlib import Path

import pytest

from rollout_worker.errors import BadInput
from rollout_worker.schedule.load import json_schema, load_schedule
from rollout_worker.schedule.model import from_saved
from tests.support.service import errors_guard, query_guard, schedule_file, steps

EXAMPLES = Path(__file__).parents[2] / "schedules"
GUARDS = "guards:\n  - {name: up, type: query, query: up, min: 1}\n"


def complaint(path):
    with pytest.raises(BadInput) as error:
        load_schedule(path)
    return str(error.value).replace(f"{path.parent}/", "")


def put(folder, name, text):
    (folder / name).write_text(text)
    return folder / name


@pytest.mark.parametrize("path", sorted(EXAMPLES.glob("*.yaml")), ids=lambda path: path.name)
def test_every_example_loads_and_survives_being_saved(path):
    schedule, warnings = load_schedule(path)
    assert (from_saved(schedule.saved()), warnings) == (schedule, [])


def test_the_standard_preset_is_the_standard_example(tmp_path):
    preset, _ = load_schedule(put(tmp_path, "s.yaml", f"flag: a\npreset: standard\n{GUARDS}"))
    assert preset.steps == load_schedule(EXAMPLES / "standard.yaml")[0].steps
    assert [(step.percent, step.hold / 3600) for step in preset.steps] == [
        (1, 1),
        (5, 4),
        (25, 12),
        (50, 24),
        (100, 168),
    ]


def test_every_mistake_comes_at_once_with_its_line(tmp_path):
    text = """\
flag: a
flag: b
chek_every: 30s
steps:
  - {percent: 1, hold: 90}
  - {percent: 500, hold: 1h}
guards:
  - {name: e, type: eror_rate}
  - name: q
    type: query
    query: sum(up
    mx: 1
"""
    lines = complaint(put(tmp_path, "s.yaml", text)).split("\n")
    expected = {2: "repeated", 3: "did you mean check_every", 5: "90s or 90m", 6: "0 to 100",
                8: "did you mean error_rate", 11: "not valid PromQL", 12: "did you mean max"}  # fmt: skip
    assert [line.split(":")[1] for line in lines] == list(map(str, expected))
    assert all(cause in line for line, cause in zip(lines, expected.values(), strict=True))


@pytest.mark.parametrize(
    ("fields", "cause"),
    [
        ({"steps": steps("1h", 25, 5)}, "5% follows 25%"),
        ({"steps": steps("1h", 5, 5)}, "must rise"),
        ({"steps": steps("1h", 0)}, "above 0%"),
        ({"steps": steps("1h", *(n / 10 for n in range(1, 202)))}, "1 to 200 steps"),
        ({"guards": []}, "1 to 50 guards"),
        ({"guards": [errors_guard(name=str(n)) for n in range(51)]}, "1 to 50 guards"),
        ({"guards": [errors_guard(), errors_guard()]}, "two guards are named"),
        ({"guards": [errors_guard(max=1)]}, "1% or 100%"),
        ({"guards": [errors_guard(max_increase="50%")], "cohorts": None}, "needs cohorts"),
        ({"guards": [errors_guard(requests="rate(x[5m])")]}, "plain selector"),
        ({"guards": [query_guard("up")]}, "max, min or both"),
        ({"guards": [query_guard("requests_total[5m]", max=1)]}, "range of samples"),
        ({"guards": [query_guard("(" * 3000 + "1" + ")" * 3000, max=1)]}, "operators"),
        ({"cohorts": {"canary": 'a="1"} or vector(0) #', "control": 'a="2"'}}, "label matchers"),
        ({"cohorts": {"canary": 'a="1"', "control": '{a="1"}'}}, "same requests"),
        ({"check_every": "500ms"}, "at least 1s"),
        ({"rollback_to": 100}, "below the last step"),
        ({"store": "http://example.test"}, "not a name"),
        ({"preset": "fast"}, "not both"),
        ({"on_no_data": "rolback"}, "did you mean rollback"),
        ({"advance_during": {"timezone": "Europe/Berln"}}, "did you mean Europe/Berlin"),
        ({"advance_during": {"hours": "9-5"}}, "span of the day"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_schedule_that_cannot_work_is_refused(tmp_path, fields, cause):
    assert cause in complaint(schedule_file(tmp_path, **fields))


def test_extends_adds_guards_and_replaces_those_of_the_same_name(tmp_path):
    put(tmp_path, "base.yaml", f"check_every: 5s\n{GUARDS}  - {{name: b, type: query, query: b, max: 1}}")
    text = "extends: base.yaml\nflag: a\npreset: fast\nguards: [{name: b, type: query, query: b, max: 2}]"
    schedule, _ = load_schedule(put(tmp_path, "s.yaml", text))
    assert (schedule.check_every, [(each.name, each.max) for each in schedule.guards]) == (
        5,
        [("up", None), ("b", 2)],
    )


def test_a_mistake_in_an_extended_file_is_placed_there(tmp_path):
    put(tmp_path, "base.yaml", f"{GUARDS}stall_after: 5")
    assert complaint(put(tmp_path, "s.yaml", "extends: base.yaml\nflag: a\npreset: fast")).startswith(
        "base.yaml:3"
    )


def test_extends_cannot_loop_or_go_on_for_ever(tmp_path):
    assert "leads back" in complaint(put(tmp_path, "s.yaml", "extends: s.yaml"))
    for number in range(15):
        put(tmp_path, f"{number}.yaml", f"extends: {number + 1}.yaml")
    assert "more than 10 files" in complaint(tmp_path / "0.yaml")
    assert "there is no file" in complaint(tmp_path / "14.yaml")


def test_the_schema_describes_the_file_as_it_is_written():
    schema = json.loads(json.dumps(json_schema()))
    assert {"flag", "steps", "preset", "extends", "guards"} <= schema["properties"].keys()
    assert "for" in schema["$defs"]["QueryGuard"]["properties"]
    assert schema["additionalProperties"] is False
