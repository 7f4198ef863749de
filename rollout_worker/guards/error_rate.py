"""The error_rate guard: a bad request is one that failed."""

from typing import Any, cast

from rollout_worker.guards.evidence import Comparison, gather
from rollout_worker.guards.finding import conclude
from rollout_worker.guards.reading import Counts, Exposure, Reading
from rollout_worker.guards.screen import screened
from rollout_worker.guards.tally import Tally
from rollout_worker.guards.verdict import Verdict
from rollout_worker.schedule.guards import ErrorRateGuard
from rollout_worker.units import say_value


def judge(
    guard: ErrorRateGuard, stored: dict[str, Any], reading: Reading, exposure: Exposure
) -> tuple[dict[str, Any], Verdict]:
    reading = screened(reading)
    tally = Tally(*_counted(reading.canary), *_counted(reading.control))
    comparison = None if guard.max_increase is None else Comparison(tally, 1 + guard.max_increase)
    evidence = gather(stored, tally, guard.max, comparison, reading, exposure)
    finding = conclude(evidence, guard.max, guard.max_increase, reading, exposure, same_counts=True)

    step = Tally(*evidence["step"])
    counts = {"requests": step.requests, "errors": step.bad}
    if evidence["compared"]:
        counts |= {"control_requests": step.control_requests, "control_errors": step.control_bad}
    # A late fault hardly moves the step's totals, so a breach shows its own rate.
    shown = finding.breach or step
    return cast(dict[str, Any], evidence), Verdict(
        name=guard.name,
        verdict=finding.outcome,
        reason=finding.reason(_say(guard, step, exposure)),
        value=shown.rate,
        control=shown.control_rate if evidence["compared"] else None,
        limit=guard.max,
        unit="ratio",
        counts=counts,
        start=min(exposure.since, reading.end),
        end=reading.end,
        query=reading.query,
        shared=finding.shared,
        began=finding.began,
    )


def _counted(counts: Counts | None) -> tuple[float, float]:
    """Scrapes are not atomic, so an error can be counted before its request is. It is still an error."""
    if counts is None:
        return 0.0, 0.0
    return max(counts.requests, counts.errors), counts.errors


def _say(guard: ErrorRateGuard, step: Tally, exposure: Exposure) -> str:
    rate, control_rate = step.rate, step.control_rate
    sentence = f"{exposure.who} failed {step.bad:,.0f} of {step.requests:,.0f} requests"
    if rate is not None:
        sentence += f" ({say_value(rate, 'ratio')})"
    if control_rate is not None:
        sentence += f", control {say_value(control_rate, 'ratio')}"
    return f"{sentence}, limit {say_value(guard.max, 'ratio')}"
