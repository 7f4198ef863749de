"""What puts a rollout's users at risk now, or makes it wait for a person."""

from typing import Literal, get_args

from rollout_worker.db.rollouts import Rollout
from rollout_worker.engine.blame import is_over_limit
from rollout_worker.engine.progress import Progress, State
from rollout_worker.guards.kinds import Guard
from rollout_worker.guards.verdict import Verdict

#: The worst first.
Risk = Literal[
    "unconfirmed",
    "unguarded",
    "over_limit",
    "blind",
    "not_recovered",
    "stalled",
    "awaiting_approval",
    "paused",
    "rolled_back",
]
RISKS: tuple[Risk, ...] = get_args(Risk)
#: An older rollback no longer needs attention.
RECENT_SECONDS = 86400.0
#: A step's first requests take this long to be served and scraped. Until then, having none is normal.
_FIRST_SAMPLES_SECONDS = 60.0


def risk_of(rollout: Rollout, now: float, *, unguarded: bool = False) -> Risk | None:
    """Return the worst risk that applies, or None if the rollout needs no attention."""
    progress = rollout.progress
    state, at_stake = progress.state, progress.state.guarded and is_exposed(progress)
    recently_rolled_back = state == State.ROLLED_BACK and now - (progress.retreated_at or 0) < RECENT_SECONDS
    recovery = progress.recovery.outcome if progress.recovery else None
    applies: dict[Risk, object] = {
        "unconfirmed": state == State.ROLLING_BACK,
        "unguarded": unguarded,
        "over_limit": at_stake and over_limit(rollout),
        "blind": at_stake and blind_guards(rollout),
        "not_recovered": recently_rolled_back and recovery == "not_recovered",
        "stalled": state.guarded and "stalled" in announced_actions(progress),
        "awaiting_approval": state == State.AWAITING_APPROVAL,
        "paused": state == State.PAUSED,
        "rolled_back": recently_rolled_back,
    }
    return next((risk for risk in RISKS if applies[risk]), None)


def is_exposed(progress: Progress) -> bool:
    """Return whether any user may have the feature."""
    return max(progress.percent, progress.confirmed) > 0


def announced_actions(progress: Progress) -> set[str]:
    """Return the actions that announced the troubles which still stand."""
    return {trouble.partition(" ")[0] for trouble in progress.announced}


def over_limit(rollout: Rollout) -> list[tuple[Guard, Verdict]]:
    """Return the guards that are breached, then those past a limit but not yet beyond doubt."""
    guards = {guard.name: guard for guard in rollout.schedule.guards}
    found = [
        (guards[verdict.name], verdict)
        for verdict in rollout.verdicts
        if is_over_limit(rollout.schedule, guards[verdict.name], verdict)
    ]
    return sorted(found, key=lambda pair: (pair[1].verdict != "breached", pair[0].on_breach != "rollback"))


def blind_guards(rollout: Rollout) -> list[Verdict]:
    """Return the verdicts that have no usable metrics, but for a step that has only just begun."""
    just_begun = (rollout.checked_at or 0) < rollout.progress.since + _FIRST_SAMPLES_SECONDS
    return [
        verdict
        for verdict in rollout.verdicts
        if verdict.verdict == "error"
        or (verdict.verdict == "no_data" and not (just_begun and verdict.counts.get("requests") == 0))
    ]
