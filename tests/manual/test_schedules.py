"""The Argo and Flagger templates, and the example of a new guard type, over history in a real Prometheus."""

import json
import shutil
import time
from datetime import datetime

import pytest

from tests.manual.blocks import ROOT, Entry
from tests.service.init.made_up import FAILING, HEALTHY, SLOW, Export, MadeUp, status
from tests.service.init.stacks import ENVOY
from tests.support.processes import rollout
from tests.support.prometheus import Prometheus
from tests.support.service import query_guard, schedule_file, steps

#: When a backtest starts, in minutes ago. Each fault begins 10 minutes in, and lasts for 25.
STARTS = {"healthy": 170, "failing": 100, "slow": 55}
ARGO, FLAGGER, COUNTING = (block.text for block in Entry("docs/migrating.md", "istio_requests_total").blocks)


def load(seconds_ago):
    faults = {STARTS["failing"]: FAILING, STARTS["slow"]: SLOW}
    return next((fault for start, fault in faults.items() if 10 < start - seconds_ago / 60 < 35), HEALTHY)


@pytest.fixture(scope="module")
def server():
    made_up = MadeUp(time.time(), seconds=180 * 60, step=20)
    exports = [
        Export("istio_requests_total", **status("response_code")),
        Export("istio_request_duration_milliseconds", bounds=ENVOY, per_second=1000),
    ]
    service = {
        "destination_service": "checkout.shop.svc.cluster.local",
        "destination_workload": "checkout",
        "destination_workload_namespace": "shop",
    }
    for reporter in ("source", "destination"):
        made_up.add(exports, {**service, "reporter": reporter}, load)
    with Prometheus() as server:
        server.write(made_up.samples)
        server.now = made_up.now
        yield server


@pytest.fixture
def backtest(server, monkeypatch):
    """Return the last state, the guards that breached, and the minutes from the fault to the last event."""
    monkeypatch.setenv("ROLLOUT_PROMETHEUS_URL", server.url)

    def run(file, period, **options):
        start = server.now - STARTS[period] * 60
        since = time.strftime("%Y-%m-%dT%H:%M:%SZ", time.gmtime(start))
        done = rollout("backtest", file, "--from", since, "--json", **options)
        assert done.returncode in (0, 3), done.stderr
        result = json.loads(done.stdout)
        breached = [guard["name"] for guard in result["guards"] if guard["verdict"] == "breached"]
        ended = datetime.fromisoformat(result["events"][-1]["at"]).timestamp()
        return result["state"], breached, (ended - start) / 60 - 10

    return run


@pytest.mark.parametrize(
    ("template", "faults", "minutes"),
    [
        pytest.param(ARGO, {"failing": "success-rate"}, 15, id="argo"),
        pytest.param(
            FLAGGER, {"failing": "request-success-rate", "slow": "request-duration"}, 9, id="flagger"
        ),
        pytest.param(COUNTING, {"failing": "errors", "slow": "p99"}, 0, id="counting"),
    ],
)
def test_a_template_passes_a_healthy_service_and_rolls_back_a_fault(
    backtest, tmp_path, template, faults, minutes
):
    file = tmp_path / "checkout.yaml"
    file.write_text(template)
    assert backtest(file, "healthy")[:2] == ("completed", [])
    for period, guard in faults.items():
        state, breached, took = backtest(file, period)
        assert (state, breached) == ("rolled_back", [guard])
        assert minutes <= took <= minutes + 2


def test_the_manuals_guard_type_is_one_new_file(backtest, tmp_path):
    package = shutil.copytree(ROOT / "rollout_worker", tmp_path / "rollout_worker")
    (package / "guards/types/tolerant.py").write_text(Entry("CONTRIBUTING.md", "TolerantGuard").text)

    errors = 'sum(irate(istio_requests_total{response_code="500"}[1m]))'
    guard = query_guard(errors, max=1, type="tolerant", failures=10)
    file = schedule_file(tmp_path, cohorts=None, steps=steps("30m", 50, 100), guards=[guard])
    assert backtest(file, "healthy", cwd=tmp_path)[0] == "completed"
    state, _, took = backtest(file, "failing", cwd=tmp_path)
    assert state == "rolled_back" and 5 <= took <= 7  # ten checks of 30 seconds are forgiven
