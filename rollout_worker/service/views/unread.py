"""Says when nothing shows that applications read the flag that is being ramped.

Guards without cohorts watch the whole service, which stays healthy while nobody gets the feature.
"""

from rollout_worker.db.rollouts import Rollout
from rollout_worker.engine.progress import State
from rollout_worker.schedule.model import BUILTIN
from rollout_worker.units import say_time

#: How long a read may take to be recorded: an SDK on HTTP reports every 20 seconds.
_REPORT_SECONDS = 30.0
#: A read shows for this long that applications follow the flag.
_LASTS_SECONDS = 600.0


def say_unread(rollout: Rollout, read_at: float | None) -> str | None:
    """Return a warning if users may not be getting what the flag says. `read_at` is the last known read."""
    progress, checked_at = rollout.progress, rollout.checked_at
    completed = progress.state == State.COMPLETED
    if rollout.schedule.store != BUILTIN or not (completed or progress.state.guarded):
        return None
    if progress.stepped_at is None or checked_at is None or _canary_has_traffic(rollout):
        return None
    if read_at is None:
        if not completed and checked_at < rollout.started_at + _REPORT_SECONDS:
            return None
        when = "during this rollout"
    elif (
        read_at < checked_at - _LASTS_SECONDS or read_at < progress.stepped_at < checked_at - _REPORT_SECONDS
    ):
        when = f"since {say_time(read_at)}"
    else:
        return None
    if completed:
        return (
            f"Nothing shows that any application read the flag {when}, so the guards may never have seen the "
            "feature. If none did, lower the flag before one does: its users would get it unguarded."
        )
    return (
        f"Nothing shows that any application has read the flag {when}, so the guards may not be seeing the "
        "feature. OFREP and the JavaScript SDK need `rollout serve` or `rollout up` to be running."
    )


def _canary_has_traffic(rollout: Rollout) -> bool:
    """Return whether some application labels requests as having the feature."""
    schedule = rollout.schedule
    with_cohorts = {guard.name for guard in schedule.guards if schedule.cohorts_of(guard)}
    return any(each.name in with_cohorts and each.counts.get("requests") for each in rollout.verdicts)
