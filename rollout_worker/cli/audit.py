"""`rollout audit`."""

import sys
from typing import Annotated, Literal

import typer

from rollout_worker.cli.backend import AuditFilter, Backend, open_backend
from rollout_worker.cli.lines import entry_lines
from rollout_worker.cli.options import AnyFlag, Json, Store
from rollout_worker.cli.output import answer, note, printable
from rollout_worker.errors import Failure

Time = Annotated[str | None, typer.Option(metavar="TIME", help="RFC 3339, or 2d for two days ago.")]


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
    answer(as_json, result, [] if result["fault"] else [whole])
    if result["fault"]:
        raise Failure(f"the audit log was tampered with: {result['fault']}")
