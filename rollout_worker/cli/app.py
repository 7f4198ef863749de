"""Which commands there are, in the order that --help lists them."""

from importlib.metadata import version
from typing import Annotated, Any

import typer

from rollout_worker.cli import audit, controls, flags, processes, ramp, schedules, status

_PANELS: dict[str, list[Any]] = {
    "Ramp": [ramp.run, ramp.start, status.status, audit.audit, processes.demo],
    "Before you start": [schedules.validate, schedules.check, schedules.backtest, schedules.schema],
    "On call": [
        controls.rollback,
        controls.pause,
        controls.resume,
        controls.approve,
        controls.freeze,
        controls.unfreeze,
    ],
    "Processes": [processes.up, processes.worker, processes.serve, processes.health],
}

app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False)
for panel, commands in _PANELS.items():
    for command in commands:
        app.command(rich_help_panel=panel)(command)
app.add_typer(flags.app, name="flags", rich_help_panel="Ramp")


def _show_version(asked: bool) -> None:
    if asked:
        print(f"rollout-worker {version('rollout-worker')}")
        raise typer.Exit


@app.callback()
def _main(
    _: Annotated[bool, typer.Option("--version", callback=_show_version, help="Show the version.")] = False,
) -> None:
    """Ramp a feature flag step by step, guarded by Prometheus, and roll it back when a guard is breached."""
