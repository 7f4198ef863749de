"""Notices requests that should have come and did not."""

from typing import TypedDict

from rollout_worker.guards.tally import Tally
from rollout_worker.units import say_duration

#: A silence is no accident once this many requests are overdue. Chance would explain about 5; the rest
#: allows for users who come in sessions.
OVERDUE = 20.0
#: A canary with less than this part of its usual share of the traffic is as good as silent.
TRICKLE = 0.05


class Silence(TypedDict):
    """The time since the canary last had its requests."""

    seconds: float
    #: What control served meanwhile.
    control_requests: float
    #: The canary's missing requests, going by control's traffic, and by the clock when control had none.
    overdue_by_control: float
    overdue_by_clock: float


_JUST_BEGUN: Silence = {
    "seconds": 0.0,
    "control_requests": 0.0,
    "overdue_by_control": 0.0,
    "overdue_by_clock": 0.0,
}


def listen(
    silence: Silence | None, tally: Tally, seconds: float, step: Tally, step_seconds: float, percent: float
) -> Silence | None:
    """Adds one interval. `step` and `step_seconds` are what the step had before it."""
    so_far = silence or _JUST_BEGUN
    per_control = _odds(percent)
    control_before = step.control_requests - so_far["control_requests"]
    usual = step.requests > 0 and control_before > 0
    if usual:
        per_control = min(per_control, step.requests / control_before)
    expected = per_control * tally.control_requests
    if tally.requests > (TRICKLE * expected if usual else 0.0):
        return None
    active = step_seconds - so_far["seconds"]
    by_clock = step.requests * seconds / active if active > 0 and not tally.control_requests else 0.0
    return {
        "seconds": so_far["seconds"] + seconds,
        "control_requests": so_far["control_requests"] + tally.control_requests,
        "overdue_by_control": so_far["overdue_by_control"] + expected,
        "overdue_by_clock": so_far["overdue_by_clock"] + by_clock,
    }


def missing(silence: Silence | None, step: Tally) -> str | None:
    """Why the step's traffic is no evidence of health now, if it is not."""
    if silence and silence["overdue_by_control"] >= OVERDUE:
        what = "has vanished" if step.requests else "has not appeared"
        return (
            f"canary traffic {what}: about {silence['overdue_by_control']:,.0f} requests were due "
            f"in the last {say_duration(silence['seconds'])}, while control served "
            f"{silence['control_requests']:,.0f}; the new path may crash before it counts"
        )
    if not step.requests:
        return "no traffic in the canary yet" if step.control_requests else "no traffic"
    if silence and silence["overdue_by_clock"] >= OVERDUE:
        return f"no traffic for {say_duration(silence['seconds'])}, after {step.requests:,.0f} requests"
    return None


def control_missing(step: Tally, percent: float) -> bool:
    """Whether control has had no request in this step, though the canary's volume says it should have."""
    return not step.control_requests and 0 < OVERDUE * _odds(percent) <= step.requests


def _odds(percent: float) -> float:
    """Canary requests for each of control's; 0 when there can be no control."""
    return percent / (100 - percent) if percent < 100 else 0.0
