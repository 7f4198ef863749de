import pytest

from rollout_worker.sdk import FlagClient
from tests.sdk.sources import USER, OverHttp, snapshot
from tests.support.servers import wait_for


@pytest.fixture
def source():
    with OverHttp() as source:
        source.put()
        yield source


def test_it_asks_once_at_once_and_then_waits_for_what_it_lacks(source):
    with FlagClient(f"{source.url}/rollout/", token="secret\n"):
        wait_for(lambda: len(source.requests) == 2)
    assert source.requests == [
        ("/rollout/api/v1/snapshot", 0, 0, "Bearer secret"),
        ("/rollout/api/v1/snapshot", source.revision, 20, "Bearer secret"),
    ]


def test_the_token_may_come_from_the_environment(source, monkeypatch):
    monkeypatch.setenv("ROLLOUT_TOKEN", "secret")
    with FlagClient(source.url, wait=60):
        assert source.requests[0][3] == "Bearer secret"


def test_a_password_in_the_url_is_sent_as_basic_authentication(source):
    with FlagClient(source.url.replace("//", "//a:b%2F@"), wait=60):
        assert source.requests[0][3] == "Basic YTpiLw=="


@pytest.mark.parametrize(
    ("answer", "says"),
    [
        ((401, b""), "set ROLLOUT_TOKEN"),
        ((502, b"bad gateway"), "HTTP 502"),
        ((200, b"<html>sign in</html>"), "not a snapshot"),
        ((200, snapshot(2**52, since=2**51, checkout=0).to_json().encode()), "skip"),
    ],
    ids=["refused", "proxy", "html", "gap"],
)
def test_a_bad_answer_is_logged_once_and_the_last_flags_stay(source, caplog, answer, says):
    with FlagClient(source.url, wait=60) as flags:
        source.answer = answer
        source.send(None)
        wait_for(lambda: len(source.requests) > 4)
        assert flags.enabled("checkout", USER)
        source.answer = None
        source.put(percent=0)
        wait_for(lambda: not flags.enabled("checkout", USER))
    assert caplog.text.count(says) == 1
