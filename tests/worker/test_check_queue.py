"""How a worker shares its threads among checks."""

import threading

import pytest

from rollout_worker.db.claims import Claim
from rollout_worker.db.rollouts import Lane
from rollout_worker.worker.check_queue import CheckQueue
from tests.support.servers import wait_for

HEALTHY = Lane("builtin prometheus", "")


class Worker:
    """A queue on a made-up table of due checks."""

    def __init__(self, threads):
        self.due, self.hanging, self.done, self.threads = [], [], [], []
        self.hangs, self.release, self.added = set(), threading.Event(), 0
        self.queue = CheckQueue(threads, self.claim)

    def add(self, lanes):
        for lane in lanes:
            self.added += 1
            self.due.append(Claim(self.added, 0, 0.0, "builtin", lane, False))

    def claim(self, busy):
        found = [
            c for c in self.due if c.lane.systems not in busy.systems and c.lane.queries not in busy.queries
        ]
        self.due = [each for each in self.due if each not in found[:6]]
        return found[:6]

    def check(self, claim):
        if claim.lane in self.hangs:
            self.hanging.append(claim)
            self.release.wait(60)
        self.done.append(claim.rollout)

    def hang(self, lanes):
        """Add checks that hang, offer threads until one is turned away, and return how many were kept."""
        self.hangs.update(lanes)
        self.add(lanes)
        before = len(self.hanging)
        while True:
            held, thread = len(self.hanging), threading.Thread(target=self.queue.work, args=(self.check,))
            self.threads.append(thread)
            thread.start()
            wait_for(lambda: len(self.hanging) > held or not thread.is_alive(), every=0.001)  # noqa: B023
            if len(self.hanging) == held:
                return held - before

    def can_check(self, lane):
        self.add([lane])
        self.queue.work(self.check)
        return self.added in self.done

    def finish(self):
        self.release.set()
        for thread in self.threads:
            thread.join()


@pytest.fixture
def worker():
    worker = Worker(16)
    yield worker
    worker.finish()


def test_each_system_that_hangs_takes_half_of_the_threads_that_are_left_and_no_check_is_lost(worker):
    assert worker.hang([Lane("first prometheus", "")] * 40) == 8
    assert worker.hang([Lane("builtin second", "")] * 40) == 4
    assert worker.can_check(HEALTHY)
    worker.finish()
    assert sorted(worker.done) == list(range(1, 82))


def test_however_many_systems_hang_another_has_a_thread(worker):
    held = [worker.hang([Lane(f"store-{number} prometheus", "")] * 20) for number in range(7)]
    assert held == [8, 4, 2, 1, 1, 1, 1]
    assert worker.can_check(HEALTHY)


def test_a_source_that_hangs_takes_no_more_threads_for_having_many_queries(worker):
    assert worker.hang([Lane("builtin slow, with queries", str(number)) for number in range(40)]) == 8
    assert worker.can_check(HEALTHY)


def test_two_queries_that_hang_leave_threads_for_other_queries_of_their_source(worker):
    systems = "builtin prometheus, with queries"
    assert [worker.hang([Lane(systems, queries)] * 20) for queries in "ab"] == [4, 2]
    assert worker.can_check(Lane(systems, "c"))


def test_a_backlog_is_left_for_other_workers(worker):
    worker.hang([HEALTHY] * 100)
    assert len(worker.due) == 100 - 12


def test_a_rollout_that_is_claimed_again_while_its_check_runs_is_not_checked_twice(worker):
    worker.hang([HEALTHY])
    worker.due += worker.hanging
    assert worker.hang([]) == 0
    worker.finish()
    assert worker.done == [1]


def test_a_worker_that_stops_does_not_work_through_its_queue(worker):
    worker.hang([HEALTHY] * 20)
    worker.queue.stop()
    worker.finish()
    assert sorted(worker.done) == list(range(1, 9))


def test_with_two_threads_a_query_that_hangs_leaves_one_for_another_query_of_its_source():
    worker, systems = Worker(2), "builtin prometheus, with queries"
    assert worker.hang([Lane(systems, "a")] * 5) == 1
    assert worker.can_check(Lane(systems, "b"))
    worker.finish()
