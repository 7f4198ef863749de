"""The JSON API for rollouts, the freeze and the audit log."""

import contextlib
import json
from collections.abc import Iterator
from dataclasses import dataclass
from decimal import Decimal
from itertools import chain, islice
from typing import Annotated, Any, Literal

from fastapi import Depends, HTTPException, Query, Request, Response
from fastapi.responses import StreamingResponse
from starlette.background import BackgroundTask

from rollout_worker.db import audit
from rollout_worker.engine.progress import State
from rollout_worker.errors import BadInput, Failure
from rollout_worker.schedule.load import read_posted
from rollout_worker.service.background.deliver import deliver_all
from rollout_worker.service.commands import operations
from rollout_worker.service.commands.actor import Actor
from rollout_worker.service.commands.preflight import preflight
from rollout_worker.service.runtime import Runtime
from rollout_worker.service.views import export, status
from rollout_worker.web import schemas
from rollout_worker.web.access import TheActor, TheRuntime, routes_for

reading = routes_for("read", prefix="/api/v1", tags=["read"])
operating = routes_for("operate", prefix="/api/v1", tags=["operate"])

#: Below the limit on any body, because parsing with line numbers is slow.
LARGEST_SCHEDULE_BYTES = 256 * 1024
_LARGEST_ID = 2**31 - 1
_MEDIA_TYPES = {"json": "application/json", "jsonl": "application/x-ndjson", "csv": "text/csv"}
_UNCONFIRMED: dict[int | str, dict[str, Any]] = {
    202: {"description": "Accepted, but the store has not confirmed it. Workers go on trying."}
}
_PARTLY = _UNCONFIRMED | {207: {"description": "One has `failed`, and no worker will retry it."}}
_TAKES_A_SCHEDULE = {
    "requestBody": {
        "required": True,
        "description": "A schedule with no `extends`. `rollout schema` prints its JSON Schema.",
        "content": {"application/json": {"schema": {"type": "object"}}},
    }
}
Store = Annotated[str | None, Query(description="Which store, if the flag is in several.")]
Stores = Annotated[list[str] | None, Query(description="Only in these stores.")]
Time = Annotated[str | None, Query(description="RFC 3339, or 2d for two days ago.")]


async def _schedule_body(request: Request) -> bytes:
    body = await request.body()
    if len(body) > LARGEST_SCHEDULE_BYTES:
        raise HTTPException(413, f"the schedule is over {LARGEST_SCHEDULE_BYTES // 1024} KiB")
    return body


@dataclass
class _Control:
    """What the route of every control takes, besides its body."""

    runtime: TheRuntime
    actor: TheActor
    flag: str
    store: Annotated[list[str] | None, Query(description="Which store, if the flag is in several.")] = None

    def apply(
        self, action: str, why: schemas.Control | None, percent: Decimal | None = None, force: bool = False
    ) -> operations.Document:
        named = _stores_in(self.store, why)
        if len(named) > 1:
            raise BadInput("name one store")
        return operations.control(
            self.runtime,
            action,
            self.flag,
            named[0] if named else None,
            self.actor,
            reason_in(why),
            percent=percent,
            force=force,
        )


ScheduleBody = Annotated[bytes, Depends(_schedule_body)]
TheControl = Annotated[_Control, Depends()]


@reading.get("/rollouts", response_model=list[schemas.Rollout])
def list_rollouts(
    runtime: TheRuntime,
    limit: Annotated[int, Query(ge=1)] = 100,
    offset: Annotated[int, Query(ge=0)] = 0,
    containing: str = "",
    store: str | None = None,
) -> Response:
    """List each flag's latest rollout in each store, those that need attention first.

    X-Total-Count says how many there are.
    """
    listing = status.listing(runtime, limit, offset, containing, store)
    response = answer(listing.rollouts)
    response.headers["X-Total-Count"] = str(listing.total)
    return response


