"""The README's quick start and the tutorial, on real applications under a real Prometheus."""

import contextlib
import os
import shutil
import sys

from rollout_worker.schedule.load import load_schedule
from tests.manual.blocks import Entry
from tests.manual.shell import STOP_AT_FIRST_STEP, as_commands, assert_prints, bash
from tests.support.processes import Running, rollout_json
from tests.support.prometheus import Prometheus
from tests.support.servers import free_port, wait_for

#: It may read everything, since Python may be installed in root's home, but write only its own files.
AS_NOBODY = ("setpriv", "--reuid=nobody", "--regid=nogroup", "--clear-groups",
             "--inh-caps=+dac_read_search", "--ambient-caps=+dac_read_search")  # fmt: skip
REST_OF_THE_APPLICATION = """
import contextlib, itertools, sys, time, prometheus_client
old_checkout = lambda: time.sleep(0.005)
new_checkout = (lambda: 1 / 0) if sys.argv[2] == "broken" else old_checkout
prometheus_client.start_http_server(int(sys.argv[1]), "127.0.0.1")
own = prometheus_client.Counter("http_requests_total", "It has no cohorts.", ["code"])
for number in itertools.count():
    with contextlib.suppress(ZeroDivisionError):
        checkout(f"u_{number}")
    own.labels("200").inc()
"""


@contextlib.contextmanager
def scraped_application(new_checkout):
    """Run the README's application, and yield the Prometheus that scrapes it."""
    port = free_port()
    job = {"job_name": "checkout", "static_configs": [{"targets": [f"127.0.0.1:{port}"]}]}
    code = Entry("README.md", "metrics.track").text + REST_OF_THE_APPLICATION
    with (
        Running("-c", code, port, new_checkout, command=[sys.executable]) as application,
        Prometheus({"global": {"scrape_interval": "1s"}, "scrape_configs": [job]}) as server,
    ):
        served = "sum(rollout_requests_total offset 3s) > 300"
        wait_for(lambda: server.query(served), 120, lambda: application.output, every=0.5)
        yield server


def test_the_readmes_schedule_prints_the_rollback_that_is_shown(tmp_path):
    [schedule] = Entry("README.md", "type: error_rate").blocks
    with scraped_application("broken") as server:
        commands = as_commands(schedule) + "exits 3 rollout run checkout.yaml"
        printed = bash(commands, tmp_path, ROLLOUT_PROMETHEUS_URL=server.url, ROLLOUT_ACTOR="ada")
    assert_prints(Entry("README.md", "rolled back 5%").text, printed)


def test_the_quick_start_finds_the_cohorts_and_takes_the_first_step(tmp_path):
    with scraped_application("healthy") as server:
        commands = STOP_AT_FIRST_STEP + Entry("README.md", "rollout init").text
        bash(commands, tmp_path, {"http://localhost:9090": server.url})
    schedule = load_schedule(tmp_path / "checkout.yaml")[0]
    assert (schedule.cohorts.canary, schedule.cohorts.slices) == ('cohort="on"', "slice")
    assert [guard.type for guard in schedule.guards] == ["error_rate", "latency"]
    *early, week, last = schedule.ramp
    assert sum(step.hold for step in early) == 41 * 3600
    assert (week.percent, week.hold, last.percent) == (95, 7 * 86400, 100)
    assert rollout_json("status", "checkout-v2")["wanted_percent"] == 1


def test_the_tutorial_rolls_back_and_then_completes(tmp_path):
    blocks = Entry("docs/tutorial.md", "").blocks
    script = "".join(as_commands(block) for block in blocks if block.language != "text")
    if is_root := os.geteuid() == 0:  # root could write to Debian's own folder for Prometheus
        shutil.chown(tmp_path, "nobody")
    ports = {"8322": str(free_port()), "8323": str(free_port())}
    printed = bash(script, tmp_path, ports, AS_NOBODY if is_root else (), HOME=str(tmp_path))
    assert_prints("".join(block.text for block in blocks if block.language == "text"), printed)
    entries = rollout_json("audit", "checkout-v2")
    moves = [
        (each["action"], each["to_percent"])
        for each in entries
        if each["action"] in ("advanced", "rolled_back", "completed")
    ]
    first, second = [("advanced", 25), ("rolled_back", 0)], [("advanced", each) for each in (25, 95, 100)]
    assert moves == [*first, *second, ("completed", 100)]
