"""`rollout init`."""

import os
import shlex
import sys
import textwrap
import time
from dataclasses import asdict
from pathlib import Path
from typing import Annotated, Any

import typer

from rollout_worker.cli.backends import open_backend, open_runtime
from rollout_worker.cli.options import Json
from rollout_worker.cli.terminal.output import columns, note, print_error, print_result, say, warn
from rollout_worker.errors import BadInput
from rollout_worker.metrics.sources.prometheus.discovery.discover import Candidate, CannotTell, list_services
from rollout_worker.schedule.model import BUILTIN, DEFAULT_SOURCE
from rollout_worker.schedule.presets import PRESETS
from rollout_worker.service.init.file import check_destination, write_schedule
from rollout_worker.service.init.propose import Proposal, prometheus_of, propose
from rollout_worker.service.init.request import check_name, read_request
from rollout_worker.service.runtime import Runtime
from rollout_worker.spelling import suggest

_MOST_SHOWN = 50
_WIDTH = 100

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
            services = _services(runtime, source, "")
            print_result(as_json, {"candidates": list(map(asdict, services))}, _table(services))
            return
        request = read_request(flag, match or [], requests, errors, histogram, together)
        if output and match:
            force = force or (not as_json and _may_overwrite(output))
            check_destination(output, force)
        try:
            if not match:
                raise CannotTell("say which service to guard, with --match", _services(runtime, source, flag))
            proposal = propose(runtime, request, preset, store, source)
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
        say(*_summary(proposal))
    else:
        sys.stdout.buffer.write(proposal.text.encode())
        sys.stdout.flush()
        note(*_how_to_add_cohorts(proposal))
    _report_findings(proposal, check)
    if output and not as_json:
        say(_next_step(output, check["ok"]))
    if not check["ok"]:
        raise typer.Exit(1)


def _services(runtime: Runtime, source: str, flag: str) -> list[Candidate]:
    prometheus = prometheus_of(runtime, source)
    if services := list_services(prometheus.client, flag, prometheus.readable_until(time.time())):
        return services
    raise CannotTell(
        f"Prometheus at {prometheus.client.url} has no request counter with a status label. Is "
        f"{'ROLLOUT_PROMETHEUS_URL' if source == DEFAULT_SOURCE else 'its url'} right, is the service "
        "scraped, and has it answered a request?"
    )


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
    return f"Wrote {output}, but it does not pass check now. Mend the errors, then: rollout check {file}"


def _summary(proposal: Proposal) -> list[str]:
    lines = []
    for guard in proposal.guards:
        lines.append(f"{guard.name}: at most {guard.max}")
        lines += [f"  {entry.key}: {entry.value}" for entry in guard.selectors if entry.key != "type"]
        lines += textwrap.wrap(guard.limit.reason, _WIDTH, initial_indent="  ", subsequent_indent="  ")
    if proposal.cohorts:
        lines.append("cohorts: " + ", ".join(f"{key} {value}" for key, value in proposal.cohorts.items()))
    return [*lines, f"backtest: {proposal.trial.summary}", "", *_how_to_add_cohorts(proposal)]


def _how_to_add_cohorts(proposal: Proposal) -> list[str]:
    if not (advice := proposal.advice):
        return []
    how = f"To add them{f' with {advice.stack}' if advice.stack else ''}, and then run init again:"
    code = textwrap.indent(advice.lines, "    ").splitlines()
    return [*textwrap.wrap(f"{advice.why} {how}", _WIDTH), "", *code, ""]
