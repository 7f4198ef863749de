"""Lets pages from the allowed origins call /ofrep/, and no other route."""

from collections.abc import Collection

from starlette.datastructures import Headers
from starlette.middleware.cors import CORSMiddleware
from starlette.types import ASGIApp, Receive, Scope, Send

from rollout_worker.origins import ANY_ORIGIN

_BROWSER_HEADERS = (b"origin", b"sec-fetch-site", b"referer", b"cookie")


class OfrepOrigins:
    """Middleware that answers CORS for /ofrep/. It must wrap `Gate`.

    An allowed page is then treated as a program: it needs a token, not a login.
    """

    def __init__(self, app: ASGIApp, origins: Collection[str]) -> None:
        self._app, self._origins = app, origins
        self._with_cors = CORSMiddleware(
            self._as_a_program,
            allow_origins=list(origins),
            allow_methods=["GET", "POST"],
            allow_headers=["*"],
            expose_headers=["ETag", "Retry-After"],
        )

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        await (self._with_cors if self._is_allowed(scope) else self._app)(scope, receive, send)

    def _is_allowed(self, scope: Scope) -> bool:
        if scope["type"] != "http" or not scope["path"].startswith("/ofrep/"):
            return False
        origin = Headers(scope=scope).get("origin")
        return origin is not None and (origin in self._origins or ANY_ORIGIN in self._origins)

    async def _as_a_program(self, scope: Scope, receive: Receive, send: Send) -> None:
        headers = [(name, value) for name, value in scope["headers"] if name not in _BROWSER_HEADERS]
        await self._app({**scope, "headers": headers}, receive, send)
