"""Says a guard's deciding figure, and the harm that it stands for, in one sentence each."""

from rollout_worker.guards.kinds import Guard
from rollout_worker.guards.verdict import Verdict
from rollout_worker.schedule.model import Schedule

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
        side = "under" if guard.limits.max is None else "over"
        return f"{subject} went {side} the limit for the users in {which} {names}, and not for the others."
    if verdict.value is None or (verdict.limit is None and verdict.control is None):
        return f"{guard.name}: {verdict.reason}."
    return f"{subject} {guard.say_figure(verdict, has_cohorts=schedule.cohorts_of(guard) is not None)}."


def say_harm(guard: Guard, verdict: Verdict) -> str | None:
    """Say about how many requests a breach has hurt, if the guard counts them."""
    hurt, perhaps = (round(float(f"{verdict.counts.get(key, 0):.2g}")) for key in ("hurt", "perhaps_hurt"))
    if hurt < 1:
        return None
    said = guard.say_harm(hurt)
    if not perhaps:
        return said
    return f"{said.removesuffix('.')}, besides {perhaps:,} while users without the flag suffered too."


def _subject(schedule: Schedule, guard: Guard) -> str:
    """Say what a guard measures, with its name if another guard measures the same."""
    alike = sum(other.subject == guard.subject for other in schedule.guards)
    return f"{guard.subject} ({guard.name})" if alike > 1 else guard.subject
