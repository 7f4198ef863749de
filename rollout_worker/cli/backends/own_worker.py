"""A worker in the command's own process: starting one when there is no other, and what it leaves undone."""

import contextlib
import time
from collections.abc import Callable, Iterator

from rollout_worker.cli.terminal.output import note, warn
from rollout_worker.errors import Failure
from rollout_worker.service.background.deliver import deliver_all
from rollout_worker.service.runtime import Runtime
from rollout_worker.service.views.status import fleet, live_flags

_HANDOVER_SECONDS = 3.0


@contextlib.contextmanager
def working_if_needed(runtime: Runtime, resume_with: str) -> Iterator[Callable[[], None]]:
    """Yield a function to call often. It starts a worker once no other is alive, and raises if ours dies."""
    from rollout_worker.worker.node import working  # now, so that taking over is quick

    shares_broker = runtime.settings.redis_url is not None
    assert_alive: Callable[[], None] | None = None
    with contextlib.ExitStack() as stack:

        def start() -> None:
            nonlocal assert_alive
            stack.callback(after_worker_stops, runtime, resume_with)
            if shares_broker:
                stack.callback(_wait_for_handover, runtime)
            assert_alive = stack.enter_context(working(runtime))

        def keep_guarded() -> None:
            if assert_alive:
                assert_alive()
            elif _no_worker_is_alive(runtime):
                note("No worker is alive any more, so this command takes over.")
                start()

        if not shares_broker or not fleet(runtime).workers:
            start()
        yield keep_guarded


def after_worker_stops(runtime: Runtime, resume_with: str) -> None:
    """If this was the last worker, say what is left unguarded and send the waiting notifications."""
    try:
        if fleet(runtime).workers:
            return
        if flags := live_flags(runtime):
            names = ", ".join(flags[:5]) + (f" and {len(flags) - 5} more" if len(flags) > 5 else "")
            warn(f"UNGUARDED: nothing is watching {names} now. To resume: {resume_with}")
        send_notifications(runtime)
    except Failure as error:
        warn(f"rollouts may be unguarded now ({error}). To resume: {resume_with}")


def send_notifications(runtime: Runtime) -> None:
    """Send the waiting notifications from this process, for when no worker is alive to do it."""
    if runtime.settings.notifiers and (waiting := deliver_all(runtime)):
        note(f"{waiting} notification(s) could not be sent yet: the next worker will try again.")


def _no_worker_is_alive(runtime: Runtime) -> bool:
    try:
        return not fleet(runtime).workers
    except Failure:  # with the database down, nothing is known
        return False


def _wait_for_handover(runtime: Runtime) -> None:
    """Give another `rollout run` a moment to take over, before anyone is told that flags are unguarded."""
    deadline = time.monotonic() + _HANDOVER_SECONDS
    with contextlib.suppress(Failure):
        while time.monotonic() < deadline and live_flags(runtime) and _no_worker_is_alive(runtime):
            time.sleep(0.2)
