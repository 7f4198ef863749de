"""The error_rate guard: a bad request is one that failed."""

from typing import Any

from rollout_worker.guards import storage
from rollout_worker.guards.describe import Figures, describe
from rollout_worker.guards.reading import Counts, Exposure, Reading
from rollout_worker.guards.screen import screen_counts, usable_history
from rollout_worker.guards.stats.conclusion import conclude
from rollout_worker.guards.stats.evidence import Comparison, Evidence, add_check, learn_history
from rollout_worker.guards.stats.tally import Cohort
from rollout_worker.guards.verdict import Verdict
from rollout_worker.schedule.guards import ErrorRateGuard
from rollout_worker.units import say_value


def judge_error_rate(
    guard: ErrorRateGuard, stored: dict[str, Any], reading: Reading, exposure: Exposure
) -> tuple[dict[str, Any], Verdict]:
    reading, evidence = screen_counts(reading), storage.load(Evidence, stored)
    if reading.history:
        past = [(count_errors(counts), seconds) for counts, seconds in usable_history(reading.history)]
        learn_history(evidence, past, guard.max, exposure)
    canary, control = count_errors(reading.canary), count_errors(reading.control)
    comparison = None
    if guard.max_increase is not None and control.requests:
        credit = _shortfall(evidence, exposure) * control.requests
        recent = evidence.step.recent
        of_late = (recent.control_bad + control.bad) / (recent.control_requests + control.requests)
        comparison = Comparison(canary, control, 1 + guard.max_increase, of_late, credit=credit)
    add_check(evidence, canary, control, guard.max, comparison, reading, exposure)
    conclusion = conclude(evidence, guard.max, guard.max_increase is not None, reading, exposure)

    # A late fault hardly moves the step's totals, so a breach shows its own rate.
    shown = conclusion.breach.window if conclusion.breach else evidence.step.total
    rate, control_rate = shown.rate, shown.control_rate if evidence.compared else None
    if conclusion.breach:
        said = f"errors reached {_format_rate(rate)}"
    else:
        said = f"{exposure.who} failed {shown.bad:,.0f} of {shown.requests:,.0f} requests"
        said += "" if rate is None else f" ({_format_rate(rate)})"
    figures = Figures(
        "ratio", "errors", rate, control_rate, said, _format_rate(control_rate), _format_rate(guard.max)
    )
    return storage.dump(evidence), describe(guard, evidence, conclusion, figures, reading, exposure)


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
