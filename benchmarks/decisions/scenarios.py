"""The schedule under test, and what can happen to it."""

from dataclasses import dataclass
from typing import Literal

from rollout_worker.schedule.model import Schedule

#: Each step's percentage, and its hold in minutes.
STEPS = ((1, 60), (5, 240), (25, 720), (50, 1440), (100, 1440))
SCHEDULED = sum(hold for _, hold in STEPS)
#: Requests a second, on average.
TRAFFIC_LEVELS = (2, 50, 1000)

ERROR_LIMIT = 0.01
HEALTHY_RATE = 0.002
MEAN_BURST = 5
OUTAGE_MINUTES = 20
OUTAGE_NOT_BEFORE = 15

QUANTILE = 0.95
LATENCY_LIMIT = 0.5
#: Log-normal with a p95 of 215ms. Doubled it is still within the limit, so only control can show that.
MEDIAN_LATENCY, LATENCY_SIGMA = 0.08, 0.6
STALL_SECONDS = 8.0
DEFAULT_BUCKETS = (0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1.0, 2.5, 5.0, 10.0)

#: The share of all requests that each heavy user sends. The last always fails, which leaves the service at
#: 0.7%: any more than 0.8% from that user, and it would be over its limit before the first step.
HEAVY_USERS = (0.2, 0.1, 0.05, 0.02, 0.005)


@dataclass(frozen=True)
class Condition:
    """How a cohort serves its requests."""

    error_rate: float = HEALTHY_RATE
    slowed_by: float = 1.0
    stalled: float = 0.0


HEALTHY = Condition()


@dataclass(frozen=True)
class Scenario:
    name: str
    metric: Literal["errors", "latency"] = "errors"
    #: What becomes of the canary, for good.
    fault: Condition | None = None
    #: What becomes of both cohorts, for a while.
    outage: Condition | None = None
    #: The step in which either begins: at its start, or at a random time.
    percent: int = 1
    at_random: bool = False
    bursty: bool = False
    heavy_users: bool = False


SCENARIOS = {
    scenario.name: scenario
    for scenario in (
        Scenario("clean"),
        Scenario("bursty", bursty=True),
        Scenario("shared", outage=Condition(error_rate=0.08), percent=50, at_random=True),
        Scenario("hard", fault=Condition(error_rate=0.2)),
        Scenario("moderate", fault=Condition(error_rate=0.03)),
        Scenario("subtle", fault=Condition(error_rate=0.008)),
        Scenario("load", fault=Condition(error_rate=0.03), percent=25),
        Scenario("late", fault=Condition(error_rate=0.05), percent=50, at_random=True),
        Scenario("full", fault=Condition(error_rate=0.05), percent=100, at_random=True),
        Scenario("unchanged", "latency"),
        Scenario("slow-down", "latency", outage=Condition(slowed_by=4), percent=50, at_random=True),
        Scenario("doubled", "latency", fault=Condition(slowed_by=2)),
        Scenario("stalled", "latency", fault=Condition(stalled=0.1)),
        Scenario("heavy-users", heavy_users=True),
    )
}

_GUARDS: dict[str, dict[str, object]] = {
    "errors": {
        "type": "error_rate",
        "requests": "http_requests_total",
        "errors": 'http_requests_total{code=~"5.."}',
        "max": f"{ERROR_LIMIT:.0%}",
        "max_increase": "50%",
    },
    "latency": {
        "type": "latency",
        "histogram": "http_request_duration_seconds",
        "quantile": QUANTILE,
        "max": f"{LATENCY_LIMIT}s",
        "max_increase": "20%",
    },
}

#: By metric, each with the one guard of that name. Whatever is not set here has the product's default.
SCHEDULES = {
    metric: Schedule.model_validate(
        {
            "flag": "benchmark",
            "steps": [{"percent": percent, "hold": f"{hold}m"} for percent, hold in STEPS],
            "check_every": "1m",
            "cohorts": {"canary": 'benchmark="on"', "control": 'benchmark="off"'},
            "guards": [{"name": metric, **guard}],
        }
    )
    for metric, guard in _GUARDS.items()
}
