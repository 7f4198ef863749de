"""What every request passes first: checks against DNS rebinding and CSRF, and the limit on a body."""

import ipaddress
from urllib.parse import urlsplit

from starlette.datastructures import Headers, MutableHeaders
from starlette.responses import JSONResponse
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from rollout_worker.settings import Settings

LARGEST_BODY_BYTES = 1024 * 1024
_SAFE_HEADERS = {
    "content-security-policy": (
        "default-src 'none'; style-src 'self'; script-src 'self'; img-src 'self'; connect-src 'self'; "
        "form-action 'self'; frame-ancestors 'none'; base-uri 'none'"
    ),
    "x-content-type-options": "nosniff",
    "referrer-policy": "same-origin",
    "cache-control": "no-cache",
    "x-rollout-worker": "1",  # tells the command that an answer is ours, and not a proxy's
}
_SENT_BY_BROWSERS = ("origin", "sec-fetch-site", "referer", "cookie")


class Gate:
    """Middleware that refuses unknown hosts, other sites and large bodies, and adds security headers."""

    def __init__(self, app: ASGIApp, settings: Settings) -> None:
        self._app, self._has_tokens = app, bool(settings.tokens)
        self._public = urlsplit((settings.public_url or "").lower())
        self._browser_headers = [
            *_SENT_BY_BROWSERS,
            *([settings.proxy.user_header] if settings.proxy else []),
        ]

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        async def send_safely(message: Message) -> None:
            if message["type"] == "http.response.start":
                MutableHeaders(scope=message).update(_SAFE_HEADERS)
            await send(message)

        headers = Headers(scope=scope)
        if headers.get("x-forwarded-proto") == "https":  # it only decides where a trailing slash redirects
            scope["scheme"] = "https"
        if refusal := self._unknown_host(headers) or self._other_site(scope["method"], headers):
            await JSONResponse({"detail": refusal}, 403)(scope, receive, send_safely)
            return
        if scope["path"] == "/api/v1/alertmanager":  # it reads a large batch piece by piece
            await self._app(scope, receive, send_safely)
            return
        body, more = bytearray(), True
        while more:
            message = await receive()
            if message["type"] == "http.disconnect":
                return
            body += message.get("body", b"")
            more = message.get("more_body", False)
            if len(body) > LARGEST_BODY_BYTES:
                await JSONResponse({"detail": "the body is over 1 MiB"}, 413)(scope, receive, send_safely)
                return
        unread: list[Message] = [{"type": "http.request", "body": bytes(body)}]

        async def replay() -> Message:
            return unread.pop() if unread else await receive()

        await self._app(scope, replay, send_safely)

    def _unknown_host(self, headers: Headers) -> str | None:
        """Return a refusal for an unknown Host, as a page sends that has pointed its own name here."""
        if self._has_tokens and not any(name in headers for name in self._browser_headers):
            return None  # a program, which may reach the server by any name
        try:
            name = urlsplit(f"//{headers.get('host', '')}").hostname or ""
            if name not in ("localhost", self._public.hostname):
                ipaddress.ip_address(name)
        except ValueError:
            return "this server is not known by that name: set ROLLOUT_PUBLIC_URL to the address people use"
        return None

    def _other_site(self, method: str, headers: Headers) -> str | None:
        """Return a refusal for a change that another site's page made a browser send."""
        if method in ("GET", "HEAD"):
            return None
        if "sec-fetch-site" in headers:
            own = headers["sec-fetch-site"] in ("same-origin", "none")
        else:
            origin = headers.get("origin")
            known = filter(None, (headers.get("host", "").lower(), self._public.netloc))
            own = origin is None or origin.lower().partition("://")[2] in known
        return None if own else "refused a request that another site made a browser send"
