"""Turns a guard's evidence and its next reading into new evidence and a verdict, whatever its type."""

from dataclasses import replace
from typing import Any

from rollout_worker.guards.kinds import Guard
from rollout_worker.guards.reading import Exposure, Reading
from rollout_worker.guards.verdict import Verdict

#: Evidence is stored between checks, so a release that changes its shape raises this and converts the old.
VERSION = 3


def judge(
    guard: Guard, evidence: dict[str, Any], reading: Reading, exposure: Exposure
) -> tuple[dict[str, Any], Verdict]:
    """Add a reading to a guard's evidence. Return the new evidence, and the verdict.

    `evidence` is `{}` at first, and afterwards what the last call returned. It is never changed in place.

    Its key `baseline` holds what is known of the service. That stays true when the rest is set aside.
    """
    updated, verdict = guard.judge(_in_present_shape(guard, evidence), reading, exposure)
    updated["version"] = VERSION
    return updated, verdict if verdict.unit == guard.value_unit else replace(verdict, unit=guard.value_unit)


def with_baseline(evidence: dict[str, Any], baseline: dict[str, Any] | None) -> dict[str, Any]:
    """Return evidence, which may be empty, with a baseline that was kept apart from it."""
    return {"version": VERSION, **evidence, "baseline": baseline} if baseline else evidence


def _in_present_shape(guard: Guard, evidence: dict[str, Any]) -> dict[str, Any]:
    """Convert stored evidence to this release's version.

    Evidence of a version that this release does not know is set aside, and the guard starts afresh.
    """
    version = evidence.get("version")
    if version in (1, 2):
        return guard.upgraded(evidence, version)
    return evidence if version == VERSION else {}
