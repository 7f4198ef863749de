from rollout_worker.db import claims


def claim_due(runtime, *, rolling_back=False):
    """Claim all the checks that are due, or else the rollbacks."""
    if rolling_back:
        return claims.claim_rollbacks(runtime.database)
    found = {}
    while True:
        claimed = claims.claim_checks(runtime.database, claims.Busy())
        if not (new := {each.rollout: each for each in claimed if each.rollout not in found}):
            return list(found.values())
        found |= new
