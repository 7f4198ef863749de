"""Both cohorts' counts over some span, and how surprising they are.

A request is *bad* if it failed or was slow. Evidence is measured in nats, the natural logarithm of a
likelihood ratio: chance alone gives x nats less than once in e**x tries.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple


class Tally(NamedTuple):
    """Stored as a list, in this order."""

    requests: float = 0.0
    bad: float = 0.0
    control_requests: float = 0.0
    control_bad: float = 0.0

    @property
    def rate(self) -> float | None:
        return self.bad / self.requests if self.requests else None

    @property
    def control_rate(self) -> float | None:
        return self.control_bad / self.control_requests if self.control_requests else None

    def swapped(self) -> "Tally":
        """With control in the canary's place."""
        return Tally(self.control_requests, self.control_bad, self.requests, self.bad)

    def added_to(self, stored: Sequence[float], keep: float = 1.0) -> list[float]:
        """The sum of this and a stored tally, of which only the fraction `keep` is remembered."""
        return [
            stored[0] * keep + self[0],
            stored[1] * keep + self[1],
            stored[2] * keep + self[2],
            stored[3] * keep + self[3],
        ]


EMPTY = Tally()


def surprise(seen: float, expected: float) -> float:
    """Nats of evidence that a count does not come from its expected value, in either direction."""
    if expected <= 0:
        return math.inf if seen > 0 else 0.0
    return expected - seen + (seen * (math.log(seen) - math.log(expected)) if seen > 0 else 0.0)


def canary_share(tally: Tally, allowance: float) -> float:
    """The share of all bad requests that falls on a canary exactly `allowance` times as bad as control."""
    weighted = allowance * tally.requests
    return weighted / (weighted + tally.control_requests)


def worse_than_control(tally: Tally, allowance: float = 1.0) -> float:
    """Nats of evidence that the canary's rate is more than `allowance` times control's."""
    if not tally.requests or not tally.control_requests:
        return 0.0
    total = tally.bad + tally.control_bad
    expected = total * canary_share(tally, allowance)
    if tally.bad <= expected:
        return 0.0
    return surprise(tally.bad, expected) + surprise(tally.control_bad, total - expected)
