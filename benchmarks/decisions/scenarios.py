"""The modelled scenarios: who the users are, and what happens to them."""

import math
from dataclasses import dataclass, replace
from typing import Literal

from benchmarks.decisions.service import DEFAULT_BUCKETS, Metric, Plan

#: Minutes at each step.
HOLDS = (60, 240, 720, 1440, 1440)
SCHEDULED = sum(HOLDS)

OUTAGE_NOT_BEFORE = 15
#: A thin incident begins at least this long before the last hold ends.
INCIDENT_MINUTES = 15

LATENCY_LIMIT = 0.5
#: Log-normal with a p95 of 215ms. Doubled it is still within the limit, so only control can show that.
MEDIAN_LATENCY, LATENCY_SIGMA = 0.08, 0.6

#: The share of users who have the other flag, when two ramps overlap.
OTHER_FLAG_SHARE = 0.25


@dataclass(frozen=True)
class Users:
    count: int
    #: A user's traffic is in proportion to their rank to the power of minus this.
    zipf: float = 0.0
    #: The mean over users.
    error_rate: float = 0.002
    #: The sigmas of the log-normals that each user's own error rate and median latency are drawn from.
    error_sigma: float = 0.0
    latency_sigma: float = 0.0
    #: The share of all requests that each heavy user sends. The last of them always fails.
    heavy: tuple[float, ...] = ()
    #: How many users may have the flag at 1%. Buckets are drawn until it is one of these.
    at_first_step: range | None = None


ALIKE = Users(10_000)
CONSUMERS = Users(100_000, zipf=0.8, error_sigma=1.5, latency_sigma=0.4)
TENANTS = Users(2_000, zipf=1.0, error_sigma=1.5, latency_sigma=0.4)
#: Here it is the median tenant who fails at 0.2%, which puts the service near its limit.
TENANTS_NEAR_LIMIT = replace(TENANTS, error_rate=0.0062)
FEW_TENANTS = replace(TENANTS, count=200, at_first_step=range(1, 5))
#: The service fails at 0.7%. With over 0.8% from the last user, it would be over its limit from the start.
HEAVY_USERS = Users(10_000, heavy=(0.2, 0.1, 0.05, 0.02, 0.005))


@dataclass(frozen=True)
class Trouble:
    """How requests are served during a fault or an outage."""

    error_rate: float = 0.0
    slowed_by: float = 1.0
    #: The share of requests that take `stall_seconds`.
    stalled: float = 0.0
    stall_seconds: float = 8.0
    #: The share of requests that hang, and reach no counter.
    lost: float = 0.0
    hits: Literal["everyone", "largest user", "other flag", "some slices", "some users", "one user"] = (
        "everyone"
    )
    #: The share of the slices or users that it hits. For one user, their rank by traffic as a share of all.
    reach: float = 1.0
    #: For a fault: whether control suffers too.
    spreads: bool = False


@dataclass(frozen=True)
class Scenario:
    name: str
    metric: Metric = "errors"
    #: What becomes of the canary, for good.
    fault: Trouble | None = None
    #: What becomes of both cohorts, for a while.
    outage: Trouble | None = None
    outage_minutes: float = 20
    #: Another ramp's fault. If given, the outage lasts for as long as the product takes to roll that back.
    other_ramp: "Scenario | None" = None
    #: The step in which either begins: at its start, or at a random time.
    percent: int = 1
    at_random: bool = False
    #: If not at random, this many minutes into the step.
    after_minutes: int = 0
    #: The fault begins at least this many minutes before its step's hold ends.
    margin: int = 0
    users: Users = ALIKE
    mean_burst: int = 1
    #: With the flag, users make this share fewer requests, which is no fault.
    quieter: float = 0.0
    error_limit: float = 0.01
    max_increase: str | None = None
    #: Whether a success_rate guard watches it. Its `min` is what `error_limit` leaves.
    successes: bool = False
    cohorts: bool = True
    holdback: bool = False
    #: Requests a second, on average.
    rates: tuple[int, ...] = (50, 1000)

    @property
    def plan(self) -> Plan:
        latency = self.metric == "latency"
        return Plan(
            metric=self.metric,
            limit=LATENCY_LIMIT if latency else self.error_limit,
            holds=HOLDS,
            bounds=DEFAULT_BUCKETS if latency else (),
            cohorts=self.cohorts,
            holdback=self.holdback,
            max_increase=self.max_increase,
            successes=self.successes,
        )


_ALL_RATES = (2, 50, 1000)
_OUTAGE = Trouble(error_rate=0.08)
_OTHER_FLAG = Trouble(error_rate=0.2, hits="other flag")
_OTHER_RAMP = Scenario("other ramp", fault=Trouble(error_rate=0.2), percent=25, users=CONSUMERS)

