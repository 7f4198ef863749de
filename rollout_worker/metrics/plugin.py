"""Holds a third party's source to the protocol: whatever it raises becomes an error with no secret in it."""

import json
from collections.abc import Callable, Mapping
from functools import partial
from importlib.metadata import EntryPoint
from typing import Any, TypeVar

from rollout_worker.guards.reading import Reading
from rollout_worker.metrics.protocol import MetricsUnavailable, ReadRequest, Source
from rollout_worker.outbound.http import quotable
from rollout_worker.outbound.plugins import load_plugin, secrets_in

T = TypeVar("T")


class Plugin:
    def __init__(self, entry_point: EntryPoint, name: str, options: Mapping[str, Any]) -> None:
        self._name, self._secrets = name, secrets_in(options)
        self._source: Source = load_plugin(entry_point, "sources", name, options)
        if offered := getattr(self._source, "history", None):
            self.history = partial(self._call, offered)

    def read(self, request: ReadRequest) -> Reading:
        reading = self._call(self._source.read, request)
        if not (
            isinstance(reading, Reading) and request.start == reading.start <= reading.end <= request.now
        ):
            raise MetricsUnavailable(
                f"source {self._name}: the plug-in must return a Reading that starts at request.start, "
                "and ends between that and request.now"
            )
        self._call(json.dumps, reading.reader_state)
        return reading

    def ping(self, now: float) -> None:
        self._call(self._source.ping, now)

    def _call(self, action: Callable[..., T], *arguments: object) -> T:
        try:
            return action(*arguments)
        except Exception as error:
            kind = "" if isinstance(error, MetricsUnavailable) else f"{type(error).__name__}: "
            raise MetricsUnavailable(
                f"source {self._name}: {kind}{quotable(str(error), self._secrets)}"
            ) from None
