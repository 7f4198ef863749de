"""Puts verdicts and people's words into forms that JSON and the database can hold."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from rollout_worker.guards.verdict import Verdict
from rollout_worker.units import say_time

_LONGEST_TEXT_CHARACTERS = 2000


def storable_verdict(verdict: Verdict) -> Verdict:
    """Drop what JSON or the database cannot hold, which would make every commit of this verdict fail."""

    def finite(number: float | None) -> float | None:
        return number if number is not None and math.isfinite(number) else None

    return replace(
        verdict,
        reason=storable_characters(verdict.reason),
        slices=tuple(map(storable_characters, verdict.slices)),
        value=finite(verdict.value),
        control=finite(verdict.control),
        counts={name: count for name, count in verdict.counts.items() if math.isfinite(count)},
    )


def evidence_of(verdicts: Sequence[Verdict]) -> list[dict[str, Any]]:
    """Return verdicts as the JSON that audit entries and the status show."""
    return [
        {
            "name": verdict.name,
            "verdict": verdict.verdict,
            "reason": verdict.reason,
            "value": verdict.value,
            "control": verdict.control,
            "limit": verdict.limit,
            "unit": verdict.unit,
            "counts": verdict.counts,
            "from": say_time(verdict.start, "milliseconds"),
            "to": say_time(verdict.end, "milliseconds"),
            "query": verdict.query,
            "bound": verdict.bound
            and {
                "summary": verdict.bound.said,
                "limit_ruled_out": verdict.bound.limit_ruled_out,
                "doubling_ruled_out": verdict.bound.doubling_ruled_out,
            },
        }
        for verdict in verdicts
    ]


def storable(text: str) -> str:
    """Make a person's words fit the database. They are never refused, as that could stop a rollback."""
    whole = storable_characters(text).strip()
    return (
        whole if len(whole) <= _LONGEST_TEXT_CHARACTERS else f"{whole[: _LONGEST_TEXT_CHARACTERS - 1]}\u2026"
    )


def storable_characters(text: str) -> str:
    return text.encode(errors="replace").decode().replace("\0", "\ufffd")
