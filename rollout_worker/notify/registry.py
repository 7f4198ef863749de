"""Turns a `[notifiers.NAME]` table into a notifier. Send it a message only if `kind in notifier.kinds`."""

from collections.abc import Callable, Mapping
from typing import Any, Protocol

from rollout_worker.notify.pagerduty import PagerDuty
from rollout_worker.notify.protocol import Kind, Notifier
from rollout_worker.notify.slack import Slack
from rollout_worker.notify.webhook import Webhook
from rollout_worker.outbound.options import chosen_type


class Subscriber(Notifier, Protocol):
    #: The kinds of message that it wants: its `events` setting, or the default of its type.
    kinds: frozenset[Kind]
    timeout: float


_TYPES: dict[str, Callable[[str, Mapping[str, Any]], Subscriber]] = {
    "pagerduty": PagerDuty,
    "slack": Slack,
    "webhook": Webhook,
}


def open_notifier(name: str, options: Mapping[str, Any]) -> Subscriber:
    """Does no I/O. Raises BadInput, naming the setting."""
    chosen = chosen_type(f"notifiers.{name}", options, _TYPES)
    return _TYPES[chosen](name, {key: value for key, value in options.items() if key != "type"})
