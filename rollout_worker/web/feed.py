"""The built-in flags in this server's memory, kept up to date for any number of waiting clients."""

import asyncio
import contextlib
import logging
import threading
import time
from collections.abc import Iterable
from typing import Self

from rollout_worker.db import flag_reads, flags
from rollout_worker.db.database import Database, DatabaseUnavailable
from rollout_worker.sdk.catalog import Catalog
from rollout_worker.sdk.snapshot import Snapshot

log = logging.getLogger(__name__)

_POLL_SECONDS = 0.02
_RETRY_SECONDS = 0.5
_STALE_AFTER_SECONDS = 10.0
_EVERY_SECONDS = 0.5


class FlagReads:
    """Records which flags applications read, without making a request wait for the database."""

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


class Feed:
    """Keeps the flags current from the database, not from Redis. During an outage it keeps the last ones."""

    def __init__(self, database: Database) -> None:
        self.catalog = Catalog()
        self.whole = Snapshot(revision=0, flags={})
        self.reads = FlagReads(database)
        self._database = database
        self._refreshed_at = time.monotonic()
        self._closed = threading.Event()
        self._waiting: set[asyncio.Future[None]] = set()
        self._thread = threading.Thread(target=self._follow, name="feed", daemon=True)

    @property
    def is_stale(self) -> bool:
        """Whether the database has gone unread for so long that a change may have been missed."""
        return time.monotonic() - self._refreshed_at > _STALE_AFTER_SECONDS

    @property
    def is_closed(self) -> bool:
        return self._closed.is_set()

    def since(self, revision: int) -> Snapshot:
        """Return the flags that changed after a revision."""
        whole = self.whole
        newer = {key: entry for key, entry in whole.flags.items() if entry.revision > revision}
        return Snapshot(revision=whole.revision, since=revision, flags=newer)

    async def wait_past(self, revision: int, seconds: float) -> None:
        """Wait up to `seconds` for a revision above this one."""
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(seconds):
                while True:
                    woken = asyncio.get_running_loop().create_future()
                    self._waiting.add(woken)
                    try:
                        if self.whole.revision > revision or self._closed.is_set():
                            return
                        await woken
                    finally:
                        self._waiting.discard(woken)

    def close(self) -> None:
        self._closed.set()
        self._wake()

    def __enter__(self) -> Self:
        self._refresh()
        self._thread.start()
        self.reads.start()
        return self

    def __exit__(self, *_: object) -> None:
        self.close()
        self._thread.join(5)
        self.reads.stop()

    def _follow(self) -> None:
        while not self._closed.wait(_POLL_SECONDS):
            try:
                self._refresh()
            except Exception as error:  # were this thread to end, no rollback would reach its clients
                unexpected = not isinstance(error, DatabaseUnavailable)
                log.warning("serving flags as they last were: %s", error, exc_info=unexpected)
                self._closed.wait(_RETRY_SECONDS)

    def _refresh(self) -> None:
        with self._database.read() as connection:
            change = flags.changed_since(connection, self.whole.revision)
        self._refreshed_at = time.monotonic()
        if change.flags:
            self.catalog.apply(change)
            self.whole = Snapshot(revision=change.revision, flags={**self.whole.flags, **change.flags})
            self._wake()

    def _wake(self) -> None:
        for woken in self._waiting.copy():
            with contextlib.suppress(RuntimeError):  # its loop has closed
                woken.get_loop().call_soon_threadsafe(_resolve, woken)


def _resolve(woken: asyncio.Future[None]) -> None:
    if not woken.done():
        woken.set_result(None)
