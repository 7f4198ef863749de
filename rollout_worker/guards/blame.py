"""Whether a breach is the flag's doing."""

from rollout_worker.guards.tally import Tally, worse_than_control

#: The nats that tell two cohorts apart, when they are compared once.
CLEARLY = 6.0
#: In an outage, a canary within this many times control's rate is "as bad", unless the guard allows more.
AS_BAD = 1.5
#: The nats that show control's rate to have fallen at a step.
FELL = 3.0
#: Bad requests have only moved if the service's total rose by less than this part of the canary's excess.
MOSTLY_NEW = 0.5


def is_shared(breach: Tally, limit: float, allowance: float, nats: float) -> bool:
    """Whether control is as bad as the canary, short of `nats` of evidence that it is not.

    A control that is itself within the limit gets no allowance, and one with no bad request shares nothing.
    """
    if not breach.control_bad:
        return False
    also_over = breach.control_bad > limit * breach.control_requests
    return worse_than_control(breach, max(AS_BAD, allowance) if also_over else 1.0) < nats


def has_moved(breach: Tally, last_step: Tally, dispersion: float) -> bool:
    """Whether the canary's excess left control at the step up, as when one user fails in either cohort."""
    if not (breach.control_requests and last_step.control_requests):
        return False
    control_then_and_now = Tally(*last_step[2:], *breach[2:])
    if worse_than_control(control_then_and_now) < FELL * dispersion:
        return False
    usual = (last_step.bad + last_step.control_bad) / (last_step.requests + last_step.control_requests)
    rise = breach.bad + breach.control_bad - usual * (breach.requests + breach.control_requests)
    excess = breach.bad - breach.requests * breach.control_bad / breach.control_requests
    return rise < MOSTLY_NEW * excess
