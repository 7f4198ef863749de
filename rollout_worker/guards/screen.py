"""Keeps what cannot be a count away from the evidence."""

from dataclasses import replace

from rollout_worker.guards.reading import Counts, Reading

#: No interval holds more requests than this, and products of such counts stay finite.
_MOST_REQUESTS = 1e15


def screened(reading: Reading) -> Reading:
    """One NaN, infinite or negative count voids the reading. Taken as zero, it could pass for "no errors"."""
    junk = _junk(reading.canary)
    if junk is None and reading.control:
        junk = _junk(reading.control)
    if junk is None:
        return reading
    problem = reading.problem or ("no_data", f"the metrics gave {junk:g} where a count was expected")
    return replace(reading, canary=Counts(), control=reading.control and Counts(), problem=problem)


def _junk(counts: Counts) -> float | None:
    for count in (counts.requests, counts.errors, *[under for _, under in counts.buckets]):
        if not 0 <= count < _MOST_REQUESTS:
            return count
    return None
