"""The JSON API for the built-in flags, which `rollout flags` uses."""

from typing import Literal

from fastapi import Response
from pydantic import ValidationError

from rollout_worker.errors import BadInput
from rollout_worker.evaluator.flag import Flag
from rollout_worker.service.commands import flag_operations
from rollout_worker.web import schemas
from rollout_worker.web.access import TheActor, TheRuntime, routes_for
from rollout_worker.web.api import answer, reason_in

reading = routes_for("read", prefix="/api/v1", tags=["read"])
operating = routes_for("operate", prefix="/api/v1", tags=["operate"])


@reading.get("/flags")
def list_flags(runtime: TheRuntime) -> Response:
    return answer(flag_operations.every_flag(runtime))


@reading.get("/flags/{flag}")
def show_flag(runtime: TheRuntime, flag: str) -> Response:
    return answer(flag_operations.show(runtime, flag))


@reading.post("/flags/{flag}/eval")
def explain_flag(runtime: TheRuntime, flag: str, user: schemas.Evaluation) -> Response:
    """Say why this user gets the feature, or not."""
    return answer(flag_operations.evaluate(runtime, flag, user.context, user.bucket_by))


@operating.post("/flags", response_model=list[schemas.FlagEdit])
def apply_flags(runtime: TheRuntime, actor: TheActor, body: schemas.FlagsToApply) -> Response:
    """Create or update flags, all of them or none."""
    flags: dict[str, Flag] = {}
    for number, written in enumerate(body.flags):
        try:
            flag = Flag.model_validate(written)
        except ValidationError as invalid:
            first = invalid.errors()[0]
            place = ".".join(map(str, ("body.flags", number, *first["loc"])))
            raise BadInput(f"{place}: {first['msg']}") from None
        if flags.setdefault(flag.key, flag) is not flag:
            raise BadInput(f"two flags have the key {flag.key}")
    return answer(
        flag_operations.apply(runtime, list(flags.values()), actor, reason_in(body), dry_run=body.dry_run)
    )


@operating.post("/flags/{flag}/set", response_model=schemas.FlagEdit)
def set_flag(runtime: TheRuntime, actor: TheActor, flag: str, body: schemas.FlagSetting) -> Response:
    if body.percent is None and (body.enabled is None or body.group is not None):
        raise BadInput("give `percent`, or `enabled` for the whole flag")
    return answer(
        flag_operations.edit(
            runtime,
            "set",
            flag,
            actor,
            reason_in(body),
            percent=body.percent,
            group=body.group,
            enabled=body.enabled,
        )
    )


@operating.post("/flags/{flag}/{action}", response_model=schemas.FlagEdit)
def edit_flag(
    runtime: TheRuntime,
    actor: TheActor,
    flag: str,
    action: Literal["kill", "unkill", "reshuffle"],
    why: schemas.Why | None = None,
) -> Response:
    return answer(flag_operations.edit(runtime, action, flag, actor, reason_in(why)))


@operating.post("/publish")
def publish_flags(runtime: TheRuntime, actor: TheActor, move: bool = False) -> Response:
    """Send every flag to applications anew."""
    return answer(flag_operations.publish(runtime, actor, move=move))
