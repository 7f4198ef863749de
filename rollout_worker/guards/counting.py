"""Tests a share of bad requests against a limit, with a CUSUM of the binomial log-likelihood ratio."""

import math
from typing import Any

from rollout_worker.guards.reading import Counts, Exposure, Reading
from rollout_worker.guards.verdict import Outcome, Verdict

THRESHOLD = 12.0


def weigh(
    name: str,
    limit: float,
    canary: Counts,
    control: Counts | None,
    evidence: dict[str, Any],
    reading: Reading,
    exposure: Exposure,
) -> tuple[dict[str, Any], Verdict]:
    same_step = evidence.get("since") == exposure.since
    requests, bad = evidence["step"] if same_step else (0.0, 0.0)
    failed = min(canary.errors, canary.requests)
    if reading.end > exposure.since:
        requests, bad = requests + canary.requests, bad + failed
    worse = min(3 * limit, (1 + limit) / 2)
    gain = failed * math.log(worse / limit) + (canary.requests - failed) * math.log((1 - worse) / (1 - limit))
    score = min(max(0.0, evidence.get("score", 0.0) + gain), 2 * THRESHOLD)
    began = evidence.get("began", reading.start) if score else reading.end
    reason = f"canary failed {bad:,.0f} of {requests:,.0f} requests, limit {limit * 100:g}%"
    outcome: Outcome = "healthy"
    if score >= THRESHOLD:
        outcome = "breached"
    elif reading.problem:
        outcome, reason = reading.problem
    elif not requests:
        outcome, reason = "no_data", "no traffic"
    elif requests < exposure.min_requests or score > THRESHOLD / 2:
        outcome = "undecided"
    shared = control is not None and control.errors > limit * control.requests
    updated = {"since": exposure.since, "step": [requests, bad], "score": score, "began": began}
    return updated, Verdict(
        name=name,
        verdict=outcome,
        reason=reason,
        value=bad / requests if requests else None,
        limit=limit,
        unit="ratio",
        counts={"requests": requests, "errors": bad},
        start=exposure.since,
        end=reading.end,
        query=reading.query,
        shared=shared and outcome == "breached",
        began=began if outcome == "breached" else None,
    )
