"""Follows one request from its start until it ends or hangs, and decides which code it counts under."""

import contextlib
import math
import os
import threading
import time
import weakref
from collections.abc import Awaitable, Callable, Iterable, Iterator, MutableMapping, Sequence
from typing import Any, Self

from rollout_worker.sdk.series import HttpSeries, Placement, SlicedSeries

#: The codes recorded when a client left before it was answered, as in nginx, and for a request that hangs.
_CLIENT_LEFT, _HUNG = 499, 504
_BODY_MESSAGES = ("http.response.body", "http.response.pathsend", "http.response.zerocopysend")

Message = MutableMapping[str, Any]
Receive = Callable[[], Awaitable[Message]]
Send = Callable[[Message], Awaitable[None]]
InFlight = dict[object, Callable[[], None]]


class HangWatch:
    """Calls a function for each request in flight, at least once a second, from a thread.

    A request that hangs never ends to be counted. A scrape could not count it: with several processes,
    only one of them answers it.
    """

    def __init__(self, hung_after: float) -> None:
        self.hung_after = hung_after
        self._by_process: dict[int, InFlight] = {}

    def add(self, request: object, look: Callable[[], None]) -> InFlight:
        """Watch a request until it is popped from the returned dict, which only one thread can do."""
        new: InFlight = {}
        in_flight = self._by_process.setdefault(os.getpid(), new)
        if in_flight is new and self.hung_after < math.inf:
            arguments = (weakref.ref(self), in_flight, min(self.hung_after / 4, 1.0))
            with contextlib.suppress(RuntimeError):  # a limit on threads must not fail the request
                threading.Thread(target=_watch, args=arguments, name="rollout-hangs", daemon=True).start()
        in_flight[request] = look
        return in_flight


def _watch(owner: "weakref.ref[HangWatch]", in_flight: InFlight, every: float) -> None:
    pid = os.getpid()
    while (owner() or in_flight) and os.getpid() == pid:  # under gevent, a fork copies this loop
        for look in in_flight.copy().values():
            look()
        time.sleep(every)


class TrackedRequest:
    """Times one request in a `with` block. Set `code` before it ends; an exception makes it 500."""

    def __init__(
        self, series: Sequence[HttpSeries | SlicedSeries], placements: Sequence[Placement], hangs: HangWatch
    ) -> None:
        self.code: int | str = 200
        self._series, self._hung_after = series, hangs.hung_after
        self._placements = placements
        self._began = time.perf_counter()
        self._hung_at = self._began + self._hung_after
        self._is_event_stream = False
        #: Whether the client left in mid-upload. What the application makes of half a body is no fault.
        self._upload_broken = False
        self._in_flight = hangs.add(self, self._record_if_hung)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        self._record(500 if kind else None)

    def _wait_for_client(self) -> None:
        """Stop the clock for hanging, since a slow upload or download is not the application's doing."""
        self._hung_at = math.inf

    def _note_progress(self) -> None:
        silence_allowed = math.inf if self._is_event_stream else self._hung_after
        self._hung_at = time.perf_counter() + silence_allowed

    def _record_if_hung(self) -> None:
        if time.perf_counter() >= self._hung_at:
            self._record(_HUNG)

    def _record(self, code: int | str | None = None) -> None:
        """Count the request, unless that has been done."""
        if self._in_flight.pop(self, None):
            seconds = time.perf_counter() - self._began
            code = _CLIENT_LEFT if self._upload_broken else code or self.code
            for series in self._series:
                series.record(self._placements, code if isinstance(code, str) else f"{code:d}", seconds)


class AsgiExchange:
    """Watches the messages of one ASGI request, to record it when it ends."""

    def __init__(self, request: TrackedRequest, receive: Receive, send: Send) -> None:
        self._request, self._receive, self._send = request, receive, send
        self._uploaded = self._answered = self._client_left = False

    async def receive(self) -> Message:
        is_upload = not self._uploaded and not self._answered
        if is_upload:
            self._request._wait_for_client()
        try:
            message = await self._receive()
        finally:
            if is_upload:
                self._request._note_progress()
        if message["type"] == "http.disconnect":
            self._client_left = True
            self._request._upload_broken |= is_upload
        elif not message.get("more_body"):
            self._uploaded = True
        return message

    async def send(self, message: Message) -> None:
        request, had_left = self._request, self._client_left
        if message["type"] == "http.response.start":
            request.code, self._answered = message["status"], True
            message["headers"] = headers = list(message.get("headers", ()))
            request._is_event_stream = any(value.startswith(b"text/event-stream") for _, value in headers)
        request._wait_for_client()
        try:
            await self._send(message)
        except OSError:  # how some servers say that the client has left
            self._record_departure()
            raise
        finally:
            request._note_progress()
        if message["type"] in _BODY_MESSAGES and not message.get("more_body"):
            # Background tasks run after this, and the user does not wait for them.
            if had_left:
                self._record_departure()
            else:
                request._record()

    def end(self, error: BaseException | None) -> None:
        """Record a request whose response the application did not finish."""
        if self._client_left and not isinstance(error, Exception):  # it returned, or was cancelled
            self._record_departure()
        else:
            self._request._record(500)

    def _record_departure(self) -> None:
        """Record that the client left. That is a success only for an event stream, which has no other end."""
        request = self._request
        keeps_status = request._is_event_stream or (self._answered and int(request.code) >= 500)
        request._record(None if keeps_status else _CLIENT_LEFT)


class WsgiUpload:
    """Wraps a WSGI request body, to notice that the client left before it had sent it all."""

    def __init__(self, stream: Any, length: int, request: TrackedRequest) -> None:
        self._stream, self._unread, self._request = stream, length, request

    def read(self, *size: int | None) -> bytes:
        return self._watch(self._stream.read, size, is_line=False)

    def readline(self, *size: int | None) -> bytes:
        return self._watch(self._stream.readline, size, is_line=True)

    def readinto(self, buffer: Any) -> int:
        data = self.read(len(buffer))
        buffer[: len(data)] = data
        return len(data)

    def readlines(self, *_: int) -> list[bytes]:
        return list(self)

    def __iter__(self) -> Iterator[bytes]:
        return self

    def __next__(self) -> bytes:
        return next(iter(self.readline, b""))

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)

    def _watch(self, read: Callable[..., bytes], size: tuple[int | None, ...], *, is_line: bool) -> bytes:
        request = self._request
        request._wait_for_client()
        try:
            data = read(*size)
        except OSError:
            request._upload_broken = True
            raise
        finally:
            request._note_progress()
        self._unread -= len(data)
        wanted = self._unread + len(data) if not size or size[0] is None or size[0] < 0 else size[0]
        ended = len(data) < wanted and not (is_line and data.endswith(b"\n"))
        request._upload_broken |= ended and self._unread > 0
        return data


class WsgiBody:
    """Wraps a WSGI response body, to record the request when it ends.

    A request lasts until its body has been sent or the client has left, and may fail on the way.
    """

    def __init__(self, body: Iterable[bytes], request: TrackedRequest) -> None:
        self._body, self._chunks, self._request = body, iter(body), request

    def __iter__(self) -> Iterator[bytes]:
        return self

    def __next__(self) -> bytes:
        self._request._note_progress()
        try:
            chunk = next(self._chunks)
        except BaseException as error:
            self._request._record(None if isinstance(error, StopIteration) else 500)
            raise
        self._request._wait_for_client()
        return chunk

    def close(self) -> None:
        self._request._record()
        if hasattr(self._body, "close"):
            self._body.close()
