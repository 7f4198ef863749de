"""What several commands take."""

from decimal import Decimal
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from rollout_worker.cli.terminal.output import warn
from rollout_worker.errors import BadInput
from rollout_worker.units import parse_percent

if TYPE_CHECKING:
    from rollout_worker.schedule.model import Schedule

#: The exit status of a rollout that was rolled back.
ROLLED_BACK = 3

Json = Annotated[bool, typer.Option("--json", help="Put one JSON document on stdout.")]
Reason = Annotated[str, typer.Option(help="Why, for the audit log.")]
FlagName = Annotated[str, typer.Argument(metavar="FLAG", show_default=False)]
AnyFlag = Annotated[str | None, typer.Argument(metavar="[FLAG]", show_default=False)]
Store = Annotated[str | None, typer.Option(metavar="NAME", help="Only in this store.")]
ScheduleStore = Annotated[
    str | None, typer.Option("--store", metavar="NAME", help="Take only a schedule for this store.")
]
ScheduleFile = Annotated[
    Path, typer.Argument(metavar="SCHEDULE", help="A YAML or JSON file.", show_default=False)
]


def read_percent(written: str | None) -> Decimal | None:
    try:
        return None if written is None else parse_percent(written)
    except ValueError as error:
        raise BadInput(str(error)) from None


def read_schedule(path: Path, store: str | None = None) -> "Schedule":
    """Load a schedule file and print its warnings. With `store`, refuse one for another store."""
    from rollout_worker.schedule.load import load_schedule

    schedule, warnings = load_schedule(path)
    warn(*warnings)
    if store not in (None, schedule.store):
        raise BadInput(f"{path} is for store {schedule.store}, not {store}: a schedule names its own `store`")
    return schedule
