"""Chooses limits from history: above the service's ordinary peaks, and not raised by its incidents."""

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

from rollout_worker.guards import histogram
from rollout_worker.guards.reading import Counts
from rollout_worker.metrics.discovery import History
from rollout_worker.units import say_duration, say_value

_DAY_SECONDS = 86400
#: A window or a day that is this many times as bad as the better third of them is an incident.
_INCIDENT_RATIO = 3
#: Windows are joined until they have this many requests, or a twentieth of all that there are.
_WINDOW_REQUESTS = 1000
_FEWEST_WINDOW_REQUESTS = 50

_ERROR_LIMITS = (0.005, 0.01, 0.02, 0.03, 0.04, 0.05, 0.075, 0.1, 0.15, 0.2)
_DEFAULT_ERROR_LIMIT = 0.01
_ERROR_HEADROOM = 2
#: Less than a day cannot show that a high rate is normal, and few requests cannot show that a low one is.
_HIGHEST_LIMIT_WITHIN_A_DAY = 0.1
_REQUESTS_FOR_THE_LOWEST_LIMIT = 100_000

_DEFAULT_LATENCY_SECONDS = 0.5
_LATENCY_HEADROOM = 1.5
#: Users do not notice less, and a busy machine adds as much.
_LOWEST_LATENCY_SECONDS = 0.1
_TAIL = 0.05

#: A window's end and its value.
_Values = Sequence[tuple[float, float]]


@dataclass(frozen=True)
class Limit:
    #: A share of requests, or seconds.
    value: float
    #: What the service usually has, in the same unit. None with no traffic to go by.
    usual: float | None
    reason: str
    warning: str | None = None


def error_limit(history: History) -> Limit:
    """Return a round limit of at least twice the ordinary peak. A failing service gets the default."""
    windows = _joined(history)
    if not windows:
        return Limit(_DEFAULT_ERROR_LIMIT, None, "There was no traffic to go by, so this is the default.")
    rates = [(at, _rate_beyond_chance(counts)) for at, counts in windows]
    ceiling = _incident_above([rate for _, rate in rates], _ERROR_LIMITS[0])
    ordinary = [counts for (_, counts), (_, rate) in zip(windows, rates, strict=True) if rate <= ceiling]
    usual = sum(counts.errors for counts in ordinary) / sum(counts.requests for counts in ordinary)
    allowed = _allowed_error_limits(history)
    peak = max(usual, _ordinary_peak(rates, _ERROR_LIMITS[0]))
    if peak * _ERROR_HEADROOM > allowed[-1]:  # such as a restart every night, which should set a guard off
        peak = usual
    rate = say_value(usual, "ratio")
    limit = next((each for each in allowed if each >= peak * _ERROR_HEADROOM), None)
    if limit is None:
        reason = f"{_over(history)}, {rate} failed. That is a fault, not a baseline, so this is the default."
        warning = f"the service is failing already: {rate} of its requests. Fix it, then run init again"
        return Limit(_DEFAULT_ERROR_LIMIT, usual, reason, warning)
    if not any(counts.errors for _, counts in windows):
        return Limit(
            limit, usual, f"{_over(history)}, none failed. This is the lowest limit for that much history."
        )
    reason = (
        f"{_over(history)}, usually {rate} failed, and {say_value(peak, 'ratio')} at an ordinary peak. "
        f"The limit is at least twice that, and at least {say_value(allowed[0], 'ratio')}."
    )
    high = f"usually {rate} of requests fail. If that is a fault, fix it and run init again for a lower limit"
    return Limit(limit, usual, reason, high if usual > _DEFAULT_ERROR_LIMIT else None)


