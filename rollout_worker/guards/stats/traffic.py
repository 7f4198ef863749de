"""Notices requests that should have come and did not."""

from dataclasses import dataclass

from rollout_worker.guards.stats.constants import QUIET_REQUESTS, TRICKLE, VANISHED_REQUESTS
from rollout_worker.guards.stats.tally import Tally
from rollout_worker.units import say_duration


@dataclass(slots=True)
class Silence:
    """The time since the canary last had its share of the requests."""

    seconds: float = 0.0
    #: What control served meanwhile.
    control_requests: float = 0.0
    #: The canary's missing requests, going by control's traffic, and by the clock when control had none.
    overdue_by_control: float = 0.0
    overdue_by_clock: float = 0.0


def update_silence(
    silence: Silence | None, tally: Tally, seconds: float, step: Tally, step_seconds: float, percent: float
) -> Silence | None:
    """Add one interval. `step` and `step_seconds` are what the step had before it."""
    silence = silence or Silence()
    per_control = odds_of(percent)
    control_before = step.control_requests - silence.control_requests
    share_is_known = step.requests > 0 and control_before > 0
    if share_is_known:
        per_control = min(per_control, step.requests / control_before)
    expected = per_control * tally.control_requests
    if tally.requests > (TRICKLE * expected if share_is_known else 0.0):
        return None
    active_seconds = step_seconds - silence.seconds
    if active_seconds > 0 and not tally.control_requests:
        silence.overdue_by_clock += step.requests * seconds / active_seconds
    silence.seconds += seconds
    silence.control_requests += tally.control_requests
    # One busy client in a small control must not stand for many times as many in the canary.
    silence.overdue_by_control += min(expected, tally.control_requests)
    return silence


def why_missing(silence: Silence | None, step: Tally) -> str | None:
    """Return why the step's traffic says nothing of the present, or None if it does."""
    if silence and silence.overdue_by_control >= VANISHED_REQUESTS:
        what = "has vanished" if step.requests else "has not appeared"
        return (
            f"canary traffic {what}: about {silence.overdue_by_control:,.0f} requests were due "
            f"in the last {say_duration(silence.seconds)}, while control served "
            f"{silence.control_requests:,.0f}; the new path may crash before it counts"
        )
    if not step.requests:
        return "no traffic in the canary yet" if step.control_requests else "no traffic"
    if silence and silence.overdue_by_clock >= QUIET_REQUESTS:
        return f"no traffic for {say_duration(silence.seconds)}, after {step.requests:,.0f} requests"
    return None


def is_quiet(silence: Silence | None) -> bool:
    """Return whether the canary has been silent too long to step up on, though its users may be away."""
    return silence is not None and silence.overdue_by_control >= QUIET_REQUESTS


def is_control_missing(step: Tally, percent: float) -> bool:
    """Return whether control has had no request in this step, though the canary's volume says it should."""
    return not step.control_requests and 0 < QUIET_REQUESTS * odds_of(percent) <= step.requests


def odds_of(percent: float) -> float:
    """Return the canary's requests for each of control's, or 0 when there can be no control."""
    return percent / (100 - percent) if percent < 100 else 0.0
