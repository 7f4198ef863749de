"""Reports on the workers from the database, which can be read even when they are all dead."""

import uuid
from dataclasses import dataclass

from redis import RedisError
from sqlalchemy import select

from rollout_worker.db import outbox, rollouts, workers
from rollout_worker.db.tables import head
from rollout_worker.engine.progress import State
from rollout_worker.errors import BadInput, Failure
from rollout_worker.sdk import redis_connection
from rollout_worker.service.runtime import Runtime


@dataclass(frozen=True)
class Health:
    now: float
    liveness: workers.Liveness
    attempts: dict[State, int]
    backlog: outbox.Backlog
    frozen: bool


def health(runtime: Runtime) -> Health:
    now = runtime.database.now()
    with runtime.database.read() as connection:
        return Health(
            now,
            workers.liveness(connection, now),
            rollouts.count_by_state(connection),
            outbox.backlog(connection),
            connection.scalar(select(head.c.freeze_reason)) is not None,
        )


def require_writable_database(runtime: Runtime) -> None:
    """Raise Failure unless a write commits. A standby or a full disk would still answer a read."""
    name = f"readiness:{uuid.uuid4()}"
    with runtime.database.write(durable=False) as connection:
        workers.report(connection, name, 0, 0)
        workers.leave(connection, name)


def require_writable_redis(runtime: Runtime) -> None:
    """Raise Failure if Redis is set and takes no writes, and BadInput if it is a cluster."""
    if url := runtime.settings.redis_url:
        try:
            with redis_connection.connect(url.get_secret_value()) as client:
                redis_connection.require_primary(client)
        except redis_connection.ClusterRefused as error:
            raise BadInput(f"redis_url: {error}") from None
        except RedisError as error:
            raise Failure(f"Redis: {error}") from None


def refuse_redis_cluster(runtime: Runtime) -> None:
    """Raise BadInput for a Redis Cluster. A Redis that is only down may come back, and is let through."""
    try:
        require_writable_redis(runtime)
    except BadInput:
        raise
    except Failure:
        return


def workers_on(runtime: Runtime, host: str) -> int:
    now = runtime.database.now()
    with runtime.database.read() as connection:
        return workers.liveness(connection, now, f"{host}:").alive