def latency_limit(history: History, bounds: Sequence[float], unit_is_guessed: bool = False) -> Limit | None:
    """Return the first bound well above the ordinary peak of p95, or None if p95 is beyond every bound."""
    windows = _joined(history)
    if not windows:
        limit = next((each for each in bounds if each >= _DEFAULT_LATENCY_SECONDS), bounds[-1])
        return Limit(limit, None, "There was no traffic to go by, so this is the bound nearest the default.")
    values = [(at, _p95(counts, bounds)) for at, counts in windows]
    ceiling = _incident_above([value for _, value in values], 0.0)
    usual = _percentile([value for _, value in values if value <= ceiling], 0.5)
    peak = max(usual, _ordinary_peak(values, 0.0))
    if math.isinf(peak):
        return None
    # If the unit was guessed wrongly, 100ms may really be 100s.
    lowest = min(_LOWEST_LATENCY_SECONDS, 4 * peak) if unit_is_guessed else _LOWEST_LATENCY_SECONDS
    wanted = max(peak * _LATENCY_HEADROOM, lowest)
    limit = next((each for each in bounds if each >= wanted), bounds[-1])
    seen = f"{_over(history)}, p95 was usually {_say_p95(usual, bounds)}"
    if _say_p95(peak, bounds) != _say_p95(usual, bounds):
        seen += f", and {_say_p95(peak, bounds)} at an ordinary peak"
    if limit < peak * _LATENCY_HEADROOM:
        warning = (
            "p95 is close to the histogram's top bucket, which leaves the limit little room: add a higher one"
        )
        return Limit(limit, usual, f"{seen}. The limit is the top bucket's bound.", warning)
    rule = f"at least {_LATENCY_HEADROOM:g} times that, and at least {say_duration(lowest)}"
    return Limit(limit, usual, f"{seen}. The limit is the first bucket's bound that is {rule}.")


def _allowed_error_limits(history: History) -> list[float]:
    long = history.seconds >= _DAY_SECONDS
    lowest = 0.0 if long and history.requests >= _REQUESTS_FOR_THE_LOWEST_LIMIT else _DEFAULT_ERROR_LIMIT
    return [each for each in _ERROR_LIMITS if lowest <= each <= (1 if long else _HIGHEST_LIMIT_WITHIN_A_DAY)]


def _joined(history: History) -> list[tuple[float, Counts]]:
    """Join windows until each has enough requests for a rate. A remainder that is too small is dropped."""
    enough = max(_FEWEST_WINDOW_REQUESTS, min(_WINDOW_REQUESTS, history.requests / 20))
    joined, gathered = [], Counts()
    for at, counts in history.windows:
        gathered += counts
        if gathered.requests >= enough:
            joined.append((at, gathered))
            gathered = Counts()
    return joined or ([(history.windows[-1][0], gathered)] if gathered.requests else [])


def _rate_beyond_chance(counts: Counts) -> float:
    """Take off two standard deviations, since the worst of many windows is high by luck alone."""
    return max(0.0, counts.errors - 2 * math.sqrt(counts.errors)) / counts.requests


def _p95(counts: Counts, bounds: Sequence[float]) -> float:
    if counts.requests - counts.buckets[-1][1] > _TAIL * counts.requests:
        return math.inf
    return histogram.quantile(histogram.read(counts, bounds), bounds, _TAIL) or 0.0


def _ordinary_peak(values: _Values, slack: float) -> float:
    """Return a high value that is no incident. With three days or more, compare the days' peaks."""
    days = defaultdict(list)
    for at, value in values:
        days[(values[-1][0] - at) // _DAY_SECONDS].append(value)
    by_day = [_percentile(each, 0.99) for each in days.values()]
    peaks = by_day if len(by_day) >= 3 else [value for _, value in values]
    ceiling = _incident_above(peaks, slack)
    return _percentile([each for each in peaks if each <= ceiling], 0.9)


def _incident_above(values: Sequence[float], slack: float) -> float:
    good = _percentile(values, 1 / 3)
    return max(good * _INCIDENT_RATIO, good + slack)


def _percentile(values: Sequence[float], share: float) -> float:
    return sorted(values)[int(share * (len(values) - 1) + 1e-9)]


def _over(history: History) -> str:
    span = f"in the last {say_duration(history.seconds)}" if history.seconds else "since the service started"
    return f"Of {history.requests:,.0f} requests {span}"


def _say_p95(seconds: float, bounds: Sequence[float]) -> str:
    if seconds <= bounds[0]:
        return f"under {say_value(bounds[0], 'seconds')}"
    return f"about {say_value(seconds, 'seconds')}"
