"""The geometry of a guard's chart: canary against control, with the limit and the steps."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

from rollout_worker.db.measurements import Measurement
from rollout_worker.guards.kinds import Guard
from rollout_worker.service.views.history import RolloutHistory
from rollout_worker.units import say_time, say_value

#: The plot's place in the template's viewBox.
LEFT, RIGHT, TOP, BOTTOM = 54, 412, 24, 160
#: Labels closer than this would overlap.
_LABEL_WIDTH, _LABEL_HEIGHT = 34, 13
#: A line is broken where this many measurements in a row are missing.
_GAP_MEASUREMENTS = 5
#: A limit on a share is drawn against 100% from here up.
_CLOSE_TO_ALL = 0.9
_MOVES = ("advanced", "promoted", "rolling_back", "outside_edit")


class Mark(NamedTuple):
    at: float
    label: str
    kind: str = ""


class Point(NamedTuple):
    at: float
    #: By the name of the line.
    values: dict[str, float]


class Spike(NamedTuple):
    """A single check beyond the limit, which the mean around it would hide."""

    at: float
    mean: float
    value: float


class Column(NamedTuple):
    """The strip around one measurement. Pointing at it shows the values."""

    left: float
    width: float
    x: float
    label: str


@dataclass(frozen=True)
class Chart:
    #: By name, as an SVG path.
    lines: dict[str, str]
    levels: list[Mark]
    steps: list[Mark]
    columns: list[Column]
    span: tuple[str, str]
    box = (LEFT, RIGHT, TOP, BOTTOM)


@dataclass(frozen=True)
class _Scale:
    start: float
    end: float
    low: float
    high: float

    def x(self, moment: float) -> float:
        share = (moment - self.start) / max(self.end - self.start, 1)
        return round(LEFT + (RIGHT - LEFT) * min(1, max(0, share)), 1)

    def y(self, value: float) -> float:
        return round(BOTTOM - (BOTTOM - TOP) * (value - self.low) / ((self.high - self.low) or 1), 1)


def chart_of(history: RolloutHistory, guard: Guard, unit: str) -> Chart:
    points = [_point(history, guard, each) for each in history.measured if each.guard == guard.name]
    limits = [limit for limit in guard.limits if limit is not None]
    values = [value for point in points for value in point.values.values()]
    scale = _Scale(history.start, history.end, *_axis(values, limits, unit))

    levels = [Mark(scale.y(limit), say_value(limit, unit), "limit") for limit in limits]
    for value in (scale.low, scale.high):
        crowded = any(abs(scale.y(value) - level.at) < _LABEL_HEIGHT for level in levels)
        levels.append(Mark(scale.y(value), "" if crowded else say_value(value, unit), "grid"))
    names = ("control", "service", "value", "canary")  # the last is drawn on top
    paths = {name: _path(points, name, history.width, scale) for name in names}
    spikes = _spikes(history, guard, points)
    paths = {"spike": "".join(_spike_path(each, scale) for each in spikes), **paths}
    return Chart(
        lines={name: path for name, path in paths.items() if path},
        levels=levels,
        steps=_steps(history, scale),
        columns=list(_columns(points, spikes, unit, scale)),
        span=(_day_and_time(history.start), _day_and_time(history.end)),
    )


def _point(history: RolloutHistory, guard: Guard, measured: Measurement) -> Point:
    """Name a measurement's values for the chart.

    Before the first step and after a rollback, a measurement's `canary` is the whole service.
    """
    if not guard.counts_requests:
        name = "value"
    elif history.schedule.cohorts_of(guard) and history.was_exposed(measured.at):
        name = "canary"
    else:
        name = "service"
    values = {name: measured.canary, "control": measured.control}
    return Point(measured.at, {name: value for name, value in values.items() if value is not None})


def _spikes(history: RolloutHistory, guard: Guard, points: list[Point]) -> list[Spike]:
    """Return the single values beyond a limit, each at the point whose mean it is part of."""
    means = {point.at: value for point in points for name, value in point.values.items() if name != "control"}
    (lower_limit, upper_limit), spikes = guard.limits, []
    for each in history.extremes:
        if each.guard != guard.name or each.at not in means:
            continue
        if upper_limit is not None and each.highest > upper_limit:
            spikes.append(Spike(each.at, means[each.at], each.highest))
        if lower_limit is not None and each.lowest < lower_limit:
            spikes.append(Spike(each.at, means[each.at], each.lowest))
    return [each for each in spikes if not math.isclose(each.value, each.mean)]


def _spike_path(spike: Spike, scale: _Scale) -> str:
    """Return an upright stroke. It ends at the plot's edge, so that one spike cannot flatten the lines."""
    end = min(scale.high, max(scale.low, spike.value))
    return f"M{scale.x(spike.at)} {scale.y(spike.mean)}V{scale.y(end)}"


