"""Stopping a command that stays up."""

import contextlib
import signal
import threading
from collections.abc import Iterator


@contextlib.contextmanager
def stop_signal() -> Iterator[threading.Event]:
    """Yield an event that Ctrl-C, SIGTERM or a closed terminal sets. Under nohup, SIGHUP stays ignored."""
    stop = threading.Event()
    numbers = [number for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP) if _should_handle(number)]
    # From another thread, since the interrupted one may hold the event's lock.
    before = [
        signal.signal(number, lambda *_: threading.Thread(target=stop.set).start()) for number in numbers
    ]
    try:
        yield stop
    finally:
        for number, handler in zip(numbers, before, strict=True):
            signal.signal(number, handler)


def _should_handle(number: signal.Signals) -> bool:
    return number != signal.SIGHUP or signal.getsignal(number) != signal.SIG_IGN
