"""Notices a database clock that is behind that of a source of metrics.

Checks ask for metrics as of the database's time. If that is an hour slow, the source answers with the metrics
of an hour ago, and they look fresh.
"""

import math
import time

from rollout_worker.schedule.model import DEFAULT_SOURCE
from rollout_worker.units import say_duration

_READING_KEPT_SECONDS = 30.0
_TOLERANCE_SECONDS = 180.0


class SourceClock:
    """Tracks one source's time. Only workers read it; until they do, the clocks are taken to agree."""

    def __init__(self, name: str) -> None:
        self._whose = "Prometheus's" if name == DEFAULT_SOURCE else f"that of source {name}"
        self._offset = self._read_at = -math.inf

    def needs_reading(self, now: float) -> bool:
        """Return True now and then, and always in doubt: both clocks may have been set together."""
        return time.monotonic() - self._read_at > _READING_KEPT_SECONDS or self.problem(now) is not None

    def follow(self, reading: float) -> None:
        self._read_at = time.monotonic()
        self._offset = reading - self._read_at

    def problem(self, now: float) -> str | None:
        """Return why metrics as of the database's time `now` are no evidence, or None."""
        behind = time.monotonic() + self._offset - now
        if not _TOLERANCE_SECONDS < behind < math.inf:
            return None
        about = say_duration(round(behind / 60) * 60 or round(behind))
        return f"the database's clock is about {about} behind {self._whose}: correct the one that is wrong"
