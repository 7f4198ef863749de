"""Gives a worker's threads their next check, and limits how many threads one slow system can hold.

A worker claims only a few checks ahead. The rest stay due in the database, so a backlog costs nothing, any
worker can take it, and an urgent check never waits behind it.

Checks that need the same store and sources may hold half of the threads that other checks leave, and at least
one. Of those, checks that send the same queries may hold half. So with 16 threads, a store that hangs takes
8, and a second one 4.
"""

import threading
from collections import Counter
from collections.abc import Callable

from rollout_worker.db.claims import Busy, Claim
from rollout_worker.db.rollouts import Lane


class CheckQueue:
    def __init__(self, threads: int, claim: Callable[[Busy], list[Claim]]) -> None:
        self._threads, self._claim = threads, claim
        self._lock, self._claiming = threading.Lock(), threading.Lock()
        #: By rollout, in the order of their claims.
        self._waiting: dict[int, Claim] = {}
        self._running: dict[int, Lane] = {}
        #: Running checks that have outlasted their lease. To claim them again would hide how late they are.
        self._overrunning: set[int] = set()
        self._stopped = False

    def work(self, check: Callable[[Claim], None]) -> None:
        """Run checks in this thread, until none that is due can begin."""
        while claim := self._take() or self._claim_and_take():
            try:
                check(claim)
            finally:
                with self._lock:
                    del self._running[claim.rollout]
                    self._overrunning.discard(claim.rollout)

    def busy(self) -> Busy:
        with self._lock:
            return self._busy()

    def ready(self) -> int:
        """Count the checks that are claimed, and lack only a thread."""
        with self._lock:
            busy = self._busy()
            return sum(_has_room(claim.lane, busy) for claim in self._waiting.values())

    def stop(self) -> None:
        """Begin no more checks. Those that were claimed fall due again."""
        self._stopped = True

    def _take(self) -> Claim | None:
        with self._lock:
            busy = self._busy()
            claim = next((each for each in self._waiting.values() if _has_room(each.lane, busy)), None)
            if claim is None or self._stopped:
                return None
            self._running[claim.rollout] = self._waiting.pop(claim.rollout).lane
            return claim

    def _claim_and_take(self) -> Claim | None:
        with self._claiming:  # or each idle thread would claim its own few
            if (claim := self._take()) or self._stopped:
                return claim
            claimed = self._claim(self.busy())
            with self._lock:
                self._overrunning |= {each.rollout for each in claimed if each.rollout in self._running}
                self._waiting |= {each.rollout: each for each in claimed if each.rollout not in self._running}
            return self._take()

    def _busy(self) -> Busy:
        lanes = Counter(self._running.values())
        by_systems = Counter(lane.systems for lane in self._running.values())
        free = self._threads - len(self._running)
        #: How many more threads each may take before it holds half of those that the others leave.
        room = {systems: (free - held + 1) // 2 for systems, held in by_systems.items()}
        # One check with a slow query says nothing of its source, so another query may still be tried there.
        lone = {lane.systems for lane in lanes if lane.queries and by_systems[lane.systems] == 1}
        return Busy(
            {systems for systems, more in room.items() if more <= 0 and systems not in lone},
            {lane.queries for lane, held in lanes.items() if lane.queries and held >= room[lane.systems]},
            set(self._overrunning),
        )


def _has_room(lane: Lane, busy: Busy) -> bool:
    return lane.systems not in busy.systems and lane.queries not in busy.queries
