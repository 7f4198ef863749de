"""What applications ask: the SDK's snapshot, and OpenFeature's remote evaluation protocol."""

import contextlib
import hashlib
import json
from typing import Annotated, Any
from urllib.parse import unquote

from fastapi import Query, Request, Response

from rollout_worker.evaluator.bucketing import slice_of
from rollout_worker.evaluator.context import unit_id
from rollout_worker.evaluator.evaluate import evaluate_compiled
from rollout_worker.evaluator.flag import Flag
from rollout_worker.evaluator.result import Result, to_openfeature, value_as
from rollout_worker.sdk.http_source import READ_HEADER, STALE_HEADER
from rollout_worker.web import event_stream
from rollout_worker.web.access import routes_for
from rollout_worker.web.feed import Feed

routes = routes_for("evaluate", tags=["evaluate"])
event_stream.add_to(routes)

_LONGEST_WAIT_SECONDS = 30
_CATCH_UP_SECONDS = 1.0
#: The protocol does not say which type a client asked for, so a client may say it in this attribute.
_TYPE_ATTRIBUTE = "rollout_type"
_TYPES = {"boolean": bool, "string": str, "integer": int, "float": float, "object": dict}
_BODY = {"type": "object", "properties": {"context": {"type": "object"}}}
_TAKES_CONTEXT = {"requestBody": {"content": {"application/json": {"schema": _BODY}}}}


class _OfrepError(Exception):
    def __init__(self, status: int, code: str, details: str, **more: object) -> None:
        self.status, self.document = status, {"errorCode": code, "errorDetails": details, **more}


@routes.get("/api/v1/snapshot", responses={304: {"description": "Nothing has changed."}})
async def snapshot(
    request: Request,
    since: Annotated[int, Query(ge=0, description="Only flags that changed after this revision.")] = 0,
    wait: Annotated[
        float, Query(ge=0, le=_LONGEST_WAIT_SECONDS, description="Seconds to wait for a change.")
    ] = 0,
) -> Response:
    """Return every built-in flag, for the SDK. The ETag is the revision."""
    feed: Feed = request.app.state.feed
    named = map(unquote, request.headers.get(READ_HEADER, "").split(","))
    feed.reads.note(key for key in named if key in feed.catalog)
    held = feed.whole.revision if _has_etag(request, f'"{feed.whole.revision}"') else since
    if wait:
        await feed.wait_past(held, wait)
    newer = feed.since(since)
    tag = f'"{newer.revision}"'
    headers = {"ETag": tag, STALE_HEADER: "true"} if feed.is_stale else {"ETag": tag}
    if _has_etag(request, tag) or (newer.revision <= since and (since or wait)):
        return Response(status_code=304, headers=headers)
    return Response(newer.to_json(), headers=headers, media_type="application/json")


@routes.post("/ofrep/v1/evaluate/flags/{key}", openapi_extra=_TAKES_CONTEXT)
async def evaluate_flag(request: Request, key: str) -> Response:
    try:
        return _json(_evaluate(request.app.state.feed, key, _read_context(await request.body())))
    except _OfrepError as error:
        return _json({"key": key, **error.document}, error.status)


@routes.post("/ofrep/v1/evaluate/flags", openapi_extra=_TAKES_CONTEXT)
async def evaluate_flags(request: Request) -> Response:
    feed: Feed = request.app.state.feed
    try:
        context = _read_context(await request.body())
    except _OfrepError as error:
        return _json(error.document, error.status)
    with contextlib.suppress(KeyError, ValueError):  # the event may have come from a server that is ahead
        await feed.wait_past(int(request.query_params["flagConfigEtag"]) - 1, _CATCH_UP_SECONDS)
    results = []
    for key in sorted(feed.whole.flags):
        try:
            results.append(_evaluate(feed, key, context))
        except _OfrepError as error:
            results.append({"key": key, **error.document})
    response = _json({"flags": results, "eventStreams": [event_stream.offer(request)]})
    response.headers["ETag"] = tag = f'"{hashlib.sha256(response.body).hexdigest()[:32]}"'
    return Response(status_code=304, headers={"ETag": tag}) if _has_etag(request, tag) else response


def _read_context(body: bytes) -> dict[str, Any]:
    if not body:  # it may have been lost on the way, and with no id a flag is off
        raise _OfrepError(400, "PARSE_ERROR", 'the body is empty: for no context, send {"context": {}}')
    try:
        document = json.loads(body)
    except (ValueError, RecursionError):
        raise _OfrepError(400, "PARSE_ERROR", "the body is not JSON") from None
    context = document.get("context", {}) if isinstance(document, dict) else None
    if not isinstance(context, dict):
        raise _OfrepError(400, "INVALID_CONTEXT", 'expected {"context": {"targetingKey": "u_1"}}')
    if str(context.get(_TYPE_ATTRIBUTE, "boolean")) not in _TYPES:
        raise _OfrepError(400, "INVALID_CONTEXT", f"{_TYPE_ATTRIBUTE} must be one of {', '.join(_TYPES)}")
    return context


def _evaluate(feed: Feed, key: str, context: dict[str, Any]) -> dict[str, Any]:
    if key not in feed.catalog:
        # The labels that the SDKs give a flag which a rollout has yet to create.
        unit = unit_id(context, None)
        labels = {"cohort": "off" if unit else "excluded", "slice": slice_of(unit)}
        raise _OfrepError(404, "FLAG_NOT_FOUND", f"there is no flag {key}", metadata=labels)
    if (flag := feed.catalog.find(key)) is None:
        raise _OfrepError(400, "GENERAL", f"flag {key} cannot be read by this release")
    result = evaluate_compiled(flag, context)
    feed.reads.note([key])
    _, variant, reason = to_openfeature(result)
    value = _value_field(flag.flag, result, _TYPES.get(context.get(_TYPE_ATTRIBUTE, "")))
    metadata = {"cohort": result.cohort, "slice": flag.slice(context), "reason": result.reason.value}
    if (
        reason == "DISABLED" and value
    ):  # on that reason, Go's provider drops the value for the caller's default
        metadata["openfeature_reason"], reason = reason, "STATIC"
    return {"key": key, **value, "variant": variant, "reason": reason, "metadata": metadata}


def _value_field(flag: Flag, result: Result, kind: type | None) -> dict[str, Any]:
    """Return the answer's `value`. It is left out when the client should use its own default."""
    if result.enabled:
        typed = value_as(kind, result) if kind else None
        return {"value": result.value if typed is None else typed}
    if kind:
        wants_boolean = kind is bool
    else:
        values = [variant.value for variant in flag.variants.values()]
        wants_boolean = not values or any(isinstance(value, bool) for value in values)
    return {"value": False} if wants_boolean else {}


def _has_etag(request: Request, tag: str) -> bool:
    return tag in (
        each.strip().removeprefix("W/") for each in request.headers.get("if-none-match", "").split(",")
    )


def _json(document: dict[str, Any], status: int = 200) -> Response:
    return Response(json.dumps(document), status, media_type="application/json")
