"""Backtests a proposal's limits over the history that they were chosen from."""

import math
from dataclasses import dataclass
from decimal import Decimal
from typing import Literal

from rollout_worker.errors import Failure
from rollout_worker.schedule.model import Schedule, Step
from rollout_worker.service.dry_runs.backtest import backtest, without_cohorts
from rollout_worker.service.runtime import Runtime
from rollout_worker.units import say_duration

#: A week is checked every five minutes, which takes seconds rather than a minute.
_MOST_CHECKS = 2016
_FEWEST_CHECKS = 10
#: For each series of the requests, a backtest reads about five, with a sample every 15 seconds.
_MOST_SAMPLES, _SAMPLES_A_SECOND = 6_000_000, 5 / 15


@dataclass(frozen=True)
class Trial:
    outcome: Literal["healthy", "rolled_back", "inconclusive"]
    seconds: float
    summary: str


def affordable_seconds(series: int) -> float:
    """Return how much history can be backtested in seconds, for a request counter with this many series."""
    return max(300.0, _MOST_SAMPLES / _SAMPLES_A_SECOND / max(1, series) // 300 * 300)


def try_limits(runtime: Runtime, schedule: Schedule, seconds: float, now: float) -> Trial:
    """Hold the whole service at one step, so that no part of history goes unread because a ramp has ended."""
    if seconds < _FEWEST_CHECKS:
        return Trial("inconclusive", seconds, "not run: there is no history yet")
    every = max(min(schedule.check_every, seconds // _FEWEST_CHECKS), math.ceil(seconds / _MOST_CHECKS))
    one_step = (Step.model_construct(percent=Decimal(100), hold=2 * seconds, approval=False),)
    held = without_cohorts(schedule).model_copy(
        update={"steps": one_step, "check_every": float(every), "holdback": None}
    )
    try:
        result = backtest(runtime, held, now - seconds // every * every, now).document()
    except Failure as error:
        return Trial("inconclusive", seconds, f"not finished: {error}")
    span = f"the last {say_duration(seconds)}"
    if breach := next((each for each in result["events"] if each["action"] == "rolling_back"), None):
        at = breach["at"][:19] + "Z"
        return Trial(
            "rolled_back", seconds, f"over {span}, it would have rolled back at {at}: {breach['reason']}"
        )
    doubts = [
        f"{each['name']}: {each['reason']}" for each in result["guards"] if each["verdict"] != "healthy"
    ]
    if result["state"] == "pending" or doubts:
        ending = (
            "not have taken its first step"
            if result["state"] == "pending"
            else "not have rolled back, but ends in doubt"
        )
        return Trial("inconclusive", seconds, "; ".join([f"over {span}, it would {ending}", *doubts]))
    return Trial("healthy", seconds, f"no rollback over {span}, checked every {say_duration(every)}")
