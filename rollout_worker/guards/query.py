"""The query guard: any PromQL value against a fixed limit."""

import math
from typing import Any

from rollout_worker.guards.reading import Exposure, Reading
from rollout_worker.guards.verdict import Outcome, Verdict
from rollout_worker.schedule.guards import QueryGuard
from rollout_worker.units import say_duration


def judge(
    guard: QueryGuard, evidence: dict[str, Any], reading: Reading, exposure: Exposure
) -> tuple[dict[str, Any], Verdict]:
    """The evidence is when the value went past its limit, and the last verdict for an empty reading."""
    if reading.end <= reading.start and not reading.values and not reading.problem and "last" in evidence:
        return dict(evidence), _verdict(guard, evidence, reading)

    numbers = [value for value in reading.values if not math.isnan(value)]
    worst, limit = _worst(guard, numbers)
    past_since = None
    outcome: Outcome
    if worst is not None and _is_past(guard, worst):
        past_since = evidence.get("past_since")
        past_since = reading.end if past_since is None else past_since
        lasted = reading.end - past_since
        outcome = "breached" if lasted >= guard.lasting else "undecided"
        reason = f"{_subject(reading, worst)}, {'above' if worst > limit else 'below'} the limit {limit:g}"
        if guard.lasting:
            reason += f" for {say_duration(lasted)} (a breach after {say_duration(guard.lasting)})"
    elif worst is None:
        outcome = "no_data"
        reason = "the query answered NaN" if reading.values else "the query found no series"
    elif missing := len(reading.values) - len(numbers):
        outcome, reason = "no_data", f"{missing:,} of {len(reading.values):,} series answered NaN"
    else:
        outcome, reason = "healthy", f"{_subject(reading, worst)}, limit {limit:g}"
    if reading.problem and outcome != "breached":
        outcome, reason = reading.problem

    value = worst if worst is not None and math.isfinite(worst) else None
    last = {"verdict": outcome, "reason": reason, "value": value, "limit": limit}
    updated = {"past_since": past_since, "series": len(reading.values), "last": last}
    return updated, _verdict(guard, updated, reading)


def _is_past(guard: QueryGuard, value: float) -> bool:
    return (guard.max is not None and value > guard.max) or (guard.min is not None and value < guard.min)


def _worst(guard: QueryGuard, numbers: list[float]) -> tuple[float | None, float]:
    """The value furthest past a limit, or else nearest to one, and that limit."""
    sides = [(limit, sign) for limit, sign in ((guard.max, 1), (guard.min, -1)) if limit is not None]
    if not numbers:
        return None, sides[0][0]
    _, value, limit = max(
        (sign * (value - limit), value, limit) for limit, sign in sides for value in numbers
    )
    return value, limit


def _subject(reading: Reading, worst: float) -> str:
    many = len(reading.values) > 1
    return f"the worst of {len(reading.values):,} series is {worst:g}" if many else f"the value is {worst:g}"


def _verdict(guard: QueryGuard, evidence: dict[str, Any], reading: Reading) -> Verdict:
    last, past_since = evidence["last"], evidence["past_since"]
    return Verdict(
        name=guard.name,
        verdict=last["verdict"],
        reason=last["reason"],
        value=last["value"],
        limit=last["limit"],
        counts={"series": evidence["series"]},
        start=reading.start if past_since is None else min(past_since, reading.start),
        end=reading.end,
        query=reading.query,
        began=past_since if last["verdict"] == "breached" else None,
    )
