"""One worker process: Celery's worker and beat, and retries of rollbacks that need no broker."""

import contextlib
import os
import socket
import threading
import time
from collections.abc import Callable, Iterator

from celery.worker import state

from rollout_worker.db.database import DatabaseUnavailable
from rollout_worker.errors import Failure
from rollout_worker.metrics.protocol import HasClock, MetricsUnavailable
from rollout_worker.service.background import housekeeping
from rollout_worker.service.runtime import Runtime
from rollout_worker.worker import shutdown
from rollout_worker.worker.broker import embedded_broker
from rollout_worker.worker.rollback_retries import retry_rollbacks
from rollout_worker.worker.tasks import Tasks, logged

_PRUNE_EVERY_SECONDS = 60.0
#: For ticks, notifiers, and the one thread that checks of any store and sources can always have.
#: A thread is started only when all the others are busy.
_SPARE_THREADS = 64


@contextlib.contextmanager
def working(runtime: Runtime) -> Iterator[Callable[[], None]]:
    """Run a worker in background threads. Yield a function that raises if any of them has died."""
    runtime.open_all()
    name, url, stop = f"{socket.gethostname()}:{os.getpid()}", runtime.settings.redis_url, threading.Event()
    with contextlib.nullcontext(url.get_secret_value()) if url else embedded_broker() as broker_url:
        tasks = Tasks(runtime, broker_url, name)
        app = tasks.app
        app.set_default()  # the pool's threads look their tasks up there
        worker = app.WorkController(
            hostname=f"rollout@{name}",
            pool="threads",
            concurrency=runtime.settings.concurrency + _SPARE_THREADS,
            without_mingle=True,
            without_gossip=True,
            without_heartbeat=True,
        )
        ticker = tasks.ticker()
        jobs = {
            "beat": ticker.start,
            "worker": worker.start,
            "rollbacks": lambda: retry_rollbacks(runtime, stop),
            "clock": lambda: _follow_source_clocks(runtime, stop),
            "publishing": lambda: _keep_publishing(runtime, stop),
            "pruning": lambda: _keep_pruning(runtime, stop),
        }
        threads = [
            threading.Thread(target=job, name=f"rollout-{job_name}", daemon=True)
            for job_name, job in jobs.items()
        ]
        state.should_stop = None
        for thread in threads:
            thread.start()

        def assert_alive() -> None:
            for thread in threads:
                if not thread.is_alive():
                    raise Failure(f"the thread {thread.name} has died")

        try:
            yield assert_alive
        finally:
            stop.set()
            state.should_stop = 0
            ticker.stop()
            tasks.stop()
            deadline = time.monotonic() + 5  # with its broker down, Celery never notices the request
            for thread in threads:
                thread.join(max(0, deadline - time.monotonic()))
            shutdown.abandon(threads)
            with contextlib.suppress(Failure):
                housekeeping.report_gone(runtime, name)


def _follow_source_clocks(runtime: Runtime, stop: threading.Event) -> None:
    """Read each source's clock now and then. An outage is left for the checks to report."""
    while not stop.is_set():
        for name in runtime.source_names:
            source, clock = runtime.source(name), runtime.source_clock(name)
            with (
                logged("reading a source's clock"),
                contextlib.suppress(MetricsUnavailable, DatabaseUnavailable),
            ):
                if isinstance(source, HasClock) and clock.needs_reading(runtime.database.now()):
                    clock.follow(source.clock())
        stop.wait(1)


def _keep_publishing(runtime: Runtime, stop: threading.Event) -> None:
    while not stop.wait(1):
        with logged("publishing flags"):
            runtime.publisher.publish()


def _keep_pruning(runtime: Runtime, stop: threading.Event) -> None:
    """Prune at startup, then in the middle of each minute: thinning picks its rollouts by the minute."""
    wait = 1.0
    while not stop.wait(wait):
        with logged("dropping old measurements"):
            housekeeping.prune(runtime)
        wait = _PRUNE_EVERY_SECONDS - (time.time() + _PRUNE_EVERY_SECONDS / 2) % _PRUNE_EVERY_SECONDS
