"""The JSON API for rollouts, the freeze and the audit log."""

from collections.abc import Iterator
from itertools import chain, islice
from typing import Annotated, Any, Literal

from fastapi import Query, Response
from fastapi.responses import StreamingResponse

from rollout_worker.db import audit
from rollout_worker.engine.progress import State
from rollout_worker.service import controls, export, status
from rollout_worker.service.runtime import Runtime
from rollout_worker.web import schemas
from rollout_worker.web.access import TheCaller, TheRuntime, routes_for

reading = routes_for("read", prefix="/api/v1", tags=["read"])
operating = routes_for("operate", prefix="/api/v1", tags=["operate"])

_MEDIA_TYPES = {"json": "application/json", "jsonl": "application/x-ndjson", "csv": "text/csv"}
_UNCONFIRMED: dict[int | str, dict[str, Any]] = {
    202: {"description": "Accepted, but the store has not confirmed it. Workers go on trying."}
}
Time = Annotated[str | None, Query(description="RFC 3339, or 2d for two days ago.")]


@reading.get("/rollouts", response_model=list[schemas.Rollout])
def list_rollouts(
    runtime: TheRuntime,
    response: Response,
    limit: Annotated[int, Query(ge=1, le=1000)] = 100,
    offset: Annotated[int, Query(ge=0)] = 0,
    containing: str = "",
) -> Any:
    """Each flag's latest rollout, those that need attention first. X-Total-Count says how many there are."""
    listing = status.listing(runtime, limit, offset, containing)
    response.headers["X-Total-Count"] = str(listing.total)
    return listing.rollouts


@reading.get("/rollouts/{flag}", response_model=schemas.Rollout)
def get_rollout(runtime: TheRuntime, flag: str) -> Any:
    return status.status(runtime, flag)


@operating.post("/rollouts/{flag}/rollback", response_model=schemas.Rollout, responses=_UNCONFIRMED)
def roll_back(
    runtime: TheRuntime, caller: TheCaller, response: Response, flag: str, why: schemas.Why | None = None
) -> Any:
    return _rolled_back(runtime, response, [controls.roll_back(runtime, flag, caller.name, _reason(why))])[0]


@operating.post("/rollback-all", response_model=list[schemas.Rollout], responses=_UNCONFIRMED)
def roll_back_all(
    runtime: TheRuntime, caller: TheCaller, response: Response, why: schemas.Why | None = None
) -> Any:
    return _rolled_back(runtime, response, controls.roll_back_all(runtime, caller.name, _reason(why)))


@operating.post("/rollouts/{flag}/pause", response_model=schemas.Rollout)
def pause(runtime: TheRuntime, caller: TheCaller, flag: str, why: schemas.Why | None = None) -> Any:
    return _described(runtime, controls.pause(runtime, flag, caller.name, _reason(why)))


@operating.post("/rollouts/{flag}/resume", response_model=schemas.Rollout)
def resume(runtime: TheRuntime, caller: TheCaller, flag: str, why: schemas.Why | None = None) -> Any:
    return _described(runtime, controls.resume(runtime, flag, caller.name, _reason(why)))


@operating.post("/rollouts/{flag}/approve", response_model=schemas.Rollout)
def approve(runtime: TheRuntime, caller: TheCaller, flag: str, why: schemas.Approval | None = None) -> Any:
    step = why.percent if why else None
    return _described(runtime, controls.approve(runtime, flag, caller.name, _reason(why), step))


@operating.post("/freeze")
def freeze(runtime: TheRuntime, caller: TheCaller, why: schemas.Why | None = None) -> schemas.Freeze:
    return schemas.Freeze(frozen=True, changed=controls.set_freeze(runtime, True, caller.name, _reason(why)))


@operating.post("/unfreeze")
def unfreeze(runtime: TheRuntime, caller: TheCaller, why: schemas.Why | None = None) -> schemas.Freeze:
    return schemas.Freeze(
        frozen=False, changed=controls.set_freeze(runtime, False, caller.name, _reason(why))
    )


@reading.get("/audit")
def audit_log(
    runtime: TheRuntime,
    flag: str | None = None,
    action: str | None = None,
    actor: str | None = None,
    since: Time = None,
    until: Time = None,
    form: Annotated[Literal["json", "jsonl", "csv"], Query(alias="format")] = "json",
) -> Response:
    """Oldest first, streamed."""
    wanted = export.audit_filter(flag, action, actor, since, until)
    chunks = _joined(export.FORMATS[form](audit.entries(runtime.database, wanted)))
    first = next(chunks, "")  # while a database that is down can still be given its own status
    headers = {"Content-Disposition": 'attachment; filename="audit.csv"'} if form == "csv" else None
    return StreamingResponse(chain([first], chunks), headers=headers, media_type=_MEDIA_TYPES[form])


@reading.get("/audit/verify", response_model=schemas.Verification)
def verify_audit_log(runtime: TheRuntime) -> Any:
    return audit.verify(runtime.database).document()


def _reason(why: schemas.Why | None) -> str:
    return (why.reason if why else None) or ""


def _described(runtime: Runtime, outcome: controls.Outcome) -> dict[str, Any]:
    return status.describe(outcome.rollout, status.fleet(runtime))


def _rolled_back(runtime: Runtime, response: Response, outcomes: list[controls.Outcome]) -> list[Any]:
    if any(each.rollout.progress.state == State.ROLLING_BACK for each in outcomes):
        response.status_code = 202
    everyone = status.fleet(runtime)
    return [status.describe(each.rollout, everyone) for each in outcomes]


def _joined(lines: Iterator[str]) -> Iterator[str]:
    """Each chunk costs a trip to a thread."""
    while chunk := "".join(islice(lines, 500)):
        yield chunk
