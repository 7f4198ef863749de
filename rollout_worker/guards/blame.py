"""Whether a breach is the flag's doing."""

from rollout_worker.guards.tally import Tally, worse_than_control

#: The nats that tell two cohorts apart, when they are compared once.
CLEARLY = 6.0
#: In an outage, a canary within this many times control's rate is "as bad", unless the guard allows more.
AS_BAD = 1.5
#: The nats that show control's rate to have fallen at a step.
FELL = 3.0
#: Bad requests have moved if what control lost and what the canary gained are each this part of the other.
MATCHING = 0.5


def is_shared(breach: Tally, limit: float, allowance: float, nats: float) -> bool:
    """Whether control is as bad as the canary, short of `nats` of evidence that it is not.

    A control that is itself within the limit gets no allowance, and one with no bad request shares nothing.
    """
    if not breach.control_bad:
        return False
    also_over = breach.control_bad > limit * breach.control_requests
    return worse_than_control(breach, max(AS_BAD, allowance) if also_over else 1.0) < nats


def has_moved(breach: Tally, step: Tally, before: Tally, dispersion: float) -> bool:
    """Whether the canary's excess left control at the step up, as when one user fails in either cohort.

    `before` is the time just before the step. The two changes must be alike in size, or a
    service that happened to improve would excuse a fault.
    """
    if not (breach.control_requests and step.control_requests and before.control_requests):
        return False
    control_then_and_now = Tally(*before[2:], *step[2:])
    if worse_than_control(control_then_and_now) < FELL * dispersion:
        return False
    fall = before.control_bad / before.control_requests - step.control_bad / step.control_requests
    usual = (before.bad + before.control_bad) / (before.requests + before.control_requests)
    rise = breach.bad + breach.control_bad - usual * (breach.requests + breach.control_requests)
    left_control = fall * (step.requests + step.control_requests)
    return rise < MATCHING * _excess(breach) and _excess(step) > MATCHING * left_control


def _excess(tally: Tally) -> float:
    """The canary's bad requests beyond control's rate."""
    return tally.bad - tally.requests * tally.control_bad / tally.control_requests
