"""`rollout status`."""

from typing import Annotated

import typer

from rollout_worker.cli.lines import status_lines, summary
from rollout_worker.cli.options import AnyFlag, Json, open_runtime
from rollout_worker.cli.output import answer, columns, note
from rollout_worker.service import status as service

_SHOWN = 100


def status(
    flag: AnyFlag = None,
    limit: Annotated[int | None, typer.Option(min=1, help="Default: 100, and all with --json.")] = None,
    as_json: Json = False,
) -> None:
    """Where a rollout is, what it waits for, and each guard against its limit."""
    with open_runtime() as runtime:
        if flag is not None:
            current = service.status(runtime, flag)
            answer(as_json, current, status_lines(current))
            return
        listing = service.listing(runtime, limit or (None if as_json else _SHOWN))
    rows = [(each["flag"], each["state"], f"{each['percent']}%", summary(each)) for each in listing.rollouts]
    lines = [*dict.fromkeys(each["warning"] for each in listing.rollouts if each["warning"])]
    lines += [f"FROZEN by {listing.fleet.freeze}"] if listing.fleet.freeze else []
    answer(
        as_json, listing.rollouts, lines + (columns(rows) or ["No rollouts yet: try `rollout run SCHEDULE`."])
    )
    if listing.total > len(rows):
        note(
            f"{len(rows):,} of {listing.total:,} shown, those that need attention first: --limit shows more."
        )
