"""What a rule needs of a service, whether that is a model or a real log played back."""

from dataclasses import dataclass
from typing import Any, Literal, NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Metric = Literal["errors", "latency"]

#: The virtual clock moves in ticks.
TICK_SECONDS = 15
TICKS_PER_MINUTE = 4

CANARY, CONTROL = 0, 1
SLICES = 16
SLICE_NAMES = tuple(f"s{number:02}" for number in range(SLICES))
PERCENTS = (1, 5, 25, 50, 100)
HOLDBACK_PERCENT = 5
QUANTILE = 0.95
#: The `min_hold` of the preset `adaptive`.
MIN_HOLD_MINUTES = 15
DEFAULT_BUCKETS = (0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1.0, 2.5, 5.0, 10.0)


class Setup(NamedTuple):
    """What the guards are given, beside each cohort's totals."""

    history: bool
    slices: bool
    cohorts: bool = True
    #: Whether the history holds an outage: half of all requests are bad for half an hour.
    past_outage: bool = False

    def __str__(self) -> str:
        history = (
            "an outage in the history" if self.past_outage else "history" if self.history else "no history"
        )
        return (
            f"{history} and {'slices' if self.slices else 'cohorts alone' if self.cohorts else 'no cohorts'}"
        )


SETUPS = {
    "default": Setup(history=True, slices=True),
    "no-history": Setup(history=False, slices=True),
    "no-slices": Setup(history=True, slices=False),
    "neither": Setup(history=False, slices=False),
    "no-cohorts": Setup(history=True, slices=False, cohorts=False),
    "past-outage": Setup(history=True, slices=True, past_outage=True),
    "past-outage-no-slices": Setup(history=True, slices=False, past_outage=True),
}


@dataclass(frozen=True, kw_only=True)
class Plan:
    """The rollout that every rule runs. It has one guard."""

    metric: Metric
    #: The guard's `max`: a share of requests for errors, and seconds for latency.
    limit: float
    #: Minutes at each of `percents`.
    holds: tuple[int, ...]
    check_minutes: int = 1
    #: Latency only: the histogram's bounds.
    bounds: tuple[float, ...] = ()
    cohorts: bool = True
    holdback: bool = False
    #: The guard's `max_increase`, if not the usual one.
    max_increase: str | None = None
    percents: tuple[float, ...] = PERCENTS
    #: Minutes, for every step but the last.
    min_hold: int | None = None
    #: For errors: whether the guard is a success_rate one, which counts the requests that did not fail.
    successes: bool = False

    @property
    def scrape_ticks(self) -> int:
        """There are four scrapes to a check: one every 15 seconds, unless a log is checked less often."""
        return self.check_minutes

    @property
    def bad_share_limit(self) -> float:
        """The limit as a share of bad requests. For latency, those are slower than `limit`."""
        return self.limit if self.metric == "errors" else round(1 - QUANTILE, 9)

    @property
    def outcomes(self) -> int:
        """A request succeeds or fails; for latency, it falls in a bucket or beyond the last."""
        return 2 if self.metric == "errors" else len(self.bounds) + 1

    @property
    def first_bad_outcome(self) -> int:
        return 1 if self.metric == "errors" else self.bounds.index(self.limit) + 1

    def schedule(self, slices: bool) -> dict[str, Any]:
        """The schedule as a file would hold it. Whatever is not set here has the product's default."""
        guard: dict[str, Any] = {"name": self.metric}
        if self.successes:
            guard |= {"type": "success_rate", "requests": "carts_total", "successes": "orders_total"}
            guard["min"] = f"{1 - self.limit:.4%}"
        elif self.metric == "errors":
            guard |= {"type": "error_rate", "requests": "requests_total", "errors": "errors_total"}
            guard["max"] = f"{self.limit:.4%}"
        else:
            guard |= {"type": "latency", "histogram": "request_duration_seconds", "quantile": QUANTILE}
            guard["max"] = f"{self.limit}s"
        schedule: dict[str, Any] = {
            "flag": "benchmark",
            "steps": [
                {"percent": percent, "hold": f"{hold}m"}
                for percent, hold in zip(self.percents, self.holds, strict=True)
            ],
            "check_every": f"{self.check_minutes}m",
            "guards": [guard],
        }
        for step in schedule["steps"][:-1] if self.min_hold else ():
            step["min_hold"] = f"{self.min_hold}m"
        if self.cohorts:
            increase = self.max_increase or ("50%" if self.metric == "errors" else "20%")
            guard |= {"max_decrease": "10%"} if self.successes else {"max_increase": increase}
            schedule["cohorts"] = {"canary": 'benchmark="on"', "control": 'benchmark="off"'}
            if slices:
                schedule["cohorts"]["slices"] = "slice"
        if self.holdback:
            schedule["holdback"] = f"{HOLDBACK_PERCENT}%"
        return schedule


class Position(NamedTuple):
    """Where a rollout stands."""

    #: How many steps have been taken. The watch that follows a holdback counts as one more.
    step: int
    percent: float
    tick: int
    ticks_into_step: int


@dataclass(frozen=True)
class Stretch:
    """Some whole scrapes of traffic at one percentage."""

    #: Requests by scrape, cohort, slice and outcome.
    counts: Ints
    #: The rest have a value for each tick. These two count what a guard calls the canary.
    requests: Ints
    bad: Ints
    #: Whether the fault had begun by the end of the tick.
    faulty: NDArray[np.bool_]
    #: The canary's bad requests beyond the healthy rate.
    harm: Floats


@dataclass(frozen=True)
class UserActivity:
    """A stretch by user, for a rule that tests per-user counts."""

    #: Users seen since the step began, by scrape and cohort.
    seen: Ints
    #: The rest have a value for each burst of bad requests, in any order. Most bursts are one request.
    scrape: Ints
    cohort: Ints
    user: Ints
    size: Ints


class Service(Protocol):
    """One run's traffic. The same position gives the same requests, whichever rule asks."""

    plan: Plan
    user_count: int
    #: The one slice that the fault is confined to, if any.
    faulty_slice: str | None
    #: The share of bad requests if all users had the flag, and if none had. None if it changes over the run.
    true_rates: tuple[float, float] | None

    def history(self) -> Ints:
        """Requests before the rollout by minute, slice and outcome, oldest first."""

    def serve(self, at: Position) -> Stretch | None:
        """The next stretch, or None when the run is to be given up as held."""

    def activity(self, at: Position) -> UserActivity:
        """The stretch that `serve` gives, by user."""
