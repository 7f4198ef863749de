from rollout_worker.service.background import due


def claim_due(runtime, *, rolling_back=False):
    """Claim the checks that are due, or else the rollbacks."""
    return [each.claim for each in due.claim(runtime, rolling_back=rolling_back)]
