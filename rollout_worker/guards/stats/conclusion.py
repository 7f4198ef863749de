"""What a counting guard's evidence comes to, in order of rank."""

import math
from dataclasses import dataclass, replace
from typing import Literal

from rollout_worker.guards import last_resort
from rollout_worker.guards.reading import Exposure, Reading
from rollout_worker.guards.stats import likelihood, slices, traffic
from rollout_worker.guards.stats.bound import bound_of
from rollout_worker.guards.stats.constants import (
    CLEAR_NATS,
    FEW_SLICES,
    LONG_OVER_SECONDS,
    LONG_STREAK_SECONDS,
    ONSET_SECONDS,
    SUSPICIOUS_NATS,
)
from rollout_worker.guards.stats.dispersion import between_slices
from rollout_worker.guards.stats.evidence import Evidence, StepEvidence
from rollout_worker.guards.stats.harm import usual_rate
from rollout_worker.guards.stats.sequential import Breach
from rollout_worker.guards.stats.tally import Tally, Window
from rollout_worker.guards.verdict import Bound, Outcome
from rollout_worker.units import say_duration

#: A sentence names at most this many slices.
_MOST_NAMED = 5
#: Applications may take this long to follow a step. Until then, a canary short of its share only holds it.
_CATCH_UP_SECONDS = 120.0


@dataclass(frozen=True, slots=True)
class Conclusion:
    """The outcome that the evidence supports, with what is needed to say why."""

    outcome: Outcome
    #: For `no_data` and `error` the whole reason. Otherwise what to add after the step's counts.
    remark: str = ""
    breach: Breach | None = None
    #: What the breach is of.
    against: Literal["limit", "control", "history"] = "limit"
    shared: bool = False
    slices: tuple[str, ...] = ()
    #: For a breach that the sequential tests have not proven: the rule that makes it one.
    rule: str = ""
    #: When the canary becomes such a breach, if it stays as it is.
    breach_at: float | None = None
    #: For a breach: about how many requests it has hurt, beyond those that are bad at the usual rate.
    hurt: float = 0.0
    usual_rate: float = 0.0
    #: The same if what control suffered meanwhile was the flag's doing too.
    most_hurt: float = 0.0
    #: What the step has ruled out. It is not yet in words.
    bound: Bound | None = None
    #: Whether the canary has had too few requests to be judged.
    lacks_traffic: bool = False


def conclude(
    evidence: Evidence,
    limit: float,
    needs_control: bool,
    reading: Reading,
    exposure: Exposure,
) -> Conclusion:
    """Return the highest-ranking conclusion that the evidence supports."""
    breach, in_force = _breach(evidence, limit), evidence.limit_in_force(limit)
    failing = slices.named(evidence.suspects, "in trouble")
    breach_at = None
    if not breach or breach.shared:
        overdue, breach_at = _last_resort(evidence, failing, in_force, reading.end, exposure)
        breach = overdue or breach
    if breach:
        return _with_harm(replace(breach, breach_at=breach_at), evidence, in_force)
    found = _short_of_a_breach(evidence, tuple(failing), limit, needs_control, reading, exposure)
    has_bound = exposure.begun and found.outcome in ("healthy", "undecided")
    return replace(
        found, breach_at=breach_at, bound=bound_of(evidence, limit, exposure) if has_bound else None
    )


def _with_harm(breach: Conclusion, evidence: Evidence, limit: float) -> Conclusion:
    harm, usual = evidence.harm, usual_rate(evidence.baseline, limit)
    # A flag may hurt control too, which then does not show what would have happened without it.
    if breach.shared or (breach.against == "limit" and evidence.new_breach_in_control):
        return replace(breach, hurt=harm.shared.hurt, usual_rate=usual)
    control = evidence.step.recent.control_rate if evidence.compared else None
    excess = harm.over_limit if breach.against == "limit" else harm.slight
    usual = usual if control is None else control
    return replace(breach, hurt=excess.hurt, usual_rate=usual, most_hurt=harm.shared.hurt)


