"""`rollout audit`."""

import sys
from typing import Annotated, Literal

import typer

from rollout_worker.cli.lines import entry_line
from rollout_worker.cli.options import AnyFlag, Json, open_runtime
from rollout_worker.cli.output import answer, inert, note
from rollout_worker.db import audit as log
from rollout_worker.errors import Failure
from rollout_worker.service.export import FORMATS, audit_filter
from rollout_worker.service.runtime import Runtime

Time = Annotated[str | None, typer.Option(metavar="TIME", help="RFC 3339, or 2d for two days ago.")]


def audit(
    flag: AnyFlag = None,
    since: Time = None,
    until: Time = None,
    action: Annotated[str | None, typer.Option(help="Such as rolled_back.")] = None,
    actor: str | None = None,
    form: Annotated[Literal["text", "csv", "jsonl", "json"], typer.Option("--format")] = "text",
    verify: Annotated[bool, typer.Option("--verify", help="Check the whole log's hash chain.")] = False,
    as_json: Json = False,
) -> None:
    """The log of every change, oldest first."""
    wanted = audit_filter(flag, action, actor, since, until)
    with open_runtime() as runtime:
        if verify:
            _verify(runtime, as_json)
        elif as_json or form != "text":
            sys.stdout.writelines(FORMATS["json" if as_json else form](log.entries(runtime.database, wanted)))
        else:
            entry = None
            for entry in log.entries(runtime.database, wanted):
                print(inert(entry_line(entry.summary())))
            if entry is None:
                note("No entry matches.")


def _verify(runtime: Runtime, as_json: bool) -> None:
    result = log.verify(runtime.database)
    lines = (
        []
        if result.fault
        else [f"The chain is whole: {result.entries:,} entries, ending in {result.hash or '-'}"]
    )
    answer(as_json, result.document(), lines)
    if result.fault:
        raise Failure(f"the audit log was tampered with: {result.fault}")
