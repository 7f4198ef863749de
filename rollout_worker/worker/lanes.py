"""Limits how many of a worker's threads one kind of work can take, so that one that hangs stops no other."""

import threading
from collections import Counter
from collections.abc import Callable, Hashable

Job = Callable[[], None]


class Lanes:
    """Runs jobs in their callers' threads, at most `width` of one lane at a time.

    A job whose lane is full is left for one of the lane's threads, and its caller is free at once.

    A lane's name lists what its jobs need, with commas between. Lanes with a need in common share one width,
    so that one thing that hangs cannot fill several. Each lane can still have one thread.
    """

    def __init__(self, width: int) -> None:
        self._width = max(1, width)
        self._lock = threading.Lock()
        self._threads = Counter[str]()
        #: By lane and then by subject, oldest first.
        self._waiting: dict[str, dict[Hashable, Job]] = {}
        self._running: set[Hashable] = set()

    def run(self, lane: str, subject: Hashable, job: Job) -> None:
        """Run or queue a job, which must not raise. Drop it if one with the same subject is running."""
        with self._lock:
            if subject in self._running:
                return
            self._waiting.setdefault(lane, {})[subject] = job
            if self._threads[lane] and max(map(self._threads_needing, lane.split(","))) >= self._width:
                return
            self._threads[lane] += 1
        while taken := self._take_or_leave(lane):
            subject, job = taken
            try:
                job()
            finally:
                self._running.discard(subject)

    def drop_waiting(self) -> None:
        with self._lock:
            self._waiting.clear()

    def _threads_needing(self, need: str) -> int:
        return sum(count for lane, count in self._threads.items() if need in lane.split(","))

    def _take_or_leave(self, lane: str) -> tuple[Hashable, Job] | None:
        with self._lock:
            if waiting := self._waiting.get(lane):
                subject = next(iter(waiting))
                self._running.add(subject)
                return subject, waiting.pop(subject)
            self._waiting.pop(lane, None)
            self._threads[lane] -= 1
            if not self._threads[lane]:
                del self._threads[lane]
            return None
