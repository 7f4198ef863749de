"""Opens Redis, in the same way for the SDK, the publisher and Celery's broker.

After a failover the old primary may stay up as a replica, and keep its connections, while the address leads
to the new primary. So when a server says that it cannot do its job, this process reopens every connection to
that address.
"""

import functools
import inspect
import re
from typing import Any
from urllib.parse import urlsplit

import redis
from redis.backoff import NoBackoff
from redis.connection import parse_url
from redis.exceptions import (
    AskError,
    ClusterCrossSlotError,
    ClusterDownError,
    MasterDownError,
    ReadOnlyError,
    ResponseError,
)
from redis.retry import Retry

from rollout_worker.sdk import urls
from rollout_worker.sdk.snapshot import SourceError

TIMEOUT_SECONDS = 2.0
_NEVER_CREATED_KEY = "rollout:flags:probe"
_NO_SENTINEL = "Redis Sentinel is not supported: give an address that always leads to the primary"
_NO_CLUSTER = "Redis Cluster is not supported: give the address of a standalone Redis"
#: Replies that redis-py has no class for: a blocking command was ended by a failover, the disk has failed,
#: or the server has too few replicas to accept writes.
_CANNOT_SERVE = ("UNBLOCKED", "MISCONF", "NOREPLICAS")
#: These size a pool or change the type of replies, and the URL is often shared with another program.
_IGNORED_OPTIONS = ("max_connections", "timeout", "decode_responses", "retry_on_timeout", "retry_on_error")


class ClusterRefused(ResponseError):
    """The server is a node of a Redis Cluster, where neither Celery nor publishing works."""


def connect(url: str) -> redis.Redis:
    """Return a client that gives up after `TIMEOUT` seconds and never retries by itself."""
    return redis.Redis.from_pool(redis.ConnectionPool(**pool_options(url)))


def pool_options(url: str) -> dict[str, Any]:
    """Return the arguments for a ConnectionPool. Raise SourceError, with no secret in it, for a bad URL."""
    options = _parse(url)
    return {
        "socket_timeout": TIMEOUT_SECONDS,
        "socket_connect_timeout": TIMEOUT_SECONDS,
        **options,
        "retry": Retry(NoBackoff(), 0),
        "connection_class": _reopening_class(options["connection_class"], _name(options)),
    }


def describe(url: str) -> str:
    """Return a name with no secret in it, which is the same for every spelling of the address."""
    return _name(_parse(url))


def require_primary(client: redis.Redis) -> None:
    """Raise RedisError unless the server accepts writes now. Nothing is written."""
    try:
        client.exists(_NEVER_CREATED_KEY, f"{_NEVER_CREATED_KEY}2")  # a cluster keeps these two apart
        client.zadd(_NEVER_CREATED_KEY, {"probe": 0}, xx=True)
    except ResponseError as error:
        if isinstance(error, ClusterCrossSlotError | ClusterDownError | AskError) or "cluster mode" in str(
            error
        ):
            raise ClusterRefused(_NO_CLUSTER) from None
        if "unknown command" in str(error).lower():
            raise ResponseError(_NO_SENTINEL) from None
        raise


class ReplicaWatch:
    """Notices that a reader has been left behind by a failover. Reading from a healthy replica is fine."""

    def __init__(self, client: redis.Redis) -> None:
        self._client = client
        self._was_primary = False
        self._commands = ["ROLE", "HELLO"]

    def check(self) -> None:
        """Raise SourceError if the server was demoted, or is a replica that has lost its primary."""
        role, link = self._ask()
        if role == "master":
            self._was_primary = True
        elif role and self._was_primary:
            raise SourceError("the server is no longer the primary")
        elif link not in (None, "connected"):
            raise SourceError("the server is a replica that has lost its primary")

    def _ask(self) -> tuple[str | None, str | None]:
        """Return the role, and the state of a replica's link. An ACL may bar ROLE, but never HELLO."""
        while self._commands:
            try:
                answer = self._client.execute_command(self._commands[0])  # type: ignore[no-untyped-call]
            except ResponseError:
                del self._commands[0]
                continue
            if isinstance(answer, dict):
                answer = [part for pair in answer.items() for part in pair]
            words = [each.decode() if isinstance(each, bytes) else each for each in answer]
            if self._commands[0] == "ROLE":
                return words[0], words[3] if words[0] == "slave" else None
            return dict(zip(words[::2], words[1::2], strict=False)).get("role"), None
        return None, None


