"""What the SDK needs from a place that has flags."""

import threading
from collections.abc import Callable, Generator
from typing import Protocol

from rollout_worker.sdk.snapshot import Snapshot

Updates = Generator[Snapshot | None, None, None]


class Source(Protocol):
    def updates(self, since: Callable[[], int], stop: threading.Event) -> Updates:
        """Connect, yield at once, then again after each look, until `stop` is set or something raises.

        A snapshot holds what changed after `since()`. None means that there is nothing newer.
        """

    def interrupt(self) -> None:
        """Called from another thread after `stop` is set, to end a long wait."""
