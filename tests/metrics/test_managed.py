"""Amazon's, Google's and Azure's Prometheus: their own libraries, and a real Prometheus behind a proxy."""

import sys
import time

import pytest

from rollout_worker.errors import BadInput
from rollout_worker.metrics import MetricsUnavailable
from rollout_worker.metrics.registry import open_source
from rollout_worker.metrics.sources.prometheus.discovery.series import Inventory
from tests.metrics.live import ramps_one_flag_and_rolls_back_another
from tests.support.clouds import Managed, keep_off_the_network
from tests.support.processes import rollout
from tests.support.prometheus import Prometheus
from tests.support.receiver import SILENCE
from tests.support.service import Service, pumping


@pytest.fixture(autouse=True)
def offline(monkeypatch, tmp_path):
    keep_off_the_network(monkeypatch, tmp_path)


@pytest.fixture(scope="module")
def behind():
    with Prometheus() as server:
        service, now = Service("shop"), time.time()
        for ago in range(900, 0, -15):
            server.write_at(now - ago, service.serve(15, 0))
        yield server


@pytest.fixture(params=["aws", "google", "azure"])
def managed(request, behind, tmp_path):
    with Managed(request.param, behind, tmp_path) as proxy:
        yield proxy


@pytest.fixture
def opened(managed, monkeypatch):
    sources = []

    def open_it(credentials=True, **options):
        for name, value in managed.environment().items() if credentials else ():
            monkeypatch.setenv(name, value)
        sources.append(open_source("cloud", managed.options | options))
        return sources[-1]

    yield open_it
    for source in sources:
        source.close()


@pytest.mark.parametrize("refuses_post", [False, True])
def test_queries_are_authorised_and_a_token_is_kept_while_it_lasts(managed, opened, refuses_post):
    managed.refuses_post, client = refuses_post, opened().client
    for _ in range(3):
        assert [each.value for each in client.instant('vector(1 + 1) or up{a=~"é /~.*"}', 5)] == [2]
    assert "requests_total" in client.metric_names()
    assert managed.issued == (managed.cloud != "aws")


def test_a_token_that_is_about_to_expire_is_renewed(managed, opened):
    managed.lifetime = 20
    source = opened()
    source.ping(5)
    managed.rotate("made-up-token-2")
    source.ping(5)
    assert "made-up-token-2" in str(managed.requests[-1].headers)


def test_a_refused_credential_is_named_and_not_shown(managed, opened):
    source = opened()
    source.ping(5)
    managed.rotate("made-up-token-2")
    with pytest.raises(MetricsUnavailable, match=r"HTTP 403.*invalid credentials") as caught:
        source.ping(5)
    assert "made-up" not in str(caught.value)


def test_with_no_credentials_nothing_is_sent(managed, opened):
    with pytest.raises(MetricsUnavailable, match=f"no {managed.cloud} credentials"):
        opened(credentials=False).ping(5)
    assert managed.requests == []


@pytest.mark.parametrize("managed", ["google"], indirect=True)
def test_a_token_service_that_hangs_is_given_up_on(managed, opened):
    managed.outage = SILENCE
    with pytest.raises(MetricsUnavailable, match="no google credentials"):
        opened(timeout="300ms").ping(5)


def test_a_missing_library_names_its_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "botocore.auth", None)
    with pytest.raises(BadInput, match=r"rollout-worker\[aws\]"):
        open_source("cloud", {"type": "prometheus", "url": "http://127.0.0.1:1", "cloud": "aws"})


def test_init_finds_the_same_metrics_as_on_a_plain_prometheus(opened, behind):
    plain, at = open_source("plain", {"type": "prometheus", "url": behind.url}), time.time()
    theirs, ours = (Inventory(each.client, [("job", "=", "shop")], at) for each in (opened(), plain))
    assert theirs.sizes == ours.sizes and theirs.counters() == ours.counters() != []
    plain.close()


@pytest.mark.parametrize("managed", ["google"], indirect=True)
def test_init_check_and_backtest_work_within_googles_limits(managed, opened, monkeypatch, tmp_path):
    opened()
    for key, value in managed.options.items():
        monkeypatch.setenv(f"ROLLOUT_SOURCES__CLOUD__{key.upper()}", value)
    file = tmp_path / "written.yaml"
    for command in (
        ["init", "f", "--source", "cloud", "--match", "job=shop", "-o", file],
        ["check", file],
        ["backtest", file, "--from", "10m"],
    ):
        done = rollout(*command)
        assert done.returncode == 0, done.stdout + done.stderr


def test_with_a_live_worker(managed, opened, behind, tmp_path):
    opened()
    good, bad = Service(f"good-{managed.cloud}", 2000), Service(f"bad-{managed.cloud}", 2000)
    bad.failing["on"] = 0.3
    with pumping(behind, {good: lambda: 50, bad: lambda: 50}):
        ramps_one_flag_and_rolls_back_another(managed.options, tmp_path, good.job, bad.job)
