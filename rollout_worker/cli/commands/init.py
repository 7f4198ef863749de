"""`rollout init`."""

import os
import shlex
import sys
from dataclasses import asdict
from pathlib import Path
from typing import Annotated, Any

import typer

from rollout_worker.cli.backends import open_backend, open_runtime
from rollout_worker.cli.options import Json
from rollout_worker.cli.terminal.output import columns, note, print_error, print_result, say, warn
from rollout_worker.errors import BadInput
from rollout_worker.metrics.discovery import Candidate, CannotTell
from rollout_worker.schedule.model import BUILTIN, DEFAULT_SOURCE
from rollout_worker.schedule.presets import PRESETS
from rollout_worker.service.init.file import check_destination, write_schedule
from rollout_worker.service.init.propose import Proposal, list_services, propose
from rollout_worker.service.init.request import check_name, read_request
from rollout_worker.spelling import suggest

_MOST_SHOWN = 50

Flag = Annotated[str | None, typer.Argument(metavar="[FLAG]", show_default=False)]
Match = Annotated[
    list[str] | None,
    typer.Option(
        metavar="LABELS", help="""The service, as in 'job="shop"'. Without it, list the services."""
    ),
]
Output = Annotated[
    Path | None, typer.Option("--output", "-o", metavar="FILE", help="Where to write. Default: stdout.")
]
Preset = Annotated[str, typer.Option(metavar="NAME", help=f"The steps: {', '.join(PRESETS)}.")]
Store = Annotated[str, typer.Option(metavar="NAME", help="The flag store, as the settings name it.")]
Source = Annotated[str, typer.Option(metavar="NAME", help="The Prometheus, as the settings name it.")]
Force = Annotated[bool, typer.Option("--force", help="Overwrite FILE.")]
Together = Annotated[bool, typer.Option("--together", help="Guard several services as one.")]
Requests = Annotated[
    str | None, typer.Option(metavar="NAME", help="The request counter, if init cannot tell.")
]
Errors = Annotated[
    str | None, typer.Option(metavar="LABELS", help="What selects failed requests, or a counter of them.")
]
Histogram = Annotated[str | None, typer.Option(metavar="NAME", help="The latency histogram.")]
Users = Annotated[
    int | None,
    typer.Option(min=1, max=10**12, metavar="N", help="How many users or tenants the flag divides, if few."),
]


def init(
    flag: Flag = None,
    match: Match = None,
    output: Output = None,
    preset: Preset = "standard",
    store: Store = BUILTIN,
    source: Source = DEFAULT_SOURCE,
    force: Force = False,
    together: Together = False,
    requests: Requests = None,
    errors: Errors = None,
    histogram: Histogram = None,
    users: Users = None,
    as_json: Json = False,
) -> None:
    """Look at a service in Prometheus and write a schedule for it. Exit 2, with candidates, if in doubt."""
    if preset not in PRESETS:
        raise BadInput(f"unknown preset {preset!r}{suggest(preset, PRESETS)}")
    check_name("--store", store)
    if flag is None and (match or output):
        raise BadInput("""name the flag to ramp, as in: rollout init checkout-v2 --match 'job="shop"'""")
    output = None if output == Path("-") else output
    with open_runtime() as runtime:
        if flag is None:
            services = list_services(runtime, source)
            print_result(as_json, {"candidates": list(map(asdict, services))}, _table(services))
            return
        request = read_request(flag, match or [], requests, errors, histogram, together)
        if output and match:
            force = force or (not as_json and _may_overwrite(output))
            check_destination(output, force)
        try:
            if not match:
                raise CannotTell(
                    "say which service to guard, with --match", list_services(runtime, source, flag)
                )
            proposal = propose(runtime, request, preset=preset, store=store, source=source, users=users)
        except CannotTell as doubt:
            print_error(str(doubt))
            document = {"ok": False, "error": str(doubt), "candidates": list(map(asdict, doubt.candidates))}
            print_result(as_json, document, _table(doubt.candidates))
            raise typer.Exit(2) from None
    with open_backend() as backend:
        check = backend.check(proposal.schedule)
    if output:
        write_schedule(output, proposal.text, force)
    if as_json:
        written = {"ok": check["ok"], "flag": flag, "file": output and str(output)}
        print_result(True, {**written, **proposal.document(), "check": check}, [])
    elif output:
        say(*proposal.summary(), *proposal.outlook())
    else:
        sys.stdout.buffer.write(proposal.text.encode())
        sys.stdout.flush()
        note(*proposal.outlook())
    _report_findings(proposal, check)
    if output and not as_json:
        say(_next_step(output, check["ok"]))
    if not check["ok"]:
        raise typer.Exit(1)


def _may_overwrite(path: Path) -> bool:
    on_a_terminal = all(stream and stream.isatty() for stream in (sys.stdin, sys.stdout))
    return on_a_terminal and os.path.isfile(path) and typer.confirm(f"{path} exists. Overwrite it?")  # noqa: PTH113


def _table(candidates: list[Candidate]) -> list[str]:
    if not candidates:
        return []
    rows = [(each.argument, f"{each.requests_last_hour:,}", each.counter or "") for each in candidates]
    heading = ("option", "requests in the last hour", "counted in" if candidates[0].counter else "")
    more = [f"and {len(rows) - _MOST_SHOWN:,} more: --json lists them all"] if len(rows) > _MOST_SHOWN else []
    return [*columns([heading, *rows[:_MOST_SHOWN]]), *more]


def _report_findings(proposal: Proposal, check: dict[str, Any]) -> None:
    warn(*proposal.warnings)
    for finding in check["findings"]:
        message = f"{finding['subject']}: {finding['message']}"
        if finding["level"] == "error":
            print_error(message)
        elif finding["level"] == "warning" and finding["subject"] != "cohorts":  # init has said that already
            warn(message)


def _next_step(output: Path, passes_check: bool) -> str:
    file = shlex.quote(str(output))
    if passes_check:
        return f"Wrote {output}. Read it, then: rollout run {file}"
    return f"Wrote {output}, but it does not pass check now. Fix the errors, then: rollout check {file}"
