"""Looks at the requests in flight from a thread, since one that hangs never ends to be counted."""

import contextlib
import math
import os
import threading
import time
import weakref
from collections.abc import Callable

InFlight = dict[object, Callable[[], None]]


class HangWatch:
    """Calls a function for each request in flight, at least once a second.

    A scrape could not do this: with several processes, only one of them answers it.
    """

    def __init__(self, hung_after: float) -> None:
        self.hung_after = hung_after
        self._by_process: dict[int, InFlight] = {}

    def add(self, request: object, look: Callable[[], None]) -> InFlight:
        """Watch a request until it is popped from the returned dict, which only one thread can do."""
        new: InFlight = {}
        in_flight = self._by_process.setdefault(os.getpid(), new)
        if in_flight is new and self.hung_after < math.inf:
            arguments = (weakref.ref(self), in_flight, min(self.hung_after / 4, 1.0))
            with contextlib.suppress(RuntimeError):  # a limit on threads must not fail the request
                threading.Thread(target=_watch, args=arguments, name="rollout-hangs", daemon=True).start()
        in_flight[request] = look
        return in_flight


def _watch(owner: "weakref.ref[HangWatch]", in_flight: InFlight, every: float) -> None:
    pid = os.getpid()
    while (owner() or in_flight) and os.getpid() == pid:  # under gevent, a fork copies this loop
        for look in in_flight.copy().values():
            look()
        time.sleep(every)
