"""Which commands there are. A command's module is imported only when that command runs, or for --help."""

from collections.abc import Iterator, Mapping
from importlib import import_module
from typing import Annotated, Any

import typer
from typer.core import TyperGroup
from typer.main import get_group

#: By panel of --help, in its order: each command, and the module that has a function or group of that name.
_PANELS = {
    "Ramp": {
        "init": "init",
        "run": "ramp",
        "start": "ramp",
        "status": "status",
        "audit": "status",
        "demo": "processes",
        "flags": "flags",
    },
    "Before you start": {
        "validate": "schedules",
        "check": "ramp",
        "backtest": "backtest",
        "schema": "schedules",
    },
    "On call": dict.fromkeys(
        ("rollback", "pause", "resume", "approve", "promote", "retry", "abandon", "freeze", "unfreeze"),
        "controls",
    ),
    "Processes": dict.fromkeys(("up", "worker", "serve", "health"), "processes"),
}
_COMMANDS = {name: (panel, module) for panel, names in _PANELS.items() for name, module in names.items()}
#: These end before collecting garbage could be of use.
BRIEF_COMMANDS = frozenset({*_PANELS["On call"], "status", "health"}) - {"retry"}


class _LazyCommands(Mapping[str, Any]):
    def __getitem__(self, name: str) -> Any:
        panel, module_name = _COMMANDS[name]
        module, holder = import_module(f"rollout_worker.cli.commands.{module_name}"), typer.Typer()
        if name == "flags":
            holder.add_typer(module.app, name=name, rich_help_panel=panel)
        else:
            holder.command(name, rich_help_panel=panel)(getattr(module, name))
        return get_group(holder).commands[name]

    def __iter__(self) -> Iterator[str]:
        return iter(_COMMANDS)

    def __len__(self) -> int:
        return len(_COMMANDS)


class _LazyGroup(TyperGroup):
    def __init__(self, **options: Any) -> None:
        super().__init__(**{**options, "commands": _LazyCommands()})


app = typer.Typer(cls=_LazyGroup, no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False)


def _show_version(asked: bool) -> None:
    if asked:
        from importlib.metadata import version

        print(f"rollout-worker {version('rollout-worker')}")
        raise typer.Exit


@app.callback()
def _main(
    _: Annotated[bool, typer.Option("--version", callback=_show_version, help="Show the version.")] = False,
) -> None:
    """Ramp a feature flag step by step, guarded by Prometheus, and roll it back when a guard is breached."""
