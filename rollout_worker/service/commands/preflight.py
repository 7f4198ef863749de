"""`rollout check`: what would go wrong if this schedule were started now. It changes nothing."""

import time
from decimal import Decimal

from rollout_worker.errors import Failure
from rollout_worker.metrics.protocol import Finding
from rollout_worker.schedule.model import Schedule
from rollout_worker.service.commands.start import look_at_flag, nothing_to_ramp, refusals
from rollout_worker.service.dry_runs.metric_checks import Report, check_metrics
from rollout_worker.service.runtime import Runtime
from rollout_worker.stores.optional import check_write


def preflight(runtime: Runtime, schedule: Schedule) -> Report:
    """Try the schedule on its flag and on the service's metrics, and report what was found."""
    percent, of_flag = _check_flag(runtime, schedule)
    report = check_metrics(runtime, schedule, percent, time.time())
    return Report([*of_flag, *report.findings], report.steps)


def _check_flag(runtime: Runtime, schedule: Schedule) -> tuple[Decimal, list[Finding]]:
    """Return the flag's percentage, and whether it can be ramped from there."""
    try:
        seen = look_at_flag(runtime, schedule)
        reasons = refusals(runtime, schedule, seen) + nothing_to_ramp(schedule, seen)
        proven = not reasons and check_write(runtime.store(schedule.store), schedule.flag, schedule.group)
    except Failure as error:
        return Decimal(0), [Finding("error", "flag", str(error))]
    fine = f"would start from {seen.percent}% in store {schedule.store}" + (
        ", and may write" if proven else ""
    )
    findings = [Finding("error", "flag", reason) for reason in reasons] or [Finding("ok", "flag", fine)]
    if seen.keepers:
        findings.append(Finding("warning", "flag", f"a rollback leaves it on for {', '.join(seen.keepers)}"))
    return seen.percent, findings
