"""One seed's service, schedule, flag and troubles. Each is drawn independently of the others."""

import math
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from benchmarks.decisions.scenarios import Scenario, Trouble, Users
from benchmarks.decisions.service import DEFAULT_BUCKETS, Plan

#: A flag that was on before its rollout is at this percentage.
FOUND_AT = 10
_SUCCESSES = ((0.001, 0.0006), (0.03, 0.02), (0.1, 0.05), (0.6, 0.4), (0.98, 0.9), (0.999, 0.99))


class Episode(NamedTuple):
    """Something that begins at a minute of the rollout, which is negative in the history."""

    what: Trouble | str
    minute: float
    minutes: float

    def covers(self, minute):
        return (self.minute <= minute) & (minute < self.minute + self.minutes)


@dataclass(frozen=True)
class World:
    seed: int
    users: Users
    per_second: float
    mean_burst: int
    metric: str
    error_limit: float
    #: "slices", "cohorts" or "none".
    labels: str
    max_increase: bool
    holdback: bool
    percents: tuple
    holds: tuple
    check_minutes: int
    scrape_seconds: int
    rollback_after: int
    #: How late samples arrive, and how long applications take to follow a rollback, in ticks.
    lateness: int
    follows_after: float
    has_history: bool
    #: Trouble for both cohorts that is not the flag's doing, in the history or during the rollout.
    troubles: tuple
    fault: Trouble | None
    #: The fault begins this many minutes into this step. Step 0 is a flag that was found on.
    fault_step: int
    fault_minute: float
    #: "replace", "pause", "worker away", "clock jump", "metrics late" or "metrics lost".
    events: tuple
    min_hold: int | None
    #: Whether a success_rate guard counts the requests that did not fail, and by how many ticks they trail.
    successes: bool
    trail: int

    @cached_property
    def plan(self):
        is_latency = self.metric == "latency"
        return Plan(
            metric=self.metric,
            limit=0.5 if is_latency else self.error_limit,
            holds=self.holds,
            percents=self.percents,
            check_minutes=self.check_minutes,
            bounds=DEFAULT_BUCKETS if is_latency else (),
            cohorts=self.labels != "none",
            holdback=self.holdback,
            min_hold=self.min_hold,
            successes=self.successes,
        )

    @property
    def scenario(self):
        return Scenario("simulated", self.metric, users=self.users)

    def schedule(self):
        written = self.plan.schedule(self.labels == "slices") | {"rollback_after": f"{self.rollback_after}m"}
        if not self.max_increase:
            written["guards"][0].pop("max_decrease" if self.successes else "max_increase", None)
        return written

    def __str__(self):
        told = [f"{field.name}={_short(getattr(self, field.name))}" for field in fields(self)]
        return "\n".join("  " + ", ".join(told[at : at + 6]) for at in range(0, len(told), 6))


def times_worse(rate, times):
    """So many times the bad requests or, where most are bad, that many times fewer good ones."""
    return min(times * rate, 1 - (1 - rate) / times)


