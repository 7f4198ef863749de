"""The one way in: a guard's evidence and its next reading give new evidence and a verdict."""

from collections.abc import Callable
from typing import Any

from rollout_worker.guards import error_rate, latency, query
from rollout_worker.guards.reading import Exposure, Reading
from rollout_worker.guards.verdict import Verdict
from rollout_worker.schedule.guards import Guard

#: Evidence is stored between checks, so a release that changes its shape raises this and converts the old.
VERSION = 1

_Judge = Callable[[Any, dict[str, Any], Reading, Exposure], tuple[dict[str, Any], Verdict]]
_JUDGES: dict[str, _Judge] = {
    "error_rate": error_rate.judge,
    "latency": latency.judge,
    "query": query.judge,
}


def judge(
    guard: Guard, evidence: dict[str, Any], reading: Reading, exposure: Exposure
) -> tuple[dict[str, Any], Verdict]:
    """`evidence` is `{}` at first, and afterwards what the last call returned. It is never changed in place.

    Evidence of a version that this release does not know is set aside, and the guard starts afresh.
    """
    known = evidence if evidence.get("version") == VERSION else {}
    updated, verdict = _JUDGES[guard.type](guard, known, reading, exposure)
    updated["version"] = VERSION
    return updated, verdict