@operating.post(
    "/rollouts",
    response_model=schemas.Started | schemas.WouldStart,
    responses={201: {"description": "A new rollout was started."}},
    openapi_extra=_TAKES_A_SCHEDULE,
)
def start(
    runtime: TheRuntime,
    actor: TheActor,
    body: ScheduleBody,
    options: Annotated[schemas.StartOptions, Query()],
) -> Response:
    """Start a rollout. The same schedule again changes nothing."""
    schedule, warnings = read_posted(body)
    result = operations.start(runtime, schedule, actor, **options.model_dump())
    created = result["outcome"] == "started" and not options.dry_run
    return answer({**result, "schedule_warnings": warnings}, 201 if created else 200)


@operating.post("/check", response_model=schemas.Check, openapi_extra=_TAKES_A_SCHEDULE)
def check(runtime: TheRuntime, actor: TheActor, body: ScheduleBody) -> Response:
    """Try a schedule against the live metrics and the flag. It changes nothing, but runs the PromQL."""
    schedule, warnings = read_posted(body)
    actor.require(schedule.flag, schedule.store)
    return answer({**preflight(runtime, schedule).document(), "schedule_warnings": warnings})


@reading.get("/stores")
def list_stores(runtime: TheRuntime) -> list[str]:
    """Name the stores that are in use."""
    return operations.stores_in_use(runtime)


@reading.get("/rollouts/{flag}", response_model=schemas.Rollout)
def get_rollout(runtime: TheRuntime, flag: str, store: Store = None) -> Response:
    """With no store, this is the flag's rollout that was started last."""
    return answer(status.status(runtime, flag, store))


@operating.post(
    "/rollouts/{flag}/rollback", name="roll_back", response_model=schemas.RolledBack, responses=_UNCONFIRMED
)
def post_rollback(control: TheControl, why: schemas.Control | None = None) -> Response:
    result = control.apply("rollback", why)
    return _answer_rollback(control.runtime, result, [result])


@operating.post("/rollouts/{flag}/rollback-all", response_model=list[schemas.RolledBack], responses=_PARTLY)
def roll_back_everywhere(
    runtime: TheRuntime, actor: TheActor, flag: str, store: Stores = None, why: schemas.Control | None = None
) -> Response:
    """Roll one flag back in every store. X-Left-Alone counts those outside the token's limits."""
    return _roll_back_many(runtime, actor, flag, store, why)


@operating.post("/rollback-all", response_model=list[schemas.RolledBack], responses=_PARTLY)
def roll_back_all(
    runtime: TheRuntime, actor: TheActor, store: Stores = None, why: schemas.Control | None = None
) -> Response:
    """Roll back every live rollout. X-Left-Alone counts those outside the token's limits."""
    return _roll_back_many(runtime, actor, None, store, why)


@operating.post("/rollouts/{flag}/pause", response_model=schemas.Controlled)
def pause(control: TheControl, why: schemas.Control | None = None) -> Response:
    return answer(control.apply("pause", why))


@operating.post("/rollouts/{flag}/resume", response_model=schemas.Controlled)
def resume(control: TheControl, why: schemas.Control | None = None) -> Response:
    return answer(control.apply("resume", why))


@operating.post("/rollouts/{flag}/approve", response_model=schemas.Controlled)
def approve(control: TheControl, why: schemas.Approval | None = None) -> Response:
    return answer(control.apply("approve", why, why.percent if why else None))


@operating.post("/rollouts/{flag}/promote", response_model=schemas.Controlled, responses=_UNCONFIRMED)
def promote(control: TheControl, why: schemas.Promotion | None = None) -> Response:
    """End the hold now, without waiting for evidence. 409 during a breach or a freeze, unless forced."""
    why = why or schemas.Promotion()
    result = control.apply("promote", why, why.to, why.force)
    return answer(result, 200 if result["percent"] == result["wanted_percent"] else 202)


@operating.post("/rollouts/{flag}/retry", response_model=schemas.Retried)
def retry(control: TheControl, why: schemas.Retry | None = None) -> Response:
    """Ramp again, with the schedule of the last attempt."""
    return answer(control.apply("retry", why, why.first if why else None))


@operating.post("/rollouts/{flag}/abandon", response_model=schemas.Controlled)
def abandon(control: TheControl, why: schemas.Control | None = None) -> Response:
    """End a rollout whose flag or group is gone. 409 while its store can still move the flag."""
    return answer(control.apply("abandon", why))


