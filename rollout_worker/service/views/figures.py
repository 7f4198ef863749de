"""Says a guard's deciding figure, and the harm that it stands for, in one sentence each."""

from rollout_worker.guards.verdict import Verdict
from rollout_worker.schedule.guards import ErrorRateGuard, Guard, LatencyGuard, QueryGuard
from rollout_worker.schedule.model import Schedule
from rollout_worker.units import say_value

_MOST_SLICES = 5


def say_figure(schedule: Schedule, guard: Guard, verdict: Verdict) -> str:
    """Say a guard's value against its limit.

    For example: "Errors reached 16% with the flag on and 0.05% with it off; the limit is 1%."
    """
    subject = _subject(schedule, guard)
    if verdict.slices:
        more = len(verdict.slices) - _MOST_SLICES
        names = ", ".join(verdict.slices[:_MOST_SLICES]) + (f" and {more} more" if more > 0 else "")
        which = "slices" if len(verdict.slices) > 1 else "slice"
        return f"{subject} went over the limit for the users in {which} {names}, and not for the others."
    if verdict.value is None or verdict.limit is None:
        return f"{guard.name}: {verdict.reason}."
    value, control, limit = (
        say_value(figure, verdict.unit) for figure in (verdict.value, verdict.control, verdict.limit)
    )
    if isinstance(guard, QueryGuard):
        verb = "fell to" if verdict.value < verdict.limit else "reached"
        return f"{subject} {verb} {value}; the limit is {limit}."
    if verdict.unit == "seconds" and verdict.value == verdict.limit:  # no higher bound was read
        value = f"more than {value}"
    if verdict.control is not None:
        if guard.max_increase is not None and verdict.value < verdict.limit:
            limit = f"{say_value(guard.max_increase, 'ratio')} worse than with it off"
        whose = f"with the flag on and {control} with it off"
    elif schedule.cohorts_of(guard):
        whose = "with the flag on"
    else:
        whose = "across the whole service"
        if "exposed_rate" in verdict.counts and verdict.value <= verdict.limit:
            whose += ", a rise at this step that puts the users who have the feature over the limit"
    return f"{subject} reached {value} {whose}; the limit is {limit}."


def say_harm(guard: Guard, verdict: Verdict) -> str | None:
    """Say about how many requests a breach has hurt, if the guard counts them."""
    hurt = verdict.counts.get("hurt", 0)
    if hurt < 1:
        return None
    about = round(float(f"{hurt:.2g}"))
    requests = f"{about:,} request{'s' if about > 1 else ''}"
    if isinstance(guard, ErrorRateGuard):
        return f"About {requests} failed."
    return f"About {requests} {'were' if about > 1 else 'was'} too slow."


def _subject(schedule: Schedule, guard: Guard) -> str:
    """Say what a guard measures, with its name if another guard measures the same."""
    measure = _measure(guard)
    alike = sum(_measure(other) == measure for other in schedule.guards)
    return f"{measure} ({guard.name})" if alike > 1 else measure


def _measure(guard: Guard) -> str:
    if isinstance(guard, LatencyGuard):
        return f"p{guard.quantile * 100:g} latency"
    return "Errors" if isinstance(guard, ErrorRateGuard) else guard.name
