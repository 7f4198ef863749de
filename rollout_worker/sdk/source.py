"""What the SDK needs from a place that has flags."""

import threading
from collections.abc import Callable, Generator, Sequence
from typing import NamedTuple, Protocol

from rollout_worker.sdk.snapshot import Snapshot


class Update(NamedTuple):
    """One answer from a source."""

    #: Of the flags that the source holds; 0 if it has none.
    revision: int
    #: What changed after the revision that was asked about.
    changes: Snapshot | None = None
    #: Why the source's own flags may be out of date.
    problem: str | None = None


Updates = Generator[Update, None, None]


class Source(Protocol):
    def updates(self, since: Callable[[], int], stop: threading.Event, *, wait: bool) -> Updates:
        """Connect, and yield what changed after `since()`, until `stop` is set or something raises.

        The first update comes at once. With `wait`, each later one comes after a change or a pause.
        """

    def report(self, keys: Sequence[str]) -> None:
        """Have `updates` make it known, as best it can, that the application reads these flags.

        Called often, from another thread, and must not wait.
        """

    def interrupt(self) -> None:
        """End a long wait. Called from another thread, after `stop` is set."""
