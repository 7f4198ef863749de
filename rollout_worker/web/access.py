"""Who is asking, and whether they may."""

import hashlib
import hmac
import time
from collections.abc import Callable, Coroutine
from typing import Annotated, Any, NamedTuple, get_args

from fastapi import APIRouter, Depends, HTTPException, Request, Response
from fastapi.routing import APIRoute
from fastapi.security import HTTPBearer

from rollout_worker.service.runtime import Runtime
from rollout_worker.settings import Role, Token

COOKIE = "rollout_login"
LOGIN_LASTS = 7 * 86400
_WEAKEST_FIRST = get_args(Role)


class Caller(NamedTuple):
    name: str
    role: Role

    def may(self, role: Role) -> bool:
        return _WEAKEST_FIRST.index(self.role) >= _WEAKEST_FIRST.index(role)


async def _runtime(request: Request) -> Runtime:
    runtime: Runtime = request.app.state.runtime
    return runtime


async def _caller(request: Request) -> Caller:
    caller: Caller = request.state.caller
    return caller


TheRuntime = Annotated[Runtime, Depends(_runtime)]
TheCaller = Annotated[Caller, Depends(_caller)]


def routes_for(role: Role, **options: Any) -> APIRouter:
    """Its routes refuse a caller before they look at anything else in the request."""

    class Guarded(APIRoute):
        def get_route_handler(self) -> Callable[[Request], Coroutine[Any, Any, Response]]:
            handle = super().get_route_handler()

            async def admit(request: Request) -> Response:
                request.state.caller = _admitted(request, role)
                return await handle(request)

            return admit

    documented = Depends(HTTPBearer(auto_error=False, scheme_name="token"))
    return APIRouter(route_class=Guarded, dependencies=[documented], **options)


def holder_of(secret: str, tokens: dict[str, Token]) -> Caller | None:
    for name, token in tokens.items():
        if _same(secret, token.secret.get_secret_value()):
            return Caller(name, token.role)
    return None


def login_cookie(token: Token, expires: int) -> str:
    """It does not hold the secret, and stops working when the secret changes."""
    key = token.secret.get_secret_value().encode()
    return f"{expires}.{hmac.new(key, f'login {expires}'.encode(), hashlib.sha256).hexdigest()}"


def _admitted(request: Request, role: Role) -> Caller:
    tokens = request.app.state.runtime.settings.tokens
    caller = _identified(request, tokens) if tokens else Caller("web", "operate")
    if caller is None:
        challenge = {"WWW-Authenticate": "Bearer"}
        raise HTTPException(401, "a valid token is needed, as Authorization: Bearer TOKEN", challenge)
    if not caller.may(role):
        raise HTTPException(403, f"token {caller.name} has the role {caller.role}, and this needs {role}")
    return caller


def _identified(request: Request, tokens: dict[str, Token]) -> Caller | None:
    scheme, _, secret = request.headers.get("authorization", "").partition(" ")
    if scheme.lower() == "bearer":
        return holder_of(secret.strip(), tokens)
    if "x-api-key" in request.headers:
        return holder_of(request.headers["x-api-key"], tokens)
    cookie = request.cookies.get(COOKIE, "")
    expires = cookie.partition(".")[0][:12]
    if expires.isdecimal() and int(expires) > time.time():
        for name, token in tokens.items():
            if _same(cookie, login_cookie(token, int(expires))):
                return Caller(name, token.role)
    return None


def _same(given: str, known: str) -> bool:
    return hmac.compare_digest(given.encode(errors="replace"), known.encode())
