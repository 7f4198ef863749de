"""Slack, through an incoming webhook."""

import html
import re
from collections.abc import Mapping
from typing import Any
from urllib.parse import quote

from rollout_worker.notify.delivery import encode_json, post, refusal
from rollout_worker.notify.protocol import EVERY_KIND, Events, Message
from rollout_worker.notify.text import account_parts, escape_and_cut, links_of, without_markup
from rollout_worker.outbound.options import HttpOptions, SecretUrl

_LONGEST_LINK_CHARACTERS = 2000
_ELEMENTS_IN_A_BLOCK = 10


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
        answer = post(self._title, url, self._options, encode_json(_document(message)))
        said = answer.body.decode(errors="replace").strip()
        if (answer.status, said) != (200, "ok"):
            is_error_code = re.fullmatch(r"[a-z_]{1,60}", said) and said not in url
            raise refusal(self._title, answer, said if is_error_code else "")


def _document(message: Message) -> dict[str, object]:
    title, parts = _plain(message.title, 500), account_parts(message)
    step = parts.pop("next", None)
    paragraphs = [parts.pop("why", ""), " ".join(parts.values()), f"Next: {step}" if step else ""]
    blocks: list[dict[str, object]] = [{"type": "section", "text": title}]
    blocks += [{"type": "section", "text": _plain(text, 2500)} for text in paragraphs if without_markup(text)]
    notes = {
        "": message.flag or message.kind,
        "by ": message.entry.get("actor"),
        "at ": message.entry.get("at"),
        "owner: ": message.owner,
        "about: ": message.description,
    }
    footer = [_plain(f"{word}{text}", 250) for word, text in notes.items() if text]
    footer += filter(None, (_link(name, url) for name, url in links_of(message)))
    for first in range(0, len(footer), _ELEMENTS_IN_A_BLOCK):
        blocks.append({"type": "context", "elements": footer[first : first + _ELEMENTS_IN_A_BLOCK]})
    return {
        "text": title["text"],
        "blocks": blocks,
        "mrkdwn": False,
        "unfurl_links": False,
        "unfurl_media": False,
    }


def _link(name: str, url: str) -> dict[str, object] | None:
    """Return a link whose name cannot end it or format it, or None if the address is too long."""
    address = _escaped(quote(url, safe=":/?#[]@&=%+,;"))
    label = escape_and_cut(without_markup(re.sub(r"[*_~`|]", " ", name)), 100, _escaped) or "link"
    if len(address) > _LONGEST_LINK_CHARACTERS:
        return None
    return {"type": "mrkdwn", "text": f"<{address}|{label}>", "verbatim": True}


def _plain(text: str, most: int) -> dict[str, object]:
    return {
        "type": "plain_text",
        "text": escape_and_cut(without_markup(text), most, _escaped),
        "emoji": False,
    }


def _escaped(text: str) -> str:
    return html.escape(text, quote=False)
