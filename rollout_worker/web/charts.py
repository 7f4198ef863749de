"""The geometry of a guard's chart: canary against control, with the limit and the steps."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

from rollout_worker.schedule.guards import Guard, QueryGuard
from rollout_worker.service.story import Story
from rollout_worker.units import say_time, say_value

#: The plot's place in the template's viewBox.
LEFT, RIGHT, TOP, BOTTOM = 52, 412, 20, 160
#: Labels closer than this would overlap.
_LABEL_WIDTH, _LABEL_HEIGHT = 32, 13
#: A line is broken where this many measurements in a row are missing.
_GAP = 5


class Mark(NamedTuple):
    at: float
    label: str
    kind: str = ""


@dataclass(frozen=True)
class Chart:
    guard: dict[str, Any]
    #: By name, as an SVG path.
    lines: dict[str, str]
    levels: list[Mark]
    steps: list[Mark]
    span: tuple[str, str]
    box = (LEFT, RIGHT, TOP, BOTTOM)


def charts(story: Story) -> list[Chart]:
    return [_chart(story, *pair) for pair in zip(story.schedule.guards, story.status["guards"], strict=True)]


def _chart(story: Story, guard: Guard, verdict: dict[str, Any]) -> Chart:
    measured = [each for each in story.measured if each.guard == guard.name]
    own = "value" if isinstance(guard, QueryGuard) else "canary" if story.schedule.cohorts else "service"
    series = {
        "control": [(each.at, each.control) for each in measured if each.control is not None],
        own: [(each.at, each.canary) for each in measured if each.canary is not None],
    }
    limits = [limit for limit in (guard.max, getattr(guard, "min", None)) if limit is not None]
    values = [
        0.0,
        *(limit * 1.2 for limit in limits),
        *(value for line in series.values() for _, value in line),
    ]
    low, high = min(values), max(values)

    def x(moment: float) -> float:
        return round(
            LEFT + (RIGHT - LEFT) * min(1, (moment - story.start) / max(story.end - story.start, 1)), 1
        )

    def y(value: float) -> float:
        return round(BOTTOM - (BOTTOM - TOP) * (value - low) / ((high - low) or 1), 1)

    levels = [Mark(y(limit), say_value(limit, verdict["unit"]), "limit") for limit in limits]
    for value in (low, high):
        crowded = any(abs(y(value) - level.at) < _LABEL_HEIGHT for level in levels)
        levels.append(Mark(y(value), "" if crowded else say_value(value, verdict["unit"]), "grid"))
    lines = {name: _path(line, story.width, x, y) for name, line in series.items() if line}
    return Chart(verdict, lines, levels, _steps(story, x), (_clock(story.start), _clock(story.end)))


def _path(
    points: list[tuple[float, float]], width: float, x: Callable[[float], float], y: Callable[[float], float]
) -> str:
    """`h0` draws a dot where a point stands alone."""
    parts, last = [], None
    for moment, value in points:
        joined = last is not None and moment - last <= _GAP * width
        parts.append(f"L{x(moment)} {y(value)}" if joined else f"M{x(moment)} {y(value)}h0")
        last = moment
    return "".join(parts)


def _steps(story: Story, x: Callable[[float], float]) -> list[Mark]:
    """From the newest, whose label matters most."""
    marks, free_until = [], float("inf")
    for entry in story.entries:
        moved = entry.action in ("advanced", "rolling_back", "outside_edit")
        if moved and entry.rollout == story.status["rollout"]:
            at = x(entry.at_ms / 1000)
            marks.append(Mark(at, f"{entry.to_percent}%" if at <= free_until else "", entry.action))
            free_until = at - _LABEL_WIDTH if marks[-1].label else free_until
    return marks


def _clock(moment: float) -> str:
    return say_time(moment)[5:-1].replace("T", " ")
