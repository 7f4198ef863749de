"""PagerDuty, through version 2 of its Events API."""

import hashlib
import re
from collections.abc import Mapping
from typing import Any

from pydantic import SecretStr, field_validator

from rollout_worker.notify.delivery import encoded, post, refusal
from rollout_worker.notify.events import Events
from rollout_worker.notify.protocol import Kind, Message
from rollout_worker.notify.text import fitted, inert
from rollout_worker.outbound.http import Answer, quotable
from rollout_worker.outbound.options import BaseUrl, HttpOptions, Token

#: A kind that is not here goes as a change event, which pages nobody.
_SEVERITY: dict[Kind, str] = {
    "rollback_unconfirmed": "critical",
    "rolled_back": "error",
    "breached": "error",
    "shared_breach": "error",
    "stalled": "error",
    "outside_edit": "warning",
}
_KEY_LENGTH = 32
_LONGEST_SUMMARY = 1024
#: Bytes. A whole event may have 512 KB.
_LARGEST_EVIDENCE = 200_000


class PagerDutyOptions(HttpOptions):
    routing_key: Token
    url: BaseUrl = "https://events.pagerduty.com"
    events: Events = frozenset(_SEVERITY) - {"outside_edit"}

    @field_validator("routing_key")
    @classmethod
    def _an_integration_key(cls, key: SecretStr) -> SecretStr:
        if len(key) != _KEY_LENGTH:
            raise ValueError(f"expected the {_KEY_LENGTH} characters of an Events API v2 integration key")
        return key


class PagerDuty:
    def __init__(self, name: str, options: Mapping[str, Any]) -> None:
        self._title = f"PagerDuty (notifier {name})"
        self._options = PagerDutyOptions.of(f"notifiers.{name}", options)
        self.kinds, self.timeout = self._options.events, self._options.timeout

    def send(self, message: Message) -> None:
        payload = _payload(message)
        event: dict[str, object] = {"routing_key": self._options.routing_key.get_secret_value()}
        if message.link:
            event["links"] = [{"href": message.link, "text": "Open the rollout"}]
        if severity := _SEVERITY.get(message.kind):
            path = "/v2/enqueue"
            event |= {"event_action": "trigger", "dedup_key": _dedup_key(message)}
            payload |= {"severity": severity, "component": _text(message.flag, 255), "class": message.kind}
        else:
            path = "/v2/change/enqueue"
        url = self._options.url.removesuffix("/v2/enqueue") + path
        answer = post(self._title, url, self._options, encoded({**event, "payload": payload}))
        if answer.status != 202:
            raise refusal(self._title, answer, self._said(answer))

    def _said(self, answer: Answer) -> str:
        data = answer.json()
        said = (data.get("errors") or data.get("message") or "") if isinstance(data, dict) else ""
        text = "; ".join(map(str, said)) if isinstance(said, list) else str(said)
        return quotable(text, [self._options.routing_key.get_secret_value()])


def _payload(message: Message) -> dict[str, object]:
    entry = message.entry
    details: dict[str, object] = {
        key: _text(entry[key], 10_000)
        for key in ("at", "flag", "action", "actor", "from_percent", "to_percent", "reason")
        if entry.get(key) is not None
    }
    if entry.get("evidence") and len(encoded({"evidence": entry["evidence"]})) <= _LARGEST_EVIDENCE:
        details["evidence"] = entry["evidence"]
    summary = f"{message.title}: {entry['reason']}" if entry.get("reason") else message.title
    return {
        "summary": _text(summary, _LONGEST_SUMMARY),
        "source": "rollout-worker",
        "custom_details": details,
    }


def _dedup_key(message: Message) -> str:
    """Retries, and repeats of the same trouble in one rollout, join one alert."""
    digest = hashlib.sha256(ascii((message.flag, message.rollout)).encode()).hexdigest()
    return f"rollout-worker-{message.kind}-{digest[:32]}"


def _text(value: object, most: int) -> str:
    """PagerDuty has no escapes, and passes its text on to chat and mail. A space breaks any tag."""
    return fitted(re.sub(r"<(?=[A-Za-z!@#/?])", "< ", inert(value)), most)
