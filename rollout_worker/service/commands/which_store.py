"""Finds the store that a control means when none is named, and refuses to guess."""

from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from decimal import Decimal

from rollout_worker.db import rollouts
from rollout_worker.db.rollouts import Rollout
from rollout_worker.engine.progress import State
from rollout_worker.errors import Conflict
from rollout_worker.phrases import as_words, command
from rollout_worker.schedule.model import BUILTIN
from rollout_worker.service import store_sync
from rollout_worker.service.runtime import Runtime
from rollout_worker.stores.protocol import Unrampable

_ADVANCING = (State.PENDING, State.RUNNING, State.AWAITING_APPROVAL)
#: The states in which each control has work to do. A rollback also has while users are exposed.
_APPLIES_IN = {
    "rollback": (*_ADVANCING, State.PAUSED, State.ROLLING_BACK),
    "abandon": (*_ADVANCING, State.PAUSED, State.ROLLING_BACK),
    "pause": (*_ADVANCING, State.PAUSED),
    "resume": (State.PAUSED,),
    "approve": (State.AWAITING_APPROVAL,),
    "promote": _ADVANCING,
    "retry": (State.ROLLED_BACK, State.ABANDONED),
}


def store_meant(runtime: Runtime, action: str, flag: str, options: Sequence[str]) -> str:
    """Return the only store in which users have the flag or, if none do, the only one that the action fits.

    Otherwise raise Conflict, with the commands to choose from. `options` are repeated in them.
    """
    with runtime.database.read() as connection:
        found = rollouts.require_in_every_store(connection, flag)
    if len(found) == 1:
        return found[0].store
    with ThreadPoolExecutor(len(found)) as threads:
        percents = dict(threads.map(lambda each: (each.store, _exposure(runtime, each)), found))
    exposed = [store for store, percent in percents.items() if percent != 0]
    fitting = [
        each.store
        for each in found
        if each.progress.state in _APPLIES_IN[action] or (action == "rollback" and each.store in exposed)
    ]
    meant = exposed or fitting or [found[-1].store]
    if len(meant) == 1 and (meant[0] in fitting or not fitting):
        return meant[0]

    where = ", ".join(
        f"{each.store} ({as_words(each.progress.state)}, {_say(percents[each.store])})" for each in found
    )
    choices = [[store] for store in fitting] + ([fitting] if len(fitting) > 1 else [])
    advice = "Say which you mean:" if choices else f"There is nothing to {action} in any of them."
    commands = [f"    {command(action, flag, *options, stores=stores)}" for stores in choices]
    raise Conflict(
        "\n".join([f"nothing was changed, because {flag} is in several stores: {where}. {advice}", *commands])
    )


def _say(percent: Decimal | None) -> str:
    return "cannot be read" if percent is None else f"{percent}%"


def _exposure(runtime: Runtime, rollout: Rollout) -> Decimal | None:
    """Return the percentage that users may have, or None if that is unknown.

    Once a rollout has ended, only its store can tell. Without its settings, the record stands.
    """
    progress = rollout.progress
    if not progress.state.live and rollout.store in (BUILTIN, *runtime.settings.stores):
        try:
            return store_sync.read_store(runtime, rollout, urgent=True).exposed
        except Unrampable:
            return Decimal(0)
        except store_sync.STORE_ERRORS:
            return None
    return max(progress.percent, progress.confirmed)
