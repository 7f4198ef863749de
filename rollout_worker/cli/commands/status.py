"""`rollout status` and `rollout audit`."""

import sys
from typing import Annotated, Literal

import typer

from rollout_worker.cli.backends import open_backend
from rollout_worker.cli.backends.protocol import AuditFilter, Backend
from rollout_worker.cli.options import AnyFlag, Json, Store
from rollout_worker.cli.terminal.lines import entry_lines, listing_lines, status_lines
from rollout_worker.cli.terminal.output import note, print_result, printable
from rollout_worker.errors import Failure

_SHOWN = 100

Time = Annotated[str | None, typer.Option(metavar="TIME", help="RFC 3339, or 2d for two days ago.")]


def status(
    flag: AnyFlag = None,
    store: Store = None,
    limit: Annotated[int | None, typer.Option(min=1, help="Default: 100, and all with --json.")] = None,
    as_json: Json = False,
) -> None:
    """Where a rollout is, what it waits for, and each guard against its limit."""
    with open_backend() as backend:
        if flag is not None:
            current = backend.status(flag, store)
            lines = status_lines(current)
            for other in reversed(current.get("other_stores", []) if store is None else []):
                lines = [*status_lines(backend.status(flag, other["store"])), "", *lines]
            print_result(as_json, current, lines)
            return
        listing = backend.listing(limit or (None if as_json else _SHOWN), store)
    rollouts, total = listing["rollouts"], listing["total"]
    print_result(as_json, rollouts, listing_lines(rollouts, listing["freeze"]))
    if total > len(rollouts):
        note(f"{len(rollouts):,} of {total:,} shown, those that need attention first: --limit shows more.")


def audit(
    flag: AnyFlag = None,
    store: Store = None,
    since: Time = None,
    until: Time = None,
    action: Annotated[str | None, typer.Option(help="Such as rolled_back.")] = None,
    actor: str | None = None,
    form: Annotated[Literal["text", "csv", "jsonl", "json"], typer.Option("--format")] = "text",
    verify: Annotated[bool, typer.Option("--verify", help="Check the whole log's hash chain.")] = False,
    as_json: Json = False,
) -> None:
    """The log of every change, oldest first."""
    wanted = AuditFilter(flag=flag, store=store, action=action, actor=actor, since=since, until=until)
    with open_backend() as backend:
        if verify:
            _verify(backend, as_json)
        elif as_json or form != "text":
            sys.stdout.writelines(backend.export(wanted, "json" if as_json else form))
        else:
            entry, several_stores = None, None
            for entry in backend.entries(wanted):
                if several_stores is None:
                    several_stores = len(backend.stores()) > 1
                print(*map(printable, entry_lines({**entry, "several_stores": several_stores})), sep="\n")
            if entry is None:
                note("No entry matches.")


def _verify(backend: Backend, as_json: bool) -> None:
    result = backend.verify()
    whole = f"The chain is whole: {result['entries']:,} entries, ending in {result['hash'] or '-'}"
    print_result(as_json, result, [] if result["fault"] else [whole])
    if result["fault"]:
        raise Failure(f"the audit log was tampered with: {result['fault']}")
