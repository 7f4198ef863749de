"""The error_rate guard: a bad request is one that failed."""

from collections.abc import Sequence
from typing import Any, Literal

from pydantic import field_validator

from rollout_worker.files.fields import Share
from rollout_worker.guards import storage
from rollout_worker.guards.describe import Figures, describe, say_past_breaches
from rollout_worker.guards.kinds import Counters, Limits, Measure, ReadsCounters
from rollout_worker.guards.reading import Counts, Exposure, Reading, screen_counts, usable_history
from rollout_worker.guards.stats.conclusion import conclude
from rollout_worker.guards.stats.evidence import Evidence
from rollout_worker.guards.stats.tally import Cohort
from rollout_worker.guards.stats.update import Comparison, add_check, learn_history
from rollout_worker.guards.verdict import Verdict
from rollout_worker.promql import Selector
from rollout_worker.units import say_value

#: Fewer errors than this never show that a rate under the limit is still raised.
_FEWEST_ERRORS = 20


class ErrorRateGuard(ReadsCounters):
    """The share of requests that fail."""

    type: Literal["error_rate"]
    requests: Selector
    """A counter of all requests."""
    errors: Selector
    """A counter of the failed ones."""
    max: Share
    """The highest error rate allowed, as in 1%."""
    max_increase: Share | None = None
    """How much worse than control the canary may be, as in 50%. Needs cohorts."""

    @field_validator("max")
    @classmethod
    def _measurable(cls, limit: float) -> float:
        if not 0 < limit < 1:
            raise ValueError("must be above 0% and below 100%; to allow no error at all, use a query guard")
        return limit

    @property
    def counters(self) -> Counters:
        return Counters(self.requests, self.errors)

    @property
    def limits(self) -> Limits:
        return Limits(max=self.max)

    @property
    def bad_share(self) -> float:
        return self.max

    @property
    def comparison_key(self) -> str | None:
        return None if self.max_increase is None else "max_increase"

    @property
    def subject(self) -> str:
        return "Errors"

    def count_bad(self, counts: Counts) -> float:
        return counts.errors

    def value_of(self, counts: Counts) -> float | None:
        return min(1.0, counts.errors / counts.requests) if counts.requests else None

    def judge(
        self, stored: dict[str, Any], reading: Reading, exposure: Exposure
    ) -> tuple[dict[str, Any], Verdict]:
        reading, evidence = screen_counts(reading), storage.load(Evidence, stored)
        if reading.history:
            past = [(count_errors(counts), seconds) for counts, seconds in usable_history(reading.history)]
            learn_history(evidence, past, self.max, exposure)
        canary, control = count_errors(reading.canary), count_errors(reading.control)
        comparison = None
        if self.max_increase is not None and control.requests:
            credit = _shortfall(evidence, exposure) * control.requests
            recent = evidence.step.recent
            of_late = (recent.control_bad + control.bad) / (recent.control_requests + control.requests)
            comparison = Comparison(canary, control, 1 + self.max_increase, of_late, credit=credit)
        add_check(evidence, canary, control, self.max, comparison, reading, exposure)
        conclusion = conclude(evidence, self.max, self.max_increase is not None, reading, exposure)

        # A late fault hardly moves the step's totals, so a breach shows its own rate.
        shown = conclusion.breach.window if conclusion.breach else evidence.step.total
        rate, control_rate = shown.rate, shown.control_rate if evidence.compared else None
        if conclusion.breach:
            said = f"errors reached {_format_rate(rate)}"
        else:
            said = f"{exposure.who} failed {shown.bad:,.0f} of {shown.requests:,.0f} requests"
            said += "" if rate is None else f" ({_format_rate(rate)})"
        figures = Figures(
            "errors",
            rate,
            control_rate,
            said,
            _format_rate(control_rate),
            _format_rate(self.max),
            f"{_format_rate(self.max_increase)} more",
        )
        return storage.dump(evidence), describe(self, evidence, conclusion, figures, reading, exposure)

    def say_past_breaches(self, history: Sequence[Reading]) -> str | None:
        past = [(count_errors(counts), seconds) for counts, seconds in usable_history(history)]
        return say_past_breaches(past, self.max)

    def still_shows(self, breach: Verdict, exposed: float, service: Measure) -> bool:
        """It does above halfway between control's rate and what the breach made of the whole service's."""
        if breach.control is None or service.value * service.requests < _FEWEST_ERRORS:
            return False
        excess = max(breach.value or 0.0, self.max) - breach.control
        return service.value > max(breach.control + exposed * excess / 2, 2 * breach.control)

    def upgraded(self, evidence: dict[str, Any], version: int) -> dict[str, Any]:
        return (storage.from_version_1 if version == 1 else storage.from_version_2)(evidence, self.bad_share)


def count_errors(counts: Counts | None) -> Cohort:
    """Return one cohort's requests and errors, in all and by slice.

    Scrapes are not atomic, so an error can be counted before its request is. It is still an error.
    """
    if counts is None:
        return Cohort()
    cohort = Cohort(max(counts.requests, counts.errors), counts.errors)
    for name, part in counts.slices.items():
        if part.errors:
            cohort.slice_requests[name] = max(part.requests, part.errors)
            cohort.slice_bad[name] = part.errors
        elif part.requests:
            cohort.slice_requests[name] = part.requests
    return cohort


def _shortfall(evidence: Evidence, exposure: Exposure) -> float:
    """Return how much higher control's rate would be with the users who have left it, at the usual rate.

    A small control can be better than the service by the luck of who is in it.
    """
    usual, recent = evidence.baseline.rate, evidence.step.recent.control_rate
    return max(0.0, (usual or 0.0) - (recent or 0.0)) * exposure.percent / 100


def _format_rate(rate: float | None) -> str:
    return say_value(rate, "ratio")
