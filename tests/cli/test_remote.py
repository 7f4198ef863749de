"""The command against a server, from a client that has only its address and a token."""

import contextlib
import json
import os
import re
import ssl
import subprocess
import sys
import threading
import time
from http.server import BaseHTTPRequestHandler, HTTPServer
from pathlib import Path

import pytest
from ruamel.yaml import YAML

from rollout_worker.sdk import FlagClient
from tests.e2e.conftest import USERS, Application
from tests.support import processes
from tests.support.processes import Running
from tests.support.servers import free_port
from tests.support.service import Service, errors_guard, pumping, schedule_file, steps, written

FLAG = "checkout-v2"
SECRET, READ_SECRET = "the-secret-of-oncall", "the-secret-of-a-reader"
TOKENS = {"oncall": {"secret": SECRET, "role": "operate"}, "reader": {"secret": READ_SECRET, "role": "read"}}


class Server:
    """`rollout serve` or `rollout up` in a home of its own, with settings that no client sees."""

    def __init__(self, home, prometheus):
        self.port = free_port()
        self.url, self.home = f"http://127.0.0.1:{self.port}", home
        self._settings = {
            "ROLLOUT_HOME": str(home),
            "ROLLOUT_TOKENS": json.dumps(TOKENS),
            "ROLLOUT_PROMETHEUS_URL": prometheus.url,
            "ROLLOUT_PROMETHEUS_INGESTION_DELAY": "100ms",
        }

    @contextlib.contextmanager
    def running(self, command):
        with Running(command, "--port", self.port, env=self._settings) as process:
            process.says("the page is at")
            yield process


@pytest.fixture
def server(tmp_path, prometheus):
    return Server(tmp_path / "server", prometheus)


@pytest.fixture
def application(server, prometheus, monkeypatch):
    """A service whose users follow the server's flags."""
    application = Application(rate=4000)
    with monkeypatch.context() as on_the_server:
        on_the_server.setenv("ROLLOUT_HOME", str(server.home))
        flags = FlagClient(wait=0)
    with flags, pumping(prometheus, {application: application.follow(flags)}):
        yield application


@pytest.fixture
def client(server, monkeypatch, tmp_path):
    monkeypatch.setenv("ROLLOUT_SERVER_URL", server.url)
    monkeypatch.setenv("ROLLOUT_TOKEN", SECRET)
    yield
    assert not (tmp_path / "home").exists()


def test_a_whole_ramp_and_a_rollback_with_only_an_address_and_a_token(server, application, client, tmp_path):
    file = schedule_file(tmp_path, steps=steps("1s", 5, 25, 100, approval=[100]), check_every="1s")
    with contextlib.ExitStack() as opened:
        up = opened.enter_context(server.running("up"))
        run = opened.enter_context(Running("run", file))
        run.says("awaiting approval")
        up.stop()
        run.says("trying again")
        opened.enter_context(server.running("up"))
        assert processes.rollout("approve", FLAG).returncode == 0
        assert run.finish() == 0
        assert (len(application.members), application.lost) == (len(USERS), [])
        entries = processes.rollout_json("audit")
        assert [each["to_percent"] for each in entries if each["action"] == "advanced"] == [5, 25, 100]
        assert {each["actor"] for each in entries if each["action"] in ("started", "approved")} == {"oncall"}

        assert processes.rollout("rollback", FLAG).returncode == 0
        assert processes.rollout_json("status", FLAG)["percent"] == 0
        application.failing["on"] = 0.3
        done = processes.rollout("run", file, "--retry", "--json")
        final = json.loads(done.stdout)
        assert (done.returncode, final["state"], final["percent"]) == (3, "rolled_back", 0)
        assert processes.rollout_json("audit", "--action", "rolling_back")[-1]["actor"] == "worker"


def without_times(text):
    """Mask what depends on the clock: times, hashes, ages and the request rates of `check`."""
    text = re.sub(r" \d+\.\d\d ", " * ", text)
    text = re.sub(r"(\d{4}-\d\d-\d\dT)?\d\d:\d\d(:[\d.]+)?Z?|\b[0-9a-f]{64}\b", "*", text)
    return re.sub(" +", " ", re.sub(r"a moment|\d+ (second|minute)s?", "*", text))


