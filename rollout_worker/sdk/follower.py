"""Keeps one reader going in each process that uses a client, through forks and freezes."""

import logging
import os
import threading
import time
import weakref
from collections.abc import Callable

from rollout_worker.sdk.readers import BeforeForkReader, Reader, reader_kind
from rollout_worker.sdk.source import Source
from rollout_worker.sdk.updater import Updater

log = logging.getLogger("rollout_worker.sdk")

CHECK_EVERY_SECONDS = 0.5

_running: "weakref.WeakSet[Follower]" = weakref.WeakSet()


class Follower:
    def __init__(
        self, updater: Updater, make_source: Callable[[], Source], refresh_after: float, refresh_wait: float
    ) -> None:
        self.updater = updater
        self._refresh_after, self._refresh_wait = refresh_after, refresh_wait
        self._check_every = min(CHECK_EVERY_SECONDS, refresh_after)
        self._make_source = make_source
        self._reader = self._start_reader()
        self._stopped = False
        self._next_check = time.monotonic() + self._check_every
        #: By process id, since a lock that was held at a fork is never released in the child.
        self._locks: dict[int, threading.RLock] = {}
        _running.add(self)

    def wait_for_answer(self, timeout: float) -> bool:
        """Wait until the source has answered or failed once. Return whether it has."""
        return self._reader.wait_for_answer(timeout)

    def wait_for_flags(self, timeout: float) -> None:
        """Wait for the source's first answer, and log it if that brings no flags."""
        name = self.updater.source_name
        if not self.wait_for_answer(timeout):
            if timeout:
                log.warning(
                    "no answer from %s after %gs: %s for now", name, timeout, self.updater.consequence()
                )
        elif not self.updater.catalog.revision and not self.updater.problem:
            log.warning("%s has no flags yet: every flag is off until it does", name)

    def check(self) -> float:
        """Make sure that this process is following, and return the monotonic time to check again.

        Evaluations call this, because uWSGI forks without running Python's hooks, and because after a freeze
        they may run before any thread does.
        """
        if self._reader.is_reading_thread():  # an event handler or a log filter is evaluating a flag
            return 0.0
        with self._locks.setdefault(os.getpid(), threading.RLock()):
            if time.monotonic() >= self._next_check:
                try:
                    self._catch_up()
                except Exception as error:  # such as a limit on threads
                    self.updater.fail(error)
                self._next_check = time.monotonic() + self._check_every
            return self._next_check

    def stop(self) -> None:
        self._stopped = True
        _running.discard(self)
        if self._reader.pid == os.getpid():  # else its connection is the parent's
            self._reader.stop()

    def join(self) -> None:
        if self._reader.pid == os.getpid():
            self._reader.join()

    def after_fork(self) -> None:
        self.updater.catalog.after_fork()
        self._reader.discard_in_child()
        self._reader = self._start_reader()

    def _start_reader(self) -> Reader:
        return reader_kind()(self.updater, self._make_source())

    def _catch_up(self) -> None:
        """Let this process's reader catch up, or start another after a fork or a freeze."""
        if self._stopped:
            return
        # uWSGI without a master turns the process that loaded the application into its first worker.
        became_worker = isinstance(self._reader, BeforeForkReader) and reader_kind() is not BeforeForkReader
        if self._reader.pid != os.getpid() or became_worker:
            self.updater.catalog.after_fork()
            self.updater.load_cache()
        elif self._reader.frozen_seconds() > self._refresh_after:
            self._reader.stop()  # its connection may be dead, or hold an answer from long ago
        else:
            self._reader.catch_up()
            return
        # The flags in memory may be of any age, so wait for new ones before answering.
        self._reader = self._start_reader()
        self._reader.wait_for_answer(min(self._refresh_wait, threading.TIMEOUT_MAX))


def _restart_in_child() -> None:
    for follower in list(_running):
        follower.after_fork()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_restart_in_child)
