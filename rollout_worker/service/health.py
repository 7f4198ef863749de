"""How the workers are doing, as the database shows it. That can be read when they are all dead."""

from dataclasses import dataclass

from sqlalchemy import select

from rollout_worker.db import outbox, rollouts, workers
from rollout_worker.db.tables import head
from rollout_worker.engine.progress import State
from rollout_worker.service.runtime import Runtime


@dataclass(frozen=True)
class Health:
    now: float
    pulse: workers.Pulse
    attempts: dict[State, int]
    backlog: outbox.Backlog
    frozen: bool


def health(runtime: Runtime) -> Health:
    now = runtime.database.now()
    with runtime.database.read() as connection:
        return Health(
            now,
            workers.pulse(connection, now),
            rollouts.count_by_state(connection),
            outbox.backlog(connection),
            connection.scalar(select(head.c.freeze_reason)) is not None,
        )


def workers_on(runtime: Runtime, host: str) -> int:
    now = runtime.database.now()
    with runtime.database.read() as connection:
        return workers.pulse(connection, now, f"{host}:").alive