@reading.get("/freeze", response_model=schemas.FreezeStatus)
def get_freeze(runtime: TheRuntime) -> Response:
    return answer(operations.freeze_status(runtime))


@operating.post("/freeze", response_model=schemas.Freeze)
def freeze(runtime: TheRuntime, actor: TheActor, why: schemas.Why | None = None) -> Response:
    return answer(operations.set_freeze(runtime, True, actor, reason_in(why)))


@operating.post("/unfreeze", response_model=schemas.Freeze)
def unfreeze(runtime: TheRuntime, actor: TheActor, why: schemas.Why | None = None) -> Response:
    return answer(operations.set_freeze(runtime, False, actor, reason_in(why)))


@reading.get("/audit")
def audit_log(
    runtime: TheRuntime,
    flag: str | None = None,
    store: str | None = None,
    action: str | None = None,
    actor: str | None = None,
    since: Time = None,
    until: Time = None,
    rollout: Annotated[int | None, Query(ge=0, le=_LARGEST_ID, description="One attempt.")] = None,
    after: Annotated[int, Query(ge=0, le=_LARGEST_ID, description="Entries with a higher id.")] = 0,
    form: Annotated[Literal["json", "jsonl", "csv"], Query(alias="format")] = "json",
) -> Response:
    """Stream the audit entries that match, oldest first."""
    entries = operations.audit_entries(
        runtime,
        flag=flag,
        store=store,
        action=action,
        actor=actor,
        since=since,
        until=until,
        rollout=rollout,
        after=after,
    )
    chunks = _in_chunks(export.as_text(runtime, entries, form))
    first = next(chunks, "")  # read before the answer begins, so that a database that is down gives 503
    headers = {"Content-Disposition": 'attachment; filename="audit.csv"'} if form == "csv" else None
    return StreamingResponse(chain([first], chunks), headers=headers, media_type=_MEDIA_TYPES[form])


@reading.get("/audit/verify", response_model=schemas.Verification)
def verify_audit_log(runtime: TheRuntime) -> Response:
    return answer(audit.verify(runtime.database).document())


def answer(document: Any, status_code: int = 200) -> Response:
    """Send a document exactly as the command line has it. A route's `response_model` only describes it."""
    return Response(json.dumps(document, separators=(",", ":")), status_code, media_type="application/json")


def _stores_in(query: list[str] | None, why: schemas.Control | None) -> list[str]:
    """Return the stores that a request names. Ignoring one in the body could move the wrong flag."""
    return list(dict.fromkeys([*(query or []), *([why.store] if why and why.store is not None else [])]))


def _roll_back_many(
    runtime: Runtime, actor: Actor, flag: str | None, stores: list[str] | None, why: schemas.Control | None
) -> Response:
    statuses, left_alone = operations.roll_back_many(
        runtime, flag, _stores_in(stores, why), actor, reason_in(why)
    )
    response = _answer_rollback(runtime, statuses, statuses)
    if any(each["failed"] and each["state"] == State.ROLLED_BACK for each in statuses):
        response.status_code = 207
    response.headers["X-Left-Alone"] = str(left_alone)
    return response


def _answer_rollback(runtime: Runtime, document: Any, statuses: list[operations.Document]) -> Response:
    unconfirmed = any(each["state"] == State.ROLLING_BACK for each in statuses)
    response = answer(document, 202 if unconfirmed else 200)
    response.background = BackgroundTask(_notify_if_no_worker, runtime)
    return response


def _notify_if_no_worker(runtime: Runtime) -> None:
    with contextlib.suppress(Failure):  # the notifications stay in the outbox, for the next worker
        if runtime.settings.notifiers and not status.fleet(runtime).workers:
            deliver_all(runtime)


def reason_in(why: schemas.Why | None) -> str:
    return (why.reason if why else None) or ""


def _in_chunks(lines: Iterator[str]) -> Iterator[str]:
    """Join lines into large pieces, since each piece that is sent costs a trip to a thread."""
    while chunk := "".join(islice(lines, 500)):
        yield chunk
