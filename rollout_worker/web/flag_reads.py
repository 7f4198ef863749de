"""Records which flags applications read from this server, without making a request wait for the database."""

import logging
import threading
from collections.abc import Iterable

from rollout_worker.db import flag_reads
from rollout_worker.db.database import Database, DatabaseUnavailable

log = logging.getLogger(__name__)

_EVERY_SECONDS = 0.5


class FlagReads:
    def __init__(self, database: Database) -> None:
        self._database = database
        self._keys: set[str] = set()
        self._closed = threading.Event()
        self._thread = threading.Thread(target=self._keep_recording, name="flag-reads", daemon=True)

    def note(self, keys: Iterable[str]) -> None:
        self._keys.update(keys)

    def start(self) -> None:
        self._thread.start()

    def stop(self) -> None:
        self._closed.set()
        self._thread.join(5)

    def _keep_recording(self) -> None:
        while not self._closed.wait(_EVERY_SECONDS):
            if keys := {self._keys.pop() for _ in range(len(self._keys))}:
                try:
                    flag_reads.record(self._database, keys)
                except DatabaseUnavailable:
                    pass  # the feed logs that, and applications will read again
                except Exception:
                    log.exception("cannot record which flags applications read")
