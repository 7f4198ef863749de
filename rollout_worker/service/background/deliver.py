"""Empties the outbox. A message arrives at least once, and in order for each notifier."""

import logging
from typing import Any
from urllib.parse import quote

from rollout_worker.db import outbox
from rollout_worker.notify.protocol import Message, Undelivered
from rollout_worker.notify.registry import wants
from rollout_worker.service.runtime import Runtime

log = logging.getLogger(__name__)

_GIVE_UP_AFTER_SECONDS = 86400.0
#: Age alone never ends the retries, since a clock that jumps ahead makes every message look old.
_FEWEST_ATTEMPTS = 20
_LONGEST_BACKOFF_SECONDS = 300.0


def due_notifiers(runtime: Runtime) -> list[str]:
    """Address new messages, and name the notifiers that have some waiting."""
    database = runtime.database
    now = database.now()
    with database.read() as connection:
        due = outbox.due_notifiers(connection, now)
    if None in due:
        with database.write() as connection:
            outbox.address(connection, lambda message: _recipients(runtime, message))
            due = outbox.due_notifiers(connection, now)
    return [name for name in due if name is not None]


def deliver(runtime: Runtime, name: str) -> None:
    """Send until this notifier has nothing due."""
    database, notifier = runtime.database, runtime.notifiers.get(name)
    # Connecting, the headers and the body may each take the timeout. After that, the sender has died.
    lease = 3 * (notifier.timeout if notifier else 0) + 2
    while True:
        now = database.now()
        with database.write() as connection:
            queued = outbox.claim(connection, name, now, lease)
        if queued is None:
            return
        try:
            if notifier is None:
                raise Undelivered("this worker's settings have no such notifier", retry=True)
            notifier.send(_message(runtime, queued.message))
        except Undelivered as error:
            expired = (
                now - queued.created_at >= _GIVE_UP_AFTER_SECONDS and queued.attempts >= _FEWEST_ATTEMPTS
            )
            again = error.retry and not expired
            backoff = min(2.0 ** min(queued.attempts, 10), _LONGEST_BACKOFF_SECONDS)
            wait = max(error.retry_after or 0.0, backoff)
            log.warning(
                "notifier %s: %s; %s", name, error, f"trying again in {wait:g}s" if again else "giving up"
            )
            retry_at = database.now() + wait if again else None
            with database.write() as connection:
                outbox.mark_failed(connection, queued, str(error), retry_at)
        else:
            with database.write() as connection:
                outbox.mark_delivered(connection, queued)


def deliver_all(runtime: Runtime) -> int:
    """Send what is due, for a command that leaves no worker behind. Return how many messages still wait."""
    for name in due_notifiers(runtime):
        deliver(runtime, name)
    with runtime.database.read() as connection:
        return outbox.backlog(connection).waiting


def _recipients(runtime: Runtime, stored: dict[str, Any]) -> list[str]:
    """Name the notifiers to send to. One that this worker lacks is kept, since another worker may have it."""
    named, notifiers, message = stored["notify"], runtime.notifiers, _message(runtime, stored)
    return [
        name
        for name in (notifiers if named is None else named)
        if name not in notifiers or wants(notifiers[name], message)
    ]


def _message(runtime: Runtime, stored: dict[str, Any]) -> Message:
    """Read a stored message. One that an earlier release queued has only a title and an entry."""
    entry, site = stored["entry"], runtime.settings.public_url
    page = f"rollouts/{quote(entry['flag'], safe='')}" if entry["flag"] else ""
    if stored.get("several_stores"):
        page += f"?store={quote(entry['store'], safe='')}"
    return Message(
        id=entry["hash"][:32],
        kind=stored.get("kind", entry["action"]),
        flag=entry["flag"] or "",
        store=entry.get("store"),
        rollout=str(entry["rollout"]) if entry["flag"] else "",
        title=stored["title"],
        entry=entry,
        link=site and f"{site.rstrip('/')}/{page}",
        account=stored.get("account"),
        description=stored.get("description"),
        owner=stored.get("owner"),
        links=stored.get("links", []),
        resolves=stored.get("resolves", []),
    )
