"""What applications ask: the SDK's snapshot, and OpenFeature's remote evaluation protocol."""

import hashlib
import json
from typing import Annotated, Any

from fastapi import Query, Request, Response

from rollout_worker.evaluator.evaluate import evaluate_compiled
from rollout_worker.evaluator.result import to_openfeature
from rollout_worker.web.access import routes_for
from rollout_worker.web.feed import Feed

routes = routes_for("evaluate", tags=["evaluate"])

_LONGEST_WAIT = 30
_BODY = {"type": "object", "properties": {"context": {"type": "object"}}}
_TAKES_CONTEXT = {"requestBody": {"content": {"application/json": {"schema": _BODY}}}}


class _Unusable(Exception):
    def __init__(self, status: int, code: str, details: str) -> None:
        self.status, self.document = status, {"errorCode": code, "errorDetails": details}


@routes.get("/api/v1/snapshot", responses={304: {"description": "Nothing has changed."}})
async def snapshot(
    request: Request,
    since: Annotated[int, Query(ge=0, description="Only flags that changed after this revision.")] = 0,
    wait: Annotated[float, Query(ge=0, le=_LONGEST_WAIT, description="Seconds to wait for a change.")] = 0,
) -> Response:
    """Every built-in flag, for the SDK. The ETag is the revision."""
    feed: Feed = request.app.state.feed
    held = feed.whole.revision if _matches(request, f'"{feed.whole.revision}"') else since
    if wait:
        await feed.wait_past(held, wait)
    newer = feed.since(since)
    tag = f'"{newer.revision}"'
    if _matches(request, tag) or (newer.revision <= since and (since or wait)):
        return Response(status_code=304, headers={"ETag": tag})
    return Response(newer.to_json(), headers={"ETag": tag}, media_type="application/json")


@routes.post("/ofrep/v1/evaluate/flags/{key}", openapi_extra=_TAKES_CONTEXT)
async def evaluate_flag(request: Request, key: str) -> Response:
    try:
        return _json(_evaluated(request.app.state.feed, key, _context(await request.body())))
    except _Unusable as error:
        return _json({"key": key, **error.document}, error.status)


@routes.post("/ofrep/v1/evaluate/flags", openapi_extra=_TAKES_CONTEXT)
async def evaluate_flags(request: Request) -> Response:
    feed: Feed = request.app.state.feed
    try:
        context = _context(await request.body())
    except _Unusable as error:
        return _json(error.document, error.status)
    results = []
    for key in sorted(feed.whole.flags):
        try:
            results.append(_evaluated(feed, key, context))
        except _Unusable as error:
            results.append({"key": key, **error.document})
    response = _json({"flags": results})
    response.headers["ETag"] = tag = f'"{hashlib.sha256(response.body).hexdigest()[:32]}"'
    return Response(status_code=304, headers={"ETag": tag}) if _matches(request, tag) else response


def _context(body: bytes) -> dict[str, Any]:
    try:
        document = json.loads(body or b"{}")
    except (ValueError, RecursionError):
        raise _Unusable(400, "PARSE_ERROR", "the body is not JSON") from None
    context = document.get("context", {}) if isinstance(document, dict) else None
    if not isinstance(context, dict):
        raise _Unusable(400, "INVALID_CONTEXT", 'expected {"context": {"targetingKey": "u_1"}}')
    return context


def _evaluated(feed: Feed, key: str, context: dict[str, Any]) -> dict[str, Any]:
    if key not in feed.catalog:
        raise _Unusable(404, "FLAG_NOT_FOUND", f"there is no flag {key}")
    if (flag := feed.catalog.find(key)) is None:
        raise _Unusable(400, "GENERAL", f"flag {key} cannot be read by this release")
    result = evaluate_compiled(flag, context)
    metadata = {"cohort": result.cohort, "reason": result.reason.value}
    return {"key": key, **to_openfeature(result)._asdict(), "metadata": metadata}


def _matches(request: Request, tag: str) -> bool:
    return tag in (
        each.strip().removeprefix("W/") for each in request.headers.get("if-none-match", "").split(",")
    )


def _json(document: dict[str, Any], status: int = 200) -> Response:
    return Response(json.dumps(document), status, media_type="application/json")
