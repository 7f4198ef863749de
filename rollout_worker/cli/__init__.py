"""The `rollout` command."""

import gc
import os
import sys

from rollout_worker.errors import BadInput, Failure

__all__ = ["main"]


def main() -> None:
    gc.disable()  # what imports make lives for ever, and looking through it takes a fifth of a short command
    from rollout_worker.cli.app import app
    from rollout_worker.cli.output import complain

    gc.freeze()
    gc.enable()

    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    try:
        app(prog_name="rollout")
    except Failure as error:
        complain(str(error))
        sys.exit(2 if isinstance(error, BadInput) else 1)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        sys.exit(1)