#: These run twice: with history and slices, and with neither.
BASIC = (
    Scenario("clean", rates=_ALL_RATES),
    Scenario("bursty", mean_burst=5, rates=_ALL_RATES),
    Scenario("shared", outage=_OUTAGE, percent=50, at_random=True, rates=_ALL_RATES),
    Scenario("hard", fault=Trouble(0.2), rates=_ALL_RATES),
    Scenario("moderate", fault=Trouble(0.03), rates=_ALL_RATES),
    Scenario("subtle", fault=Trouble(0.008), rates=_ALL_RATES),
    Scenario("load", fault=Trouble(0.03), percent=25, rates=_ALL_RATES),
    Scenario("late", fault=Trouble(0.05), percent=50, at_random=True, rates=_ALL_RATES),
    Scenario("full", fault=Trouble(0.05), percent=100, at_random=True, rates=_ALL_RATES),
    Scenario("unchanged", "latency", rates=_ALL_RATES),
    Scenario(
        "slow-down", "latency", outage=Trouble(slowed_by=4), percent=50, at_random=True, rates=_ALL_RATES
    ),
    Scenario("doubled", "latency", fault=Trouble(slowed_by=2), rates=_ALL_RATES),
    Scenario("stalled", "latency", fault=Trouble(stalled=0.1), rates=_ALL_RATES),
    Scenario("heavy-users", users=HEAVY_USERS, rates=_ALL_RATES),
)

_THIN = {"percent": 100, "at_random": True, "margin": INCIDENT_MINUTES, "rates": (2,)}
#: One attempt in ten succeeds. Only a comparison with control can show that half of those are lost.
_ATTEMPTS = {"users": replace(ALIKE, error_rate=0.9), "rates": (20,)}
_AS_SUCCESSES = {**_ATTEMPTS, "successes": True, "error_limit": 0.98}
_AS_ERRORS = {**_ATTEMPTS, "error_limit": 0.97, "max_increase": "2%"}
FURTHER = (
    Scenario("consumers", users=CONSUMERS, rates=_ALL_RATES),
    Scenario("consumers-doubled", fault=Trouble(0.003), users=CONSUMERS, holdback=True, rates=_ALL_RATES),
    Scenario("consumers-latency", "latency", users=CONSUMERS),
    Scenario("tenants", users=TENANTS),
    Scenario("tenants-near-limit", users=TENANTS_NEAR_LIMIT),
    Scenario("tenants-latency", "latency", users=TENANTS),
    Scenario("tenants-holdback", users=TENANTS, holdback=True),
    Scenario("tenants-latency-holdback", "latency", users=TENANTS, holdback=True),
    Scenario("one-tenant", fault=Trouble(0.5, hits="largest user"), users=TENANTS, rates=_ALL_RATES),
    Scenario("bursts-20", mean_burst=20),
    Scenario("bursts-50", mean_burst=50),
    Scenario("rare-bursts", mean_burst=20, users=replace(ALIKE, error_rate=0.00002), rates=(50,)),
    Scenario("shared-late", outage=_OUTAGE, percent=100, at_random=True, holdback=True),
    Scenario("full-holdback", fault=Trouble(0.05), percent=100, at_random=True, holdback=True),
    Scenario("thin-errors", fault=Trouble(0.055), error_limit=0.02, **_THIN),
    Scenario("thin-latency", "latency", fault=Trouble(stalled=0.11, stall_seconds=5), **_THIN),
    Scenario("no-cohorts-clean", cohorts=False),
    Scenario(
        "no-cohorts-drift", outage=Trouble(0.008), outage_minutes=math.inf, after_minutes=30, cohorts=False
    ),
    Scenario("no-cohorts-hard", fault=Trouble(0.2), cohorts=False),
    Scenario("no-cohorts-total", fault=Trouble(1.0), cohorts=False),
    Scenario("two-ramps", outage=_OTHER_FLAG, other_ramp=_OTHER_RAMP, percent=25, users=CONSUMERS),
    Scenario("overlap", outage=_OTHER_FLAG, percent=25, at_random=True, users=CONSUMERS),
    Scenario("overlap-at-step", outage=_OTHER_FLAG, percent=25, users=CONSUMERS),
    Scenario("few-tenants", fault=Trouble(1.0), users=FEW_TENANTS, rates=_ALL_RATES),
    Scenario("spreading", fault=Trouble(0.05, spreads=True), percent=5, after_minutes=30, rates=_ALL_RATES),
    *(
        Scenario(f"lost-{share}", fault=Trouble(lost=share / 100), users=CONSUMERS, rates=_ALL_RATES)
        for share in (50, 90, 98)
    ),
    Scenario("quieter", users=CONSUMERS, rates=_ALL_RATES, quieter=0.2),
    Scenario(
        "shared-thin",
        outage=Trouble(0.05),
        outage_minutes=30,
        percent=100,
        at_random=True,
        holdback=True,
        rates=(1, 2),
    ),
    Scenario("successes-steady", **_AS_SUCCESSES),
    Scenario("successes-halved", fault=Trouble(0.95), **_AS_SUCCESSES),
    Scenario("most-fail-steady", **_AS_ERRORS),
    Scenario("most-fail-halved", fault=Trouble(0.95), **_AS_ERRORS),
)

#: The scenarios with no fault that also run with `min_hold`, as all those with one do.
TIME_TO_SHIP = ("consumers", "consumers-latency", "tenants")

SCENARIOS = {scenario.name: scenario for scenario in (*BASIC, *FURTHER)}
