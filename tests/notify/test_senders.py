import dataclasses
import json
import logging
import re
import time
import traceback
from pathlib import Path
from typing import get_args

import pytest

from rollout_worker.errors import BadInput
from rollout_worker.notify.protocol import Kind, Message, Undelivered
from rollout_worker.notify.registry import open_notifier
from tests.support.receiver import HANG_UP, SILENCE, Receiver, Reply
from tests.support.servers import free_port

SECRET = "0123456789abcdef0123456789abcdef"
TYPES = ["slack", "pagerduty", "webhook"]
HOSTILE = (
    "<!channel> @here <b>&amp;</b> <https://evil.example|click> www.evil.example *bold* \x1b[2J\ud800 =1+1"
)
MANUAL = (Path(__file__).parents[2] / "docs" / "notifications.md").read_text()
every_type = pytest.mark.parametrize("service", TYPES, indirect=True)


def message(reason="errors is 4.2% > 1%", actor="worker", evidence=None, **fields):
    entry = {"at": "2026-03-01T09:00:00Z", "from_percent": 25, "to_percent": 0}
    entry |= {"actor": actor, "reason": reason, "evidence": evidence}
    usual = {"id": "m1", "kind": "rolled_back", "flag": "checkout-v2", "rollout": "r1", "entry": entry}
    return Message(**{**usual, "title": "checkout-v2 was rolled back from 25% to 0%", **fields})


def account(text=None):
    said = {part: text or f"the {part}" for part in ("what", "why", "harm", "exposure", "recovery")}
    return {**said, "next": {part: text or f"the {part}" for part in ("text", "command")}}


def settings(kind, url="http://127.0.0.1:1"):
    return {
        "slack": {"type": kind, "url": f"{url}/services/{SECRET}"},
        "pagerduty": {"type": kind, "url": url, "routing_key": SECRET},
        "webhook": {"type": kind, "url": f"{url}/hook?key={SECRET}", "secret": SECRET},
    }[kind]


class Service(Receiver):
    def __init__(self, kind):
        super().__init__(Reply(202, {"status": "success"}) if kind == "pagerduty" else Reply())
        self.kind = kind

    def sent(self, message, url=None, **more):
        open_notifier("team", {**settings(self.kind, url or self.url), **more}).send(message)
        return self.requests[-1]

    def failure(self, reply, **more):
        self.queue.append(reply)
        with pytest.raises(Undelivered) as caught:
            self.sent(message(), **more)
        return caught.value


@pytest.fixture
def service(request):
    with Service(request.param) as server:
        yield server


def only(kind):
    return pytest.mark.parametrize("service", [kind], indirect=True)


@every_type
def test_a_message_says_what_happened_why_and_where_to_look(service):
    request = service.sent(message(reason="too many errors", link="https://rollout.example/r/1"))
    assert (request.method, request.headers["Content-Type"]) == ("POST", "application/json")
    for part in ("rolled back from 25% to 0%", "too many errors", "worker", "https://rollout.example/r/1"):
        assert part in request.body.decode()


@every_type
def test_an_entry_with_no_fields_is_still_sent(service):
    assert b"rolled back" in service.sent(message(entry={})).body


@every_type
@pytest.mark.parametrize(
    ("status", "retry"),
    [
        (400, False),
        (403, False),
        (404, False),
        (410, False),
        (408, True),
        (429, True),
        (500, True),
        (503, True),
    ],
)
def test_one_attempt_is_made_and_only_a_passing_fault_asks_for_another(service, status, retry):
    failure = service.failure(Reply(status, "no"))
    assert (failure.retry, failure.retry_after, len(service.requests)) == (retry, None, 1)
    assert f"(notifier team) answered {status}" in str(failure)


@every_type
def test_retry_after_is_passed_on(service):
    assert service.failure(Reply(429, "", {"Retry-After": 30})).retry_after == 30


@every_type
def test_no_answer_is_retried(service):
    assert service.failure(HANG_UP).retry
    assert service.failure(SILENCE, timeout="50ms").retry
    assert service.failure(Reply(), url=f"http://127.0.0.1:{free_port()}").retry


@every_type
def test_a_redirect_is_not_followed(service):
    assert not service.failure(Reply(307, "", {"Location": f"{service.url}/elsewhere"})).retry
    assert len(service.requests) == 1


@pytest.mark.parametrize("service", ["slack", "pagerduty"], indirect=True)
def test_a_web_page_is_not_a_delivery(service):
    assert "check its url" in str(service.failure(Reply(200, "<html>Welcome</html>")))


