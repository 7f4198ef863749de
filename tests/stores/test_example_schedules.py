from pathlib import Path

import pytest

from rollout_worker.schedule.load import load_schedule

pytest_plugins = ["tests.support.stores"]

SCHEDULES = Path(__file__).parents[2] / "schedules"


@pytest.mark.parametrize(
    "harness",
    ["unleash", "flagd", "launchdarkly", "shipeasy", "posthog", "growthbook", "flagsmith"],
    indirect=True,
)
def test_a_stores_example_schedule_has_steps_that_the_store_can_take(harness):
    kind = harness.settings["type"]
    schedule, warnings = load_schedule(SCHEDULES / f"{kind}.yaml")
    assert (schedule.store, warnings) == (kind, [])
    flag, store = harness.new_flag(), harness.open()
    for step in schedule.steps:
        store.write(flag, schedule.group, step.percent)
        assert store.read(flag, schedule.group).percent == step.percent
