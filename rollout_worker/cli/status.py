"""`rollout status`."""

from typing import Annotated

import typer

from rollout_worker.cli.backend import open_backend
from rollout_worker.cli.lines import listing_lines, status_lines
from rollout_worker.cli.options import AnyFlag, Json, Store
from rollout_worker.cli.output import answer, note

_SHOWN = 100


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
            answer(as_json, current, lines)
            return
        listing = backend.listing(limit or (None if as_json else _SHOWN), store)
    rollouts, total = listing["rollouts"], listing["total"]
    answer(as_json, rollouts, listing_lines(rollouts, listing["freeze"]))
    if total > len(rollouts):
        note(f"{len(rollouts):,} of {total:,} shown, those that need attention first: --limit shows more.")
