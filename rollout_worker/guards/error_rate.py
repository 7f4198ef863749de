"""The error_rate guard."""

from typing import Any

from rollout_worker.guards.counting import weigh
from rollout_worker.guards.reading import Exposure, Reading
from rollout_worker.guards.verdict import Verdict
from rollout_worker.schedule.guards import ErrorRateGuard


def judge(
    guard: ErrorRateGuard, evidence: dict[str, Any], reading: Reading, exposure: Exposure
) -> tuple[dict[str, Any], Verdict]:
    return weigh(guard.name, guard.max, reading.canary, reading.control, evidence, reading, exposure)
