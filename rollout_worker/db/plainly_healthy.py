"""Finds the rollouts that need no closer look, so that a list of thousands does not load them all."""

from typing import get_args

from sqlalchemy import Connection, select

from rollout_worker.db.tables import rollouts
from rollout_worker.engine.progress import State
from rollout_worker.guards.verdict import Outcome


def plainly_healthy(connection: Connection, checked_from: float, checked_to: float) -> set[int]:
    """Return the ids of the running rollouts that were last checked in this span and found healthy."""
    # Verdicts are stored as JSON, where a user's quotes are escaped. A false match only costs a closer look.
    others = [outcome for outcome in get_args(Outcome) if outcome != "healthy"]
    query = select(rollouts.c.id).where(
        rollouts.c.latest,
        rollouts.c.state == State.RUNNING.value,
        ~rollouts.c.troubled,
        rollouts.c.checked_at.between(checked_from, checked_to),
        *(~rollouts.c.verdicts.contains(f'"{outcome}"', autoescape=True) for outcome in others),
    )
    return set(connection.scalars(query))
