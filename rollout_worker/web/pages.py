"""The pages for rollouts, flags and the audit log, and their buttons."""

from functools import partial
from typing import Annotated, Literal
from urllib.parse import quote

from fastapi import Query, Request, Response

from rollout_worker.errors import BadInput
from rollout_worker.phrases import name_of
from rollout_worker.service.commands import flag_operations, operations
from rollout_worker.service.views import browse, export, status
from rollout_worker.service.views.history import history_of
from rollout_worker.units import parse_percent
from rollout_worker.web.access import TheActor, TheRuntime, routes_for
from rollout_worker.web.guard_cards import guard_cards, schedule_as_yaml
from rollout_worker.web.render import Form, page, redirect, store_query

reading = routes_for("read", include_in_schema=False)
operating = routes_for("operate", include_in_schema=False)

_ROWS_PER_PAGE = 50
Position = Annotated[int, Query(ge=0, lt=2**62)]


@reading.get("/")
def rollouts_page(
    request: Request, runtime: TheRuntime, q: str = "", store: str = "", offset: Position = 0
) -> Response:
    listing = status.listing(runtime, _ROWS_PER_PAGE, offset, q.strip(), store or None)
    return page(
        request,
        "rollouts.html",
        listing=listing,
        now=listing.fleet.now,
        q=q,
        store=store,
        stores=operations.stores_in_use(runtime),
        offset=offset,
        size=_ROWS_PER_PAGE,
    )


@reading.get("/rollouts/{flag}")
def rollout_page(request: Request, runtime: TheRuntime, flag: str, store: str | None = None) -> Response:
    history = history_of(runtime, flag, store)
    if store is None and history.status["other_stores"]:  # let the person choose
        return redirect(request, f"?q={quote(flag, safe='')}")
    return page(
        request,
        "rollout.html",
        rollout=history.status,
        now=history.now,
        entries=history.entries,
        cards=guard_cards(history, runtime),
        schedule=schedule_as_yaml(history.schedule),
    )


@reading.get("/flags")
def flags_page(request: Request, runtime: TheRuntime, q: str = "", offset: Position = 0) -> Response:
    total, rows = browse.flag_rows(runtime, _ROWS_PER_PAGE, offset, q.strip())
    return page(request, "flags.html", total=total, rows=rows, q=q, offset=offset, size=_ROWS_PER_PAGE)


@reading.get("/audit")
def audit_page(request: Request, runtime: TheRuntime, before: Position = 0) -> Response:
    names = ("flag", "store", "action", "actor", "since", "until")
    typed = {name: text for name in names if (text := request.query_params.get(name, "").strip())}
    audit = partial(
        page, request, "audit.html", typed=typed, several_stores=status.fleet(runtime).several_stores
    )
    try:
        wanted = export.audit_filter(runtime, **typed)
    except BadInput as error:
        return audit(400, mistake=str(error))
    entries, older = browse.audit_entries(runtime, wanted, _ROWS_PER_PAGE, before or None)
    return audit(mistake=None, entries=entries, before=before, older=older)


@operating.post("/rollouts/{flag}/{action}")
def control_rollout(
    request: Request,
    runtime: TheRuntime,
    actor: TheActor,
    flag: str,
    action: Literal["rollback", "pause", "resume", "approve", "promote", "retry", "abandon"],
    form: Form,
    store: str | None = None,
) -> Response:
    try:
        percent = parse_percent(form.get("percent")) if "percent" in form or action == "approve" else None
    except ValueError as error:
        raise BadInput(f"percent: {error}") from None
    store, reason = form.get("store", store), form.get("reason", "")
    done = operations.control(
        runtime, action, flag, store, actor, reason, percent=percent, force="force" in form
    )
    path = f"rollouts/{quote(flag, safe='')}{store_query(done['store'] if done['several_stores'] else None)}"
    return _show_notes(request, f"{name_of(done)}: started", done.get("warnings", []), path)


@operating.post("/all/{action}")
def control_all(
    request: Request,
    runtime: TheRuntime,
    actor: TheActor,
    action: Literal["rollback", "freeze", "unfreeze"],
    form: Form,
) -> Response:
    """Freeze, or roll back every live rollout. The form may narrow a rollback to one flag or one store."""
    reason, flag = form.get("reason", ""), form.get("flag")
    if action != "rollback":
        operations.set_freeze(runtime, action == "freeze", actor, reason)
        return redirect(request, "")
    stores = [form["only_store"]] if "only_store" in form else []
    done = operations.roll_back_many(runtime, flag, stores, actor, reason)
    notes = [f"{name_of(each)}: {each['trouble']}" for each in done.statuses if each["trouble"]]
    if done.left_alone:
        notes.append(f"{done.left_alone} more were NOT rolled back: they are outside your limits.")
    path = f"?q={quote(flag, safe='')}" if flag else ""
    return _show_notes(request, "Not every rollout is rolled back", notes, path, bad=True)


@operating.post("/flags/{flag}/{action}")
def kill_flag(
    request: Request,
    runtime: TheRuntime,
    actor: TheActor,
    flag: str,
    action: Literal["kill", "unkill"],
    form: Form,
) -> Response:
    edit = flag_operations.edit(runtime, action, flag, actor, form.get("reason", ""))
    title = f"{flag}: saved" + ("" if edit["published"] else ", but applications have NOT been told")
    return _show_notes(
        request, title, edit["notes"], f"flags?q={quote(flag, safe='')}", bad=not edit["published"]
    )


def _show_notes(request: Request, title: str, notes: list[str], path: str, *, bad: bool = False) -> Response:
    """Go on to `path`, by way of a page of notes if there are any."""
    if notes:
        return page(request, "notes.html", title=title, notes=notes, path=path, bad=bad)
    return redirect(request, path)
