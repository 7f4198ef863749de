"""Turns a `[stores.NAME]` table into a store."""

import importlib
import pkgutil
from collections.abc import Mapping
from importlib.metadata import entry_points
from typing import Any

from rollout_worker.outbound.options import chosen_type
from rollout_worker.stores import systems
from rollout_worker.stores.protocol import Store

ENTRY_POINTS = "rollout_worker.stores"


def open_store(name: str, options: Mapping[str, Any]) -> Store:
    """Make a store, with no I/O. Keep it for the life of the process: it remembers the rate limit."""
    shipped = {module.name for module in pkgutil.iter_modules(systems.__path__)}
    plugins = entry_points(group=ENTRY_POINTS)
    chosen = chosen_type(f"stores.{name}", options, shipped | plugins.names)
    rest = {key: value for key, value in options.items() if key not in ("type", "four_eyes")}
    if chosen not in shipped:
        from rollout_worker.stores.plugin import Plugin

        return Plugin(plugins[chosen], name, rest)
    store: Store = importlib.import_module(f"{systems.__name__}.{chosen}").open_store(name, rest)
    return store