def _last_resort(
    evidence: Evidence, failing: list[str], limit: float, now: float, exposure: Exposure
) -> tuple[Conclusion | None, float | None]:
    """Return a breach that needs no sequential test, or else when there will be one if this goes on.

    That is many failing slices, or a canary that has been far over for `rollback_after`. It takes only
    ONSET_SECONDS if the canary is a few users, who were fine before the step and not since.
    """
    recent, spell = evidence.step.recent, evidence.far_over.spell
    is_widespread = not slices.are_few(failing, evidence.baseline) and (recent.rate or 0.0) > limit
    if is_widespread and not last_resort.is_shared(recent, limit):
        return _breach_of_slices(evidence, failing), None
    left = evidence.far_over.seconds_left(limit, exposure.rollback_after)
    if spell is None or left == math.inf:
        return None, None
    if not left:
        breach = Breach(spell.began, _as_window(last_resort.total(spell.spans)))
        rule = f"far over it for {say_duration(exposure.rollback_after)} (rollback_after)"
        return Conclusion("breached", breach=breach, rule=rule), None
    is_a_few_users = len(failing) >= FEW_SLICES * evidence.step.canary_share.slices_served() > 0
    for suspect in [evidence.suspects[name] for name in failing]:
        if is_a_few_users and suspect.began <= exposure.since + ONSET_SECONDS:
            left = min(left, ONSET_SECONDS - (suspect.last_as_bad - suspect.began))
    if left <= 0:
        return _breach_of_slices(evidence, failing), None
    return None, now + left


def _breach_of_slices(evidence: Evidence, failing: list[str]) -> Conclusion:
    suspects, spell = [evidence.suspects[name] for name in failing], evidence.far_over.spell
    counts = last_resort.total(spell.spans) if spell else evidence.step.recent
    breach = Breach(min(suspect.began for suspect in suspects), _as_window(counts))
    return Conclusion("breached", breach=breach, rule=f"{_name(failing)} worse than before the flag")


def _as_window(counts: Tally) -> Window:
    return Window(counts.requests, counts.bad, counts.control_requests, counts.control_bad)


def _short_of_a_breach(
    evidence: Evidence,
    failing: tuple[str, ...],
    limit: float,
    needs_control: bool,
    reading: Reading,
    exposure: Exposure,
) -> Conclusion:
    step, share = evidence.step, evidence.step.canary_share
    if problem := reading.problem or evidence.problem:
        return Conclusion(*problem)
    if not step.seconds and reading.start >= reading.end and not failing:
        return Conclusion("undecided", "no sample has arrived yet")
    if failing:
        remark = f"{_name(failing)} above the limit, and worse than before the flag"
        return Conclusion("undecided", remark, slices=failing)
    if gap := traffic.why_missing(step.silence, step.total):
        is_empty = traffic.may_be_empty(step.silence, step.control, exposure.percent)
        return Conclusion("no_data", gap, lacks_traffic=is_empty and not evidence.has_had_canary)
    if share.short_seconds > _CATCH_UP_SECONDS:
        return Conclusion(
            "no_data",
            f"the canary has had about {share.part:.0%} of its share of requests for "
            f"{say_duration(share.short_seconds)}: the rest may hang or crash before they are counted, "
            "or control may hold users who cannot get the flag",
        )
    if (whole := step.throughput).fallen_seconds > _CATCH_UP_SECONDS:
        return Conclusion(
            "no_data",
            f"the service's traffic fell at this step, to {whole.per_second / whole.pace_before:.0%} of what "
            "it was, or less: the rest may hang or crash before they are counted",
        )
    if needs_control and evidence.compared and traffic.is_control_missing(step.total, exposure.percent):
        return Conclusion(
            "no_data", f"no traffic in control to compare {step.total.requests:,.0f} requests with"
        )
    if step.total.requests < exposure.min_requests:
        is_short = share.short_seconds or step.throughput.fallen_seconds
        remark = f"needs {exposure.min_requests:,} requests"
        return Conclusion(
            "undecided", remark, lacks_traffic=not (is_short or _doubt_about_rate(evidence, limit))
        )
    if doubt := _doubt_about_traffic(evidence.step) or _doubt_about_rate(evidence, limit):
        return Conclusion("undecided", doubt)
    if step.total.bad <= limit * step.total.requests:
        return Conclusion("healthy")
    if step.left_out:
        return Conclusion(
            "healthy", f"{_name(step.left_out)} no worse than before, and the rest within the limit"
        )
    if evidence.outage and evidence.outage.earlier_seconds:
        return Conclusion("undecided", "it has gone above the limit more than once, and may again")
    if step.judged.requests < exposure.min_requests / 2:  # not all of it, since these counts fade
        return Conclusion("undecided", "too few requests since it was over the limit")
    return Conclusion("healthy", "the latest requests are within the limit")


