"""The `rollout` command."""

import gc
import os
import sys

from rollout_worker.errors import BadInput, Failure
from rollout_worker.worker.shutdown import has_stuck_threads

__all__ = ["main"]


def main() -> None:
    status = _run()
    if has_stuck_threads():  # any task may be dropped at any point
        sys.stdout.flush()
        os._exit(status)
    gc.freeze()  # or Python would look through every object on its way out
    sys.exit(status)


def _run() -> int:
    gc.disable()  # what imports make lives for ever, so looking through it only slows the start
    from rollout_worker.cli.app import BRIEF_COMMANDS, app
    from rollout_worker.cli.terminal.output import print_error

    if not BRIEF_COMMANDS.intersection(sys.argv[1:2]):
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
        print_error(str(error))
        return 2 if isinstance(error, BadInput) else 1
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    return 0