def _axis(values: list[float], limits: list[float], unit: str) -> tuple[float, float]:
    """Return the ends of the axis. It starts at 0, unless that would hide a limit close to 100%."""
    if unit == "ratio" and limits and _CLOSE_TO_ALL <= min(limits) < 1:
        lowest = 1 - _round_outwards(max([1.1 * (1 - min(limits)), *(1 - value for value in values)]))
        return lowest, 1 + _round_outwards(max([1.0, *values]) - 1)
    shown = [0.0, *(limit * 1.1 for limit in limits), *values]
    return _round_outwards(min(shown)), _round_outwards(max(shown))


def _round_outwards(value: float) -> float:
    """Return a round number for the end of an axis, so that nobody takes it for a measurement."""
    if not 1e-300 < abs(value) < 1e300:
        return value
    power = 10.0 ** math.floor(math.log10(abs(value)))
    factor = next(each for each in (1, 1.5, 2, 3, 4, 5, 6, 8, 10, 20) if each * power >= abs(value))
    return math.copysign(factor * power, value)


def _path(points: Iterable[Point], name: str, width: float, scale: _Scale) -> str:
    """Return one line as an SVG path. `h0` draws a dot where a point stands alone."""
    parts, last = [], None
    for point in points:
        if name in point.values:
            place = f"{scale.x(point.at)} {scale.y(point.values[name])}"
            joined = last is not None and point.at - last <= _GAP_MEASUREMENTS * width
            parts.append(f"L{place}" if joined else f"M{place}h0")
            last = point.at
        elif name == "service":
            last = None
    return "".join(parts)


def _columns(points: list[Point], spikes: list[Spike], unit: str, scale: _Scale) -> Iterator[Column]:
    places = [scale.x(point.at) for point in points]
    edges = [LEFT, *(round((one + other) / 2, 1) for one, other in pairwise(places)), RIGHT]
    for point, x, (left, right) in zip(points, places, pairwise(edges), strict=False):
        values = ", ".join(f"{name} {say_value(value, unit)}" for name, value in point.values.items())
        values += "".join(
            f", one check {say_value(each.value, unit)}" for each in spikes if each.at == point.at
        )
        yield Column(left, round(right - left, 1), x, f"{_day_and_time(point.at)}  {values}")


def _steps(history: RolloutHistory, scale: _Scale) -> list[Mark]:
    """Mark each move of the percentage. Where labels would overlap, the newest keeps its own."""
    marks, free_until = [], math.inf
    for entry in history.entries:
        if entry.action in _MOVES and entry.rollout == history.status["rollout"]:
            at = scale.x(entry.at_ms / 1000)
            marks.append(Mark(at, f"{entry.to_percent}%" if at <= free_until else "", entry.action))
            free_until = at - _LABEL_WIDTH if marks[-1].label else free_until
    return marks


def _day_and_time(moment: float) -> str:
    return say_time(moment)[5:-1].replace("T", " ")
