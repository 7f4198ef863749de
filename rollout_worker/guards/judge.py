"""Turns a guard's evidence and its next reading into new evidence and a verdict, whatever its type."""

from collections.abc import Callable
from typing import Any

from rollout_worker.guards import error_rate, histogram, latency, query, storage
from rollout_worker.guards.reading import Counts, Exposure, Reading
from rollout_worker.guards.verdict import Verdict
from rollout_worker.schedule.guards import ErrorRateGuard, Guard, LatencyGuard, QueryGuard

#: Evidence is stored between checks, so a release that changes its shape raises this and converts the old.
VERSION = 3

_Judge = Callable[[Any, dict[str, Any], Reading, Exposure], tuple[dict[str, Any], Verdict]]
_JUDGES: dict[str, _Judge] = {
    "error_rate": error_rate.judge_error_rate,
    "latency": latency.judge_latency,
    "query": query.judge_query,
}


def judge(
    guard: Guard, evidence: dict[str, Any], reading: Reading, exposure: Exposure
) -> tuple[dict[str, Any], Verdict]:
    """Add a reading to a guard's evidence. Return the new evidence, and the verdict.

    `evidence` is `{}` at first, and afterwards what the last call returned. It is never changed in place.

    Its key `baseline` holds what is known of the service. That stays true when the rest is set aside.
    """
    updated, verdict = _JUDGES[guard.type](guard, _in_present_shape(guard, evidence), reading, exposure)
    updated["version"] = VERSION
    return updated, verdict


def count_bad(guard: ErrorRateGuard | LatencyGuard, counts: Counts) -> float:
    """Return how many of these requests failed, or were slower than `max`."""
    return latency.count_slow(guard, counts).bad if isinstance(guard, LatencyGuard) else counts.errors


def value_of(guard: ErrorRateGuard | LatencyGuard, counts: Counts) -> float | None:
    """Return the error rate or the quantile of these requests, if there are any."""
    if isinstance(guard, ErrorRateGuard):
        return min(1.0, counts.errors / counts.requests) if counts.requests else None
    bounds = [bound for bound, _ in counts.buckets if bound > 0]
    return histogram.quantile(histogram.read(counts, bounds), bounds, 1 - guard.quantile) if bounds else None


def with_baseline(evidence: dict[str, Any], baseline: dict[str, Any] | None) -> dict[str, Any]:
    """Return evidence, which may be empty, with a baseline that was kept apart from it."""
    return {"version": VERSION, **evidence, "baseline": baseline} if baseline else evidence


def _in_present_shape(guard: Guard, evidence: dict[str, Any]) -> dict[str, Any]:
    """Convert stored evidence to this release's version.

    Evidence of a version that this release does not know is set aside, and the guard starts afresh.
    """
    version = evidence.get("version")
    if version in (1, 2) and not isinstance(guard, QueryGuard):
        limit = 1 - guard.quantile if isinstance(guard, LatencyGuard) else guard.max
        return (storage.from_version_1 if version == 1 else storage.from_version_2)(evidence, limit)
    return evidence if version in (1, 2, VERSION) else {}
