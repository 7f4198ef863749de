"""Tries a schedule on the service's metrics, for `check`, `start`, `run` and `backtest`."""

from collections.abc import Iterator
from dataclasses import dataclass
from decimal import Decimal
from typing import Any

from rollout_worker.errors import BadInput
from rollout_worker.metrics.protocol import Finding, MetricsUnavailable
from rollout_worker.schedule.model import Schedule
from rollout_worker.service.dry_runs.guard_checks import GuardCheck
from rollout_worker.service.runtime import Runtime
from rollout_worker.units import json_number, say_duration


@dataclass(frozen=True)
class Report:
    findings: list[Finding]
    #: For each step to be taken: its hold, and how long it takes at today's traffic.
    steps: list[dict[str, Any]]

    @property
    def ok(self) -> bool:
        return all(finding.level != "error" for finding in self.findings)

    def document(self) -> dict[str, Any]:
        findings = [
            {"level": each.level, "subject": each.subject, "message": each.message} for each in self.findings
        ]
        return {"ok": self.ok, "findings": findings, "steps": self.steps}

    def warnings_or_refuse(self, refusal: str) -> tuple[str, ...]:
        """Return what is wrong but may pass. Raise BadInput, beginning with `refusal`, for what will not.

        A service that is not deployed yet, or a source that is down, only holds a rollout.
        """
        if mistakes := [each for each in self.findings if each.refuses]:
            raise BadInput("\n".join(f"{refusal}: guard {each.subject}: {each.message}" for each in mistakes))
        return tuple(f"{each.subject}: {each.message}" for each in self.findings if each.level != "ok")


def check_metrics(
    runtime: Runtime, schedule: Schedule, percent: Decimal, now: float, *, with_history: bool = True
) -> Report:
    """Find what would go wrong if this schedule were started at `now`, on a flag at `percent`."""
    findings: list[Finding] = []
    #: Requests a second, by whether the guard reads only the canary's.
    rates: list[tuple[float, bool]] = []
    reader = runtime.reader()
    for name in schedule.sources:
        try:
            reader.ping(name, now)
            for guard in (each for each in schedule.guards if schedule.source_of(each) == name):
                checked = GuardCheck(reader, schedule, guard, percent > 0, now)
                findings += [
                    each for each in checked.findings(with_history=with_history) if each not in findings
                ]
                if guard.counts_requests:
                    rates.append((checked.rate, schedule.cohorts_of(guard) is not None))
        except MetricsUnavailable as error:
            findings.append(Finding("error", name, str(error)))
            rates.append((0.0, False))
    steps = _estimate_steps(schedule, percent, rates)
    return Report([*findings, *_slow_steps(schedule, steps), *_missing_control(schedule, steps)], steps)


def _estimate_steps(
    schedule: Schedule, percent: Decimal, rates: list[tuple[float, bool]]
) -> list[dict[str, Any]]:
    """Work out how long each remaining step would take at today's traffic."""
    steps = []
    for step in (step for step in schedule.ramp if step.percent > percent):
        share = float(step.percent) / 100
        seen = min((rate * share if by_cohort else rate for rate, by_cohort in rates), default=None)
        needs = 0.0 if seen is None else schedule.min_requests / seen if seen else None
        steps.append(
            {
                "percent": json_number(step.percent),
                "hold_seconds": step.hold,
                "min_hold_seconds": step.min_hold,
                "requests_per_second": seen,
                "expected_seconds": None if needs is None else max(step.hold, needs),
            }
        )
    return steps


def _slow_steps(schedule: Schedule, steps: list[dict[str, Any]]) -> Iterator[Finding]:
    """Warn of each step whose traffic needs longer than its hold to reach `min_requests`."""
    for step in steps:
        if (step["expected_seconds"] or 0) > step["hold_seconds"]:
            takes, hold = say_duration(step["expected_seconds"]), say_duration(step["hold_seconds"])
            message = f"needs about {takes} to see {schedule.min_requests:,} requests; its hold is {hold}"
            yield Finding("warning", f"step {step['percent']}%", message)


def _missing_control(schedule: Schedule, steps: list[dict[str, Any]]) -> Iterator[Finding]:
    """Say where the guards have no control to compare with."""
    has_cohorts = any(schedule.cohorts_of(guard) for guard in schedule.guards) or schedule.cohorts
    if not has_cohorts and steps and (first := steps[0]["percent"]) < 100:
        message = (
            f"without cohorts the guards read the whole service, where a fault at {first}% is diluted "
            f"{100 / first:.0f}-fold: if every exposed request failed, they would see {first}%"
        )
        yield Finding("warning", "cohorts", message)
    if has_cohorts and schedule.holdback is None and schedule.steps[-1].percent == 100:
        message = (
            "add holdback: 5%, or at 100% there is no control, and an unrelated outage rolls the flag back"
        )
        yield Finding("ok", "holdback", message)
