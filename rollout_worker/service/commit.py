"""Commits a decision: the rollout's row, its audit entries and its notifications, together."""

import logging
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from sqlalchemy.exc import SQLAlchemyError

from rollout_worker.db import audit, outbox, rollouts
from rollout_worker.db.database import Change
from rollout_worker.db.rollouts import Rollout
from rollout_worker.engine.next_check import next_check
from rollout_worker.engine.progress import Decision, Event, Progress, State
from rollout_worker.engine.recovery import is_watching
from rollout_worker.guards.verdict import Verdict
from rollout_worker.schedule.model import BUILTIN
from rollout_worker.service.storable import evidence_of, storable_characters
from rollout_worker.service.views.messages import notification_for

log = logging.getLogger(__name__)

#: After a rollback in an outside store, how long workers look for a late write that undoes it.
LATE_WRITE_SECONDS = 900.0
#: If the store does not answer then, it is asked this often until it does.
_UNANSWERED_STORE_SECONDS = 60.0
_RETRY_SECONDS = 2.0


def after_decision(
    rollout: Rollout,
    decision: Decision,
    now: float,
    *,
    at_once: bool = False,
) -> Rollout:
    """Return the rollout after a decision, with the time at which a worker should look at it next."""
    progress, every = decision.progress, rollout.schedule.check_every
    outside = rollout.schedule.store != BUILTIN
    late_write_possible = outside and now < (progress.retreated_at or 0) + LATE_WRITE_SECONDS
    due_at: float | None
    if not progress.settled:
        due_at, lease = now + min(every, _RETRY_SECONDS), _RETRY_SECONDS * 2
    elif progress.state.guarded:
        lease = min(every, 30.0)
        due_at = next_check(
            rollout.schedule,
            progress,
            rollout.verdicts,
            now,
            started_at=rollout.started_at,
            number=rollout.id - 1,
        )
    elif progress.state == State.ROLLED_BACK and (is_watching(progress) or late_write_possible):
        lease = min(every, 10.0)
        due_at = now + lease
    elif progress.state == State.ROLLED_BACK and progress.store_unanswered:
        lease = _UNANSWERED_STORE_SECONDS
        due_at = now + lease
    else:
        due_at, lease = None, 0.0
    if at_once:
        due_at = now
    return replace(
        rollout,
        progress=progress,
        waiting_for=decision.waiting_for and storable_characters(decision.waiting_for),
        waiting_until=decision.until,
        due_at=due_at,
        scheduled_at=None if due_at is None else now,
        lease=lease,
        urgent=late_write_possible or (progress.state.guarded and _is_urgent(progress, rollout.verdicts)),
    )


def _is_urgent(progress: Progress, verdicts: Sequence[Verdict]) -> bool:
    """Return True if a rollback may be near, or if a late check has read only part of its backlog.

    Left to wait its turn, the second kind would gain a new backlog each time, and never reach a verdict.
    """
    may_breach = any(verdict.mounting or verdict.breach_at is not None for verdict in verdicts)
    return may_breach or any(each.catching_up for each in progress.last_read.values())


def record(
    change: Change,
    rollout: Rollout,
    decision: Decision,
    *,
    at_once: bool = False,
    with_schedule: bool = False,
) -> Rollout | None:
    """Save a decision. Return None, with nothing written, if the rollout has moved on since it was read."""
    after = after_decision(rollout, decision, change.now, at_once=at_once)
    saved = rollouts.save(change.connection, after, with_schedule=with_schedule)
    if saved:
        log_events(change, saved, decision.events)
    return saved


def log_events(change: Change, rollout: Rollout, events: Sequence[Event]) -> None:
    """Write an audit entry for each event, and queue its notification."""
    for event in events:
        entry = audit.append(
            change,
            event.action,
            event.actor,
            storable_characters(event.reason),
            flag=rollout.flag,
            store=rollout.store,
            rollout=rollout.id,
            percents=(event.from_percent, event.to_percent),
            evidence=evidence_of(rollout.verdicts),
        )
        if message := _notification(change, rollout, event, entry):
            outbox.post(change.connection, message, change.now)


def _notification(
    change: Change, rollout: Rollout, event: Event, entry: audit.Entry
) -> dict[str, Any] | None:
    """Return the message for an entry. A fault in wording it must not undo the change, or hide it."""
    try:
        return notification_for(change.connection, rollout, event, entry)
    except SQLAlchemyError:
        raise
    except Exception:
        log.exception("%s: wording the notification of %s failed", rollout.flag, event.action)
        title = f"{rollout.flag}: {event.action}"
        return {"title": title, "entry": entry.document(), "notify": rollout.schedule.notify}
