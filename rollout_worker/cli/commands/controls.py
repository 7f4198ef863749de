"""The on-call commands."""

from decimal import Decimal
from typing import Annotated

import typer

from rollout_worker.cli.backends import open_backend
from rollout_worker.cli.backends.protocol import Backend, Document
from rollout_worker.cli.options import AnyFlag, FlagName, Json, Reason, read_percent
from rollout_worker.cli.terminal.lines import account_lines
from rollout_worker.cli.terminal.output import note, print_error, print_result, warn
from rollout_worker.errors import BadInput, Failure, NotFound
from rollout_worker.phrases import as_words, command, name_of

Stores = Annotated[
    list[str] | None,
    typer.Option("--store", metavar="NAME", help="Which store's rollout. It may be given more than once."),
]


def rollback(
    flag: AnyFlag = None,
    stores: Stores = None,
    everything: Annotated[
        bool, typer.Option("--all", help="Every live rollout or, with FLAG, that flag in every store.")
    ] = False,
    reason: Reason = "",
    as_json: Json = False,
) -> None:
    """Take the flag to its rollback target now. Needs no worker and no broker."""
    if flag is None and not everything:
        raise BadInput("name one flag, or give --all")
    stores = stores or []
    many, left_alone = everything or len(stores) > 1, 0
    with open_backend() as backend:
        try:
            if flag is None or many:
                statuses, left_alone = backend.roll_back_many(flag, stores, reason)
            else:
                statuses = [backend.control("rollback", flag, stores[0] if stores else None, reason)]
        except NotFound as error:
            if flag is None or stores or not _is_built_in(backend, flag):
                raise
            kill = command("flags kill", flag)
            raise NotFound(f"{error}\nTo switch the built-in flag off:\n    {kill}") from None
        lines = [line for each in statuses for line in account_lines(each)]
        nothing = f"No rollout is live{' there' if stores else ''}."
        print_result(as_json, statuses if many else statuses[0], lines or [nothing])
        warn(*(f"{name_of(each)}: {each['trouble']}" for each in statuses if each["trouble"]))
        if left_alone:
            warn(f"{left_alone} more rollout(s) were NOT rolled back: they are outside this token's limits")
        backend.send_notifications()
    if any(each["failed"] for each in statuses):
        raise typer.Exit(1)


def pause(flag: FlagName, stores: Stores = None, reason: Reason = "", as_json: Json = False) -> None:
    """Stay at this step. The guards go on, and the hold's clock stops."""
    _control("pause", flag, stores, reason, as_json)


def resume(flag: FlagName, stores: Stores = None, reason: Reason = "", as_json: Json = False) -> None:
    """Go on after a pause."""
    _control("resume", flag, stores, reason, as_json)


def approve(flag: FlagName, stores: Stores = None, reason: Reason = "", as_json: Json = False) -> None:
    """Let the rollout take the step that awaits approval."""
    _control("approve", flag, stores, reason, as_json)


def promote(
    flag: FlagName,
    to: Annotated[
        str | None, typer.Option(metavar="PERCENT", help="A later step. Default: the next.")
    ] = None,
    force: Annotated[bool, typer.Option("--force", help="Even during a breach or a freeze.")] = False,
    stores: Stores = None,
    reason: Reason = "",
    as_json: Json = False,
) -> None:
    """End the hold now, without waiting for evidence. At the last step, this completes the rollout."""
    _control("promote", flag, stores, reason, as_json, read_percent(to), force)


def retry(
    flag: FlagName,
    first: Annotated[
        str | None, typer.Option("--from", metavar="PERCENT", help="The step to begin with.")
    ] = None,
    stores: Stores = None,
    reason: Reason = "",
    as_json: Json = False,
) -> None:
    """Ramp again, with the schedule of the last attempt."""
    _control("retry", flag, stores, reason, as_json, read_percent(first))


def abandon(flag: FlagName, stores: Stores = None, reason: Reason = "", as_json: Json = False) -> None:
    """End a rollout whose flag or group is gone. It changes no flag."""
    _control("abandon", flag, stores, reason, as_json)


def freeze(reason: Reason = "", as_json: Json = False) -> None:
    """Stop every advance, never a rollback."""
    _set_freeze(True, "Frozen: no rollout steps up. Guards and rollbacks go on.", reason, as_json)


def unfreeze(reason: Reason = "", as_json: Json = False) -> None:
    """Lift the freeze."""
    _set_freeze(False, "Not frozen: rollouts may step up.", reason, as_json)


def _is_built_in(backend: Backend, flag: str) -> bool:
    try:
        return bool(backend.flag(flag))
    except BadInput:
        return False


def _control(
    action: str,
    flag: str,
    stores: list[str] | None,
    reason: str,
    as_json: bool,
    percent: Decimal | None = None,
    force: bool = False,
) -> None:
    """Apply a control in each store that is named. One that refuses does not hold up the others."""
    named: list[str | None] = [*dict.fromkeys(stores)] if stores else [None]
    statuses: list[Document] = []
    exit_status = 0
    with open_backend() as backend:
        for store in named:
            try:
                statuses.append(backend.control(action, flag, store, reason, percent=percent, force=force))
            except Failure as error:
                print_error(str(error))
                exit_status = max(exit_status, 2 if isinstance(error, BadInput) else 1)
    if statuses:
        lines = [line for each in statuses for line in account_lines({**each, "warning": None})]
        print_result(as_json, statuses if len(stores or ()) > 1 else statuses[0], lines)
    for each in statuses:
        warn(*each.get("warnings", []), *filter(None, [each["warning"]]))
        if not each["changed"]:
            where = f"at {each['wanted_percent']}%" if action == "promote" else as_words(each["state"])
            note(f"Nothing changed: {name_of(each)} is {where} already.")
        if action == "promote" and each["percent"] != each["wanted_percent"]:
            print_error(f"{name_of(each)}: the store has not confirmed {each['wanted_percent']}%")
            exit_status = max(exit_status, 1)
    raise typer.Exit(exit_status)


def _set_freeze(frozen: bool, line: str, reason: str, as_json: bool) -> None:
    with open_backend() as backend:
        result = backend.set_freeze(frozen, reason)
    print_result(as_json, result, [line if result["changed"] else f"{line} (It was so already.)"])
