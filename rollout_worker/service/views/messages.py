"""Builds the notification for an audit entry."""

from dataclasses import asdict, replace
from typing import Any

from sqlalchemy import Connection

from rollout_worker.db import audit, stores
from rollout_worker.db.rollouts import Rollout
from rollout_worker.engine.progress import Event
from rollout_worker.phrases import name_in
from rollout_worker.service.views.account import (
    Account,
    Surroundings,
    account_of,
    as_sentence,
    surroundings_of,
)
from rollout_worker.service.views.risk import announced_actions, over_limit, risk_of

_TITLES = {
    "rolled_back": "{flag} was rolled back from {before}% to {after}%",
    "rollback_unconfirmed": "{flag} may still be at {before}%: its rollback is not confirmed",
    "stalled": "{flag} is stalled at {after}%",
    "shared_breach": "{flag} is held at {after}%: control is breaching a guard too",
    "breached": "{flag} breached a guard at {after}% and was not rolled back",
    "slice_breach": "{flag} is held at {after}%: some of its users are over a limit",
    "warning": "{flag} is at {after}%, and its users may meet a fault that no guard counts",
    "check_failed": "{flag} is unguarded at {after}%: its checks are failing",
    "forgotten": "{flag} has waited at {after}% for a day",
    "cleared": "{flag} is at {after}%, and a trouble has ended",
    "outside_edit": "{flag} is paused at {after}%: someone else changed it",
    "awaiting_approval": "{flag} is at {after}% and wants approval to go on",
    "completed": "{flag} completed its rollout at {after}%",
    "recovered": "{flag}: the service recovered after the rollback",
    "not_recovered": "{flag}: the service has NOT recovered after the rollback",
    "recovery_unknown": "{flag}: it is not known whether the service recovered after the rollback",
    "abandoned": "{flag}: its rollout was abandoned",
}
_BREACHES = ("breached", "shared_breach", "slice_breach")
#: These last while their action is in `Progress.announced`.
_TROUBLES = (*_BREACHES, "stalled", "check_failed", "forgotten")
_ENDINGS = ("rollback_unconfirmed", "rolled_back", "completed", "abandoned")
#: For each kind of message that opens an alert, the actions that end it.
_ENDED_BY = {
    **dict.fromkeys(_TROUBLES, _ENDINGS),
    "outside_edit": ("resumed", *_ENDINGS),
    "rollback_unconfirmed": ("rolled_back", "abandoned"),
    "rolled_back": ("recovered",),
}
#: The rollout's state does not tell why these happened, so their account gives the entry's reason.
_TOLD_BY_REASON = ("warning", "check_failed", "forgotten", "cleared", "outside_edit")


def notification_for(
    connection: Connection, rollout: Rollout, event: Event, entry: audit.Entry
) -> dict[str, Any] | None:
    """Return the message to put in the outbox, or None if nobody is told of this action."""
    if event.action not in (*_TITLES, "resumed"):
        return None
    resolves = _alerts_ended(connection, rollout, entry)
    if event.action == "resumed" and not resolves:
        return None
    kind, schedule = "cleared" if event.action == "resumed" else event.action, rollout.schedule
    around = surroundings_of(connection, rollout, stores.several(connection))
    name = name_in(rollout.flag, around.store)
    return {
        "kind": kind,
        "title": _TITLES[kind].format(flag=name, before=event.from_percent, after=event.to_percent),
        "entry": entry.document(),
        "several_stores": around.store is not None,
        "notify": schedule.notify,
        "account": asdict(_account(rollout, around, event, entry.at_ms / 1000)),
        "description": schedule.description,
        "owner": schedule.owner,
        "links": [link.model_dump() for link in schedule.links],
        "resolves": resolves,
    }


def _alerts_ended(connection: Connection, rollout: Rollout, entry: audit.Entry) -> list[str]:
    """Name the kinds of this rollout's earlier messages whose trouble is over as of this entry.

    The log does not say which trouble a `cleared` entry ended, so one may be named again. That is harmless.
    """
    latest, standing = audit.latest_by_action(connection, entry), announced_actions(rollout.progress)
    return [
        kind
        for kind, endings in _ENDED_BY.items()
        if latest.get(kind, 0) > max(latest.get(action, 0) for action in endings)
        and (entry.action in endings or (entry.action == "cleared" and kind in _TROUBLES))
        and kind not in standing
    ]


def _account(rollout: Rollout, around: Surroundings, event: Event, now: float) -> Account:
    if event.action in _BREACHES:
        # Another guard may be over its limit too. This message is about the one that the event quotes.
        quoted = [verdict for _, verdict in over_limit(rollout) if verdict.reason in event.reason]
        rollout = replace(rollout, verdicts=quoted or rollout.verdicts)
    account = account_of(rollout, risk_of(rollout, now), around, watched=event.action != "check_failed")
    if event.action == "resumed":
        return replace(account, why=as_sentence(f"Resumed by {event.actor}: {event.reason}"))
    if event.action in _TOLD_BY_REASON:
        return replace(account, why=as_sentence(event.reason))
    return account
