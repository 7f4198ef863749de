"""Follows a service that is over its limit, so that an outage which comes and goes adds up."""

from dataclasses import dataclass, field

from rollout_worker.guards.stats.constants import OUTAGE_GAP_SECONDS
from rollout_worker.guards.stats.sequential import Breach
from rollout_worker.guards.stats.tally import Tally


@dataclass(slots=True)
class Outage:
    """The step's breaches of the limit, since the whole service was last within it on average."""

    first_began: float
    #: When the latest of them began, and when both cohorts together were last over the limit.
    began: float
    last_over: float
    #: How long the earlier ones lasted in all.
    earlier_seconds: float = 0.0
    overall: Tally = field(default_factory=Tally)


def follow_outage(
    outage: Outage | None, breaches: list[Breach], check: Tally, limit: float, now: float, earliest: float
) -> Outage | None:
    """Add one check, given the cohorts' breaches that stand after it. Return None once the outage is over.

    A breach that is new at this check is timed from no sooner than `earliest`.
    """
    # A breach that is still in its calm has had a stray bad request, which must not prolong the outage.
    if check.is_over(limit) and any(not breach.calm.requests for breach in breaches):
        began = min(breach.began for breach in breaches)
        outage = outage or Outage(began, max(began, earliest), now)
        if began > outage.last_over:
            outage.earlier_seconds += outage.last_over - outage.began
            outage.began = max(began, earliest)
        outage.last_over = max(now, outage.began)
    if not outage:
        return None
    outage.overall.add(check)
    may_return = outage.overall.is_over(limit) and now - outage.last_over < OUTAGE_GAP_SECONDS
    return outage if breaches or may_return else None
