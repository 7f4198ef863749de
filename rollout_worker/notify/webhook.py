"""Any HTTP endpoint: the message as JSON, signed together with the time at which it was sent."""

import dataclasses
import hmac
import time
from collections.abc import Mapping
from typing import Any

from rollout_worker.notify.delivery import encode_json, post, refusal
from rollout_worker.notify.protocol import EVERY_KIND, Events, Message
from rollout_worker.outbound.options import HttpOptions, Secret, SecretUrl

#: The same JSON once parsed, but no markup to a receiver that shows the raw body.
_ESCAPES = {ord(each): f"\\u{ord(each):04x}" for each in "<>&"}


class WebhookOptions(HttpOptions):
    url: SecretUrl
    secret: Secret
    events: Events = EVERY_KIND


class Webhook:
    def __init__(self, name: str, options: Mapping[str, Any]) -> None:
        self._title = f"the webhook (notifier {name})"
        self._options = WebhookOptions.of(f"notifiers.{name}", options)
        self.kinds, self.timeout = self._options.events, self._options.timeout

    def send(self, message: Message) -> None:
        body = encode_json(dataclasses.asdict(message)).decode().translate(_ESCAPES).encode()
        timestamp = str(int(time.time()))
        key = self._options.secret.get_secret_value().encode(errors="surrogateescape")
        signature = hmac.digest(key, f"{timestamp}.".encode() + body, "sha256").hex()
        headers = {"Rollout-Timestamp": timestamp, "Rollout-Signature": f"sha256={signature}"}
        answer = post(self._title, self._options.url.get_secret_value(), self._options, body, headers)
        if not 200 <= answer.status < 300:
            raise refusal(self._title, answer)
