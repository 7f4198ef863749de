"""Both ends of the snapshot in Redis: a hash of flags, an index of them by revision, and a channel.

A message on the channel only says "look now", so one that is lost, repeated or late does no harm.
"""

import contextlib
import threading
import time
from collections.abc import Callable
from typing import Any

import redis
from redis.backoff import NoBackoff
from redis.exceptions import NoPermissionError
from redis.retry import Retry

from rollout_worker.sdk.snapshot import FORMAT, Entry, Snapshot
from rollout_worker.sdk.source import Updates

ENTRIES = f"rollout:flags:{FORMAT}:entries"
INDEX = f"rollout:flags:{FORMAT}:index"
CHANNEL = f"rollout:flags:{FORMAT}:changed"
#: In both keys, and never a flag's key. The hash keeps the snapshot's revision under it.
_REVISION = "/revision"

POLL_EVERY = 1.0
TIMEOUT = 2.0

_PUBLISH = """
local entries, index = KEYS[1], KEYS[2]
local mark, channel, since, revision = ARGV[1], ARGV[2], ARGV[3], ARGV[4]
local held = 0
if redis.call('EXISTS', index) == 1 then held = tonumber(redis.call('HGET', entries, mark)) or 0 end
if held < tonumber(since) then return 0 end
if held == 0 then redis.call('DEL', entries, index) end
for at = 5, #ARGV, 3 do
  if tonumber(ARGV[at + 1]) > (tonumber(redis.call('ZSCORE', index, ARGV[at])) or -1) then
    redis.call('HSET', entries, ARGV[at], ARGV[at + 2])
    redis.call('ZADD', index, ARGV[at + 1], ARGV[at])
  end
end
if tonumber(revision) > held then
  redis.call('ZADD', index, 0, mark)
  redis.call('HSET', entries, mark, revision)
  redis.pcall('PUBLISH', channel, revision)
end
return 1
"""


def connect(url: str) -> redis.Redis:
    """A client that gives up after `TIMEOUT` seconds and never retries by itself."""
    if url.startswith("redis+socket://"):  # Celery's spelling, since the broker's URL is often the same
        url = url.replace("redis+socket://", "unix://", 1).replace("virtual_host=", "db=")
    return redis.Redis.from_url(
        url, socket_timeout=TIMEOUT, socket_connect_timeout=TIMEOUT, retry=Retry(NoBackoff(), 0)
    )


def published_revision(client: redis.Redis) -> int:
    """0 when Redis was flushed, or has evicted either key."""
    look = client.pipeline()
    look.hget(ENTRIES, _REVISION)
    look.exists(INDEX)
    revision, indexed = look.execute()
    return int(revision) if revision and indexed else 0


def publish(client: redis.Redis, snapshot: Snapshot) -> bool:
    """Atomic, and never puts an older flag over a newer one.

    False, with nothing changed, when Redis is behind `snapshot.since`: publish again from
    `published_revision`.
    """
    arguments: list[Any] = [_REVISION, CHANNEL, snapshot.since, snapshot.revision]
    for key, entry in snapshot.flags.items():
        arguments += [key, entry.revision, entry.to_json()]
    return bool(client.eval(_PUBLISH, 2, ENTRIES, INDEX, *arguments))


def fetch(client: redis.Redis, since: int = 0) -> Snapshot | None:
    """What changed after `since`, or None. It needs no scripting and no right to write."""
    look = client.pipeline()
    look.hget(ENTRIES, _REVISION)
    look.exists(INDEX)
    look.zrangebyscore(INDEX, f"({since}", "+inf")
    held, indexed, keys = look.execute()
    if not held or not indexed or int(held) <= since:
        return None
    revision = int(held)
    answer: Any = client.hmget(ENTRIES, [_REVISION, *keys])
    still, *entries = answer
    if not still or int(still) < revision or None in entries:  # flushed between the two reads
        return None
    flags = {
        key.decode() if isinstance(key, bytes) else key: Entry.from_json(entry, revision)
        for key, entry in zip(keys, entries, strict=True)
    }
    return Snapshot(revision=revision, since=since, flags=flags)


class RedisSource:
    def __init__(self, url: str) -> None:
        self._url = url

    def updates(self, since: Callable[[], int], stop: threading.Event) -> Updates:
        with connect(self._url) as client, client.pubsub() as channel:
            # Its confirmation is a message too, so a change made before it took effect is still looked for.
            channel.subscribe(CHANNEL)
            while not stop.is_set():
                yield fetch(client, since())
                with contextlib.suppress(NoPermissionError):  # a user barred from the channel just polls
                    _wait(channel, stop)

    def interrupt(self) -> None:
        """The wait looks at `stop` often enough."""


def _wait(channel: redis.client.PubSub, stop: threading.Event) -> None:
    deadline = time.monotonic() + POLL_EVERY
    while not stop.is_set() and time.monotonic() < deadline:
        if channel.get_message(timeout=0.1):
            for _ in range(1000):  # one look answers all the messages that have piled up
                if not channel.get_message(timeout=0):
                    break
            return
