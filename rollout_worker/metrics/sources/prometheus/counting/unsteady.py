"""Tells a counter that dips or restarts from a series that is no counter at all.

Workers that each keep their own counter answer scrapes in turn, so the series goes up and down. So does a
rate. A restart looks different: it begins near zero, and climbs at the pace of the traffic. A dip is small.
"""

from collections.abc import Sequence
from itertools import accumulate, pairwise

#: This much of the past is read to judge a series that falls.
FALLS_SECONDS = 600.0
MULTIPROCESS = (
    "Turn on the client's multiprocess mode (in Python, PROMETHEUS_MULTIPROC_DIR) or scrape each worker"
)
#: One scrape may gain this many times what scrapes usually do, and this many requests more.
_GAIN_FACTOR, _GAIN_SLACK = 5.0, 20.0


def is_dip(values: Sequence[float], index: int) -> bool:
    """Return True unless a sample is further below the one before than merged replicas can explain.

    Replicas scrape moments apart, so they differ by less than a scrape's gain.
    """
    drop = values[index - 1] - values[index]
    if drop <= 0 or values[index] % 1:
        return drop <= values[index] / 1000
    gains = sorted([later - earlier for earlier, later in pairwise(accumulate(values, max))])
    return drop <= min(2 * gains[len(gains) * 3 // 5], values[index - 1] / 2) + 2


def why_no_counter(name: str, times: Sequence[float], values: Sequence[float]) -> str | None:
    """Say why one series keeps going down. Return None if dips and restarts explain it."""
    falls = [at for at in range(1, len(values)) if values[at] < values[at - 1] and not is_dip(values, at)]
    if len(falls) < 2 or not _jumps_back_up(times, values, falls):
        return None
    shown = ", ".join(f"{value:.10g}" for value in values[max(0, falls[-1] - 2) : falls[-1] + 2])
    if any(value % 1 for value in values):
        return f"{name} goes up and down ({shown}), so it is a rate or a gauge: name the counter behind it"
    return (
        f"{name} goes up and down ({shown}): several workers answer scrapes in turn, each with its own "
        f"count, or it is a gauge. {MULTIPROCESS}. This clears 10m after the last fall"
    )


def _jumps_back_up(times: Sequence[float], values: Sequence[float], falls: list[int]) -> bool:
    """Return True if the series has more than once fallen and come back in a way that no restart could."""
    steps = [(times[at] - times[at - 1], values[at] - values[at - 1]) for at in range(1, len(times))]
    rates = sorted(gain / seconds for seconds, gain in steps if gain >= 0 and seconds > 0)
    usual_rate = rates[len(rates) // 8] if rates else 0.0

    def is_too_much(count: float, at: int) -> bool:
        return count > _GAIN_FACTOR * usual_rate * steps[at - 1][0] + _GAIN_SLACK

    switches = 0
    for fall in falls:
        before = values[fall - 1]
        back = next((at for at in range(fall, len(values)) if values[at] >= before), None)
        if back is not None:
            leapt = values[back] - values[back - 1] > before / 2 and is_too_much(before / 2, back)
            switches += leapt or is_too_much(values[fall], fall) or values[fall] % 1 != 0
    # When workers take strict turns, each sample is above the one that the same worker gave a round before.
    in_turn = any(
        all(earlier < later for earlier, later in zip(values, values[workers:], strict=False))
        for workers in range(2, len(values) // 4 + 1)
    )
    return switches >= 2 or (in_turn and len(falls) >= 4)
