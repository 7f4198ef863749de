import threading

from rollout_worker.worker.lanes import Lanes
from tests.support.servers import wait_for


def stuck(lanes, subjects, release, lane="slow"):
    """Fill a lane with jobs that hang, and return their threads."""
    begun = []

    def hang():
        begun.append(1)
        release.wait(60)

    threads = [threading.Thread(target=lanes.run, args=(lane, each, hang)) for each in subjects]
    for thread in threads:
        thread.start()
    wait_for(lambda: len(begun) == len(subjects))
    return threads


def test_a_full_lane_takes_no_more_threads_holds_up_no_other_and_loses_nothing():
    lanes, release, done = Lanes(2), threading.Event(), []
    threads = stuck(lanes, [1, 2], release)
    for subject, name in ((1, "running already"), (3, "replaced"), (3, "newer"), (4, "queued")):
        lanes.run("slow", subject, lambda name=name: done.append(name))
    lanes.run("other", 5, lambda: done.append("other"))
    assert done == ["other"]
    release.set()
    for thread in threads:
        thread.join()
    lanes.run("slow", 1, lambda: done.append("again"))
    assert sorted(done) == ["again", "newer", "other", "queued"]


def test_lanes_that_need_the_same_hung_thing_share_its_width_but_each_keeps_a_thread():
    lanes, release, done = Lanes(2), threading.Event(), []
    threads = stuck(lanes, [1, 2], release, "store x,source a") + stuck(lanes, [3], release, "source a")
    lanes.run("source a", 4, lambda: done.append("same source"))
    lanes.run("store x,source b", 5, lambda: done.append("same store"))
    assert done == ["same store"]
    release.set()
    for thread in threads:
        thread.join()
    assert done == ["same store", "same source"]


def test_a_worker_that_stops_does_not_work_through_its_queue():
    lanes, release, done = Lanes(1), threading.Event(), []
    [thread] = stuck(lanes, [1], release)
    lanes.run("slow", 2, lambda: done.append(2))
    lanes.drop_waiting()
    release.set()
    thread.join()
    assert done == []
