"""PagerDuty, through version 2 of its Events API."""

import hashlib
import re
from collections.abc import Mapping
from typing import Any

from pydantic import SecretStr, field_validator

from rollout_worker.notify.delivery import encode_json, post, refusal
from rollout_worker.notify.protocol import Events, Kind, Message
from rollout_worker.notify.text import account_parts, escape_and_cut, links_of, without_markup
from rollout_worker.outbound.http import Answer, quotable
from rollout_worker.outbound.options import BaseUrl, HttpOptions, Token

#: A kind that is not here goes as a change event, which pages nobody.
_SEVERITY: dict[Kind, str] = {
    "rollback_unconfirmed": "critical",
    "rolled_back": "error",
    "breached": "error",
    "shared_breach": "error",
    "stalled": "error",
    "slice_breach": "error",
    "check_failed": "error",
    "not_recovered": "error",
    "forgotten": "warning",
    "outside_edit": "warning",
    "checks_late": "warning",
}
_ENTRY_DETAILS = ("at", "flag", "store", "action", "actor", "from_percent", "to_percent", "reason")
_KEY_LENGTH = 32
_LONGEST_SUMMARY_BYTES = 1024
#: Bytes. A whole event may have 512 KB.
_LARGEST_EVIDENCE_BYTES = 200_000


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
        """Send the message's own event if it is wanted, then resolve the alerts that it ends."""
        payload = _payload(message)
        links = [{"href": url, "text": _safe_text(name, 255)} for name, url in links_of(message)]
        linked = {"links": links} if links else {}
        if message.kind in self.kinds and message.kind in _SEVERITY:
            self._post("/v2/enqueue", _alert("trigger", message.kind, message, payload) | linked)
        elif message.kind in self.kinds:
            self._post("/v2/change/enqueue", {"payload": payload} | linked)
        for kind in message.resolves:
            if kind in self.kinds and kind in _SEVERITY:
                self._post("/v2/enqueue", _alert("resolve", kind, message, payload))

    def _post(self, path: str, event: Mapping[str, object]) -> None:
        url = self._options.url.removesuffix("/v2/enqueue") + path
        body = encode_json({"routing_key": self._options.routing_key.get_secret_value(), **event})
        answer = post(self._title, url, self._options, body)
        if answer.status != 202:
            raise refusal(self._title, answer, self._error_text(answer))

    def _error_text(self, answer: Answer) -> str:
        data = answer.json()
        said = (data.get("errors") or data.get("message") or "") if isinstance(data, dict) else ""
        text = "; ".join(map(str, said)) if isinstance(said, list) else str(said)
        return quotable(text, [self._options.routing_key.get_secret_value()])


def _alert(action: str, kind: Kind, message: Message, payload: dict[str, object]) -> dict[str, object]:
    """Return an event for the rollout's alert of this kind. Its key stays the same in every release."""
    digest = hashlib.sha256(ascii((message.flag, message.rollout)).encode()).hexdigest()
    return {
        "event_action": action,
        "dedup_key": f"rollout-worker-{kind}-{digest[:32]}",
        "payload": {
            **payload,
            "severity": _SEVERITY[kind],
            "component": _safe_text(message.flag or "workers", 255),
            "class": kind,
        },
    }


def _payload(message: Message) -> dict[str, object]:
    entry, parts = message.entry, account_parts(message)
    texts = {**parts, "owner": message.owner, "description": message.description}
    texts |= {key: entry.get(key) for key in _ENTRY_DETAILS}
    details: dict[str, object] = {
        key: _safe_text(text, 10_000) for key, text in texts.items() if text is not None
    }
    if entry.get("evidence") and len(encode_json({"evidence": entry["evidence"]})) <= _LARGEST_EVIDENCE_BYTES:
        details["evidence"] = entry["evidence"]
    summary = f"{message.title}: {parts['why']}" if "why" in parts else message.title
    payload = {
        "summary": _safe_text(summary, _LONGEST_SUMMARY_BYTES),
        "source": "rollout-worker",
        "custom_details": details,
    }
    # When it happened. A message can wait in the outbox for hours.
    return {**payload, "timestamp": entry["at"]} if entry.get("at") else {**payload}


def _safe_text(value: object, most: int) -> str:
    """Return text of at most `most` bytes, with a space put into anything that looks like a tag.

    PagerDuty has no escapes, and passes its text on to chat and mail.
    """
    return escape_and_cut(re.sub(r"<(?=[A-Za-z!@#/?])", "< ", without_markup(value)), most)
