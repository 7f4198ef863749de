"""The thread that keeps a catalog current, through outages and forks."""

import contextlib
import logging
import os
import random
import threading
import weakref
from collections.abc import Callable

from rollout_worker.sdk.catalog import Catalog
from rollout_worker.sdk.snapshot import SourceError
from rollout_worker.sdk.source import Source

log = logging.getLogger("rollout_worker.sdk")

FIRST_RETRY = 0.05
#: Short, because a rollback may be waiting at the source when it comes back.
LONGEST_RETRY = 1.0

_running: "weakref.WeakSet[Follower]" = weakref.WeakSet()


class Follower:
    def __init__(self, catalog: Catalog, name: str, make_source: Callable[[], Source]) -> None:
        self._catalog = catalog
        self._name = name
        self._make_source = make_source
        self._trouble: str | None = None
        self._start()
        _running.add(self)

    def wait_for_first_look(self, timeout: float) -> None:
        """Until the source has answered or failed."""
        if not self._looked.wait(timeout):
            if timeout:
                log.warning("no answer from %s after %gs: every flag is off for now", self._name, timeout)
        elif not self._catalog.revision and not self._trouble:
            log.warning("%s has no flags yet: every flag is off until it does", self._name)

    def stop(self) -> None:
        _running.discard(self)
        self._stop.set()
        self._source.interrupt()

    def join(self) -> None:
        """Bounded: a thread that is stuck on a frozen source ends by itself at its timeout."""
        if threading.current_thread() is not self._thread:
            for _ in range(10):
                self._thread.join(0.1)
                self._source.interrupt()

    def after_fork(self) -> None:
        self._catalog.after_fork()
        self._start()

    def _start(self) -> None:
        self._source = self._make_source()
        self._stop = threading.Event()
        self._looked = threading.Event()
        self._thread = threading.Thread(target=self._run, name="rollout-flags", daemon=True)
        self._thread.start()

    def _run(self) -> None:
        pause, jitter = FIRST_RETRY, random.Random()
        while not self._stop.is_set():
            try:
                updates = self._source.updates(lambda: self._catalog.revision, self._stop)
                with contextlib.closing(updates):
                    for looks, snapshot in enumerate(updates):
                        if snapshot and not self._stop.is_set():
                            self._catalog.apply(snapshot)
                        self._report(None)
                        if looks:  # one answer is not enough: a source may fail at every second request
                            pause = FIRST_RETRY
            except Exception as error:
                self._report(describe(error))
                self._stop.wait(pause * jitter.uniform(0.5, 1))
                pause = min(pause * 2, LONGEST_RETRY)

    def _report(self, trouble: str | None) -> None:
        if trouble != self._trouble and not self._stop.is_set():
            if trouble:
                meanwhile = "keeping the last ones" if self._catalog.revision else "every flag is off"
                log.warning("cannot get flags from %s (%s): %s, and retrying", self._name, trouble, meanwhile)
            else:
                log.info("getting flags from %s again", self._name)
        self._trouble = trouble
        self._looked.set()


def describe(error: Exception) -> str:
    """Never another library's message, which may quote the URL or a header."""
    if isinstance(error, SourceError):
        return str(error)
    for cause in (error, error.__context__):
        if isinstance(cause, OSError) and type(cause).__module__ == "builtins" and cause.errno:
            return os.strerror(cause.errno)
    return type(error).__name__


def _restart_in_child() -> None:
    for follower in list(_running):
        follower.after_fork()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_restart_in_child)
