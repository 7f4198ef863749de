"""OFREP's event stream, which tells a browser when to ask for its flags again."""

import asyncio
import hmac
import json
import time
from collections.abc import AsyncIterator, Callable, Coroutine
from typing import Any
from urllib.parse import urlsplit

from fastapi import APIRouter, HTTPException, Request, Response
from fastapi.responses import StreamingResponse
from fastapi.routing import APIRoute

from rollout_worker.web.feed import Feed

_PATH = "/ofrep/v1/events"
#: Proxies close a connection that is silent for long.
_KEEP_ALIVE_SECONDS = 15.0
#: An event is repeated, since a provider does not try again when its request after an event fails.
_REPEAT_SECONDS = 60.0
#: Every event makes every browser ask, so changes that come faster share one.
_LEAST_GAP_SECONDS = 1.0


def offer(request: Request) -> dict[str, Any]:
    """Return the entry for `eventStreams` in a bulk evaluation."""
    public = urlsplit(request.app.state.runtime.settings.public_url or "")
    by_proxy = request.url.netloc == public.netloc or any("forwarded" in name for name in request.headers)
    prefix = public.path.rstrip("/") if by_proxy else ""
    return {"type": "sse", "endpoint": {"requestUri": f"{prefix}{_PATH}?ticket={_ticket(request)}"}}


def add_to(routes: APIRouter) -> None:
    """Add the stream's route. It takes a ticket in place of a token, as a browser can send it no header."""

    class TicketOrToken(routes.route_class):  # type: ignore[name-defined,misc]
        def get_route_handler(self) -> Callable[[Request], Coroutine[Any, Any, Response]]:
            with_token = super().get_route_handler()
            with_ticket = APIRoute.get_route_handler(self)

            async def handle(request: Request) -> Response:
                given = request.query_params.get("ticket", "").encode(errors="replace")
                has_ticket = hmac.compare_digest(given, _ticket(request).encode())
                has_ticket &= bool(request.app.state.runtime.settings.tokens)
                return await (with_ticket if has_ticket else with_token)(request)

            return handle

    routes.add_api_route(_PATH, events, methods=["GET"], route_class_override=TicketOrToken)


async def events(request: Request) -> Response:
    """Send an event on connecting, and whenever a flag changes. An event holds only the revision."""
    if "ticket" not in request.query_params and "text/event-stream" not in request.headers.get("accept", ""):
        raise HTTPException(400, "this is a stream of events: send Accept: text/event-stream")
    unbuffered = {"X-Accel-Buffering": "no"}
    return StreamingResponse(_events(request.app.state.feed), 200, unbuffered, "text/event-stream")


async def _events(feed: Feed) -> AsyncIterator[str]:
    told, repeat_at = -1, 0.0
    while not feed.is_closed:
        if feed.whole.revision == told and time.monotonic() < repeat_at:
            yield ":\n\n"
        else:
            told, repeat_at = feed.whole.revision, time.monotonic() + _REPEAT_SECONDS
            yield f"data: {json.dumps({'type': 'refetchEvaluation', 'etag': str(told)})}\n\n"
            await asyncio.sleep(_LEAST_GAP_SECONDS)
        await feed.wait_past(told, _KEEP_ALIVE_SECONDS)


def _ticket(request: Request) -> str:
    """Return a ticket that opens the stream and nothing else, until any token changes.

    With no tokens it is no secret, and the route admits callers as any other does.
    """
    tokens = request.app.state.runtime.settings.tokens.values()
    secrets = json.dumps(sorted(token.secret.get_secret_value() for token in tokens))
    return hmac.new(secrets.encode(), b"ofrep events", "sha256").hexdigest()[:32]
