"""The query guard: any PromQL value against a fixed limit."""

import math
from typing import Any, Literal, Self

from pydantic import Field, model_validator

from rollout_worker.files.fields import Duration
from rollout_worker.guards.kinds import ReadsQuery
from rollout_worker.guards.reading import Exposure, Reading
from rollout_worker.guards.verdict import Outcome, Verdict
from rollout_worker.units import say_duration, say_value

#: A failed query does not restart `for`, unless the value then goes unseen for longer than this.
LONGEST_GAP_SECONDS = 300.0
#: A ratio of two rates can pass 1 by a little. One above this is on another scale.
LARGEST_RATIO = 1.5


class QueryGuard(ReadsQuery):
    """Any PromQL. With several series the worst decides."""

    type: Literal["query"]
    lasting: Duration = Field(default=0.0, alias="for")
    """How long the value must stay past its limit to be a breach."""
    unit: Literal["ratio"] | None = None
    """ratio, if the query gives 1 for 100%. A limit with a percent sign implies it."""

    @model_validator(mode="before")
    @classmethod
    def _note_a_percent_sign(cls, fields: Any) -> Any:
        if isinstance(fields, dict) and any("%" in str(fields.get(key)) for key in ("min", "max")):
            return {**fields, "unit": "ratio"}
        return fields

    def __eq__(self, other: object) -> bool:
        """Leave `unit` out, so that a file still equals the rollout that it started before `unit` existed."""
        return isinstance(other, QueryGuard) and self._meaning() == other._meaning()

    def __hash__(self) -> int:
        return hash(self._meaning())

    def _meaning(self) -> tuple[object, ...]:
        return tuple(value for name, value in self if name != "unit")

    @model_validator(mode="after")
    def _limited(self) -> Self:
        if self.max is None and self.min is None:
            raise ValueError("a query guard needs max, min or both")
        if self.max is not None and self.min is not None and self.min > self.max:
            raise ValueError(f"min ({self.min:g}) is above max ({self.max:g})")
        return self

    def without_waiting(self) -> Self:
        return self.model_copy(update={"lasting": 0.0})

    def judge(
        self, stored: dict[str, Any], reading: Reading, exposure: Exposure
    ) -> tuple[dict[str, Any], Verdict]:
        """Compare the query's worst value with the limits.

        The evidence is when the value went past its limit, and the last verdict for an empty reading.
        """
        if reading.end <= reading.start and not reading.values and not reading.problem and "last" in stored:
            return dict(stored), _verdict(self, stored, reading)

        # An infinity comes of dividing by zero. Past a limit it is a breach, but never a sign of health.
        numbers = [value for value in reading.values if math.isfinite(value) or self.limits.exclude(value)]
        worst, limit = _worst(self, numbers)
        past_since = None
        bound = say_value(limit, "number")
        outcome: Outcome
        if worst is not None and self.limits.exclude(worst):
            past_since = _past_since(stored, reading.end)
            lasted = reading.end - past_since
            outcome = "breached" if lasted >= self.lasting else "undecided"
            reason = f"{_subject(reading, worst)}, {'above' if worst > limit else 'below'} the limit {bound}"
            if self.lasting:
                reason += f" for {say_duration(lasted)} (a breach after {say_duration(self.lasting)})"
        elif reading.awaits_exposure:
            outcome, reason = "undecided", "it reads the canary's series, so it applies from the first step"
        elif mismatch := _scale_mismatch(self, numbers):
            outcome, reason = "error", mismatch
        elif worst is None or len(numbers) < len(reading.values):
            outcome, reason = "no_data", _say_missing(reading.values)
        else:
            outcome, reason = "healthy", f"{_subject(reading, worst)}, limit {bound}"
        if reading.problem and outcome != "breached":
            outcome, reason = reading.problem

        value = worst if worst is not None and math.isfinite(worst) else None
        last = {"verdict": outcome, "reason": reason, "value": value, "limit": limit}
        seen_at = reading.end
        if reading.problem and past_since is None:
            past_since, seen_at = stored.get("past_since"), stored.get("seen_at", seen_at)
        updated = {"past_since": past_since, "seen_at": seen_at, "series": len(reading.values), "last": last}
        return updated, _verdict(self, updated, reading)


def _scale_mismatch(guard: QueryGuard, numbers: list[float]) -> str | None:
    """Say so if `min` is a percentage, and so a fraction, while the query answers from 0 to 100."""
    if guard.unit != "ratio" or not guard.min or guard.max is not None:
        return None
    highest = max(numbers, default=0.0)
    if highest <= LARGEST_RATIO * max(1.0, guard.min):
        return None
    return (
        f"min: {guard.min * 100:g}% means {guard.min:g} on a scale of 0 to 1, but the query gives "
        f"{say_value(highest, 'number')}. If its scale is 0 to 100, write min: {guard.min * 100:g}; "
        f"if not, write min: {guard.min:g}"
    )


def _past_since(evidence: dict[str, Any], now: float) -> float:
    since: float | None = evidence.get("past_since")
    if since is None:
        return now
    was_blind = evidence["last"]["verdict"] in ("no_data", "error")
    return now if was_blind and now - evidence.get("seen_at", since) > LONGEST_GAP_SECONDS else since


def _worst(guard: QueryGuard, numbers: list[float]) -> tuple[float | None, float]:
    """Return the value furthest past a limit, or else nearest to one, and that limit."""
    sides = [(limit, sign) for limit, sign in ((guard.max, 1), (guard.min, -1)) if limit is not None]
    if not numbers:
        return None, sides[0][0]
    _, value, limit = max(
        (sign * (value - limit), value, limit) for limit, sign in sides for value in numbers
    )
    return value, limit


def _subject(reading: Reading, worst: float) -> str:
    subject = f"the worst of {len(reading.values):,} series" if len(reading.values) > 1 else "the value"
    return f"{subject} is {say_value(worst, 'number')}"


def _say_missing(values: tuple[float, ...]) -> str:
    if not values:
        return "the query found no series"
    odd = ["NaN" if math.isnan(value) else "infinity" for value in values if not math.isfinite(value)]
    who = "the query" if len(odd) == len(values) else f"{len(odd):,} of {len(values):,} series"
    return f"{who} answered {' or '.join(sorted(set(odd)))}"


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
        breach_at=past_since + guard.lasting
        if past_since is not None and last["verdict"] == "undecided"
        else None,
        awaits_exposure=reading.awaits_exposure and last["verdict"] == "undecided" and past_since is None,
    )
