"""A process that is frozen between requests, as on serverless platforms."""

import contextlib
import signal
import subprocess
import sys
import time

import psutil
import pytest

from rollout_worker.sdk import FlagClient, readers
from tests.sdk.sources import USER, OverHttp
from tests.support.servers import wait_for

#: It freezes itself, so that the evaluation is the very next thing that it does.
PROGRAM = """
import os, signal, sys
from rollout_worker.sdk import FlagClient

flags = FlagClient(sys.argv[1], wait=60, refresh_after=0.4, refresh_wait=float(sys.argv[2]))
sys.setswitchinterval(1)
before = flags.enabled("checkout", {"user_id": "u_1"})
os.kill(os.getpid(), signal.SIGSTOP)
print(before, flags.enabled("checkout", {"user_id": "u_1"}))
"""


@contextlib.contextmanager
def frozen(source, refresh_wait):
    """Yield a function that thaws the process, and returns what it answered before and after."""
    command = [sys.executable, "-c", PROGRAM, source.url or "", str(refresh_wait)]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
        try:
            wait_for(lambda: psutil.Process(process.pid).status() == psutil.STATUS_STOPPED)
            time.sleep(0.6)
            yield lambda: process.send_signal(signal.SIGCONT) or process.communicate(timeout=120)[0].split()
        finally:
            process.kill()


def test_the_first_evaluation_after_a_freeze_has_the_rollback(source):
    source.put(percent=99)
    with frozen(source, refresh_wait=60) as thaw:
        source.put(percent=100)  # a long poll's answer, which is old by the time that it is read
        time.sleep(0.1)
        source.put(percent=0)
        assert thaw() == ["True", "False"]


def test_a_silent_source_only_delays_that_evaluation():
    with OverHttp() as source:
        source.put()
        with frozen(source, refresh_wait=0.1) as thaw, source.changed:
            assert thaw() == ["True", "True"]


@pytest.mark.parametrize(
    ("gaps", "seconds"),
    [
        ([(0.25, 0.25, 0)] * 100, 0),
        ([(0.5, 0.5, 0)] * 3, 1.5),
        ([(0.25, 60, 0)], 60),
        ([(5, -3600, 0)], 5),
        ([(5, 5, 5)], 0),
        ([(5, 5, 0), *[(0.25, 0.25, 0)] * 125], 0),
    ],
    ids=["running", "short freezes", "paused machine", "clock set back", "busy", "long recovered"],
)
def test_frozen_time_is_what_passes_with_the_process_neither_ticking_nor_busy(monkeypatch, gaps, seconds):
    clocks = [1000.0, 1000.0, 0.0]
    with monkeypatch.context() as patched:
        patched.setattr(readers, "_clocks", lambda: tuple(clocks))
        watch = readers.FreezeWatch()
        for gap in gaps:
            clocks[:] = map(sum, zip(clocks, gap, strict=True))
            watch.tick()
    assert watch.frozen_seconds == seconds


def test_a_bound_that_is_no_number_is_logged_and_stops_nothing(source, caplog):
    source.put()
    with FlagClient(source.url, wait=60, refresh_after="5s") as flags:
        assert flags.enabled("checkout", USER) and "refresh_after must be" in caplog.text
