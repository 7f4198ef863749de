"""One Redis URL, and one failover, for the broker, the publisher and the SDK together."""

import contextlib
import json
import subprocess

import pytest
import redis

from rollout_worker.db import workers
from rollout_worker.sdk import FlagClient, redis_connection
from rollout_worker.sdk.snapshot import SourceError
from rollout_worker.service.commands import controls
from rollout_worker.service.commands.start import start
from rollout_worker.service.runtime import Runtime
from rollout_worker.settings import Settings
from tests.support.failover import fail_over_redis, failing_saves, frozen
from tests.support.processes import Running
from tests.support.servers import Redis, free_port, program, wait_for
from tests.support.service import query_guard, schedule, steps

USER = {"user_id": "user-1"}


@pytest.fixture
def install(prometheus, monkeypatch):
    """Starts a worker and an application on a URL, and gives them with a flag that was ramped to 100%."""
    with contextlib.ExitStack() as opened:

        def install(url, **env):
            monkeypatch.setenv("ROLLOUT_PROMETHEUS_URL", prometheus.url)
            monkeypatch.setenv("ROLLOUT_REDIS_URL", url)
            runtime = opened.enter_context(Runtime(Settings()))
            worker = opened.enter_context(Running("worker", env=env))
            application = opened.enter_context(FlagClient(url))
            ramp(runtime, worker, application, "first")
            return runtime, worker, application

        yield install


def ramp(runtime, worker, application, flag):
    """This takes beat, the broker, the worker's publisher and the application's connection."""
    guards = [query_guard("vector(1)", max=2)]
    start(runtime, schedule(flag=flag, steps=steps("1h", 100), guards=guards, check_every="1s"), "test")
    wait_for(lambda: application.enabled(flag, USER), what=lambda: worker.output)


def others_connected(server):
    with server.client() as client:
        return [
            each for each in client.client_list() if each["flags"] != "M" and each["cmd"] != "client|list"
        ]


@pytest.mark.parametrize("follow", [True, False], ids=["a replica", "a replica that is cut off"])
def test_after_a_failover_a_rollback_is_confirmed_at_once_and_checks_go_on(install, redis_server, follow):
    runtime, worker, application = install(redis_server.url)
    with contextlib.ExitStack() as stop:
        stop.push(fail_over_redis(redis_server, follow))
        outcome = controls.roll_back(runtime, "first", "oncall")  # on a connection to the old primary
        assert (outcome.error, outcome.rollout.progress.state) == (None, "rolled_back")
        wait_for(lambda: not application.enabled("first", USER))
        ramp(runtime, worker, application, "second")
        wait_for(
            lambda: all(int(each["idle"]) > 2 for each in others_connected(redis_server)),
            what=lambda: others_connected(redis_server),
        )


def test_checks_go_on_when_the_old_primary_has_frozen(install, redis_server):
    runtime, worker, application = install(redis_server.url)
    address = redis_server.port
    with Redis() as new, redis_server.client() as old_client, new.client() as new_client:
        old_client.config_set("port", free_port())
        with frozen(redis_server):
            new_client.config_set("port", address)
            ramp(runtime, worker, application, "second")


def test_a_server_that_cannot_save_is_no_primary(redis_server):
    with (
        redis_connection.connect(redis_server.url) as client,
        failing_saves(redis_server),
        pytest.raises(redis.ConnectionError, match="MISCONF"),
    ):
        redis_connection.require_primary(client)


