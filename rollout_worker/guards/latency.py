"""The latency guard: "p95 above 500ms" is "more than 5% of requests slower than 500ms"."""

from collections.abc import Sequence
from typing import Any, Literal

from rollout_worker.guards.counting import weigh
from rollout_worker.guards.reading import Counts, Exposure, Reading
from rollout_worker.guards.verdict import Verdict
from rollout_worker.schedule.guards import LatencyGuard


def bucket_advice(
    guard: LatencyGuard, bounds: Sequence[float]
) -> tuple[Literal["error", "warning"], str] | None:
    if not bounds or not min(bounds) <= guard.max <= max(bounds):
        return "error", f"the histogram's buckets cannot see the limit: add a bucket at {guard.max:g}"
    if guard.max not in bounds:
        return "warning", f"the limit lies between two buckets: add a bucket at {guard.max:g}"
    return None


def judge(
    guard: LatencyGuard, evidence: dict[str, Any], reading: Reading, exposure: Exposure
) -> tuple[dict[str, Any], Verdict]:
    def slow(counts: Counts) -> Counts:
        fast = next((count for bound, count in counts.buckets if bound >= guard.max), counts.requests)
        return Counts(counts.requests, max(0.0, counts.requests - fast))

    control = slow(reading.control) if reading.control else None
    return weigh(guard.name, 1 - guard.quantile, slow(reading.canary), control, evidence, reading, exposure)
