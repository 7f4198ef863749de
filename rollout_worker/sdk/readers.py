"""The ways in which one process reads a source: in the background, or when an evaluation asks."""

import contextlib
import os
import random
import sys
import threading
import time
from collections.abc import Callable

from rollout_worker.sdk.source import Source, Updates
from rollout_worker.sdk.updater import Updater

FIRST_RETRY_SECONDS = 0.05
#: Short, because a rollback may be waiting at the source when it comes back.
LONGEST_RETRY_SECONDS = 1.0
#: The longest that an evaluation waits for a source, and for one that has been failing.
WAIT_SECONDS, FAILING_WAIT_SECONDS = 1.0, 0.05
#: Longer than any source takes to time out.
_BEFORE_FORK_WAIT_SECONDS = 30.0
TICK_SECONDS = 0.25
#: A tick that comes later than this was held up by more than a busy machine.
_LATE_SECONDS = 0.35
#: After running this long without a freeze, the background reader has caught up or timed out by itself.
_RECOVERY_SECONDS = 30.0


def _clocks() -> tuple[float, float, float]:
    return time.monotonic(), time.time(), time.process_time()


class FreezeWatch:
    """Adds up the time that the process has recently spent frozen, as it is between serverless requests.

    Call `tick` every `TICK_SECONDS`.
    The flags' age cannot tell this: it also grows while the source is down, when waiting would not help.
    """

    def __init__(self) -> None:
        self.frozen_seconds = 0.0
        self._last = _clocks()
        self._thawed_at = 0.0

    def tick(self) -> None:
        now = _clocks()
        monotonic, wall, busy = (after - before for before, after in zip(self._last, now, strict=True))
        # The monotonic clock stops while a virtual machine is paused, and the other may be set back.
        idle = max(monotonic, wall) - busy
        if idle > _LATE_SECONDS:
            self._thawed_at = now[0]
            self.frozen_seconds += idle
        elif now[0] > self._thawed_at + _RECOVERY_SECONDS:
            self.frozen_seconds = 0.0
        self._last = now  # last, so that another thread sees either the gap or its sum


def in_uwsgi() -> bool:
    return hasattr(sys.modules.get("uwsgi"), "worker_id")


def reader_kind() -> "type[Reader]":
    """Return the kind of reader that works in this process now."""
    uwsgi = sys.modules["uwsgi"] if in_uwsgi() else None
    if uwsgi and not uwsgi.worker_id() and not uwsgi.mule_id():
        return BeforeForkReader
    gevent_monkey = sys.modules.get("gevent.monkey")
    if gevent_monkey and gevent_monkey.is_module_patched("threading"):
        return GreenletReader
    return OnDemandReader if uwsgi and not getattr(uwsgi, "has_threads", False) else BackgroundReader


class Reader:
    """Reads a source for the process that made it, starting at once."""

    def __init__(self, updater: Updater, source: Source) -> None:
        self.pid = os.getpid()
        self._updater = updater
        self._source = source
        self._stop = threading.Event()
        self._answered = threading.Event()
        self._report()
        self._start_thread()

    def frozen_seconds(self) -> float:
        """Return for how long the process was frozen of late, if that has kept this reader from its work."""
        return 0.0

    def wait_for_answer(self, timeout: float) -> bool:
        """Wait until the source has answered or failed once. Return whether it has."""
        return self._answered.wait(timeout)

    def catch_up(self) -> None:
        """Bring the flags up to date, if that does not happen by itself."""

    def is_reading_thread(self) -> bool:
        thread = self._thread
        return self.pid == os.getpid() and thread.ident == threading.get_ident() and thread.is_alive()

    def stop(self) -> None:
        self._stop.set()
        self._source.interrupt()

    def join(self) -> None:
        """Wait up to a second: a thread that is stuck on a frozen source ends by itself at its timeout."""
        if not self.is_reading_thread():
            for _ in range(10):
                self._thread.join(0.1)
                self._source.interrupt()

    def discard_in_child(self) -> None:
        """Make sure that this reader does not go on in a forked child, on its parent's connection."""

    def _start_thread(self) -> None:
        self._thread = threading.Thread(target=self._run, name="rollout-flags", daemon=True)
        self._thread.start()

    def _report(self) -> None:
        self._source.report(self._updater.catalog.asked_for())

    def _run(self) -> None:
        raise NotImplementedError


