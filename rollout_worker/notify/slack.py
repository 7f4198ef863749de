"""Slack, through an incoming webhook."""

import html
import re
from collections.abc import Mapping
from typing import Any
from urllib.parse import quote

from rollout_worker.notify.delivery import encoded, post, refusal
from rollout_worker.notify.events import EVERY_KIND, Events
from rollout_worker.notify.protocol import Message
from rollout_worker.notify.text import fitted, inert
from rollout_worker.outbound.options import HttpOptions, SecretUrl

_LONGEST_LINK = 2000


class SlackOptions(HttpOptions):
    url: SecretUrl
    events: Events = EVERY_KIND


class Slack:
    def __init__(self, name: str, options: Mapping[str, Any]) -> None:
        self._title = f"Slack (notifier {name})"
        self._options = SlackOptions.of(f"notifiers.{name}", options)
        self.kinds, self.timeout = self._options.events, self._options.timeout

    def send(self, message: Message) -> None:
        url = self._options.url.get_secret_value()
        answer = post(self._title, url, self._options, encoded(_document(message)))
        said = answer.body.decode(errors="replace").strip()
        if (answer.status, said) != (200, "ok"):
            is_error_code = re.fullmatch(r"[a-z_]{1,60}", said) and said not in url
            raise refusal(self._title, answer, said if is_error_code else "")


def _document(message: Message) -> dict[str, object]:
    title = _plain(message.title, 500)
    blocks: list[dict[str, object]] = [{"type": "section", "text": title}]
    if reason := inert(message.entry.get("reason") or ""):
        blocks.append({"type": "section", "text": _plain(reason, 2500)})
    footer = [_plain(message.flag or message.kind, 250)]
    footer += [
        _plain(f"{word} {message.entry[key]}", 250)
        for word, key in (("by", "actor"), ("at", "at"))
        if message.entry.get(key)
    ]
    link = _escaped(quote(message.link or "", safe=":/?#[]@&=%+,;"))
    if 0 < len(link) <= _LONGEST_LINK:
        footer.append({"type": "mrkdwn", "text": f"<{link}|Open the rollout>", "verbatim": True})
    blocks.append({"type": "context", "elements": footer})
    return {
        "text": title["text"],
        "blocks": blocks,
        "mrkdwn": False,
        "unfurl_links": False,
        "unfurl_media": False,
    }


def _plain(text: str, most: int) -> dict[str, object]:
    return {"type": "plain_text", "text": fitted(inert(text), most, _escaped), "emoji": False}


def _escaped(text: str) -> str:
    return html.escape(text, quote=False)
