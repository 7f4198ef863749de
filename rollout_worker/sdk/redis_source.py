"""Reads and writes the snapshot in Redis: a hash of flags, an index of them by revision, and a channel.

A message on the channel only says "look now", so one that is lost, repeated or late does no harm.
"""

import contextlib
import threading
import time
from collections.abc import Callable, Sequence
from typing import Any

import redis
from redis.exceptions import NoPermissionError

from rollout_worker.sdk.redis_connection import ReplicaWatch
from rollout_worker.sdk.redis_connection import connect as connect
from rollout_worker.sdk.snapshot import FORMAT, Entry, Snapshot, SourceError
from rollout_worker.sdk.source import Update, Updates

ENTRIES = f"rollout:flags:{FORMAT}:entries"
INDEX = f"rollout:flags:{FORMAT}:index"
CHANNEL = f"rollout:flags:{FORMAT}:changed"
#: A client shows that it reads a flag by subscribing to this, then DATABASE:KEY. It needs no right to write.
_READ_CHANNEL = f"rollout:flags:{FORMAT}:read:"
#: In both keys, and never a flag's key. The hash keeps the snapshot's revision under it.
_REVISION = "/revision"

POLL_EVERY_SECONDS = 1.0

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


def published_revision(client: redis.Redis) -> int:
    """Return the revision in Redis, or 0 when it was flushed, or has evicted either key."""
    pipeline = client.pipeline()
    pipeline.hget(ENTRIES, _REVISION)
    pipeline.exists(INDEX)
    revision, indexed = pipeline.execute()
    return int(revision) if revision and indexed else 0


def publish(client: redis.Redis, snapshot: Snapshot) -> bool:
    """Write the snapshot atomically, never putting an older flag over a newer one.

    Return False, with nothing changed, when Redis is behind `snapshot.since`: publish again from
    `published_revision`.
    """
    arguments: list[Any] = [_REVISION, CHANNEL, snapshot.since, snapshot.revision]
    for key, entry in snapshot.flags.items():
        arguments += [key, entry.revision, entry.to_json()]
    return bool(client.eval(_PUBLISH, 2, ENTRIES, INDEX, *arguments))


def flags_being_read(client: redis.Redis) -> set[str]:
    """Return the flags that the clients of this server have asked for."""
    channels: Any = client.pubsub_channels(f"{_READ_CHANNEL}{_database_of(client)}:*")
    return {channel.decode(errors="replace").split(":", 5)[5] for channel in channels}


def _database_of(client: redis.Redis) -> int:
    """Return the database's number, since all databases share the channels."""
    return int(client.connection_pool.connection_kwargs.get("db", 0))


def fetch(client: redis.Redis, since: int = 0) -> Snapshot | None:
    """Return what changed after `since`, or None. It needs no scripting and no right to write."""
    return _read_update(client, since).changes


def _read_update(client: redis.Redis, since: int) -> Update:
    pipeline = client.pipeline()
    pipeline.hget(ENTRIES, _REVISION)
    pipeline.exists(INDEX)
    pipeline.zrangebyscore(INDEX, f"({since}", "+inf")
    held, indexed, keys = pipeline.execute()
    revision = int(held) if held and indexed else 0
    if revision <= since:
        return Update(revision)
    answer: Any = client.hmget(ENTRIES, [_REVISION, *keys])
    still, *entries = answer
    if not still or int(still) < revision or None in entries:  # flushed between the two reads
        return Update(0)
    flags = {
        key.decode() if isinstance(key, bytes) else key: Entry.from_json(entry, revision)
        for key, entry in zip(keys, entries, strict=True)
    }
    return Update(revision, Snapshot(revision=revision, since=since, flags=flags))


class RedisSource:
    def __init__(self, url: str) -> None:
        self._url = url
        self._asked_for: Sequence[str] = ()

    def updates(self, since: Callable[[], int], stop: threading.Event, *, wait: bool) -> Updates:
        with connect(self._url) as client, client.pubsub() as channel:
            watch = ReplicaWatch(client)
            if wait:
                # Its confirmation is a message too, so a change made before it took effect is still fetched.
                channel.subscribe(CHANNEL)
            reported: set[str] = set()
            while not stop.is_set():
                if new := set(self._asked_for) - reported:
                    reported |= new
                    channel.subscribe(*(f"{_READ_CHANNEL}{_database_of(client)}:{key}" for key in new))
                update = _read_update(client, since())
                try:
                    watch.check()
                except SourceError as error:  # take what this server has, and then connect anew
                    yield update._replace(problem=str(error))
                    raise
                yield update
                if wait:
                    with contextlib.suppress(NoPermissionError):  # a user barred from the channel just polls
                        _wait(channel, stop)

    def report(self, keys: Sequence[str]) -> None:
        self._asked_for = keys

    def interrupt(self) -> None:
        """Do nothing: the wait looks at `stop` ten times a second."""


def _wait(channel: redis.client.PubSub, stop: threading.Event) -> None:
    deadline = time.monotonic() + POLL_EVERY_SECONDS
    while not stop.is_set() and time.monotonic() < deadline:
        if channel.get_message(timeout=0.1):
            for _ in range(1000):  # one look answers all the messages that have piled up
                if not channel.get_message(timeout=0):
                    break
            return
