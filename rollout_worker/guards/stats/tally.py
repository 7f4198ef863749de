"""Counts of requests. A request is *bad* if it failed or was slow, or is an attempt with no success.

Where most requests may be bad, the good ones are the rare events that carry the evidence.
"""

import math
import zlib
from dataclasses import dataclass, field

#: A window keeps this many slices apart. Further ones are merged into them, to keep stored evidence small.
_MOST_SLICES = 32
#: A control whose requests have faded below this is gone.
_FADED = 1e-6


@dataclass(slots=True)
class Tally:
    """Both cohorts' counts over some span."""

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

    def add(self, other: "Tally", keep: float = 1.0) -> None:
        """Add other counts, after multiplying these by `keep`."""
        self.requests = self.requests * keep + other.requests
        self.bad = self.bad * keep + other.bad
        self.control_requests = self.control_requests * keep + other.control_requests
        self.control_bad = self.control_bad * keep + other.control_bad
        if self.control_requests < _FADED:
            self.control_requests = self.control_bad = 0.0

    def swapped(self) -> "Tally":
        """Return these counts with control in the canary's place."""
        return Tally(self.control_requests, self.control_bad, self.requests, self.bad)

    def is_over(self, limit: float) -> bool:
        """Return whether both cohorts together are over a limit."""
        return self.bad + self.control_bad > limit * (self.requests + self.control_requests)


@dataclass(slots=True)
class Cohort:
    """One cohort's counts in one interval, as a kind of guard hands them to the statistics."""

    requests: float = 0.0
    bad: float = 0.0
    #: Latency only: the bad requests that took twice the limit.
    doubled: float = 0.0
    #: Both are empty without a slice label. Slices with no bad request are left out of the second.
    slice_requests: dict[str, float] = field(default_factory=dict)
    slice_bad: dict[str, float] = field(default_factory=dict)
    #: Trailing successes only: the missing ones that `bad` leaves out as perhaps late, or if negative those
    #: that have now come. And by how many their sum over any time may be off by chance.
    perhaps_late: float = 0.0
    unsure: float = 0.0

    @property
    def bad_so_far(self) -> float:
        """The bad requests with no allowance for timing. There may be fewer than none."""
        return self.bad + self.perhaps_late

    def scaled(self, weight: float) -> "Cohort":
        """Return the totals, multiplied by `weight`."""
        return Cohort(self.requests * weight, self.bad * weight)


@dataclass(slots=True)
class Window(Tally):
    """The counts that a test rests on, with the canary's by slice."""

    #: How many of the canary's requests were allowed to be bad.
    allowed: float = 0.0
    #: Bad requests that a comparison adds to control's, for the users who have left it.
    credit: float = 0.0
    slice_requests: dict[str, float] = field(default_factory=dict)
    slice_bad: dict[str, float] = field(default_factory=dict)

    @classmethod
    def of(cls, canary: Cohort, control: Cohort, allowed: float) -> "Window":
        counts = canary.requests, canary.bad, control.requests, control.bad
        return cls(*counts, allowed, 0.0, canary.slice_requests, canary.slice_bad)

    def with_credit(self) -> Tally:
        return Tally(self.requests, self.bad, self.control_requests, self.control_bad + self.credit)

    def is_sliced(self) -> bool:
        """Return whether most of the canary's requests had a slice label."""
        return sum(self.slice_requests.values()) - self.slice_requests.get("", 0.0) > self.requests / 2

    def extend(self, other: "Window", memory: float = math.inf) -> None:
        """Add later counts. Older ones fade once there are more than `memory` events."""
        keep = fading(self, other, self.allowed > self.requests / 2, memory)
        self.add(other, keep)
        self.allowed = self.allowed * keep + other.allowed
        self.credit = self.credit * keep + other.credit
        if keep < 1:
            self.slice_requests = {
                name: round(count * keep, 2) for name, count in self.slice_requests.items()
            }
            self.slice_bad = {name: round(count * keep, 2) for name, count in self.slice_bad.items()}
        requests, bad, kept_names = self.slice_requests, self.slice_bad, None
        for name, count in other.slice_requests.items():
            key = name
            if name not in requests and len(requests) >= _MOST_SLICES:
                kept_names = kept_names or sorted(requests)
                key = kept_names[zlib.crc32(name.encode(errors="replace")) % len(kept_names)]
            requests[key] = requests.get(key, 0.0) + count
            if name in other.slice_bad:
                bad[key] = bad.get(key, 0.0) + other.slice_bad[name]


def events(bad: float, requests: float, most_may_be_bad: bool) -> float:
    """Return how many rare events these counts hold."""
    return max(0.0, min(bad, requests - bad)) if most_may_be_bad else bad


def fading(earlier: Tally, later: Tally, most_may_be_bad: bool, memory: float) -> float:
    """Return the part of the earlier counts to keep, so as to remember about `memory` events."""
    if events(earlier.bad, earlier.requests, most_may_be_bad) <= memory:
        return 1.0
    return math.exp(-events(later.bad, later.requests, most_may_be_bad) / memory)


def worse(rate: float, factor: float) -> float:
    """Return the rate that is `factor` times worse: so many times the bad requests, or fewer good ones."""
    return min(factor * rate, 1 - (1 - rate) / factor)


def upper_bound(count: float, dispersion: float = 1.0, requests: float = math.inf) -> float:
    """Return the highest mean that could well have given this count: about two standard deviations up."""
    rare = events(count, requests, True)
    return min(requests, count + 2 * math.sqrt(dispersion * rare) + 2 * dispersion)