@every_type
def test_no_error_or_log_holds_a_secret(service, caplog):
    caplog.set_level(logging.DEBUG)
    failures = [
        service.failure(Reply(400, f"no route {SECRET}")),
        service.failure(Reply(400, {"errors": [f"bad key {SECRET}"]})),
        service.failure(Reply(500, "", {"a broken": "header"})),
        service.failure(HANG_UP),
        service.failure(Reply(), url=f"http://127.0.0.1:{free_port()}"),
    ]
    assert (
        SECRET
        not in "".join(line for each in failures for line in traceback.format_exception(each)) + caplog.text
    )


@only("slack")
def test_slacks_error_code_is_quoted(service):
    assert "410 (channel_is_archived)" in str(service.failure(Reply(410, "channel_is_archived")))


@only("slack")
def test_users_text_stays_text_in_slack(service):
    document = service.sent(message(HOSTILE, HOSTILE, flag=HOSTILE, title=HOSTILE)).json
    texts = [each for block in document["blocks"] for each in block.get("elements") or [block["text"]]]
    assert {each["type"] for each in texts} == {"plain_text"}
    assert document["mrkdwn"] is False
    assert not re.search(r"[<>]|@here|://e|www\.|\\u001b|\\ud800", json.dumps(document))
    assert document["text"].startswith("&lt;!channel&gt; [@]here &lt;b&gt;&amp;amp;")


@only("slack")
def test_a_link_cannot_break_out_of_its_brackets(service):
    link = service.sent(message(link="https://rollout.example/a|b> <!channel>")).json["blocks"][-1][
        "elements"
    ][-1]
    assert re.fullmatch(r"<[^<>|]+\|Open the rollout>", link["text"])


@only("slack")
def test_long_text_is_cut_to_slacks_limits_between_escapes(service):
    long = "&" * 50_000
    blocks = service.sent(message(long, long, flag=long, title=long)).json["blocks"]
    sections = [block["text"]["text"] for block in blocks[:2]]
    assert all(re.fullmatch("(&amp;)+…", text) and len(text) <= 3000 for text in sections)
    assert sum(map(len, sections + [each["text"] for each in blocks[2]["elements"]])) < 4000


@only("pagerduty")
def test_an_alert_has_what_the_events_api_requires(service):
    request = service.sent(message(kind="rollback_unconfirmed", evidence={"errors": {"value": 0.042}}))
    event, payload = request.json, request.json["payload"]
    assert (request.path, event["routing_key"], event["event_action"]) == ("/v2/enqueue", SECRET, "trigger")
    assert (payload["severity"], payload["source"]) == ("critical", "rollout-worker")
    assert payload["summary"] == "checkout-v2 was rolled back from 25% to 0%: errors is 4.2% > 1%"
    assert payload["custom_details"]["evidence"] == {"errors": {"value": 0.042}}


@only("pagerduty")
def test_repeats_join_one_alert_and_other_trouble_opens_another(service):
    def key(**fields):
        return service.sent(message(**fields)).json["dedup_key"]

    assert key() == key(id="m2")
    assert len({key(), key(rollout="r2"), key(kind="stalled"), key(flag="other")}) == 4


@only("pagerduty")
@pytest.mark.parametrize("kind", ["completed", "awaiting_approval"])
def test_completion_and_approval_page_nobody_even_when_asked_for(service, kind):
    request = service.sent(message(kind=kind), events=[kind])
    assert request.path == "/v2/change/enqueue"
    assert "event_action" not in request.json


@only("pagerduty")
def test_users_text_stays_text_and_fits_in_pagerduty(service):
    long = HOSTILE + "🚀" * 200_000
    request = service.sent(message(long, long, {"query": long}, flag=long, title=long, rollout=long))
    assert not re.search(r"<\S|@here|://e|www\.", request.body.decode())
    assert len(request.json["payload"]["summary"].encode()) <= 1024
    assert len(request.json["dedup_key"]) <= 255
    assert len(request.body) < 512_000


@only("pagerduty")
def test_an_event_has_the_time_at_which_it_happened(service):
    assert service.sent(message()).json["payload"]["timestamp"] == "2026-03-01T09:00:00Z"


@only("pagerduty")
def test_a_message_resolves_the_alerts_that_this_notifier_opened_and_no_other(service):
    opened = service.sent(message(kind="stalled")).json
    ended = service.sent(message(kind="cleared", resolves=["stalled", "outside_edit"])).json
    assert (len(service.requests), ended["event_action"]) == (2, "resolve")
    assert (ended["dedup_key"], ended["routing_key"]) == (opened["dedup_key"], SECRET)


@every_type
def test_every_part_of_the_account_and_the_schedules_notes_arrive(service):
    links = [{"name": "Runbook", "url": "https://wiki.example/runbook"}]
    sent = message(account=account(), description="One-page checkout", owner="payments", links=links)
    body = service.sent(sent).body.decode()
    for part in ("why", "harm", "exposure", "recovery", "text", "command"):
        assert f"the {part}" in body
    for part in ("One-page checkout", "payments", "Runbook", "https://wiki.example/runbook"):
        assert part in body


