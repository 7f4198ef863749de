"""`rollout check`: what would go wrong if this schedule were started now. It changes nothing."""

import time
from collections.abc import Iterator
from dataclasses import dataclass
from decimal import Decimal
from typing import Any, Literal, NamedTuple

from rollout_worker.errors import Failure
from rollout_worker.guards.judge import judge
from rollout_worker.guards.latency import bucket_advice
from rollout_worker.guards.reading import Exposure, Reading
from rollout_worker.metrics.diagnose import why_absent
from rollout_worker.metrics.prometheus import QueryFailed
from rollout_worker.metrics.queries import count_queries
from rollout_worker.schedule.guards import ErrorRateGuard, Guard, LatencyGuard, QueryGuard
from rollout_worker.schedule.model import Schedule
from rollout_worker.schedule.promql import required_selectors
from rollout_worker.service.runtime import Runtime
from rollout_worker.service.start import look_at_flag, nothing_to_ramp, refusals
from rollout_worker.units import json_number, say_duration

#: Seconds of recent traffic that the findings rest on.
_RECENT = 300


class Finding(NamedTuple):
    level: Literal["ok", "warning", "error"]
    subject: str
    message: str


@dataclass(frozen=True)
class Preflight:
    findings: list[Finding]
    #: For each step to be taken: its hold, and how long it takes at today's traffic.
    steps: list[dict[str, Any]]

    @property
    def ok(self) -> bool:
        return all(finding.level != "error" for finding in self.findings)

    def document(self) -> dict[str, Any]:
        return {"ok": self.ok, "findings": [each._asdict() for each in self.findings], "steps": self.steps}


def preflight(runtime: Runtime, schedule: Schedule) -> Preflight:
    percent, findings = _flag(runtime, schedule)
    now, rates = time.time(), []
    try:
        runtime.prometheus.instant("vector(1)", now)
        for guard in schedule.guards:
            reading = runtime.reader().read(schedule, guard, "service", now - _RECENT, now)
            findings += _guard(runtime, schedule, guard, reading, now)
            if not isinstance(guard, QueryGuard):
                rates.append(_rate(runtime, schedule, guard, reading))
    except QueryFailed as error:
        findings.append(Finding("error", "prometheus", str(error)))
        rates = [0.0]
    steps = _steps(schedule, percent, min(rates, default=None))
    return Preflight([*findings, *_pace(schedule, steps)], steps)


def _flag(runtime: Runtime, schedule: Schedule) -> tuple[Decimal, list[Finding]]:
    try:
        seen = look_at_flag(runtime, schedule)
    except Failure as error:
        return Decimal(0), [Finding("error", "flag", str(error))]
    reasons = refusals(runtime, schedule, seen) + nothing_to_ramp(schedule, seen)
    findings = [Finding("error", "flag", reason) for reason in reasons]
    findings = findings or [
        Finding("ok", "flag", f"would start from {seen.percent}% in store {schedule.store}")
    ]
    if seen.keepers:
        findings.append(Finding("warning", "flag", f"a rollback leaves it on for {', '.join(seen.keepers)}"))
    return seen.percent, findings


def _guard(runtime: Runtime, schedule: Schedule, guard: Guard, reading: Reading, now: float) -> list[Finding]:
    if reading.problem and reading.problem[0] == "error":
        return [Finding("error", guard.name, reading.problem[1])]
    findings = list(_series(runtime, schedule, guard, now - runtime.settings.prometheus_ingestion_delay))
    if isinstance(guard, LatencyGuard) and reading.canary.buckets:
        advice = bucket_advice(guard, [bound for bound, _ in reading.canary.buckets])
        findings += [Finding(advice[0], guard.name, advice[1])] if advice else []
    if any(finding.level == "error" for finding in findings):
        return findings
    exposure = Exposure(percent=0, since=reading.start, min_requests=schedule.min_requests, begun=False)
    at_once = guard.model_copy(update={"lasting": 0.0}) if isinstance(guard, QueryGuard) else guard
    _, verdict = judge(at_once, {}, reading, exposure)
    over = not isinstance(guard, QueryGuard) and (verdict.value or 0) > guard.max
    if verdict.verdict == "breached" or (over and reading.canary.requests >= schedule.min_requests):
        return [*findings, Finding("error", guard.name, f"already over its limit: {verdict.reason}")]
    blind = verdict.verdict == "error" or reading.problem or isinstance(guard, QueryGuard)
    level: Literal["warning", "error"] = "error" if blind else "warning"
    return [*findings, Finding("ok" if verdict.verdict == "healthy" else level, guard.name, verdict.reason)]


