"""Words that the page and the terminal share. Each is made from a JSON document alone."""

import shlex
from collections.abc import Iterable
from datetime import datetime
from typing import Any, Literal

from rollout_worker.units import say_duration, say_value

Tone = Literal["bad", "waiting", "calm", "good", "ended"]

#: Risks under which users may be harmed now. The others wait for a person.
URGENT_RISKS = ("unconfirmed", "unguarded", "over_limit", "blind", "not_recovered")
_CHECKED_STATES = ("pending", "running", "awaiting_approval", "paused")
#: A worker's reason for these actions is a list of its guards' counts.
_QUOTING_GUARDS = (
    "advanced",
    "completed",
    "rolling_back",
    "rolled_back",
    "paused",
    "breached",
    "shared_breach",
)


def as_words(name: str) -> str:
    return name.replace("_", " ")


def name_in(flag: str, store: str | None) -> str:
    return f"{flag} in {store}" if store else flag


def name_of(status: dict[str, Any]) -> str:
    """Name the subject of a status or an audit entry by its flag, and by its store if there are several."""
    return name_in(status["flag"], status["store"] if status.get("several_stores") else None)


def command(verb: str, flag: str, *options: str, stores: Iterable[str | None] = ()) -> str:
    """Return a command that is safe to paste into a shell, whatever the flag is called."""
    words = [*(word for store in stores if store for word in ("--store", store)), *options]
    words = [*words, "--", flag] if flag.startswith("-") else [flag, *words]
    return f"rollout {verb} {shlex.join(' '.join(word.split()) for word in words)}"


def label_of(status: dict[str, Any]) -> str:
    """Name a rollout's present risk, or else its state."""
    if status["risk"] == "unconfirmed":
        return "not confirmed"
    return as_words(status["risk"] or status["state"])


def tone_of(status: dict[str, Any]) -> Tone:
    """Choose a rollout's colour. A finished rollback has none, since it is over."""
    if status["risk"] in URGENT_RISKS:
        return "bad"
    if status["state"] in ("rolled_back", "abandoned"):
        return "ended"
    if status["risk"]:
        return "waiting"
    return "good" if status["state"] == "completed" else "calm"


def say_age(at: str, now: float) -> str:
    """Say how much time has passed since an RFC 3339 time, as in "3 minutes"."""
    seconds = now - datetime.fromisoformat(at).timestamp()
    for unit, size, least in (("day", 86400, 2), ("hour", 3600, 2), ("minute", 60, 1), ("second", 1, 1)):
        if (count := int(seconds // size)) >= least:
            return f"{count} {unit}{'s' if count > 1 else ''}"
    return "a moment"


def say_when(status: dict[str, Any], now: float) -> str:
    """Give the time of an account: "3 minutes ago", "for 3 minutes", "5m left", or nothing."""
    account = status["account"]
    if account["at"]:
        age = say_age(account["at"], now)
        return f"for {age}" if account["ongoing"] else f"{age} ago"
    return f"{say_duration(status['seconds_left'])} left" if status["until"] else ""


def has_current_verdicts(status: dict[str, Any]) -> bool:
    """Return whether workers still keep the verdicts up to date."""
    return status["state"] in _CHECKED_STATES and not status["warning"]


def next_step(account: dict[str, Any]) -> str | None:
    """Say what to do next. No full stop follows a command, which may be copied."""
    step = account["next"]
    if step is None:
        return None
    return f"{step['text']}: {step['command']}" if step["command"] else f"{step['text']}."


def guard_figures(guard: dict[str, Any]) -> str:
    """Give a guard's value, control and limit, as in "3.1%, control 0.2%, limit 1%"."""
    figures = {"": guard["value"], "control ": guard["control"], "limit ": guard["limit"]}
    return ", ".join(
        name + say_value(figure, guard["unit"]) for name, figure in figures.items() if figure is not None
    )


def say_bound(guard: dict[str, Any]) -> str | None:
    """Say in a sentence what a guard has ruled out in its step. An older server sends no bound."""
    bound = guard.get("bound")
    return f"{bound['summary'][:1].upper()}{bound['summary'][1:]}." if bound else None


def quotes_guards(entry: dict[str, Any]) -> bool:
    """Return whether an audit entry's reason is a list of counts, which a short view leaves out."""
    return entry["actor"] == "worker" and entry["action"] in _QUOTING_GUARDS
