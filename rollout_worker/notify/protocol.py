"""What the outbox needs from a notifier, and the `events` setting that says which messages one wants."""

import re
from dataclasses import dataclass, field
from typing import Annotated, Any, Literal, Protocol, get_args

from pydantic import PlainValidator

from rollout_worker.spelling import suggest

Kind = Literal[
    "rolled_back",
    "rollback_unconfirmed",
    "stalled",
    "shared_breach",
    "breached",
    "outside_edit",
    "awaiting_approval",
    "completed",
    "slice_breach",
    "check_failed",
    "forgotten",
    "cleared",
    "recovered",
    "not_recovered",
    "recovery_unknown",
    "abandoned",
    "warning",
    "checks_late",
    "checks_on_time",
]


@dataclass(frozen=True, kw_only=True)
class Message:
    #: The same on every attempt to send this message.
    id: str
    kind: Kind
    #: Empty, as is `rollout`, in a message about the workers.
    flag: str
    #: None in a message about the workers, and in one that an earlier release queued.
    store: str | None = None
    #: Names this attempt at ramping the flag.
    rollout: str
    #: One line, as in "checkout-v2 was rolled back from 25% to 0%".
    title: str
    #: The audit entry behind the message, as `rollout audit --json` prints it.
    entry: dict[str, Any]
    #: The rollout's page, when the operator has set a public address.
    link: str | None = None
    #: As in `rollout status --json`. It can be None, as in a message that an earlier release queued.
    account: dict[str, Any] | None = None
    #: From the schedule. Each link has a `name` and an http or https `url`.
    description: str | None = None
    owner: str | None = None
    links: list[dict[str, str]] = field(default_factory=list)
    #: The kinds of this rollout's earlier messages whose trouble is now over.
    resolves: list[Kind] = field(default_factory=list)


class Undelivered(Exception):
    """The message did not arrive. The text holds no secret."""

    def __init__(self, cause: str, *, retry: bool, retry_after: float | None = None) -> None:
        super().__init__(cause)
        self.retry = retry
        self.retry_after = retry_after


class Notifier(Protocol):
    def send(self, message: Message) -> None:
        """Try once, with a timeout. The outbox does the retrying."""


EVERY_KIND: frozenset[Kind] = frozenset(get_args(Kind))


def _parse_events(value: object) -> frozenset[Kind]:
    """Read a list of kinds. From the environment it comes as a string: `a,b` or `["a", "b"]`."""
    names = re.findall(r"""[^\s,\[\]"']+""", value) if isinstance(value, str) else value
    if not isinstance(names, list | tuple) or not all(isinstance(name, str) for name in names):
        raise ValueError('expected a list such as ["rolled_back", "stalled"]')
    if not names:
        raise ValueError("is empty, so nothing would be sent: leave it out for the default")
    for name in names:
        if name not in EVERY_KIND:
            raise ValueError(f"{name[:40]!r} is not an event{suggest(name, get_args(Kind))}")
    return frozenset(kind for kind in EVERY_KIND if kind in names)


Events = Annotated[frozenset[Kind], PlainValidator(_parse_events)]
