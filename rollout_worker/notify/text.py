"""The words of a chat or paging message, kept as text where a service would make markup or links of them."""

import re
from collections.abc import Callable

from rollout_worker.notify.protocol import Message
from rollout_worker.phrases import next_step


def without_markup(value: object) -> str:
    """Return the text on one line, with no control character, live link or broadcast mention."""
    text = "".join(each if each.isprintable() else " " for each in str(value))
    text = re.sub(r"(?<!\w)@(channel|here|everyone|all)\b", r"[@]\1", text, flags=re.IGNORECASE)
    text = re.sub(r"\b(www)\.", r"\1[.]", text, flags=re.IGNORECASE)
    return " ".join(text.replace("://", "[://]").split())


def escape_and_cut(text: str, most: int, escape: Callable[[str], str] = str) -> str:
    """Escape the text and cut it to `most` bytes of UTF-8, never inside a character or an escape."""
    pieces = [escape(each) for each in text[: most + 1]]
    size = sum(len(piece.encode()) for piece in pieces)
    if size <= most:
        return "".join(pieces)
    while size > most - len("…".encode()):
        size -= len(pieces.pop().encode())
    return "".join(pieces) + "…"


def account_parts(message: Message) -> dict[str, str]:
    """Return the account's sentences by name, in order. A message with no account has only a reason."""
    account = message.account
    if account is None:
        parts = {"why": message.entry.get("reason")}
    else:
        parts = {name: account[name] for name in ("why", "harm", "exposure", "recovery")}
        parts["next"] = next_step(account)
    return {name: text for name, text in parts.items() if text}


def links_of(message: Message) -> list[tuple[str, str]]:
    """Return the name and address of the rollout's page, and of the schedule's links."""
    page = [("Open the rollout", message.link)] if message.link else []
    return page + [(link["name"], link["url"]) for link in message.links]