def _series(runtime: Runtime, schedule: Schedule, guard: Guard, at: float) -> Iterator[Finding]:
    if isinstance(guard, QueryGuard):
        for selector in required_selectors(guard.query):
            if absence := why_absent(runtime.prometheus, selector, at):
                yield Finding("warning", guard.name, absence.cause)
        return
    whole = count_queries(guard, None).cohorts["canary"]
    cohorts = count_queries(guard, schedule.cohorts).cohorts if schedule.cohorts else {}
    # With what it means for each to have no series yet, where that is normal.
    selectors: list[tuple[str, str | None]] = [(whole.requests, None)]
    if cohorts:
        selectors += [
            (cohorts["control"].requests, None),
            (cohorts["canary"].requests, "nobody has the feature"),
        ]
    if whole.errors:
        selectors.append((whole.errors, "nothing has failed"))
    if cohorts and (errors := cohorts["control"].errors):
        selectors.append((errors, "nothing has failed in control"))
    for selector, excuse in selectors:
        absence = why_absent(runtime.prometheus, selector, at)
        if absence and not (absence.may_appear and excuse):
            yield Finding("error", guard.name, absence.cause)
            return
        if absence and excuse:
            advice = f"fine if {excuse} yet, but start counters at zero so that a typing error would show"
            yield Finding("warning", guard.name, f"{absence.cause}: {advice}")
            if selector == whole.errors:
                return


def _rate(
    runtime: Runtime, schedule: Schedule, guard: ErrorRateGuard | LatencyGuard, reading: Reading
) -> float:
    """Requests a second. A service younger than the span looked at has only its last two samples to go by."""
    if reading.end <= reading.start:
        return 0.0
    selectors = [each.requests for each in count_queries(guard, schedule.cohorts).cohorts.values()]
    if any(runtime.prometheus.instant(f"count({each})", reading.start) for each in selectors):
        return reading.canary.requests / (reading.end - reading.start)
    answers = [
        runtime.prometheus.instant(f"sum(irate({each}[{_RECENT}s]))", reading.end) for each in selectors
    ]
    return sum(sample.value for answer in answers for sample in answer)


def _steps(schedule: Schedule, percent: Decimal, rate: float | None) -> list[dict[str, Any]]:
    steps = []
    for step in (step for step in schedule.steps if step.percent > percent):
        seen = rate and rate * (float(step.percent) / 100 if schedule.cohorts else 1)
        needs = 0.0 if seen is None else schedule.min_requests / seen if seen else None
        steps.append(
            {
                "percent": json_number(step.percent),
                "hold_seconds": step.hold,
                "requests_per_second": seen,
                "expected_seconds": None if needs is None else max(step.hold, needs),
            }
        )
    return steps


def _pace(schedule: Schedule, steps: list[dict[str, Any]]) -> Iterator[Finding]:
    for step in steps:
        if (step["expected_seconds"] or 0) > step["hold_seconds"]:
            takes, hold = say_duration(step["expected_seconds"]), say_duration(step["hold_seconds"])
            message = f"needs about {takes} to see {schedule.min_requests:,} requests; its hold is {hold}"
            yield Finding("warning", f"step {step['percent']}%", message)
    if schedule.cohorts is None and steps and (first := steps[0]["percent"]) < 100:
        message = (
            f"without cohorts the guards read the whole service, where a fault at {first}% is diluted "
            f"{100 / first:.0f}-fold: if every exposed request failed, they would see {first}%"
        )
        yield Finding("warning", "cohorts", message)
