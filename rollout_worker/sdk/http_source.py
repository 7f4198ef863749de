"""Snapshots from the web server, by long polling."""

import base64
import contextlib
import http.client
import re
import socket
import threading
import time
from collections.abc import Callable, Sequence
from urllib.parse import quote, unquote, urlsplit

from rollout_worker.sdk.snapshot import Snapshot, SourceError
from rollout_worker.sdk.source import Update, Updates

#: How long the server may hold a request.
HOLD_SECONDS = 20
TIMEOUT_SECONDS = 5.0
#: Between requests that brought nothing, should the server or a proxy not hold them.
LEAST_GAP_SECONDS = 0.5

#: The server sends this header while it cannot read its database.
STALE_HEADER = "Rollout-Flags-Stale"
#: In this header a client names the flags that it reads, %-encoded and joined by commas.
READ_HEADER = "Rollout-Flags-Read"
#: Proxies refuse long headers.
_LONGEST_HEADER = 4000

_ADVICE = {401: ": set ROLLOUT_TOKEN or pass token=", 403: ": check the token", 404: ": check the URL"}


class HttpSource:
    """Long-polls with `http.client`, whose socket can be shut from another thread to end a long poll."""

    def __init__(self, url: str, token: str | None) -> None:
        self._url = urlsplit(url)
        self._headers = {"Accept": "application/json"}
        self._connection: http.client.HTTPConnection | None = None
        self._reported: set[str] = set()
        self._ask_again = False
        if token:
            self._headers["Authorization"] = f"Bearer {token.strip()}"
        elif self._url.username:
            pair = f"{unquote(self._url.username)}:{unquote(self._url.password or '')}"
            self._headers["Authorization"] = f"Basic {base64.b64encode(pair.encode()).decode()}"

    def updates(self, since: Callable[[], int], stop: threading.Event, *, wait: bool) -> Updates:
        kind = http.client.HTTPSConnection if self._url.scheme == "https" else http.client.HTTPConnection
        self._connection = kind(self._url.netloc.rpartition("@")[2], timeout=TIMEOUT_SECONDS)
        hold = 0
        with contextlib.closing(self._connection) as connection:
            while not stop.is_set():
                began, before = time.monotonic(), since()
                try:
                    update = self._ask(connection, before, hold)
                except (OSError, http.client.HTTPException):
                    if not self._ask_again:
                        raise
                    self._ask_again = False
                    connection.close()
                    continue
                yield update
                if wait and (hold or update.problem) and since() == before:
                    stop.wait(began + LEAST_GAP_SECONDS - time.monotonic())
                hold = HOLD_SECONDS if wait and not update.problem else 0

    def report(self, keys: Sequence[str]) -> None:
        """Name the flags in each request. For a new one, end the long poll, so that it is named at once."""
        names = ",".join(quote(key, safe="") for key in keys)
        self._headers = {**self._headers, READ_HEADER: f"{names},"[:_LONGEST_HEADER].rpartition(",")[0]}
        if not self._reported.issuperset(keys):
            self._reported.update(keys)
            self._ask_again = self._connection is not None
            self.interrupt()

    def interrupt(self) -> None:
        if self._connection and (open_socket := self._connection.sock):
            with contextlib.suppress(OSError):
                open_socket.shutdown(socket.SHUT_RDWR)

    def _ask(self, connection: http.client.HTTPConnection, since: int, hold: int) -> Update:
        path = f"{self._url.path.rstrip('/')}/api/v1/snapshot?since={since}&wait={hold}"
        connection.request("GET", path, headers=self._headers)
        connection.sock.settimeout(hold + TIMEOUT_SECONDS)
        with connection.getresponse() as response:
            body = response.read()
        problem = "the server cannot read its database" if response.getheader(STALE_HEADER) else None
        if response.status == 304:
            tagged = re.fullmatch(r'(?:W/)?"([0-9]{1,19})"', response.getheader("ETag", ""))
            return Update(int(tagged[1]) if tagged else since, None, problem)
        if response.status != 200:
            raise SourceError(f"it answered HTTP {response.status}{_ADVICE.get(response.status, '')}")
        changes = Snapshot.from_json(body)
        return Update(changes.revision, changes, problem)
