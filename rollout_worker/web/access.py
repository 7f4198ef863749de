"""Identifies the caller of a route, and checks their role."""

import hashlib
import hmac
import ipaddress
import time
from collections.abc import Callable, Coroutine
from typing import Annotated, Any, NamedTuple, get_args

from fastapi import APIRouter, Depends, HTTPException, Request, Response
from fastapi.routing import APIRoute
from fastapi.security import HTTPBearer
from itsdangerous import Signer

from rollout_worker.service.commands.actor import Actor
from rollout_worker.service.runtime import Runtime
from rollout_worker.settings import Limits, Proxy, Role, Settings, Token

COOKIE = "rollout_login"
LOGIN_SECONDS = 7 * 86400
_WEAKEST_FIRST = get_args(Role)
LONGEST_NAME_CHARACTERS = 200


class Caller(NamedTuple):
    name: str
    role: Role
    #: Whether the name is a person's, from the trusted proxy, rather than a token's.
    by_proxy: bool = False
    limits: tuple[Limits, ...] = ()

    @property
    def actor(self) -> Actor:
        return Actor(self.name, self.limits)

    def may(self, role: Role) -> bool:
        return _WEAKEST_FIRST.index(self.role) >= _WEAKEST_FIRST.index(role)


async def _runtime(request: Request) -> Runtime:
    runtime: Runtime = request.app.state.runtime
    return runtime


async def _caller(request: Request) -> Caller:
    caller: Caller = request.state.caller
    return caller


async def _actor(request: Request) -> Actor:
    return (await _caller(request)).actor


TheActor = Annotated[Actor, Depends(_actor)]
TheRuntime = Annotated[Runtime, Depends(_runtime)]
TheCaller = Annotated[Caller, Depends(_caller)]


def routes_for(role: Role, **options: Any) -> APIRouter:
    """Return a router whose routes check the caller's role before anything else in the request."""

    class Guarded(APIRoute):
        def get_route_handler(self) -> Callable[[Request], Coroutine[Any, Any, Response]]:
            handle = super().get_route_handler()

            async def admit(request: Request) -> Response:
                request.state.caller = await _admit(request, role)
                return await handle(request)

            return admit

    documented = Depends(HTTPBearer(auto_error=False, scheme_name="token"))
    return APIRouter(route_class=Guarded, dependencies=[documented], **options)


def holder_of(secret: str, tokens: dict[str, Token]) -> Caller | None:
    """Return the caller whose token has this secret, or None."""
    for name, token in tokens.items():
        if _same(secret, token.secret.get_secret_value()):
            return Caller(name, token.role, limits=(token,))
    return None


def login_cookie(token: Token, expires: int) -> str:
    """Return a cookie that does not hold the secret, and stops working when the secret changes."""
    return _signer(token).sign(str(expires)).decode()


def is_protected(settings: Settings) -> bool:
    """Return whether callers must say who they are, by a token or through the proxy."""
    people = [settings.proxy, *settings.proxy.people.values()] if settings.proxy else []
    return bool(settings.tokens) or any(person.role for person in people)


async def delay_refusal(request: Request) -> None:
    """Count a wrong token against its sender's address, and wait if it has sent many."""
    await request.app.state.wrong_tokens.delay_refusal(request.client.host if request.client else "")


async def _admit(request: Request, role: Role) -> Caller:
    """Return the caller, or raise a 401 or 403."""
    caller = _identify(request, request.app.state.runtime.settings)
    if caller is None:
        if {"authorization", "x-api-key"} & set(request.headers) or COOKIE in request.cookies:
            await delay_refusal(request)
        challenge = {"WWW-Authenticate": "Bearer"}
        raise HTTPException(401, "a valid token is needed, as Authorization: Bearer TOKEN", challenge)
    if not caller.may(role):
        who = caller.name if caller.by_proxy else f"token {caller.name}"
        raise HTTPException(403, f"{who} has the role {caller.role}, and this needs {role}")
    return caller


def _identify(request: Request, settings: Settings) -> Caller | None:
    """Return the token's holder. A person named by the proxy takes the name and the stronger role.

    The limits of both apply.
    """
    holder = _token_holder(request, settings.tokens) if is_protected(settings) else Caller("web", "operate")
    person = person_named(request, settings.proxy)
    if person is None or settings.proxy is None:
        return holder
    own = settings.proxy.person(person)
    roles = [role for role in (holder.role if holder else None, own.role) if role]
    limits = (own, *(holder.limits if holder else ()))
    return Caller(person, max(roles, key=_WEAKEST_FIRST.index), True, limits) if roles else None


def _token_holder(request: Request, tokens: dict[str, Token]) -> Caller | None:
    scheme, _, secret = request.headers.get("authorization", "").partition(" ")
    if scheme.lower() == "bearer":
        return holder_of(secret.strip(), tokens)
    if "x-api-key" in request.headers:
        return holder_of(request.headers["x-api-key"], tokens)
    cookie = request.cookies.get(COOKIE, "")
    for name, token in tokens.items():
        if _signer(token).validate(cookie) and int(cookie.partition(".")[0]) > time.time():
            return Caller(name, token.role, limits=(token,))
    return None


def _signer(token: Token) -> Signer:
    return Signer(token.secret.get_secret_value(), salt="login", digest_method=hashlib.sha256)


def _same(given: str, known: str) -> bool:
    """Compare two secrets in constant time."""
    return hmac.compare_digest(given.encode(errors="replace"), known.encode())


def person_named(request: Request, proxy: Proxy | None) -> str | None:
    """Return the name in the proxy's header, if the connection itself comes from the proxy."""
    if proxy is None or request.client is None or not _is_proxy(request.client.host, proxy):
        return None
    names = request.headers.getlist(proxy.user_header)
    if len(names) != 1:  # a proxy that adds its header to the client's own leaves two
        return None
    name = names[0].encode("latin-1").decode(errors="replace").strip()
    return name if 0 < len(name) <= LONGEST_NAME_CHARACTERS and name.isprintable() else None


def _is_proxy(host: str, proxy: Proxy) -> bool:
    address = ipaddress.ip_address(host)
    address = getattr(address, "ipv4_mapped", None) or address  # how a listener on :: sees IPv4
    return any(address in network for network in proxy.addresses)
