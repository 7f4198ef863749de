"""Turns a `[sources.NAME]` table into a source."""

import importlib
import pkgutil
from collections.abc import Mapping
from importlib.metadata import entry_points
from typing import Any

from rollout_worker.metrics import sources
from rollout_worker.metrics.plugin import Plugin
from rollout_worker.metrics.protocol import Source
from rollout_worker.metrics.sources.prometheus.options import PrometheusOptions
from rollout_worker.metrics.sources.prometheus.source import PrometheusSource
from rollout_worker.outbound.options import chosen_type
from rollout_worker.settings import Settings

ENTRY_POINTS = "rollout_worker.sources"


def default_source(settings: Settings) -> Source:
    """Make the source that the `prometheus_` settings describe."""
    return PrometheusSource.of(PrometheusOptions.from_settings(settings))


def open_source(name: str, options: Mapping[str, Any]) -> Source:
    """Make a source, with no I/O."""
    shipped = {module.name for module in pkgutil.iter_modules(sources.__path__)}
    plugins = entry_points(group=ENTRY_POINTS)
    chosen = chosen_type(f"sources.{name}", options, shipped | plugins.names)
    rest = {key: value for key, value in options.items() if key != "type"}
    if chosen not in shipped:
        return Plugin(plugins[chosen], name, rest)
    source: Source = importlib.import_module(f"{sources.__name__}.{chosen}").open_source(name, rest)
    return source