def test_output_and_exit_status_are_those_of_a_local_command(
    server, prometheus, command, monkeypatch, tmp_path
):
    service = Service()
    for offset in range(-600, 300, 15):  # steady traffic until the test is over, so that both see the same
        prometheus.write_at(time.time() + offset, service.serve(15, 0))
    (tmp_path / "base.json").write_text(json.dumps(written(advance_during={"hours": "9:00-5:00"})))
    file, odd = tmp_path / "extending.yaml", "caf\u00e9?#%2F"
    file.write_text("extends: base.json\nowner: Zo\u00eb \U0001f6d2")
    other, changed = (
        schedule_file(tmp_path, flag=odd, rollback_to=2),
        schedule_file(tmp_path, steps=steps("1h", 100)),
    )
    blind = schedule_file(tmp_path, flag="blind", guards=[errors_guard(errors='requests_total{code="5.."}')])
    flags = tmp_path / "flags.yaml"
    group = "{id: pro, match: [{attr: plan, op: gt, value: 1.25}], percent: 12.5}"
    flags.write_text(
        f"- {{key: new, percent: 0, groups: [{group}], variants: {{a: 70, b: 30}}}}\n- key: everyone"
    )
    script = [
        *(["status"], ["freeze", "--reason", "sale"], ["status"], ["freeze"], ["unfreeze", "--json"]),
        *(["start", file, "--dry-run"], ["start", file], ["start", file, "--json"], ["start", changed]),
        *(["start", changed, other, blind], ["start", changed, other, "--replace"]),
        *(
            ["status"],
            ["status", "--json"],
            ["status", "--limit", 1],
            ["status", odd],
            ["status", "checkout"],
        ),
        *(["pause", FLAG, "--reason", "=1\x1b\n\u2028\udce9"], ["pause", FLAG], ["resume", FLAG, "--json"]),
        *(["approve", FLAG], ["abandon", FLAG], ["rollback", "nope"], ["rollback", ".."], ["pause", "a/b"]),
        *(["rollback", FLAG, "--json"], ["rollback", "--all"], ["rollback", "--all"], ["run", changed]),
        *(["audit"], ["audit", odd, "--json"], ["audit", "--format", "csv"], ["audit", "--format", "jsonl"]),
        *(["audit", "--actor", "nobody"], ["audit", "--since", "90"], ["audit", "--verify"]),
        *(["check", blind], ["check", file], ["start", blind], ["run", blind]),
        *(["retry", FLAG, "--from", 7], ["retry", odd, "--from", 25], ["promote", odd, "--json"]),
        *(["promote", odd, "--to", 100, "--force"], ["promote", FLAG], ["status", "--store", "nope"]),
        *(["flags", "apply", flags, "--dry-run"], ["flags", "apply", flags], ["flags", "kill", "new"]),
        *(["flags", "apply", flags, "--json"], ["flags", "list"], ["flags", "kill", "new", "--undo"]),
        *(["flags", "set", "new", "0.5%", "--group", "pro"], ["flags", "set", odd, "--off", "--json"]),
        *(["flags", "reshuffle", "new"], ["flags", "show", "new"], ["flags", "show", "a/b"]),
        *(["flags", "eval", "new", "--ctx", '{"user_id": 7, "plan": 1.5}'], ["flags", "publish"]),
        *(["flags", "set", "new", 5, "--group", "por"], ["flags", "kill", "nwe"]),
    ]

    def transcript():
        results = [command(*arguments) for arguments in script]
        return [(status, without_times(out), without_times(err)) for status, out, err in results]

    with server.running("serve"):
        monkeypatch.setenv("ROLLOUT_PROMETHEUS_URL", prometheus.url)
        monkeypatch.setenv("ROLLOUT_PROMETHEUS_INGESTION_DELAY", "100ms")
        local = transcript()
        monkeypatch.delenv("ROLLOUT_PROMETHEUS_URL")
        monkeypatch.setenv("ROLLOUT_SERVER_URL", server.url)
        monkeypatch.setenv("ROLLOUT_TOKEN", SECRET)
        remote = transcript()
    for arguments, here, there in zip(script, local, remote, strict=True):
        assert here == there, arguments
    assert {status for status, _, _ in remote} == {0, 1, 2, 3}
    for from_the_server in ("warning: .*rollback_to is 2%", "error: .*blind.*guard errors"):
        assert any(re.search(from_the_server, err) for _, _, err in remote)


def test_the_manuals_recipe_validates_on_a_pull_request_and_starts_on_merge(server, application, tmp_path):
    manual = (Path(__file__).parents[2] / "docs/ci.md").read_text()
    jobs = YAML(typ="safe").load(re.search(r"```yaml\n(.*?)```", manual, re.DOTALL)[1])["jobs"]
    values = {"${{ vars.ROLLOUT_SERVER_URL }}": server.url, "${{ secrets.ROLLOUT_TOKEN }}": SECRET}
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])

    def run(job):
        [step] = [each for each in jobs[job]["steps"] if each.get("run", "").startswith("rollout")]
        env = {
            **os.environ,
            "PATH": path,
            **{name: values[each] for name, each in step.get("env", {}).items()},
        }
        done = processes.rollout("-ec", step["run"], command=["bash"], cwd=tmp_path, env=env)
        return done.returncode, done.stdout

    (tmp_path / "schedules/base").mkdir(parents=True)
    base = {key: value for key, value in written().items() if key != "flag"}
    (tmp_path / "schedules/base/shop.yaml").write_text(json.dumps(base))
    (tmp_path / "schedules/a.yaml").write_text("extends: base/shop.yaml\nflag: a")
    assert run("validate")[0] == 0
    with server.running("serve"):
        assert run("start")[0] == 0
        (tmp_path / "schedules/b.yaml").write_text("extends: base/shop.yaml\nflag: b\nmin_requests: 1.000")
        assert run("validate")[0] == 2
        (tmp_path / "schedules/b.yaml").write_text("extends: base/shop.yaml\nflag: b\nmin_requests: 1000")
        merged = "schedules/a.yaml: a: unchanged, pending at 0%\nschedules/b.yaml: b: started\n"
        assert (run("validate")[0], run("start")) == (0, (0, merged))


