"""Puts what the statistics found into a verdict, in the same words for every guard that counts."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

from rollout_worker.guards.kinds import CountingGuard
from rollout_worker.guards.reading import Exposure, Reading
from rollout_worker.guards.stats.baseline import Baseline
from rollout_worker.guards.stats.bound import say_bound
from rollout_worker.guards.stats.conclusion import Conclusion
from rollout_worker.guards.stats.evidence import Evidence
from rollout_worker.guards.stats.sequential import SequentialTest, Terms
from rollout_worker.guards.stats.tally import Cohort, Window
from rollout_worker.guards.verdict import Verdict
from rollout_worker.units import say_duration, say_value

#: If the harm may be this many times the estimate, the verdict says so.
_WORTH_SAYING = 1.25


@dataclass(slots=True)
class Figures:
    """What a kind of guard measured, in its own unit and words."""

    #: The name in a verdict's counts of what is counted besides the requests.
    bad_name: str
    value: float | None
    control: float | None
    #: The start of a sentence: the step's counts, or for a breach "errors reached 16%".
    said: str
    said_control: str
    said_limit: str
    #: How the canary may differ from control, as in "50% more".
    said_allowance: str


def describe(
    guard: CountingGuard,
    evidence: Evidence,
    conclusion: Conclusion,
    figures: Figures,
    reading: Reading,
    exposure: Exposure,
) -> Verdict:
    step, breach = evidence.step.total, conclusion.breach
    outage = evidence.outage if conclusion.shared else None
    counts = {"requests": step.requests, figures.bad_name: step.bad}
    if evidence.compared:
        counts |= {"control_requests": step.control_requests, f"control_{figures.bad_name}": step.control_bad}
    if breach:
        counts["hurt"] = float(round(conclusion.hurt))
    if conclusion.most_hurt > _WORTH_SAYING * conclusion.hurt:
        counts["perhaps_hurt"] = float(round(conclusion.most_hurt - conclusion.hurt))
    usual = conclusion.usual_rate
    if breach and conclusion.against == "history":
        rise = max(0.0, (breach.window.rate or 0.0) - usual)
        counts["exposed_rate"] = min(1.0, usual + rise * 100 / (exposure.percent or 100))

    if breach:
        reason = _describe_breach(guard, conclusion, figures, counts, exposure)
        reason += f"; {conclusion.rule}" if conclusion.rule else ""
    elif conclusion.outcome in ("no_data", "error"):
        reason = conclusion.remark
    else:
        control = "" if figures.control is None else f", control {figures.said_control}"
        remark = f"; {conclusion.remark}" if conclusion.remark else ""
        reason = f"{figures.said}{control}, limit {figures.said_limit}{remark}"
    return Verdict(
        name=guard.name,
        verdict=conclusion.outcome,
        reason=reason,
        value=figures.value,
        control=figures.control,
        limit=guard.limits.min if guard.limits.max is None else guard.limits.max,
        unit=guard.value_unit,
        counts=counts,
        start=min(exposure.since, reading.end),
        end=reading.end,
        query=reading.query,
        shared=conclusion.shared,
        began=(outage or breach).began if breach else None,
        last_seen=(outage.last_over if outage else breach.began) if breach and conclusion.shared else None,
        first_began=outage.first_began if outage else None,
        earlier_seconds=outage.earlier_seconds if outage else 0.0,
        slices=conclusion.slices,
        usual_share=usual if breach else 0.0,
        breach_at=conclusion.breach_at,
        mounting=evidence.is_mounting,
        bound=conclusion.bound
        and replace(conclusion.bound, said=say_bound(conclusion.bound, figures.bad_name)),
        lacks_traffic=conclusion.lacks_traffic,
    )


def _describe_breach(
    guard: CountingGuard,
    conclusion: Conclusion,
    figures: Figures,
    counts: dict[str, float],
    exposure: Exposure,
) -> str:
    limit = f"the limit is {figures.said_limit}"
    if conclusion.against == "history":
        share = say_value(counts["exposed_rate"], "ratio")
        what = "failed" if figures.bad_name == "errors" else "were too slow"
        return f"about {share} of exposed requests {what}, going by the service's rise at this step; {limit}"
    if not (exposure.begun and exposure.cohorts):
        return f"{figures.said} in the whole service; {limit}"
    if figures.control is None:
        return f"{figures.said} with the flag on; {limit}"
    if conclusion.against == "control":
        limit = f"the limit is {figures.said_allowance} than with it off"
    sentence = f"{figures.said} with the flag on and {figures.said_control} with it off"
    return f"{sentence}, so it may not be the flag; {limit}" if conclusion.shared else f"{sentence}; {limit}"


def say_past_breaches(intervals: Sequence[tuple[Cohort, float]], limit: float) -> str | None:
    """Say how often more than `limit` of the whole service's requests were bad beyond chance, if ever."""
    baseline, test, times = Baseline(), SequentialTest(), 0
    baseline.learn_history(intervals, limit)
    terms = Terms(0.0, baseline.dispersion.estimate(math.inf), baseline, uses_history=True)
    for counts, seconds in intervals:
        earlier = test.breach
        test.update(Window(counts.requests, counts.bad, allowed=limit * counts.requests), terms)
        times += bool(test.breach and not earlier)
        terms.onset += seconds
    if not times:
        return None
    return (
        f"the service broke this limit {'once' if times == 1 else f'{times} times'} in its last "
        f"{say_duration(terms.onset)} of history. With no control, as without cohorts or at 100%, "
        f"{'that' if times == 1 else 'each'} would be a breach of this guard"
    )