def _parse(url: str) -> dict[str, Any]:
    if urls.is_sentinel(url):
        raise SourceError(_NO_SENTINEL)
    scheme, rest = urls.scheme_of(url), url.strip().partition("://")[2]
    if scheme not in urls.REDIS_SCHEMES:
        raise SourceError("expected an address such as redis://host:port, rediss://host:port or unix:///path")
    # Celery's spellings, since the URL is often copied from another application's broker.
    rest = re.sub(r"(?<=[?&])virtual_host=", "db=", rest)
    url = f"{'unix' if scheme == 'redis+socket' else scheme}://{rest}"
    if urls.is_ambiguous(url):
        raise SourceError(f"the URL is malformed: {urls.ENCODE_THE_PASSWORD}")
    try:
        options: dict[str, Any] = {"connection_class": redis.Connection, **parse_url(url)}  # type: ignore[no-untyped-call]
    except ValueError as error:  # it names the option, and not the value
        raise SourceError(f"the URL is malformed: {error}") from None
    if not (options.get("host") or options.get("path")) or options.get("port") == 0:
        raise SourceError("the URL is malformed: it needs a host and a port above 0, or a socket's path")
    if "host" in options and not re.fullmatch(r"/?\d*/?", urlsplit(url).path):
        raise SourceError("the URL is malformed: its path must be the number of a database, such as /0")
    return _checked({name: value for name, value in options.items() if name not in _IGNORED_OPTIONS})


def _checked(options: dict[str, Any]) -> dict[str, Any]:
    """Refuse now the options that redis-py would fail on at each connection."""
    kind = options["connection_class"]
    known = {name for each in kind.__mro__ for name in inspect.signature(each.__init__).parameters}
    for name in sorted(options.keys() - known - {"connection_class"}):
        if name.startswith("ssl_"):
            raise SourceError("the URL has an ssl_ option that is unknown, or needs the scheme rediss://")
        shown = f" {name}" if re.fullmatch(r"[a-z_]{1,40}", name) else ""
        raise SourceError(f"the URL has the unknown option{shown}")
    if "ssl_cert_reqs" in options:
        wanted = options["ssl_cert_reqs"] = options["ssl_cert_reqs"].lower().rpartition("cert_")[2]
        if wanted not in ("required", "optional", "none"):
            raise SourceError("ssl_cert_reqs in the URL must be required, optional or none")
    return options


def _name(options: dict[str, Any]) -> str:
    database = options.get("db", 0)
    if "path" in options:
        return f"unix://{options['path']}?db={database}"
    scheme = "rediss" if options["connection_class"] is redis.SSLConnection else "redis"
    host = f"[{options['host']}]" if ":" in options["host"] else options["host"]
    return f"{scheme}://{host}:{options.get('port', 6379)}/{database}"


@functools.cache
def _reopening_class(base: Any, address: str) -> type:
    """Return the connection class for one address. Its instances share a count of the server's refusals."""

    class Connection(base):  # type: ignore[misc]
        refusals = 0
        _refusals_when_opened: int | None = None

        def send_packed_command(self, *arguments: Any, **options: Any) -> None:
            if self._refusals_when_opened not in (None, Connection.refusals):
                self.leave_server()
            super().send_packed_command(*arguments, **options)

        def leave_server(self) -> None:
            self._refusals_when_opened = None
            self.disconnect()

        def _connect(self) -> Any:
            self._refusals_when_opened = Connection.refusals
            return super()._connect()

        def read_response(self, *arguments: Any, **options: Any) -> Any:
            try:
                return super().read_response(*arguments, **options)
            except ResponseError as error:
                if not _cannot_serve(error):
                    raise
                Connection.refusals += 1
                self.disconnect()
                raise redis.ConnectionError(f"{address} refused: {error}") from None

    return Connection


def _cannot_serve(error: ResponseError) -> bool:
    return isinstance(error, ReadOnlyError | MasterDownError) or str(error).startswith(_CANNOT_SERVE)
