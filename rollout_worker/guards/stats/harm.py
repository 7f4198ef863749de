"""Counts the requests that a fault has hurt: the bad ones beyond the usual, since it began."""

from dataclasses import dataclass, field

from rollout_worker.guards.stats.baseline import Baseline
from rollout_worker.guards.stats.constants import DRIFT, SUSPICIOUS_NATS
from rollout_worker.guards.stats.likelihood import how_unlikely
from rollout_worker.guards.stats.tally import Tally, worse


@dataclass(slots=True)
class Excess:
    """The canary's requests since it was last under some rate of bad ones, on average."""

    requests: float = 0.0
    #: The bad ones beyond that rate, and beyond the usual one.
    over_rate: float = 0.0
    over_usual: float = 0.0
    #: Further requests in that time, or just before it, whose outcome the guard could not tell.
    unjudged: float = 0.0
    #: The most of them that can have been hurt.
    most_unjudged_hurt: float = 0.0

    @property
    def hurt(self) -> float:
        if self.over_usual <= 0 or not self.requests:
            return 0.0
        alike = self.unjudged * self.over_usual / self.requests
        return self.over_usual + max(0.0, min(alike, self.most_unjudged_hurt))

    def add_unjudged(self, requests: float, most_hurt: float) -> None:
        """Take these requests to fare as the others do, unless that is more harm than they can hold."""
        self.unjudged += requests
        self.most_unjudged_hurt += most_hurt

    def after(self, check: Tally, usual_rate: float, rate: float) -> "Excess":
        over_rate = round(self.over_rate + check.bad - rate * check.requests, 3)
        over_usual = round(self.over_usual + check.bad - usual_rate * check.requests, 3)
        if over_rate <= 0:
            return Excess()
        requests = self.requests + check.requests
        return Excess(requests, over_rate, over_usual, self.unjudged, self.most_unjudged_hurt)


@dataclass(slots=True)
class Harm:
    """One count for each kind of breach, since the kind says when the fault began and what is usual."""

    over_limit: Excess = field(default_factory=Excess)
    #: Worse than control or the history, though perhaps within the limit.
    slight: Excess = field(default_factory=Excess)
    #: Over the limit in both cohorts, so that control does not show what is usual.
    shared: Excess = field(default_factory=Excess)

    def add(self, check: Tally, limit: float, baseline: Baseline) -> None:
        if not check.requests:
            return
        before = usual_rate(baseline, limit)
        beside = before
        # A small control is mostly noise, so its rate stands in for the usual one only where they differ.
        if check.control_requests and _differs(check.control_bad, check.control_requests, before):
            beside = check.control_bad / check.control_requests
        self.shared = self.shared.after(check, before, limit)
        is_better = check.bad < beside * check.requests and _differs(check.bad, check.requests, beside)
        if beside > before and is_better:
            # Trouble that hits control harder says nothing of the flag's harm, and must not cancel it.
            for each in (self.over_limit, self.slight):
                each.add_unjudged(check.requests, max(0.0, check.bad - before * check.requests))
            return
        self.over_limit = self.over_limit.after(check, beside, max(beside, (beside + limit) / 2))
        # A small control can be better than the service by the luck of who is in it.
        usual = max(beside, baseline.rate or 0.0) if limit <= 1 / 2 else beside
        self.slight = self.slight.after(check, usual, worse(usual, DRIFT))

    def add_unjudged(self, requests: float, most_hurt: float | None = None) -> None:
        for each in (self.over_limit, self.slight, self.shared):
            each.add_unjudged(requests, requests if most_hurt is None else most_hurt)


def _differs(bad: float, requests: float, rate: float) -> bool:
    return how_unlikely(bad, rate * requests, requests) >= SUSPICIOUS_NATS


def usual_rate(baseline: Baseline, limit: float) -> float:
    """Return the rate of bad requests with neither the flag nor an outage."""
    if baseline.rate_without_flag is not None:
        return baseline.rate_without_flag
    # What was learnt may hold the fault, so it may explain only a quarter of the limit.
    return min(baseline.rate or 0.0, limit / 4) if limit <= 1 / 2 else baseline.rate or limit
