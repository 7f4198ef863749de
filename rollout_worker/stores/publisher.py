"""Carries the built-in flags from the database to where applications read them."""

from functools import partial
from pathlib import Path

import redis

from rollout_worker.db import flags
from rollout_worker.db.database import Database
from rollout_worker.sdk import file_source, redis_source
from rollout_worker.stores.protocol import StoreError


class NotPublished(StoreError):
    """The database has the change, and applications cannot see it yet."""


class Publisher:
    def __init__(self, database: Database, destination: str | Path) -> None:
        """`destination` is the address of Redis, or the snapshot file of the embedded default."""
        self._database = database
        self._redis = None
        if isinstance(destination, Path):
            self._name = str(destination)
            self._held = partial(file_source.written_revision, destination)
            self._send = partial(file_source.write_snapshot, destination)
        else:
            self._name, self._redis = "Redis", redis_source.connect(destination)
            self._held = partial(redis_source.published_revision, self._redis)
            self._send = partial(redis_source.publish, self._redis)

    def publish(self) -> None:
        """Sends whatever the destination lacks: one flag after a change, all of them after a flush."""
        cause = "it keeps losing what is sent"
        for _ in range(3):
            try:
                held = self._held()
                with self._database.read() as connection:
                    snapshot = flags.changed_since(connection, held)
                if not snapshot.flags or self._send(snapshot):
                    return
            except (redis.RedisError, OSError) as error:
                cause = str(error)
                # Only a connection that Redis closed, as at a restart, is worth trying again at once.
                if not isinstance(error, redis.ConnectionError):
                    break
        raise NotPublished(f"applications cannot see the change until {self._name} takes it: {cause}")

    def close(self) -> None:
        if self._redis:
            self._redis.close()