def test_a_wrong_address_or_token_is_named(server, client, rollout, monkeypatch):
    assert "could not be reached: Connection refused" in rollout("rollback", FLAG, exits=1)
    assert "could not be reached" in rollout("flags", "kill", FLAG, exits=1)
    with server.running("serve"):
        for token, cause in [
            ("", "needs a token: set ROLLOUT_TOKEN"),
            ("hunter2-is-wrong", "does not know the token"),
            ("hunter2\nx", "a line break"),
            (f"{READ_SECRET}\n", "has the role read, and this needs operate"),
        ]:
            monkeypatch.setenv("ROLLOUT_TOKEN", token)
            said = rollout("freeze", exits=2)
            assert cause in said and "hunter2" not in said
        monkeypatch.setenv("ROLLOUT_SERVER_URL", f"{server.url}/api/v1")
        assert "Check the path in ROLLOUT_SERVER_URL" in rollout("rollback", FLAG, exits=2)


OURS = b"HTTP/1.1 200 OK\r\nX-Rollout-Worker: 1\r\n"


@contextlib.contextmanager
def answering(answer, tls=None):
    """Yield a port that answers every request with these bytes."""

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            self.rfile.read(int(self.headers.get("content-length", 0)))
            self.wfile.write(answer)

        do_POST = do_GET

    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        if tls:
            server.socket = tls.wrap_socket(server.socket, server_side=True)
        threading.Thread(target=server.serve_forever, args=(0.02,), daemon=True).start()
        try:
            yield server.server_port
        finally:
            server.shutdown()


@pytest.mark.parametrize(
    ("arguments", "answer", "cause"),
    [
        (
            ["rollback", FLAG],
            b"HTTP/1.1 200 OK\r\n\r\n<h1>Log in</h1>",
            "not as this release of rollout-worker",
        ),
        (["rollback", FLAG], b"HTTP/1.1 302 Found\r\nLocation: /login\r\n\r\n", "a redirect"),
        (["rollback", FLAG], b"HTTP/1.1 504 Gateway Timeout\r\n\r\n", "may have done what was asked"),
        (["rollback", FLAG], b"", "may have done what was asked"),
        (["status"], OURS + b'Content-Length: 99\r\n\r\n[{"flag"', "broke off"),
        (["audit", "--format", "csv"], OURS + b"Transfer-Encoding: chunked\r\n\r\n3\r\nid,\r\n", "broke off"),
    ],
    ids=range(6),
)
def test_an_answer_that_is_not_the_servers_whole_answer_fails(rollout, monkeypatch, arguments, answer, cause):
    with answering(answer) as port:
        monkeypatch.setenv("ROLLOUT_SERVER_URL", f"http://127.0.0.1:{port}")
        assert cause in rollout(*arguments, exits=1)


def test_a_private_certificate_authority_must_be_named(rollout, monkeypatch, tmp_path):
    key, certificate = tmp_path / "key.pem", tmp_path / "certificate.pem"
    make = "req -x509 -newkey rsa:2048 -nodes -subj /CN=test -addext subjectAltName=IP:127.0.0.1"
    subprocess.run(["openssl", *make.split(), "-keyout", key, "-out", certificate], check=True)
    tls = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    tls.load_cert_chain(certificate, key)
    with answering(OURS + b"Content-Length: 0\r\n\r\n", tls) as port:
        monkeypatch.setenv("ROLLOUT_SERVER_URL", f"https://127.0.0.1:{port}")
        assert "failed the TLS handshake" in rollout("audit", exits=1)
        monkeypatch.setenv("ROLLOUT_SERVER_CA_FILE", str(certificate))
        assert "No entry matches" in rollout("audit")


def test_a_remote_command_loads_none_of_the_servers_libraries(tmp_path, monkeypatch):
    monkeypatch.setenv("ROLLOUT_SERVER_URL", f"http://127.0.0.1:{free_port()}")
    file, python = schedule_file(tmp_path), [sys.executable, "-X", "importtime", "-m", "rollout_worker"]
    for arguments in (
        ["run", file],
        ["check", file],
        ["status"],
        ["audit"],
        ["rollback", FLAG],
        ["flags", "list"],
    ):
        said = processes.rollout(*arguments, command=python).stderr
        assert "could not be reached" in said
        assert not re.findall(r"\| +(sqlalchemy|celery|fastapi|redis|psycopg)$", said, re.MULTILINE)