def _breach(evidence: Evidence, limit: float) -> Conclusion | None:
    over_limit = evidence.over_limit.breach
    if over_limit and not evidence.shared:
        return Conclusion("breached", breach=over_limit)
    if evidence.over_control.breach:
        return Conclusion("breached", breach=evidence.over_control.breach, against="control")
    if _is_long_over(evidence.step, limit):
        window = _as_window(evidence.step.canary)
        return Conclusion("breached", breach=Breach(evidence.step.since or 0.0, window), against="control")
    # Control is usually the larger cohort, so it shows an outage sooner, and dates it better.
    if outage := evidence.new_breach_in_control:
        ours = outage.window.swapped()
        allowed = limit * ours.requests
        if over_limit:
            over_limit = replace(over_limit, began=min(over_limit.began, outage.began))
        elif (
            likelihood.worse_than_allowed(ours.bad, allowed, evidence.dispersion, ours.requests)
            >= SUSPICIOUS_NATS
        ):
            over_limit = Breach(outage.began, _as_window(ours))
    if over_limit:
        return Conclusion("breached", breach=over_limit, shared=True)
    if evidence.over_history.breach:
        return Conclusion("breached", breach=evidence.over_history.breach, against="history")
    return None


def _is_long_over(step: StepEvidence, limit: float) -> bool:
    """Return whether a step that its limit has long held is clearly worse than control allows, too.

    On thin traffic, the service's bursts can explain all that a canary has in days. So this goes by how
    evenly the canary's own bad requests are spread, over time and over its slices.
    """
    counts, allowance = step.canary, step.allowance
    is_over = all(each.bad > limit * each.requests for each in (counts, step.judged, step.latest))
    # Where the good requests are the rare ones, too few of them cannot show how they cluster.
    if not is_over or allowance is None or step.seconds < LONG_OVER_SECONDS or limit > 1 / 2:
        return False
    dispersion = step.scatter.dispersion(counts)
    if counts.is_sliced():
        dispersion = max(dispersion, between_slices(counts, len(counts.slice_bad)))
    nats = likelihood.worse_than_control(counts.with_credit(), allowance, 1.0)
    return nats >= CLEAR_NATS * dispersion


def _doubt_about_traffic(step: StepEvidence) -> str | None:
    """Return a sign of missing requests that is too slight for `no_data`, yet too much to step up on."""
    if step.silence and traffic.is_quiet(step.silence):
        return f"the canary has had few or no requests for {say_duration(step.silence.seconds)}"
    if step.canary_share.short_seconds:
        return "the canary has too few requests for its share"
    if step.throughput.fallen_seconds:
        return "the service's traffic has fallen at this step"
    if step.canary_share.times_short > 1 and step.canary_share.all_short_seconds > step.seconds / 4:
        return "again and again, the canary has had too few requests for its share"
    return None


def _doubt_about_rate(evidence: Evidence, limit: float) -> str | None:
    """Return what is no breach, yet too much to step up on."""
    step = evidence.step
    if step.judged.bad > limit * step.judged.requests:
        return "above the limit, though not yet beyond chance"
    allowed = limit * step.latest.requests
    unlikely = likelihood.how_unlikely(step.latest.bad, allowed, step.latest.requests)
    jumped = step.latest.bad > allowed and unlikely >= SUSPICIOUS_NATS
    if jumped or evidence.over_limit.is_suspicious:
        return "the latest requests may be above the limit"
    if (spell := evidence.far_over.spell) and spell.carried_over:
        return "it was far above the limit before the evidence started afresh"
    if evidence.far_over.is_counting_down(evidence.limit_in_force(limit)) and not step.left_out:
        return "the latest requests are far above the limit"
    if evidence.over_control.is_suspicious:
        return "the canary may be worse than control"
    if evidence.over_history.is_suspicious:
        return "it rose at this step, so the exposed users may be above the limit"
    # A thin canary may not show an outage yet. A step up now would be blamed for it.
    outage = evidence.control_over_limit.breach
    if outage and likelihood.worse_than_control(outage.window, 1.0, evidence.dispersion) < CLEAR_NATS:
        return "control is above the limit, and the canary is not clearly better"
    # If a client in control has begun to fail, a step up may give that client the flag.
    into_step = outage.began - (step.since or 0.0) if outage else 0.0
    if into_step > ONSET_SECONDS / 2 and step.seconds - into_step < LONG_STREAK_SECONDS:
        return "control has gone above the limit during this step"
    return None


def _name(names: list[str] | tuple[str, ...]) -> str:
    """Return the start of a sentence about these slices, as in "slices 3, 7 are"."""
    shown = ", ".join([name[:60] or "(no label)" for name in names[:_MOST_NAMED]])
    if len(names) > _MOST_NAMED:
        shown += f" and {len(names) - _MOST_NAMED} more"
    return f"slice {shown} is" if len(names) == 1 else f"slices {shown} are"
