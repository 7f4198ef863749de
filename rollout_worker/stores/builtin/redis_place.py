"""Redis, as the place where the built-in flags are published."""

import re
import socket

import redis

from rollout_worker.sdk import redis_connection, redis_source
from rollout_worker.sdk.snapshot import Snapshot

_TOKEN_KEY = "rollout:flags:destination"
_ONLY_ON_THIS_MACHINE = re.compile(r"unix:|rediss?://(localhost|127\.[0-9.]+|\[?::1\]?):")


class RedisPlace:
    errors: tuple[type[Exception], ...] = (redis.RedisError, OSError)
    #: Only a connection that Redis closed, as at a restart, is worth trying again at once.
    passing_errors: tuple[type[Exception], ...] = (redis.ConnectionError,)

    def __init__(self, url: str) -> None:
        self._client = redis_connection.connect(url)
        address = redis_connection.describe(url)
        machine = f" on {socket.gethostname()}" if _ONLY_ON_THIS_MACHINE.match(address) else ""
        self.name = f"Redis at {address}{machine}"

    def revision(self) -> int:
        redis_connection.require_primary(self._client)
        return redis_source.published_revision(self._client)

    def send(self, snapshot: Snapshot) -> bool:
        return redis_source.publish(self._client, snapshot)

    def flags_being_read(self) -> set[str]:
        return redis_source.flags_being_read(self._client)

    def token(self) -> str | None:
        token = self._client.get(_TOKEN_KEY)
        return token.decode(errors="replace") if isinstance(token, bytes) else None

    def set_token(self, token: str) -> None:
        self._client.set(_TOKEN_KEY, token)

    def close(self) -> None:
        self._client.close()
