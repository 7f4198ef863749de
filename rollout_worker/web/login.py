"""Logs a browser in with a token, and gives it a cookie."""

import time
from urllib.parse import quote

from fastapi import APIRouter, Request, Response

from rollout_worker.web.access import (
    COOKIE,
    LOGIN_SECONDS,
    TheRuntime,
    delay_refusal,
    holder_of,
    login_cookie,
)
from rollout_worker.web.render import Form, page, redirect, store_query

open_routes = APIRouter(include_in_schema=False)

#: Where a login may lead on to.
_PAGES = ("/rollouts/", "/flags", "/audit")


@open_routes.get("/login")
async def login_form(request: Request, runtime: TheRuntime) -> Response:
    return page(request, "login.html", refusal=None) if runtime.settings.tokens else redirect(request, "")


@open_routes.post("/login")
async def log_in(request: Request, runtime: TheRuntime, form: Form) -> Response:
    settings = runtime.settings
    caller = holder_of(form.get("token", "").strip(), settings.tokens)
    if caller is None:
        await delay_refusal(request)
        return page(request, "login.html", 401, refusal="That is not one of this server's tokens.")
    if not caller.may("read"):
        return page(request, "login.html", 403, refusal="That token may only evaluate flags.")
    wanted = request.query_params.get("next", "")
    store = store_query(request.query_params.get("store"))
    response = redirect(request, quote(wanted[1:]) + store if wanted.startswith(_PAGES) else "")
    response.set_cookie(
        COOKIE,
        login_cookie(settings.tokens[caller.name], int(time.time()) + LOGIN_SECONDS),
        max_age=LOGIN_SECONDS,
        httponly=True,
        samesite="lax",
        secure=request.headers.get("origin", "").startswith("https:"),
    )
    return response


@open_routes.post("/logout")
async def log_out(request: Request) -> Response:
    response = redirect(request, "login")
    response.delete_cookie(COOKIE)
    return response