def test_options_in_the_url_work_and_another_celery_application_is_left_alone(install, tmp_path):
    key, certificate, port = tmp_path / "key.pem", tmp_path / "cert.pem", free_port()
    subject = ["-subj", "/CN=test", "-addext", "subjectAltName=IP:127.0.0.1"]
    make = [program("openssl"), "req", "-x509", "-newkey", "rsa:2048", "-nodes", *subject]
    subprocess.run([*make, "-keyout", key, "-out", certificate], check=True, capture_output=True)
    tls = [
        "--tls-port",
        port,
        "--tls-cert-file",
        certificate,
        "--tls-key-file",
        key,
        "--tls-auth-clients",
        "no",
    ]
    user = ["--user", "rollout", "on", ">head@tail", "~rollout:*", "&rollout:*", "+@all"]
    with Redis(*map(str, tls), *user) as server, redis.Redis("127.0.0.1", server.port, db=3) as theirs:
        theirs.hset("unacked", "tag", json.dumps([{"headers": {}, "properties": {}}, "", "celery"]))
        theirs.zadd("unacked_index", {"tag": 1})
        options = f"db=3&health_check_interval=30&ssl_cert_reqs=CERT_REQUIRED&ssl_ca_certs={certificate}"
        elsewhere = f"redis://127.0.0.1:{free_port()}"
        _, worker, _ = install(
            f"rediss://rollout:head@tail@127.0.0.1:{port}?{options}&max_connections=1&decode_responses=True",
            **{f"CELERY_{name}": elsewhere for name in ("RESULT_BACKEND", "BROKER_URL", "BROKER_WRITE_URL")},
            CELERY_CONFIG_MODULE="shop.celeryconfig",
            DJANGO_SETTINGS_MODULE="shop.settings",
        )
        assert (worker.stop(), "tail" in worker.output, '"level": "error"' in worker.output) == (
            0,
            False,
            False,
        )
        assert {each for each in theirs.keys() if not each.startswith(b"rollout:")} == {  # noqa: SIM118
            b"unacked",
            b"unacked_index",
        }
        assert (list(theirs.info("keyspace")), theirs.exists("rollout:flags:1:entries")) == (["db3"], 1)


def test_a_worker_resumes_after_an_outage_and_was_not_alive_during_it(install, redis_server, monkeypatch):
    monkeypatch.setattr(workers, "DEAD_AFTER_SECONDS", 3)
    runtime, worker, application = install(redis_server.url)
    redis_server.stop()
    with runtime.database.read() as connection:
        wait_for(lambda: not workers.liveness(connection, runtime.database.now()).alive)
    redis_server.start()
    ramp(runtime, worker, application, "second")
    assert "in 2.00 seconds" not in worker.output  # Celery's own waits grow from there to 30


class Sentinel(Redis):
    def command(self):
        (self.folder / "sentinel.conf").write_text(f"bind 127.0.0.1\nport {self.port}\n")
        return [program("redis-server"), "sentinel.conf", "--sentinel"]


def test_the_address_of_a_sentinel_is_refused_by_name():
    with (
        Sentinel() as sentinel,
        redis_connection.connect(sentinel.url) as client,
        pytest.raises(redis.RedisError, match="Sentinel is not supported"),
    ):
        redis_connection.require_primary(client)


@pytest.mark.parametrize(
    ("url", "name"),
    [
        ("redis://:secret@cache", "redis://cache:6379/0"),
        ("REDIS://Cache:6379?db=3&socket_timeout=9", "redis://cache:6379/3"),
        ("rediss://u:se@cret@[::1]:1/2?ssl_cert_reqs=ssl.CERT_NONE", "rediss://[::1]:1/2"),
        ("redis://cache?password=se@cret", "redis://cache:6379/0"),
        ("redis+socket:///run/redis.sock?virtual_host=4", "unix:///run/redis.sock?db=4"),
    ],
)
def test_every_spelling_of_an_address_has_one_name(url, name):
    assert redis_connection.describe(url) == name


@pytest.mark.parametrize(
    ("url", "cause"),
    [
        ("sentinel://:secret@a:26379;sentinel://b:26379", "Sentinel"),
        ("redis+sentinel://:secret@a:26379/main", "Sentinel"),
        ("redis://:secret@cache?helth_check=3", "unknown option helth_check"),
        ("redis://:secret@cache?ssl_cert_reqs=none", "rediss://"),
        ("rediss://cache?ssl_cert_reqs=secret", "required, optional or none"),
        ("redis://cache?db=secret", "'db'"),
        ("redis://cache/secret", "number of a database"),
        *(
            (f"redis://user:{head}{sign}secret@cache", "%-encoded")
            for sign in "/?#["
            for head in ("12", "secret")
        ),
    ],
)
def test_a_bad_url_is_refused_by_its_cause_and_shows_no_secret(url, cause):
    with pytest.raises(SourceError, match=cause) as refusal:
        redis_connection.connect(url)
    assert "secret" not in str(refusal.value)