class BackgroundReader(Reader):
    """Keeps a thread that waits for changes, and another that notices freezes and newly read flags."""

    def __init__(self, updater: Updater, source: Source) -> None:
        self._freezes = FreezeWatch()
        super().__init__(updater, source)
        self._ticker = self._spawn(self._tick)

    def frozen_seconds(self) -> float:
        self._freezes.tick()
        return self._freezes.frozen_seconds

    def join(self) -> None:
        self._ticker.join(1)
        super().join()

    def _spawn(self, work: Callable[[], None]) -> threading.Thread:
        thread = threading.Thread(target=work, name="rollout-flags-ticker", daemon=True)
        thread.start()
        return thread

    def _tick(self) -> None:
        while not self._stop.wait(TICK_SECONDS):
            self._freezes.tick()
            self._report()

    def _run(self) -> None:
        pause, jitter = FIRST_RETRY_SECONDS, random.Random()
        while not self._stop.is_set():
            try:
                updates = self._source.updates(self._updater.since, self._stop, wait=True)
                with contextlib.closing(updates):
                    for earlier_updates, update in enumerate(updates):
                        if not self._stop.is_set():
                            self._updater.take(update)
                        self._answered.set()
                        if earlier_updates:  # one is not enough: a source may fail at every second request
                            pause = FIRST_RETRY_SECONDS
            except Exception as error:
                if not self._stop.is_set():
                    self._updater.fail(error)
                self._answered.set()
                self._stop.wait(pause * jitter.uniform(0.5, 1))
                pause = min(pause * 2, LONGEST_RETRY_SECONDS)


class GreenletReader(BackgroundReader):
    """Reads in a greenlet, for gevent. A fork copies greenlets, so the child has to end its copy."""

    def is_reading_thread(self) -> bool:
        return sys.modules["gevent"].getcurrent() is self._thread

    def discard_in_child(self) -> None:
        sys.modules["gevent"].kill(self._thread)
        sys.modules["gevent"].kill(self._ticker)

    def _spawn(self, work: Callable[[], None]) -> threading.Thread:
        greenlet: threading.Thread = sys.modules["gevent"].spawn(work)
        return greenlet

    def _start_thread(self) -> None:
        self._thread = self._spawn(self._run)


class OnDemandReader(Reader):
    """Reads when an evaluation asks, for a uWSGI worker without --enable-threads.

    There, a thread runs only while a request does. Each reading still has a thread, so that the request can
    stop waiting for it.
    """

    _updates: Updates | None = None

    def catch_up(self) -> None:
        self._report()
        was_slow = self._thread.is_alive()
        self._thread.join(FAILING_WAIT_SECONDS)
        if not self._thread.is_alive():
            timeout = FAILING_WAIT_SECONDS if was_slow or self._updater.problem else WAIT_SECONDS
            self._start_thread()
            self._thread.join(timeout)

    def wait_for_answer(self, timeout: float) -> bool:
        self._thread.join(timeout)
        return self._answered.is_set()

    def join(self) -> None:
        super().join()
        if not self._thread.is_alive():
            self._disconnect()

    def _run(self) -> None:
        try:
            update = None
            if self._updates:
                with contextlib.suppress(Exception):  # the server may have closed an idle connection
                    update = next(self._updates)
            if update is None:
                self._updates = self._source.updates(self._updater.since, self._stop, wait=False)
                update = next(self._updates)
            self._updater.take(update)
        except Exception as error:
            self._disconnect()
            if not self._stop.is_set():
                self._updater.fail(error)
        self._answered.set()

    def _disconnect(self) -> None:
        updates, self._updates = self._updates, None
        if updates:
            updates.close()


class BeforeForkReader(OnDemandReader):
    """Reads in uWSGI's master, and leaves no thread or connection behind.

    The master forks without telling Python. A thread that held or wanted the interpreter's lock at such a
    fork would hang the new worker.
    """

    def _start_thread(self) -> None:
        super()._start_thread()
        self._thread.join(_BEFORE_FORK_WAIT_SECONDS)

    def _run(self) -> None:
        super()._run()
        self._disconnect()
