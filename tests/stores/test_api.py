"""The three HTTP stores against a server that misbehaves."""

import gzip
import itertools
import logging
import ssl
import subprocess
import traceback
from decimal import Decimal
from functools import partial

import pytest

from rollout_worker.stores import StoreError, Unrampable
from rollout_worker.stores.rate_limit import RateLimit
from rollout_worker.stores.registry import open_store
from tests.support.receiver import HANG_UP, SILENCE, Receiver, Reply
from tests.support.servers import free_port, program

pytest_plugins = ["tests.support.stores"]

SECRET = "s3cret-t0ken"
NONSENSE = {
    "html": Reply(200, "<html>Sign in</html>"),
    "html 404": Reply(404, "<html>Not here</html>"),
    "empty": Reply(200, ""),
    "null": Reply(200, "null"),
    "number": Reply(200, 7),
    "list": Reply(200, [1]),
    "no fields": Reply(200, {}),
    "wrong types": Reply(200, {"environments": SECRET, "variations": 3, "data": [SECRET], "id": []}),
    "deep": Reply(200, "[" * 100_000),
    "binary": Reply(200, b"\xff\x00"),
    "bad gzip": Reply(200, "{}", {"Content-Encoding": "gzip"}),
    "cut short": Reply(200, "{", {"Content-Length": 100}),
    "bad redirect": Reply(302, "", {"Location": "http://["}),
    "echo": Reply(401, {"message": f"bad token {SECRET}\x1b[2J" + "x" * 5000}),
    "500": Reply(500, {"error": {"nested": True}}),
    "hang up": HANG_UP,
}


@pytest.fixture(params=["unleash", "launchdarkly", "shipeasy", "posthog", "growthbook", "flagsmith"])
def opened(request, receiver):
    settings = {"type": request.param, "url": receiver.url, "token": f"*:*.{SECRET}"}
    settings |= {"posthog": {"project": 1}, "flagsmith": {"environment": "key"}}.get(request.param, {})
    return lambda **more: open_store("flags", {**settings, **more})


@pytest.mark.parametrize("reply", NONSENSE)
def test_nonsense_is_one_short_error_with_no_secret(opened, receiver, reply, caplog):
    caplog.set_level(logging.DEBUG)
    receiver.reply, store = NONSENSE[reply], opened()
    for call in (lambda: store.read("f", None), lambda: store.write("f", None, Decimal(0))):
        with pytest.raises(StoreError, match=r"\(store flags\)") as caught:
            call()
        assert not isinstance(caught.value, Unrampable)
        assert str(caught.value).isprintable() and len(str(caught.value)) < 500
        assert SECRET not in "".join(traceback.format_exception(caught.value)) + caplog.text


def test_a_server_that_is_down_is_an_error(opened):
    with pytest.raises(StoreError, match="Connection refused"):
        opened(url=f"http://127.0.0.1:{free_port()}").read("f", None)


def test_a_server_that_says_nothing_or_drips_is_given_up_on(opened, receiver):
    def drip():
        while not receiver.stopping.wait(0.01):
            yield b" "

    for receiver.reply in (SILENCE, Reply(200, drip)):
        with pytest.raises(StoreError, match="within 100ms"):
            opened(timeout="100ms").read("f", None)


def test_an_endless_or_inflating_answer_is_cut_off(opened, receiver):
    endless = Reply(200, lambda: itertools.repeat(b" " * 2**16))
    inflating = Reply(200, gzip.compress(b" " * 2**24), {"Content-Encoding": "gzip"})
    for receiver.reply in (endless, inflating):
        with pytest.raises(StoreError, match="more than 8 MB"):
            opened(timeout="60s").read("f", None)


def test_a_redirect_is_not_followed(opened, receiver):
    with Receiver() as elsewhere:
        receiver.reply = Reply(307, "", {"Location": elsewhere.url})
        with pytest.raises(StoreError, match=r"check stores\.flags\.url"):
            opened().read("f", None)
        assert elsewhere.requests == []


