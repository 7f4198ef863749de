"""Three other tools' rules, on our schedule and with our limit. They are not the products themselves.

Each takes the canary's requests and bad requests by the minute, and gives the number of minutes after
which it rolls back, or None. The limit is a share: for latency, of requests slower than the limit.
"""

from collections.abc import Callable

import numpy as np

from benchmarks.decisions import scenarios
from benchmarks.decisions.result import Result
from benchmarks.decisions.service import Service
from benchmarks.decisions.traffic import Floats


def flagger(requests: Floats, bad: Floats, limit: float) -> int | None:
    """One minute after the tenth failed 1-minute check. Failures add up, and no traffic is a failure."""
    failed = np.flatnonzero((requests == 0) | (bad > limit * requests))
    return int(failed[9]) + 2 if len(failed) >= 10 and failed[9] + 2 <= len(requests) else None


def argo(requests: Floats, bad: Floats, limit: float) -> int | None:
    """At the fourth failed 5-minute measurement. One with no traffic does not count against the canary."""
    failed = np.flatnonzero((_last_five(bad) > limit * _last_five(requests))[4::5])
    return (int(failed[3]) + 1) * 5 if len(failed) >= 4 else None


def alert(requests: Floats, bad: Floats, limit: float) -> int | None:
    """When the 5-minute rate, over 100 requests or more, is above the limit three minutes running."""
    recent = _last_five(requests)
    above = (recent >= 100) & (_last_five(bad) > limit * recent)
    firing = np.flatnonzero(above[2:] & above[1:-1] & above[:-2])
    return int(firing[0]) + 3 if len(firing) else None


RULES: dict[str, Callable[[Floats, Floats, float], int | None]] = {
    "Flagger": flagger,
    "Argo": argo,
    "Alert": alert,
}


def play(service: Service) -> dict[str, Result]:
    """Every step comes on time. The first is after one minute, as the product's is at the earliest."""
    steps, minute = [], 1
    for percent, hold in scenarios.STEPS:
        steps.append(service.serve(percent, minute, 0, hold))
        minute += hold
    requests = np.concatenate([step.canary.requests for step in steps])
    bad = np.concatenate([step.canary.bad for step in steps])
    faulty = np.concatenate([step.faulty for step in steps])
    harm = np.concatenate([step.harm for step in steps])
    limit = scenarios.ERROR_LIMIT if service.scenario.metric == "errors" else round(1 - scenarios.QUANTILE, 9)

    def result(minutes: int | None) -> Result:
        if minutes is None:
            return Result("completed", len(requests), float(harm.sum()))
        return Result("caught" if faulty[minutes - 1] else "false", minutes, float(harm[:minutes].sum()))

    return {name: result(rule(requests, bad, limit)) for name, rule in RULES.items()}


def _last_five(counts: Floats) -> Floats:
    return np.convolve(counts, np.ones(5))[: len(counts)].astype(np.float64)
