"""A rollout's status and its audit entries as lines of text."""

from typing import Any

from rollout_worker.cli.output import columns
from rollout_worker.units import say_duration, say_value

_STEP_MARKS = {"done": "{} done", "current": "[{}]", "rolled_back": "[{} rolled back]", "ahead": "{}"}


def status_lines(status: dict[str, Any]) -> list[str]:
    steps = " > ".join(_STEP_MARKS[step["state"]].format(_step(step)) for step in status["steps"])
    guards = [
        ("", guard["name"], guard["verdict"], against_limit(guard), guard["reason"])
        for guard in status["guards"]
    ]
    return [
        f"{status['flag']}: {status['state']} at {status['percent']}%",
        *([f"  {status['warning']}"] if status["warning"] else []),
        f"  {summary(status)}",
        f"  {steps}",
        *columns(guards),
    ]


def summary(status: dict[str, Any]) -> str:
    if status["until"] is None:
        return str(status["summary"])
    return f"{status['summary']}: {say_duration(status['seconds_left'])} left, until {status['until']}"


def against_limit(guard: dict[str, Any]) -> str:
    return f"{say_value(guard['value'], guard['unit'])} (limit {say_value(guard['limit'], guard['unit'])})"


def entry_line(entry: dict[str, Any]) -> str:
    before, after = entry["from_percent"], entry["to_percent"]
    move = "" if after is None else f"{after}%" if before in (None, after) else f"{before}% -> {after}%"
    who = f"{entry['actor']}: {entry['reason']}"
    return f"{entry['at'][:19]}Z  {entry['flag'] or '*'}  {entry['action']:<12}  {move:<11}  {who}"


def _step(step: dict[str, Any]) -> str:
    hold = "" if step["state"] == "done" else f" for {say_duration(step['hold_seconds'])}"
    return f"{step['percent']}%{hold}{' (approval)' if step['approval'] and hold else ''}"