@pytest.mark.parametrize("opened", ["unleash", "launchdarkly", "shipeasy", "growthbook"], indirect=True)
def test_a_name_cannot_change_the_route(opened, receiver):
    name, receiver.reply = "../a b?c=1#é%2F&d", Reply(500)
    with pytest.raises(StoreError):
        opened().read(name, None)
    with pytest.raises(StoreError):
        opened().write(name, None, Decimal(0))
    read, write = receiver.requests
    assert read.query.get("q", read.segments[-1]) == write.segments[-1] == name
    with pytest.raises(Unrampable):
        opened().write("..", None, Decimal(0))


def test_a_netrc_entry_does_not_replace_the_token(opened, receiver, tmp_path, monkeypatch):
    (tmp_path / "netrc").write_text("default login someone password else\n")
    monkeypatch.setenv("NETRC", str(tmp_path / "netrc"))
    with pytest.raises(StoreError):
        opened().read("f", None)
    assert receiver.requests[0].headers["Authorization"].endswith(SECRET)


def test_nothing_is_sent_during_retry_after(opened, receiver):
    receiver.reply, store = Reply(429, {"error": "Slow down"}, {"Retry-After": 300}), opened()
    for urgent in (False, False, True):
        with pytest.raises(StoreError, match="rate limited"):
            store.write("f", None, Decimal(0), urgent=urgent)
    assert len(receiver.requests) == 1


@pytest.mark.parametrize(
    "harness", ["launchdarkly", "shipeasy", "posthog", "growthbook", "flagsmith"], indirect=True
)
def test_a_rollback_gets_past_a_brief_429(harness):
    flag, store = harness.new_flag(25), harness.open()
    harness.server.queue.append(Reply(429, {}, {"Retry-After": 0}))
    store.write(flag, None, Decimal(0), urgent=True)
    assert store.read(flag, None).percent == 0


def test_a_private_certificate_is_trusted_only_through_ca_file(tmp_path):
    certificate, key = tmp_path / "certificate.pem", tmp_path / "key.pem"
    request = ["req", "-x509", "-newkey", "rsa:2048", "-nodes", "-subj", "/CN=test"]
    request += ["-addext", "subjectAltName=IP:127.0.0.1"]
    subprocess.run(
        [program("openssl"), *request, "-out", certificate, "-keyout", key], check=True, capture_output=True
    )
    tls = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    tls.load_cert_chain(certificate, key)
    with Receiver(Reply(200, {"id": "gate"}), tls) as server:
        settings = {"type": "shipeasy", "url": server.url, "token": SECRET}
        with pytest.raises(StoreError, match="set ca_file"):
            open_store("flags", settings).write("f", None, Decimal(0))
        open_store("flags", {**settings, "ca_file": str(certificate)}).write("f", None, Decimal(0))
        assert len(server.requests) == 1


@pytest.mark.parametrize(
    ("harness", "limit"),
    [("posthog", 480), ("growthbook", 60), ("flagsmith", 500)],
    indirect=["harness"],
)
def test_polling_flat_out_leaves_room_for_a_rollback_under_the_vendors_limit(harness, limit, monkeypatch):
    monkeypatch.setattr("rollout_worker.stores.api.RateLimit", partial(RateLimit, clock=lambda: 0.0))
    flag, stores = harness.new_flag(25), [harness.open() for _ in range(3)]
    harness.server.limit = limit
    for store in stores:
        with pytest.raises(StoreError, match="for rollbacks"):
            for _ in range(limit):
                store.read(flag, None)
    stores[0].write(flag, None, Decimal(0), urgent=True)
    assert stores[0].read(flag, None, urgent=True).percent == 0


@pytest.mark.parametrize(
    ("harness", "setting"),
    [
        *((each, "token") for each in ("posthog", "growthbook", "flagsmith")),
        ("posthog", "project"),
        ("growthbook", "environment"),
        ("flagsmith", "environment"),
    ],
    indirect=["harness"],
)
def test_a_wrong_setting_is_named(harness, setting):
    with pytest.raises(StoreError, match=rf"stores\.flags\.{setting}"):
        harness.open(**{setting: "mistaken"}).read(harness.new_flag(), None)
