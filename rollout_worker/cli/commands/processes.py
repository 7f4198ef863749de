"""The commands that stay up."""

import contextlib
import logging
import socket
from collections.abc import Callable
from typing import Annotated

import typer

from rollout_worker.cli.backends import open_runtime
from rollout_worker.cli.backends.own_worker import after_worker_stops
from rollout_worker.cli.terminal.output import say
from rollout_worker.cli.terminal.signals import stop_signal
from rollout_worker.errors import Failure
from rollout_worker.logs import start_logging
from rollout_worker.service.views.health import refuse_redis_cluster, workers_on

log = logging.getLogger(__name__)

Host = Annotated[str | None, typer.Option(help="Default 127.0.0.1. Any other address needs tokens.")]
Port = Annotated[int | None, typer.Option(min=0, max=65535, help="Default 8321; 0 picks a free one.")]


def up(host: Host = None, port: Port = None) -> None:
    """Worker, scheduler and web page together, until stopped."""
    _run_until_stopped("rollout up", work=True, listen=(host, port))


def worker() -> None:
    """A Celery worker with its own scheduler. Any number may run."""
    _run_until_stopped("rollout worker", work=True, listen=None)


def serve(host: Host = None, port: Port = None) -> None:
    """The web page and the API. Any number may run."""
    _run_until_stopped("rollout serve", work=False, listen=(host, port))


def health() -> None:
    """Exit 0 if a worker on this machine is alive. For container health checks."""
    with open_runtime() as runtime:
        alive = workers_on(runtime, socket.gethostname())
    if not alive:
        raise Failure("no worker on this machine has run a task recently")
    say(f"workers alive on this machine: {alive}")


def demo(keep: Annotated[bool, typer.Option("--keep", help="Keep the page up afterwards.")] = False) -> None:
    """A sample service, real traffic and a real Prometheus: one ramp completes, one rolls back."""
    from rollout_worker.cli.commands.demo import show_demo

    with stop_signal() as stop:
        show_demo(stop, keep)


def _run_until_stopped(command: str, work: bool, listen: tuple[str | None, int | None] | None) -> None:
    with open_runtime() as runtime, stop_signal() as stop, contextlib.ExitStack() as parts:
        settings, checks = runtime.settings, list[Callable[[], None]]()
        start_logging(settings.log_format, settings.log_level)
        runtime.open_all()
        if work:  # a server alone stays up, since it can still roll back a flag in an outside store
            refuse_redis_cluster(runtime)
        if listen:
            from rollout_worker.web.server import serving

            host, port = listen
            server = parts.enter_context(
                serving(runtime, host or settings.host, settings.port if port is None else port)
            )
            checks.append(server.assert_alive)
            log.info("the page is at %s", server.url)
        if work:
            from rollout_worker.worker.node import working

            parts.callback(after_worker_stops, runtime, command)
            checks.append(parts.enter_context(working(runtime)))
            log.info("worker started on %s", runtime.database.name)
        while not stop.wait(1):
            for assert_alive in checks:
                assert_alive()