def draw(seed, *, as_released=False):
    """With `as_released`, it has nothing that earlier releases cannot be asked to do."""
    luck = np.random.default_rng([seed, 21])

    def pick(*choices):
        return choices[luck.integers(len(choices))]

    def between(low, high):
        return float(f"{math.exp(luck.uniform(math.log(low), math.log(high))):.2g}")

    metric, limit = pick("errors", "errors", "latency"), pick(0.01, 0.01, 0.02, 0.05)
    # One world in six has a guard on successes: their usual rate, and its `min`.
    which = np.random.default_rng([seed, 23]).integers(6 * len(_SUCCESSES))
    successes = None if as_released or which >= len(_SUCCESSES) else _SUCCESSES[which]
    if successes:
        metric, limit = "errors", round(1 - successes[1], 6)
    holds = tuple(pick(30, 30, 45, 90) for _ in range(3))

    def bad(least, **more):
        """Trouble in which at least `least` times the limit's share of requests are bad."""
        if successes:
            return Trouble(
                error_rate=pick(1.0, *[round(times_worse(limit, between(least, 50)), 6)] * 3), **more
            )
        if metric == "errors":
            return Trouble(error_rate=pick(1.0, *[between(least * limit, 1)] * 3), **more)
        return pick(Trouble(stalled=between(least * 0.05, 1), **more), Trouble(slowed_by=pick(4, 10), **more))

    def sometime():
        return int(luck.integers(sum(holds)))

    troubles = pick(
        [],
        [],
        [Episode(bad(3), -int(luck.integers(200, 1440)), between(5, 180))],
        [Episode(bad(10), -int(minute), 1) for minute in luck.integers(1, 1440, pick(2, 6, 20))],
        [Episode(bad(3), -pick(5, 30), 30 + pick(0, 10))],
    ) + pick(
        [],
        [],
        [],
        [Episode(bad(3), sometime(), between(2, 90))],
        [Episode(bad(10, hits="one user", reach=pick(0, between(0.001, 1))), sometime(), between(2, 240))],
        [Episode(bad(10, hits="other flag"), sometime(), between(2, 30))],
    )
    fault = pick(
        *[None] * 6,
        bad(1.5),
        bad(1.5),
        bad(5, hits="some slices", reach=pick(1, 2, 4, 10) / 16),
        bad(5, hits="some users", reach=between(0.01, 0.5)),
        bad(10, hits="largest user"),
        bad(3, spreads=True),
        Trouble(lost=pick(0.6, 0.9, 0.97)),
    )
    lasting = {"replace": 0, "clock jump": 0, "pause": between(1, 90), "worker away": between(2, 240)}
    lasting |= {"metrics late": between(2, 60), "metrics lost": between(2, 60)}
    world = World(
        seed=seed,
        users=Users(
            int(between(20, pick(1e4, 1e5, 1e5, 1e6))),
            zipf=pick(0.0, 0.5, 0.8, 1.0),
            error_rate=round(limit * pick(0.02, 0.1, 0.2), 6),
            error_sigma=pick(0.0, 0.8, 1.5),
            latency_sigma=pick(0.0, 0.2, 0.4),
        ),
        per_second=between(0.05, 2000),
        mean_burst=pick(1, 1, 5) if metric == "errors" else 1,
        metric=metric,
        error_limit=limit,
        labels=pick("slices", "slices", "slices", "cohorts", "none"),
        max_increase=pick(True, False),
        holdback=pick(True, False),
        percents=pick((1, 50, 100), (5, 50, 100), (25, 50, 100)),
        holds=holds,
        check_minutes=pick(1, 2, 3, 3),
        scrape_seconds=pick(15, 60, 120, 120),
        rollback_after=pick(60, 60, 30),
        lateness=int(luck.integers(7)),
        follows_after=pick(0, 1, 2, 4, math.inf),
        has_history=pick(True, True, True, False),
        troubles=tuple(troubles),
        fault=fault,
        fault_step=pick(0, 1, 1, 1, 2, 3) if fault else 1,
        fault_minute=pick(0, 0, int(luck.integers(30))),
        events=tuple(
            Episode(what, sometime(), lasts) for what, lasts in lasting.items() if luck.random() < 0.12
        ),
        min_hold=None if as_released else pick(None, None, 5, 15),
        successes=bool(successes),
        trail=pick(0, 8, 32) if successes else 0,
    )
    if not successes:
        return world
    return replace(
        world,
        users=replace(world.users, error_rate=round(1 - successes[0], 6), error_sigma=0.0),
        mean_burst=1,
    )


def _short(value):
    """A value without the fields that have their defaults."""
    if isinstance(value, Trouble | Users):
        told = [
            f"{each.name}={getattr(value, each.name)}"
            for each in fields(value)
            if getattr(value, each.name) != each.default
        ]
        return f"({' '.join(told)})"
    return f"[{' '.join(map(_short, value))}]" if isinstance(value, tuple) else str(value)
