"""One heavy user fails every request: the SDK counts, a real Prometheus scrapes, and workers decide."""

import contextlib
import json
import random
import threading
from itertools import count

import pytest
from prometheus_client import CollectorRegistry, start_http_server

from rollout_worker.evaluator.bucketing import bucket
from rollout_worker.sdk import FlagClient
from rollout_worker.sdk.metrics import RequestMetrics
from tests.support.processes import rollout, rollout_json
from tests.support.prometheus import Prometheus
from tests.support.servers import wait_for
from tests.support.service import schedule_file, steps

FLAG, SALT = "checkout-v2", "fixed"
#: The heavy user puts the canary over this, but not at twice it, where nothing excuses it any more.
LIMIT = 0.08
#: The heavy user gets the feature at the 25% step, and then sends about 13% of the canary's requests.
HEAVY_USER = next(f"bot-{n}" for n in count() if 1000 <= bucket("murmur3", FLAG, SALT, f"bot-{n}") < 2500)
HEAVY_SHARE = 0.035
REQUESTS = f'rollout_requests_total{{flag="{FLAG}"}}'


@contextlib.contextmanager
def application(fault_rate):
    """Serve about 1,000 requests a second from 3,000 users. Yield the port of its metrics."""
    registry, stop, luck = CollectorRegistry(), threading.Event(), random.Random(1)

    def serve(flags, metrics):
        while not stop.wait(0.02):
            for _ in range(20):
                user = HEAVY_USER if luck.random() < HEAVY_SHARE else f"user-{luck.randrange(3000)}"
                context = {"user_id": user}
                with metrics.track(context) as request:
                    # The fault begins with the heavy user's step, where the two are hardest to tell apart.
                    faulty = flags.enabled(FLAG, context) and flags.enabled(FLAG, {"user_id": HEAVY_USER})
                    if user == HEAVY_USER or luck.random() < 0.001 + faulty * fault_rate:
                        request.code = 500

    with FlagClient(wait=0) as flags:
        thread = threading.Thread(target=serve, args=(flags, RequestMetrics(flags, FLAG, registry=registry)))
        server, _ = start_http_server(0, "127.0.0.1", registry)
        thread.start()
        try:
            yield server.server_port
        finally:
            stop.set()
            thread.join()
            server.shutdown()
            server.server_close()


@pytest.fixture
def ramp(tmp_path, monkeypatch):
    """Run a rollout to its end. Return its exit code and its audit entries."""

    def run(fault_rate):
        flag_file = tmp_path / "flags.json"
        flag_file.write_text(json.dumps({"key": FLAG, "salt": SALT, "percent": 0}))
        assert rollout("flags", "apply", flag_file).returncode == 0
        errors = REQUESTS.replace("}", ',code=~"5.."}')
        guard = {"type": "error_rate", "requests": REQUESTS, "errors": errors, "max_increase": "50%"}
        schedule = schedule_file(
            tmp_path,
            steps=steps("6s", 10, 25, 100),
            holdback="5%",
            check_every="1s",
            cohorts={"canary": 'cohort="on"', "control": 'cohort="off"', "slices": "slice"},
            guards=[{"name": "errors", "max": f"{LIMIT:.0%}", **guard}],
        )
        with application(fault_rate) as port, Prometheus(scraping(port)) as prometheus:
            monkeypatch.setenv("ROLLOUT_PROMETHEUS_URL", prometheus.url)
            monkeypatch.setenv("ROLLOUT_PROMETHEUS_INGESTION_DELAY", "500ms")
            wait_for(lambda: prometheus.query(errors), 120)
            done = rollout("run", schedule)
            assert worst_canary_error_rate(prometheus, errors) > 1.25 * LIMIT, done.stdout
        return done.returncode, rollout_json("audit")

    return run


def scraping(port):
    job = {"job_name": "checkout", "static_configs": [{"targets": [f"127.0.0.1:{port}"]}]}
    return {"global": {"scrape_interval": "1s"}, "scrape_configs": [job]}


def worst_canary_error_rate(prometheus, errors):
    failed, served = (f"sum(rate({each[:-1]},cohort='on'}}[4s]))" for each in (errors, REQUESTS))
    [worst] = prometheus.query(f"max_over_time(({failed} / {served})[10m:1s])")
    return float(worst["value"][1])


def test_a_healthy_flag_completes_though_the_heavy_user_puts_its_cohort_over_the_limit(ramp):
    code, entries = ramp(fault_rate=0)
    assert (code, entries[-1]["action"]) == (0, "completed"), entries
    assert [entry["to_percent"] for entry in entries if entry["action"] == "advanced"] == [10, 25, 95, 100]


def test_a_faulty_flag_is_rolled_back_from_the_step_at_which_the_heavy_user_got_it(ramp):
    code, entries = ramp(fault_rate=0.2)
    [rollback] = [entry for entry in entries if entry["action"] == "rolling_back"]
    assert (code, rollback["from_percent"], rollback["to_percent"]) == (3, 25, 0), entries