@pytest.mark.parametrize("service", ["slack", "pagerduty"], indirect=True)
def test_hostile_text_in_the_account_and_the_schedules_notes_stays_text(service):
    text = HOSTILE + "&" * 5000
    links = [{"name": text, "url": "https://wiki.example/a|b><!channel>"}] * 20
    document = service.sent(message(account=account(text), description=text, owner=text, links=links)).json
    if service.kind == "pagerduty":
        shown = [document["payload"], [link["text"] for link in document["links"]]]
        assert not re.search(r"<\S|@here|://e|www\.|\\u001b", json.dumps(shown))
        return
    texts = [each for block in document["blocks"] for each in block.get("elements") or [block["text"]]]
    markup = [each["text"] for each in texts if each["type"] != "plain_text"]
    assert len(markup) == 20 and all(
        re.fullmatch(r"<https://wiki[^<>|]+\|[^<>|*]+>", each) for each in markup
    )
    assert not re.search(r"<!|<b|@here|://e|www\.|\\u001b", json.dumps(document))
    assert all(len(each["text"]) <= 3000 for each in texts)
    assert all(len(block.get("elements", [])) <= 10 for block in document["blocks"])


@only("webhook")
def test_the_webhook_carries_the_message_exactly_with_no_raw_markup(service):
    sent = message(HOSTILE)
    request = service.sent(sent)
    assert request.json == dataclasses.asdict(sent)
    assert b"<" not in request.body


@only("webhook")
def test_the_manuals_check_accepts_a_message_and_no_forgery_or_replay(service, monkeypatch):
    manual = {}
    exec(re.search(r"```python\n(.*?)```", MANUAL, re.DOTALL)[1], manual)
    is_genuine, request = manual["is_genuine"], service.sent(message())
    headers, body = dict(request.headers), request.body
    assert is_genuine(SECRET, headers, body)
    assert not is_genuine("another secret", headers, body)
    assert not is_genuine(SECRET, headers, body.replace(b"25", b"50"))
    assert not is_genuine(SECRET, {}, body)
    later = int(time.time()) + 3600
    monkeypatch.setattr(time, "time", lambda: later)
    assert not is_genuine(SECRET, headers, body)
    assert not is_genuine(SECRET, {**headers, "Rollout-Timestamp": str(later)}, body)


def test_the_manual_lists_every_event_and_field():
    names = [*get_args(Kind), *(field.name for field in dataclasses.fields(Message))]
    assert [name for name in names if f"`{name}`" not in MANUAL] == []


def test_by_default_pagerduty_wants_only_what_needs_a_person_now():
    kinds = {kind: open_notifier("x", settings(kind)).kinds for kind in TYPES}
    assert kinds["slack"] == kinds["webhook"] == set(get_args(Kind))
    assert kinds["pagerduty"] == {
        "checks_late",
        "rolled_back",
        "rollback_unconfirmed",
        "stalled",
        "shared_breach",
        "breached",
        "slice_breach",
        "check_failed",
        "not_recovered",
        "forgotten",
    }


@pytest.mark.parametrize(
    "events", [["stalled", "completed"], "stalled, completed", '["stalled","completed"]']
)
def test_events_choose_the_kinds(events):
    assert open_notifier("x", {**settings("slack"), "events": events}).kinds == {"stalled", "completed"}


@pytest.mark.parametrize(
    ("options", "said"),
    [
        ({"type": "slak"}, "notifiers.x.type: 'slak' is unknown: did you mean slack?"),
        ({"type": "slack", "url": f"hooks/{SECRET}"}, "notifiers.x.url: expected an address"),
        ({**settings("slack"), "events": ["rolledback"]}, "did you mean rolled_back?"),
        ({**settings("slack"), "events": []}, "notifiers.x.events: is empty"),
        ({**settings("slack"), "events": 3}, "notifiers.x.events: expected a list"),
        ({**settings("pagerduty"), "routing_key": SECRET + "0"}, "notifiers.x.routing_key: expected the 32"),
        ({"type": "pagerduty", "routingkey": SECRET}, "did you mean routing_key?"),
        ({"type": "webhook", "url": "http://127.0.0.1:1"}, "notifiers.x.secret must be set"),
    ],
)
def test_a_bad_setting_is_named_and_no_secret_is_shown(options, said):
    with pytest.raises(BadInput, match=re.escape(said)) as caught:
        open_notifier("x", options)
    assert SECRET not in "".join(traceback.format_exception(caught.value))
