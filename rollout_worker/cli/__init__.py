"""The `rollout` command."""

import gc
import os
import sys
import threading

from rollout_worker.errors import BadInput, Failure

__all__ = ["main"]


def main() -> None:
    status = _run()
    # Python would wait for a task that hangs on a query. Any task may be dropped at any point.
    if any(thread.name in ("rollout-worker", "rollout-lifeline") for thread in threading.enumerate()):
        sys.stdout.flush()
        os._exit(status)
    sys.exit(status)


def _run() -> int:
    gc.disable()  # what imports make lives for ever, so looking through it only slows the start
    from rollout_worker.cli.app import app
    from rollout_worker.cli.output import complain

    gc.freeze()
    gc.enable()
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    try:
        app(prog_name="rollout")
    except SystemExit as ended:
        return int(ended.code or 0)
    except Failure as error:
        complain(str(error))
        return 2 if isinstance(error, BadInput) else 1
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    return 0
