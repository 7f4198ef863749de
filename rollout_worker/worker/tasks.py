"""The Celery application: a tick that finds due work, and the tasks that it fans out.

Any task may be lost, late or repeated. What is due is in SQL, and falls due again unless a task commits.
"""

import contextlib
import gc
import logging
import threading
import time
from collections.abc import Callable, Iterator
from functools import partial

from celery import beat
from kombu.exceptions import OperationalError
from redis import RedisError

from rollout_worker.db import claims
from rollout_worker.errors import Failure
from rollout_worker.service.background import deliver, housekeeping
from rollout_worker.service.background.lateness import LatenessWatch
from rollout_worker.service.checks.check import check
from rollout_worker.service.runtime import Runtime
from rollout_worker.worker.celery_app import make_app
from rollout_worker.worker.check_queue import CheckQueue

log = logging.getLogger(__name__)

TICK_SECONDS = 0.25
_TICK_EXPIRES_SECONDS = 2.0
_REPORT_EVERY_SECONDS = 2.0
#: A tick sends a task for each so many due checks. A task goes on until none is due.
_CHECKS_FOR_A_TASK = 3
#: At Python's default, looking for cycles among a check's short-lived objects takes a quarter of the CPU.
_OBJECTS_BETWEEN_COLLECTIONS = 100_000


@contextlib.contextmanager
def logged(doing: str) -> Iterator[None]:
    """Log an error in work that will be tried again. Only a fault in the code gets a traceback."""
    try:
        yield
    except (Failure, OperationalError, RedisError) as error:
        log.warning("%s failed and will be tried again: %s", doing, error)
    except Exception:
        log.exception("%s failed and will be tried again", doing)


class Tasks:
    def __init__(self, runtime: Runtime, broker_url: str, name: str) -> None:
        gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
        self._runtime, self._name = runtime, name
        self._lock = threading.Lock()
        self._reported, self._lateness = -_REPORT_EVERY_SECONDS, 0.0
        self._queue = CheckQueue(runtime.settings.concurrency, partial(claims.claim_checks, runtime.database))
        self._watch = LatenessWatch(runtime.database)
        self._delivering: dict[str, threading.Lock] = {}
        self.app = make_app(broker_url)
        self._check = self._register("check", self.check)
        self._deliver = self._register("deliver", self.deliver)
        self._tick = self._register("tick", self.tick)

    def ticker(self) -> beat.Service:
        """Return a beat that sends ticks steadily, each expiring by the database's clock.

        Beat's own schedule and Celery's own expiry would stop with a wrong clock on one machine.
        """

        def send() -> None:
            self._tick(self._runtime.database.now() + _TICK_EXPIRES_SECONDS)

        class Steady(beat.Scheduler):  # type: ignore[misc]
            def tick(self) -> float:
                with logged("sending a tick to the broker"):
                    send()
                return TICK_SECONDS

        return beat.Service(self.app, max_interval=TICK_SECONDS, scheduler_cls=Steady)

    def tick(self, expires_at: float) -> None:
        if self._runtime.database.now() > expires_at:
            return
        self._report()
        for notifier in deliver.due_notifiers(self._runtime):
            self._deliver(notifier)
        most = _CHECKS_FOR_A_TASK * self._runtime.settings.concurrency // 2
        due = self._queue.ready() + claims.count_due(self._runtime.database, self._queue.busy(), most)
        if due:
            for _ in range((min(due, most) - 1) // _CHECKS_FOR_A_TASK):
                self._check()
            self.check()  # the others may all go to other workers, and this one may hold claims

    def check(self, *_: object) -> None:
        """Check whatever is due. A task that an earlier release queued names a rollout, which is ignored."""
        self._queue.work(self._check_one)

    def deliver(self, notifier: str) -> None:
        """Send a notifier's messages, unless a thread is at it already: one that hangs holds only that."""
        lock = self._delivering.setdefault(notifier, threading.Lock())
        if lock.acquire(blocking=False):
            try:
                deliver.deliver(self._runtime, notifier)
            finally:
                lock.release()

    def stop(self) -> None:
        """Drop the work that has not begun. It falls due again."""
        self._queue.stop()

    def _check_one(self, claim: claims.Claim) -> None:
        with logged("check"):
            waited = self._runtime.database.now() - claim.due_at
            check(self._runtime, claim)
            if claim.is_first_check:  # it waited its turn, which is not a worker falling behind
                log.debug("checked rollout %s for the first time, after %.1fs", claim.rollout, waited)
            else:
                self._lateness = max(self._lateness, waited)
                log.debug("checked rollout %s", claim.rollout, extra={"lateness": waited})
            self._report()

    def _register(self, name: str, work: Callable[..., None]) -> Callable[..., object]:
        def run(*arguments: object) -> None:
            with logged(name):
                work(*arguments)

        send: Callable[..., object] = self.app.task(name=f"rollout.{name}", shared=False)(run).delay
        return send

    def _report(self) -> None:
        """Report that this worker lives. Called from tasks, so it shows that beat and the broker work too."""
        with self._lock:
            if time.monotonic() - self._reported < _REPORT_EVERY_SECONDS:
                return
            self._reported, lateness, self._lateness = time.monotonic(), self._lateness, 0.0
        housekeeping.report_alive(self._runtime, self._name, max(lateness, self._watch.look()))
