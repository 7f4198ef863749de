"""What a counting guard's evidence comes to, in order of rank."""

import math
from typing import NamedTuple, cast

from rollout_worker.guards import blame, dispersion, sequential, traffic
from rollout_worker.guards.evidence import Evidence
from rollout_worker.guards.reading import Exposure, Reading
from rollout_worker.guards.tally import Tally, worse_than_control
from rollout_worker.guards.verdict import Outcome
from rollout_worker.units import say_duration, say_value

#: A step's own counts are plainly above the limit when they are this many standard deviations above it.
PLAINLY = 1.0


class Finding(NamedTuple):
    outcome: Outcome
    #: For `no_data` and `error` the whole reason; otherwise what to add after the step's counts.
    remark: str = ""
    #: For a breach: when it began, and its counts unless they are of another kind than the step's.
    began: float | None = None
    breach: Tally | None = None
    shared: bool = False

    def reason(self, counts: str) -> str:
        if self.outcome in ("no_data", "error"):
            return self.remark
        return f"{counts}; {self.remark}" if self.remark else counts


def conclude(
    evidence: Evidence,
    limit: float,
    max_increase: float | None,
    reading: Reading,
    exposure: Exposure,
    *,
    same_counts: bool,
) -> Finding:
    """`same_counts` says that `max` and `max_increase` were tested on the same bad requests."""
    step = Tally(*evidence["step"])
    breach = _breach(evidence, max_increase, reading.end, same_counts)
    if breach and breach.outcome == "breached":
        return breach
    if problem := reading.problem or evidence["problem"]:
        return Finding(cast(Outcome, problem[0]), problem[1])
    if not evidence["seconds"] and reading.start >= reading.end:
        return Finding("undecided", "no sample has arrived yet")
    if gap := traffic.missing(evidence["silence"], step):
        return Finding("no_data", gap)
    if max_increase is not None and evidence["compared"] and traffic.control_missing(step, exposure.percent):
        return Finding("no_data", f"no traffic in control to compare {step.requests:,.0f} requests with")
    if breach:
        return breach
    if step.requests < exposure.min_requests:
        return Finding("undecided", f"needs {exposure.min_requests:,} requests")
    if doubt := _doubt(evidence, limit):
        return Finding("undecided", doubt)
    fresh = Tally(*evidence["fresh"])
    if step.bad > limit * step.requests and fresh.bad <= limit * fresh.requests:
        return Finding("healthy", "the latest requests are within the limit")
    return Finding("healthy")


def _breach(evidence: Evidence, max_increase: float | None, now: float, same_counts: bool) -> Finding | None:
    over_limit, over_control = evidence["over_limit"].get("breach"), evidence["over_control"].get("breach")
    if over_limit and not (over_control and evidence["shared"]):
        breach, shared = over_limit, evidence["shared"]
        what = "control is as bad, above the limit" if shared else "above the limit"
    elif over_control:
        breach, shared = over_control, False
        what = f"more than {say_value(max_increase, 'ratio')} above control"
    else:
        return None
    remark = f"{what} for {say_duration(now - breach['began'])}"
    if breach is over_control and not same_counts:
        return Finding("breached", remark, breach["began"])

    counted = Tally(*breach["tally"])
    clustering = dispersion.factor(evidence["dispersion"])
    step, before = Tally(*evidence["step"]), Tally(*evidence["before_step"])
    if not shared and evidence["compared"] and blame.has_moved(counted, step, before, clustering):
        moved = "but control improved by as much at this step: one user may do badly in either cohort"
        return Finding("undecided", f"{remark}, {moved}")
    remark += f", at {say_value(counted.rate, 'ratio')} of requests"
    if evidence["compared"] and counted.control_rate is not None:
        remark += f" to control's {say_value(counted.control_rate, 'ratio')}"
    return Finding("breached", remark, breach["began"], counted, shared)


def _doubt(evidence: Evidence, limit: float) -> str | None:
    """What is no breach, yet too much to step up on."""
    clustering = dispersion.factor(evidence["dispersion"])
    requests, bad = evidence["fresh"][:2]
    if bad - limit * requests > PLAINLY * math.sqrt(clustering * limit * (1 - limit) * requests):
        return "above the limit, though not yet beyond chance"
    if sequential.mounting(evidence["over_limit"], evidence["since_last_bad"]):
        return "the latest requests may be above the limit"
    if sequential.mounting(evidence["over_control"], evidence["since_last_bad"]):
        return "the canary may be worse than control"
    # A thin canary may not show an outage yet. A step up now would be blamed for it.
    outage = evidence["control_over_limit"].get("breach")
    if outage and worse_than_control(Tally(*outage["tally"])) < blame.CLEARLY * clustering:
        return "control is above the limit, and the canary is not clearly better"
    return None
