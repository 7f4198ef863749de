"""Keeps what cannot be a count away from the evidence."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

from rollout_worker.guards.reading import Counts, Reading

#: No interval holds more requests than this, and products of such counts stay finite.
_MOST_REQUESTS = 1e15


def screen_counts(reading: Reading) -> Reading:
    """Return the reading, or an empty one with a problem if a count is NaN, infinite or negative.

    Taken as zero, such a count could pass for "no errors".
    """
    junk = _first_bad_count(reading.canary)
    if junk is None and reading.control:
        junk = _first_bad_count(reading.control)
    if junk is None:
        return reading
    problem = reading.problem or ("no_data", f"the metrics gave {junk:g} where a count was expected")
    return replace(reading, canary=Counts(), control=reading.control and Counts(), problem=problem)


def usable_history(history: Sequence[Reading] | None) -> Iterator[tuple[Counts, float]]:
    """Yield the counts and the length of each interval of the history that holds only counts."""
    for past in history or ():
        if _first_bad_count(past.canary) is None:
            yield past.canary, past.end - past.start


def _first_bad_count(counts: Counts) -> float | None:
    """Return a number that cannot be a count, or None if there is none.

    A slice's buckets are too many to look at here. The latency guard clamps the few that it reads.
    """
    for _, count in counts.buckets:
        if not 0 <= count < _MOST_REQUESTS:
            return count
    for part in (counts, *counts.slices.values()):
        if not 0 <= part.requests < _MOST_REQUESTS:
            return part.requests
        if not 0 <= part.errors < _MOST_REQUESTS:
            return part.errors
    return None
