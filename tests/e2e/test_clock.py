"""A real worker on the SQLite default, whose machine's clock jumps."""

import sys
import time

import pytest

from tests.support.processes import Running, rollout, rollout_json
from tests.support.servers import wait_for
from tests.support.service import query_guard, steps

#: `rollout`, with a wall clock that is as many seconds ahead as the link in its first argument says.
WITH_CLOCK = """
import os, sys, time
link, real = sys.argv.pop(1), time.time
time.time = lambda: real() + float(os.readlink(link))
from rollout_worker.cli import main
main()
"""


@pytest.mark.parametrize("error", [3600, -3600])
def test_a_clock_that_is_an_hour_out_and_then_corrected_neither_ends_a_hold_nor_stops_guarding(
    application, quick, tmp_path, error
):
    def set_clock(ahead):
        (tmp_path / "next").symlink_to(str(ahead))
        (tmp_path / "next").replace(tmp_path / "clock")

    set_clock(0)
    with Running(tmp_path / "clock", "worker", command=[sys.executable, "-c", WITH_CLOCK]) as worker:
        rollout("start", quick(steps=steps("30m", 25, 100)))
        # This guard is healthy at any time, as it would be with a Prometheus on the same wrong clock.
        rollout(
            "start", quick(flag="held", steps=steps("30m", 25, 100), guards=[query_guard("vector(1)", max=2)])
        )
        wait_for(lambda: application.members and rollout_json("status", "held")["percent"] == 25)
        set_clock(error)
        worker.says("clock jumped")
        time.sleep(4)
        if error < 0:
            wait_for(lambda: "behind Prometheus's" in rollout("status", "held", "--json").stdout)
        set_clock(0)
        application.failing["on"] = 0.3
        wait_for(lambda: not application.members, what=lambda: worker.output)
        wait_for(lambda: rollout_json("status", "held")["guarded"], what=lambda: worker.output)
        held = rollout_json("status", "held")
    assert (held["state"], held["percent"], held["guarded"]) == ("running", 25, True)
