"""`rollout promote`: a person ends a hold without waiting for the evidence."""

from dataclasses import replace
from decimal import Decimal

from rollout_worker.db import rollouts, stores
from rollout_worker.db.database import Change
from rollout_worker.db.rollouts import Rollout
from rollout_worker.engine import transitions
from rollout_worker.engine.progress import State
from rollout_worker.engine.troubles import describe
from rollout_worker.errors import Conflict
from rollout_worker.phrases import command, name_in
from rollout_worker.service import store_sync
from rollout_worker.service.checks.guard_results import GuardResults, read_guards
from rollout_worker.service.commands import controls
from rollout_worker.service.commands.controls import ControlResult
from rollout_worker.service.runtime import Runtime
from rollout_worker.service.storable import storable
from rollout_worker.service.views.risk import over_limit

_BREACHES = ("breached", "shared_breach", "slice_breach")
_MOST_READINGS = 5


def promote(
    runtime: Runtime,
    flag: str,
    actor: str,
    reason: str = "",
    *,
    store: str | None = None,
    to: Decimal | None = None,
    force: bool = False,
) -> ControlResult:
    """Take the next step, or the step `to`, and write it to the store. At the last step, complete."""
    with runtime.database.read() as connection:
        looked_at = rollouts.require(connection, flag, store)
        controls.require_guarded(connection, looked_at)
    if to == looked_at.progress.percent:  # so that asking twice takes one step
        return ControlResult(looked_at, changed=False)
    # The last check may be old, and after a start or a new schedule there has been none.
    fresh = _read_to_the_present(runtime, looked_at)
    seen = store_sync.read_store(runtime, looked_at)

    with runtime.database.change() as change:
        rollout = rollouts.require(change.connection, flag, looked_at.store, lock=True)
        schedule, progress = rollout.schedule, rollout.progress
        shown = stores.shown(change.connection, rollout.store)
        refused = f"cannot promote {name_in(flag, shown)}"
        controls.require_guarded(change.connection, rollout)
        controls.require_second_person(runtime, change.connection, rollout, actor, "promote")
        if (rollout.id, schedule, progress.percent) != (
            looked_at.id,
            looked_at.schedule,
            looked_at.progress.percent,
        ):
            raise Conflict(f"{refused}: it changed just now, and is at {progress.percent}%")
        if progress.state == State.PAUSED:
            resume = command("resume", flag, stores=[shown])
            raise Conflict(f"{refused}: it is paused. To go on:\n    {resume}")
        if not progress.settled:
            raise Conflict(f"{refused}: its store has yet to confirm {progress.percent}%")
        if problem := store_sync.outside_edit(rollout, seen) or "; ".join(seen.problems):
            raise Conflict(f"{refused}: {problem}")
        step = (
            transitions.next_step(schedule, progress)
            if to is None
            else transitions.chosen_step(schedule, progress.percent, to)
        )
        obstacles = "; ".join(_obstacles(change, rollout, fresh))
        if obstacles and not force:
            options = [
                *(["--to", str(step.percent)] if step else []),
                *(["--reason", reason] if reason else []),
            ]
            forced = command("promote", flag, *options, "--force", stores=[shown])
            raise Conflict(f"{refused}: {obstacles}. To do it anyway:\n    {forced}")
        note = ". ".join(filter(None, [obstacles and f"Forced, although {obstacles}", storable(reason)]))
        decision = transitions.promote(schedule, progress, step, change.now, storable(actor), note)
        result = controls.apply_decision(change, rollout, decision)
    if step:
        store_sync.send_step(runtime, result.rollout)
    return result


def _read_to_the_present(runtime: Runtime, rollout: Rollout) -> GuardResults:
    """Read the guards, through any backlog that is not too long. Stop early at one that is over its limit."""
    found = GuardResults(rollout.progress)
    for _ in range(_MOST_READINGS):
        found = read_guards(runtime, rollout.schedule, found.progress, runtime.database.now())
        if not _is_catching_up(found) or over_limit(replace(rollout, verdicts=found.verdicts)):
            break
    return found


def _is_catching_up(found: GuardResults) -> bool:
    return any(each.catching_up for each in found.progress.last_read.values())


def _obstacles(change: Change, rollout: Rollout, fresh: GuardResults) -> list[str]:
    """Say what only `--force` may pass."""
    schedule, progress, found = rollout.schedule, rollout.progress, []
    # A breach outlasts its verdict when the guard goes blind, or starts afresh under a new schedule.
    uncleared = sorted(
        trouble.partition(" ")[2]
        for trouble in progress.announced - progress.clear_since.keys()
        if trouble.partition(" ")[0] in _BREACHES
    )
    if over := [
        verdict for _, verdict in over_limit(replace(rollout, verdicts=fresh.verdicts)) or over_limit(rollout)
    ]:
        found.append(f"a guard is over its limit ({describe(over)})")
    elif uncleared:
        found.append(f"the breach of {', '.join(uncleared)} has not cleared")
    elif _is_catching_up(fresh):
        found.append(f"the guards have not read up to the present ({describe(fresh.verdicts)})")
    if change.freeze is not None:
        found.append(f"there is a freeze ({change.freeze})")
    if waiting := transitions.after_wait(schedule, rollouts.state_of_earlier(change.connection, schedule)):
        found.append(f"it waits for {waiting}")
    if schedule.advance_during and not schedule.advance_during.is_open(change.now):
        found.append(f"it steps up only {schedule.advance_during.describe()}")
    return found
