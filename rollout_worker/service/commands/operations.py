"""The operations on rollouts that the command line, the API and the page share. Each returns a JSON document.

A command therefore shows the same thing whether it runs here or against a server. This is also where an
actor's limits are enforced, and where a flag's name becomes one store's rollout.
"""

import dataclasses
from collections.abc import Iterable, Sequence
from decimal import Decimal
from typing import TYPE_CHECKING, Any, NamedTuple

from rollout_worker.db import audit, rollouts, stores
from rollout_worker.schedule.model import Schedule
from rollout_worker.service.commands import controls
from rollout_worker.service.commands.actor import Actor
from rollout_worker.service.commands.which_store import store_meant
from rollout_worker.service.runtime import Runtime
from rollout_worker.service.views import export, status
from rollout_worker.stores.builtin.publisher import NotPublished

if TYPE_CHECKING:
    from rollout_worker.service.commands.start import Started

Document = dict[str, Any]

_PLAIN_CONTROLS = {"pause": controls.pause, "resume": controls.resume, "abandon": controls.abandon}
_PERCENT_OPTIONS = {"promote": "--to", "retry": "--from"}


class RolledBack(NamedTuple):
    statuses: list[Document]
    #: How many rollouts lay outside the actor's limits.
    left_alone: int = 0


def start(
    runtime: Runtime, schedule: Schedule, actor: Actor, *, retry: bool, replace: bool, dry_run: bool
) -> Document:
    """Start a rollout, and return its status with what changed."""
    from rollout_worker.service.commands import start as starting  # it loads the guards and the metrics

    actor.require(schedule.flag, schedule.store)
    started = starting.start(runtime, schedule, actor.name, retry=retry, swap=replace, dry_run=dry_run)
    return _status_after_start(runtime, started, dry_run)


def control(
    runtime: Runtime,
    action: str,
    flag: str,
    store: str | None,
    actor: Actor,
    reason: str,
    *,
    percent: Decimal | None = None,
    force: bool = False,
) -> Document:
    """Apply the control named `action` to one rollout, and return its status.

    `percent` is the step to approve, to promote to, or to retry from.
    """
    actor.require(flag, store)
    if store is None:
        options = [_PERCENT_OPTIONS[action], str(percent)] if percent and action in _PERCENT_OPTIONS else []
        options += [*(["--force"] if force else []), *(["--reason", reason] if reason else [])]
        store = store_meant(runtime, action, flag, options)
        actor.require(flag, store)

    if action == "rollback":
        return _statuses_after_rollback(
            runtime, [controls.roll_back(runtime, flag, actor.name, reason, store)]
        )[0]
    if action == "retry":
        from rollout_worker.service.commands.start import start_again

        return _status_after_start(
            runtime, start_again(runtime, flag, actor.name, reason, store, percent), False
        )
    if action == "promote":
        from rollout_worker.service.commands.promote import promote  # it reads the metrics

        result = promote(runtime, flag, actor.name, reason, store=store, to=percent, force=force)
    elif action == "approve":
        result = controls.approve(runtime, flag, actor.name, reason, percent, store)
    else:
        result = _PLAIN_CONTROLS[action](runtime, flag, actor.name, reason, store)
    return _status_after(runtime, result)


def roll_back_many(
    runtime: Runtime, flag: str | None, in_stores: Sequence[str], actor: Actor, reason: str
) -> RolledBack:
    """Roll back one flag, or else every live rollout, in these stores. No store means every store."""
    with runtime.database.read() as connection:
        if flag is None:
            for store in in_stores:
                stores.require(connection, store)
            live = [each for each in rollouts.overview(connection) if each.state.live]
            named = [(each.flag, each.store) for each in live if not in_stores or each.store in in_stores]
        else:
            actor.require(flag, None)
            found = [rollouts.require(connection, flag, store) for store in dict.fromkeys(in_stores)]
            named = [
                (flag, each.store) for each in found or rollouts.require_in_every_store(connection, flag)
            ]
    allowed = [each for each in named if actor.may_change(*each)]
    if named and not allowed:
        raise actor.refusal(f"roll back any of these {len(named)} rollout(s)")
    results = controls.roll_back_each(runtime, allowed, actor.name, reason)
    return RolledBack(_statuses_after_rollback(runtime, results), len(named) - len(allowed))


def set_freeze(runtime: Runtime, frozen: bool, actor: Actor, reason: str) -> Document:
    actor.require_unlimited("set or lift the freeze, which holds every rollout")
    return {"frozen": frozen, "changed": controls.set_freeze(runtime, frozen, actor.name, reason)}


def freeze_status(runtime: Runtime) -> Document:
    freeze = status.fleet(runtime).freeze
    return {"frozen": freeze is not None, "freeze": freeze}


def stores_in_use(runtime: Runtime) -> list[str]:
    with runtime.database.read() as connection:
        return stores.in_use(connection)


def audit_entries(
    runtime: Runtime, *, rollout: int | None = None, after: int = 0, **typed: str | None
) -> Iterable[audit.Entry]:
    """Find audit entries, oldest first, from filters as a person typed them."""
    wanted = export.audit_filter(runtime, **typed)
    return audit.entries(runtime.database, dataclasses.replace(wanted, rollout=rollout, after=after))


def _statuses_after_rollback(runtime: Runtime, results: Sequence[controls.ControlResult]) -> list[Document]:
    fleet = status.fleet(runtime)
    return [_status_after_rollback(runtime, each, fleet) for each in results]


def _status_after_rollback(runtime: Runtime, result: controls.ControlResult, fleet: status.Fleet) -> Document:
    document, error = _status_after(runtime, result), result.error
    retry = "workers will keep trying" if fleet.workers else "no worker is alive to retry: run this again"
    if isinstance(error, controls.NotRolledBack):
        retry = "nothing will retry it: run this again"
        exposure = "The store cannot be read, so it is not known whether the flag has been raised since."
        document["account"] |= {"exposure": exposure, "next": None}
    return {
        **document,
        "trouble": f"{error}; {retry}" if error else None,
        "failed": _has_failed(error, fleet),
    }


def _has_failed(error: Exception | None, fleet: status.Fleet) -> bool:
    """Return whether a rollback needs the caller again. A live worker will publish a built-in flag."""
    return error is not None and not (isinstance(error, NotPublished) and fleet.workers)


def _status_after(runtime: Runtime, result: controls.ControlResult) -> Document:
    return {**status.status(runtime, result.rollout.flag, result.rollout.store), "changed": result.changed}


def _status_after_start(runtime: Runtime, started: "Started", dry_run: bool) -> Document:
    flag, store = started.rollout.flag, started.rollout.store
    result = {
        "changed": started.changed,
        "outcome": "replaced" if started.replaced else "started" if started.changed else "unchanged",
        "dry_run": dry_run,
        "warnings": list(started.warnings),
    }
    if dry_run and started.changed:  # no such rollout exists, so it has no status
        return {
            "flag": flag,
            "store": store,
            "several_stores": status.fleet(runtime).several_stores,
            **result,
        }
    return {**status.status(runtime, flag, store), **result}
