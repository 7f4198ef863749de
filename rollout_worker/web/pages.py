"""The list of rollouts, each rollout's page, and their buttons."""

from typing import Annotated, Literal
from urllib.parse import quote

from fastapi import Query, Request, Response

from rollout_worker.errors import BadInput
from rollout_worker.service import controls, status
from rollout_worker.service.story import story
from rollout_worker.units import parse_percent
from rollout_worker.web.access import TheCaller, TheRuntime, routes_for
from rollout_worker.web.charts import charts
from rollout_worker.web.render import Form, page, redirect

reading = routes_for("read", include_in_schema=False)
operating = routes_for("operate", include_in_schema=False)

_ON_A_PAGE = 50
_CONTROLS = {"rollback": controls.roll_back, "pause": controls.pause, "resume": controls.resume}


@reading.get("/")
def rollouts_page(
    request: Request, runtime: TheRuntime, q: str = "", offset: Annotated[int, Query(ge=0)] = 0
) -> Response:
    listing = status.listing(runtime, _ON_A_PAGE, offset, q.strip())
    return page(request, "rollouts.html", listing=listing, q=q, offset=offset, size=_ON_A_PAGE)


@reading.get("/rollouts/{flag}")
def rollout_page(request: Request, runtime: TheRuntime, flag: str) -> Response:
    told = story(runtime, flag)
    return page(request, "rollout.html", rollout=told.status, entries=told.entries, charts=charts(told))


@operating.post("/rollouts/{flag}/{action}")
def press(
    request: Request,
    runtime: TheRuntime,
    caller: TheCaller,
    flag: str,
    action: Literal["rollback", "pause", "resume", "approve"],
    form: Form,
) -> Response:
    reason = form.get("reason", "")
    if action == "approve":
        try:
            step = parse_percent(form.get("percent"))
        except ValueError as error:
            raise BadInput(f"percent: {error}") from None
        controls.approve(runtime, flag, caller.name, reason, step)
    else:
        _CONTROLS[action](runtime, flag, caller.name, reason)
    return redirect(request, f"rollouts/{quote(flag, safe='')}")


@operating.post("/all/{action}")
def press_for_all(
    request: Request,
    runtime: TheRuntime,
    caller: TheCaller,
    action: Literal["rollback", "freeze", "unfreeze"],
    form: Form,
) -> Response:
    if action == "rollback":
        controls.roll_back_all(runtime, caller.name, form.get("reason", ""))
    else:
        controls.set_freeze(runtime, action == "freeze", caller.name, form.get("reason", ""))
    return redirect(request, "")
