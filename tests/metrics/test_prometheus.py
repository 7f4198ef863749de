"""Servers that speak Prometheus's API their own way, or badly."""

import base64
import contextlib
import time

import psutil
import pytest

from rollout_worker.metrics.sources.prometheus.client import Prometheus, QueryFailed
from rollout_worker.metrics.sources.prometheus.options import PrometheusOptions
from rollout_worker.settings import Settings
from tests.support.receiver import HANG_UP, SILENCE, Receiver, Reply
from tests.support.servers import free_port


def success(result, **fields):
    return Reply(200, {"status": "success", "data": {"resultType": "vector", "result": result}, **fields})


ONE = [{"metric": {}, "value": [1, "1"]}]


def client_of(url, **settings):
    return Prometheus(PrometheusOptions.from_settings(Settings(prometheus_url=url, **settings)))


def ask(url, **settings):
    with contextlib.closing(client_of(url, **settings)) as client:
        return client.instant("up", 1)


def drip():
    for _ in range(600):
        time.sleep(0.1)
        yield b" "


@pytest.mark.parametrize(
    ("reply", "cause"),
    [
        (Reply(403, ""), "HTTP 403 Forbidden$"),
        (Reply(503, "overloaded"), "HTTP 503 Service Unavailable: overloaded"),
        (Reply(429, "", {"Retry-After": 600}), "HTTP 429"),
        (Reply(422, {"status": "error", "error": "many-to-many"}), "many-to-many"),
        (Reply(200, "<html>log in</html>"), "not a query result"),
        (Reply(302, "", {"Location": "/login"}), "HTTP 302"),
        (success(ONE, warnings=["store eu-1 is down"]), "partial.*eu-1"),
        (success(ONE, warnings=["PromQL info: a note", "store eu-1 is down"]), "partial: store eu-1"),
        (success(ONE, isPartial=True), "partial"),
        (success([{"metric": {}, "values": [[1, "1"]]}]), "range of samples"),
        (success([{"metric": {}, "histogram": [1, {}]}]), "native histograms"),
        (success([{"metric": None, "value": []}]), "not a list of numbers"),
        (SILENCE, "no answer in 1s"),
        (Reply(200, drip), "no answer in 1s"),
        (HANG_UP, "no connection"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_anything_but_a_whole_answer_fails_with_its_cause_and_is_not_retried(reply, cause):
    with Receiver(reply) as server, pytest.raises(QueryFailed, match=cause):
        ask(server.url, prometheus_timeout="1s")
    assert len(server.requests) == (2 if reply.status == 403 else 1)  # which may have meant "no POST"


def test_behind_a_proxy_that_allows_only_get_it_stops_posting():
    with (
        Receiver(success(ONE)) as server,
        contextlib.closing(client_of(server.url)) as client,
    ):
        server.queue.append(Reply(405))
        assert client.instant("up", 1) == client.instant("up", 2) != []
    assert [(each.method, each.query["query"]) for each in server.requests] == [
        ("POST", "up"),
        ("GET", "up"),
        ("GET", "up"),
    ]


def test_queries_share_one_connection(prometheus):
    with contextlib.closing(client_of(prometheus.url)) as client:
        ports = set()
        for _ in range(3):
            client.instant("1", 1)
            ports |= {
                each.laddr.port
                for each in psutil.Process().net_connections()
                if each.raddr and each.raddr.port == prometheus.port
            }
    assert len(ports) == 1


def test_a_closed_port_is_named():
    with pytest.raises(QueryFailed, match=r"127\.0\.0\.1:\d+: no connection"):
        ask(f"http://127.0.0.1:{free_port()}")


def test_a_tenant_header_a_token_and_a_prefix_are_sent_and_whole_answers_are_asked_for():
    with Receiver(success(ONE, infos=["only a hint"])) as server:
        [sample] = ask(
            f"{server.url}/prometheus/",
            prometheus_headers={"X-Scope-OrgID": "shop"},
            prometheus_token="t0ken",
        )
    [request] = server.requests
    assert (sample.value, request.segments) == (1, ["prometheus", "api", "v1", "query"])
    assert (request.headers["X-Scope-OrgID"], request.headers["Authorization"]) == ("shop", "Bearer t0ken")
    assert request.query["partial_response"] == "false"


def test_no_secret_reaches_an_error_even_when_the_server_repeats_it():
    pair = base64.b64encode(b"oncall:p@ssword-1").decode()
    with (
        Receiver(Reply(401, f"p@ssword-1 tenant-secret {pair}")) as server,
        pytest.raises(QueryFailed, match="401") as error,
    ):
        ask(
            server.url.replace("//", "//oncall:p%40ssword-1@"),
            prometheus_headers={"X-Scope-OrgID": "tenant-secret"},
        )
    assert server.requests[0].headers["Authorization"] == f"Basic {pair}"
    assert not any(secret in str(error.value) for secret in ("ssword-1", "tenant-secret", pair))
