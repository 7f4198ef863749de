"""Puts the routes together, and turns errors into answers."""

import json
from importlib.metadata import version
from pathlib import Path
from typing import Any
from urllib.parse import quote

from fastapi import FastAPI, Request, Response
from fastapi.exceptions import RequestValidationError
from fastapi.staticfiles import StaticFiles
from starlette.exceptions import HTTPException

from rollout_worker.errors import BadInput, Conflict, Failure, Forbidden, NotFound
from rollout_worker.files.tree import InvalidFile
from rollout_worker.service.runtime import Runtime
from rollout_worker.web import alertmanager, api, evaluation, flags_api, login, monitoring, pages
from rollout_worker.web.access import routes_for
from rollout_worker.web.cross_origin import OfrepOrigins
from rollout_worker.web.feed import Feed
from rollout_worker.web.gate import Gate
from rollout_worker.web.render import page, redirect, store_query
from rollout_worker.web.wrong_tokens import WrongTokens

_STATUS = ((Forbidden, 403), (NotFound, 404), (Conflict, 409), (BadInput, 400), (Failure, 503))
_described = routes_for("read")


@_described.get("/openapi.json", include_in_schema=False)
def _openapi(request: Request) -> Any:
    return request.app.openapi()


ROUTERS = (
    api.reading,
    api.operating,
    flags_api.reading,
    flags_api.operating,
    alertmanager.routes,
    evaluation.routes,
    monitoring.routes,
    monitoring.open_routes,
    pages.reading,
    pages.operating,
    login.open_routes,
    _described,
)


def create_app(runtime: Runtime, feed: Feed) -> FastAPI:
    app = FastAPI(title="rollout-worker", version=version("rollout-worker"), openapi_url=None)
    app.state.runtime, app.state.feed = runtime, feed
    app.state.wrong_tokens = WrongTokens()
    for router in ROUTERS:
        app.include_router(router)
    app.mount("/static", StaticFiles(directory=Path(__file__).with_name("static")))
    for kind in (Failure, HTTPException, RequestValidationError):
        app.add_exception_handler(kind, _answer_error)
    app.add_middleware(Gate, settings=runtime.settings)
    app.add_middleware(OfrepOrigins, origins=runtime.settings.ofrep_origins)  # added last, so it runs first
    return app


async def _answer_error(request: Request, error: Exception) -> Response:
    """Turn an error into JSON for a program, or into a page or the login form for a browser."""
    headers = None
    if isinstance(error, HTTPException):
        status, detail, headers = error.status_code, error.detail, error.headers
    elif isinstance(error, RequestValidationError):
        status = 400
        detail = "; ".join(
            f"{'.'.join(map(str, each['loc']))}: {each['msg']}" for each in error.errors()[:10]
        )
    else:
        status, detail = next(code for kind, code in _STATUS if isinstance(error, kind)), str(error)
    path = request.scope["path"]
    if path.startswith(("/api/", "/ofrep/")) or "text/html" not in request.headers.get("accept", ""):
        body: dict[str, Any] = {"detail": detail}
        if isinstance(error, InvalidFile):
            body["mistakes"] = [{"line": each.place.line, "message": each.message} for each in error.mistakes]
        return Response(json.dumps(body), status, headers, "application/json")
    has_login = bool(request.app.state.runtime.settings.tokens)
    if status == 401 and request.method == "GET" and has_login:
        return redirect(
            request, f"login?next={quote(path)}{store_query(request.query_params.get('store'), '&')}"
        )
    return page(request, "error.html", status, detail=detail, log_in=has_login and status in (401, 403))
