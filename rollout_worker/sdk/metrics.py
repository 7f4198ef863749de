"""Requests and latency by cohort, in the shape that guards read, with ASGI and WSGI middleware."""

import logging
from collections.abc import Awaitable, Callable, Collection, Iterable, Sequence
from typing import Any
from wsgiref.types import StartResponse, WSGIApplication, WSGIEnvironment

from prometheus_client import REGISTRY, CollectorRegistry, Gauge, Histogram

from rollout_worker.evaluator.bucketing import NO_SLICE
from rollout_worker.evaluator.context import Context
from rollout_worker.sdk.client import FlagClient, label_name
from rollout_worker.sdk.series import EventSeries, HttpSeries, Placement, SlicedSeries
from rollout_worker.sdk.tracking import (
    AsgiExchange,
    HangWatch,
    Message,
    Receive,
    Send,
    TrackedRequest,
    WsgiBody,
    WsgiUpload,
)

__all__ = ["ASGIMiddleware", "RequestMetrics", "WSGIMiddleware", "label_name"]

log = logging.getLogger("rollout_worker.sdk")

_ContextOf = Callable[[Any], Context | None]


class RequestMetrics:
    """Counts and times requests for each flag in `keys`.

    It exports `rollout_requests_total` and `rollout_request_duration_seconds`, by flag, cohort and slice,
    and `rollout_flags_age_seconds`. Unless `http_metrics` is False it also exports `http_requests_total`
    and `http_request_duration_seconds`, with one label for each flag and no slices.

    A request that makes no progress for `hung_after` seconds is counted then, as a 504, and not again.
    `events` names what `count` may count, in `rollout_events_total`.
    """

    def __init__(
        self,
        flags: FlagClient,
        keys: str | Sequence[str],
        *,
        registry: CollectorRegistry = REGISTRY,
        buckets: Sequence[float] = Histogram.DEFAULT_BUCKETS,
        http_metrics: bool = True,
        hung_after: float = 30.0,
        events: str | Sequence[str] = (),
    ) -> None:
        if not (isinstance(hung_after, int | float) and hung_after > 0):
            raise ValueError("hung_after must be a number of seconds above 0, or math.inf for never")
        self._hangs = HangWatch(hung_after)
        self._flags = flags
        self._keys = (keys,) if isinstance(keys, str) else tuple(keys)
        self._logged_failure = False
        if not self._keys or len(set(self._keys)) < len(self._keys):
            raise ValueError("give at least one flag, and each flag once")
        kinds = (HttpSeries, SlicedSeries) if http_metrics else (SlicedSeries,)
        self._series = [kind(self._keys, registry, buckets) for kind in kinds]
        self._events = (events,) if isinstance(events, str) else tuple(events)
        self._event_series = EventSeries(self._keys, registry, self._events)
        self._logged_unknown_event = False
        self._age = Gauge(
            "rollout_flags_age_seconds",
            "Time since the source last confirmed the flags.",
            registry=registry,
            multiprocess_mode="mostrecent",
        )
        self._age.set(flags.age)
        self._age.set_function(lambda: flags.age)

    def track(self, context: Context | None) -> TrackedRequest:
        """Start timing a request. Its cohorts are fixed now: a rollback must not blame control for it."""
        self._age.set(self._flags.age)  # with several processes, a scrape sees only what was set
        return TrackedRequest(self._series, self._place(context), self._hangs)

    def count(self, event: str, context: Context | None) -> None:
        """Count one of `events`, such as an order, in the user's cohort and slice. It never raises."""
        if event in self._events:
            self._event_series.record(self._place(context), event)
        elif not self._logged_unknown_event:
            self._logged_unknown_event = True
            log.warning("the event %r is not counted: name it in RequestMetrics(events=...)", event)

    def _place(self, context: Context | None) -> list[Placement]:
        return [Placement(key, *self._flags.labels(key, context).values()) for key in self._keys]

    def _track_from(self, context_of: _ContextOf, request: object) -> TrackedRequest:
        try:
            return self.track(context_of(request))
        except Exception:
            if not self._logged_failure:
                self._logged_failure = True
                log.exception("the context function raised: such requests are counted as excluded")
            excluded = [Placement(key, "excluded", NO_SLICE) for key in self._keys]
            return TrackedRequest(self._series, excluded, self._hangs)


class ASGIMiddleware:
    """Counts and times an ASGI application's requests by cohort.

    `context` is given the ASGI scope. Requests for the paths in `skip` are not counted.
    """

    def __init__(
        self,
        app: Callable[[Message, Receive, Send], Awaitable[None]],
        metrics: RequestMetrics,
        context: _ContextOf,
        *,
        skip: Collection[str] = ("/metrics", "/metrics/"),
    ) -> None:
        self._app, self._metrics, self._context, self._skip = app, metrics, context, skip

    async def __call__(self, scope: Message, receive: Receive, send: Send) -> None:
        if scope["type"] != "http" or scope["path"].removeprefix(scope.get("root_path", "")) in self._skip:
            await self._app(scope, receive, send)
            return
        exchange = AsgiExchange(self._metrics._track_from(self._context, scope), receive, send)
        try:
            await self._app(scope, exchange.receive, exchange.send)
        except BaseException as error:
            exchange.end(error)
            raise
        exchange.end(None)


class WSGIMiddleware:
    """Counts and times a WSGI application's requests by cohort.

    `context` is given the WSGI environ. Requests for the paths in `skip` are not counted.
    """

    def __init__(
        self,
        app: WSGIApplication,
        metrics: RequestMetrics,
        context: _ContextOf,
        *,
        skip: Collection[str] = ("/metrics", "/metrics/"),
    ) -> None:
        self._app, self._metrics, self._context, self._skip = app, metrics, context, skip

    def __call__(self, environ: WSGIEnvironment, start_response: StartResponse) -> Iterable[bytes]:
        if environ.get("PATH_INFO") in self._skip:
            return self._app(environ, start_response)
        request = self._metrics._track_from(self._context, environ)
        request.code = 500

        length = str(environ.get("CONTENT_LENGTH") or "")
        if "wsgi.input" in environ and (length.isdecimal() or "HTTP_TRANSFER_ENCODING" in environ):
            expected = int(length) if length.isdecimal() and len(length) < 20 else 0
            environ["wsgi.input"] = WsgiUpload(environ["wsgi.input"], expected, request)

        def watch(status: str, headers: Any, *rest: Any, **named: Any) -> Callable[[bytes], object]:
            request.code = status[:3]
            request._is_event_stream = any(value.startswith("text/event-stream") for _, value in headers)
            request._note_progress()
            return start_response(status, headers, *rest, **named)

        try:
            return WsgiBody(self._app(environ, watch), request)
        except BaseException:
            request._record(500)
            raise
