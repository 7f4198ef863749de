"""Describes a made-up production system. Each field is drawn by itself, and its default is the plain case."""

import math
import random
from dataclasses import dataclass, fields, replace


@dataclass(frozen=True)
class World:
    seed: int = 0
    #: Requests a second, and the share that fail or are slow without the flag.
    rate: float = 50
    usually_bad: float = 0.001
    #: The guards of the schedule.
    guards: tuple = ("errors", "p95")
    #: What the flag does to 40% of its users' requests: "", "errors" or "slow".
    fault: str = ""

    pods: int = 1
    scrape: int = 15
    #: "", "deploy", "restart" (by the same names), "autoscale", "short-lived", "crash loop" or "zero".
    churn: str = ""
    churn_at: int = 300
    markers: bool = True

    #: The most seconds by which any of four shards is late, and how late one of three regions always is.
    shards_late: int = 0
    region_late: int = 0
    #: Whose samples do not arrive for a while: "", "all", "region", one "series", or an "unscraped" pod.
    outage: str = ""
    outage_at: int = 400
    outage_seconds: int = 120
    backfill: bool = True
    dips: bool = False

    #: Errors are a "label", a "metric" of their own, or that with requests counted by a "balancer".
    errors: str = "label"
    #: Whether a series is made only by its first request.
    lazy: bool = False
    #: "classic", "native", or classic with bounds "mixed" between pods or "changed" by the churn.
    histogram: str = "classic"
    slices: str = ""
    #: What ends while the rest goes on: "", "errors", "histogram", "count", "bucket" or "pod".
    ends: str = ""
    ends_at: int = 500

    check_every: int = 30
    #: "", "replace", "pause" or "away".
    people: str = ""
    people_at: int = 350
    people_seconds: int = 200
    backtest: bool = False
    #: The worker's clock is this many seconds slow: until `clock_at` if positive, and from then if negative.
    clock_jump: int = 0
    clock_at: int = 200

    def __repr__(self):
        return f"World({', '.join(f'{name}={getattr(self, name)!r}' for name in self._unusual())})"

    def simpler(self):
        """Yield the worlds that are plain in one more way."""
        for name in self._unusual():
            if name != "seed":
                yield replace(self, **{name: getattr(World(), name)})

    def _unusual(self):
        return [each.name for each in fields(self) if getattr(self, each.name) != each.default]


def draw(seed):
    luck = random.Random(seed)

    def sometimes(chance, *choices):
        return luck.choice(choices) if luck.random() < chance else type(choices[0])()

    def between(low, high):
        return math.exp(luck.uniform(math.log(low), math.log(high)))

    guards = luck.choice([("errors",)] * 5 + [("p95",)] * 4 + [("errors", "p95")])
    faults = [{"errors": "errors", "p95": "slow"}[each] for each in guards]
    return World(
        seed=seed,
        guards=guards,
        rate=round(between(0.05, 2000) if luck.random() < 0.3 else between(5, 2000), 2),
        usually_bad=luck.choice([0, 0.0005, 0.003]),
        fault=sometimes(0.4, *faults),
        pods=round(between(1, 50) if luck.random() < 0.1 else between(1, 6)),
        scrape=luck.choice([5, 10, 15, 15, 15, 30, 30, 60, 60, 120]),
        churn=sometimes(0.7, "deploy", "restart", "autoscale", "short-lived", "crash loop", "zero"),
        churn_at=luck.randrange(30, 600),
        markers=luck.random() < 0.6,
        shards_late=sometimes(0.35, 5, 20, 45, 90),
        region_late=sometimes(0.3, 8, 30, 90, 150, 240),
        outage=sometimes(0.4, "all", "region", "series", "unscraped"),
        outage_at=luck.randrange(30, 500),
        outage_seconds=luck.choice([40, 120, 250, 420]),
        backfill=luck.random() < 0.6,
        dips=luck.random() < 0.2,
        errors=luck.choice(["label", "label", "metric", "balancer"]),
        lazy=luck.random() < 0.4,
        histogram=luck.choice(["classic", "classic", "native", "mixed", "changed"]),
        slices=sometimes(0.4, "slice", "part", "rollout_new", "cohort_part"),
        ends=sometimes(0.2, "errors", "histogram", "count", "bucket", "pod"),
        ends_at=luck.randrange(100, 600),
        check_every=luck.choice([20, 30, 30, 60]),
        people=sometimes(0.35, "replace", "pause", "away"),
        people_at=luck.randrange(100, 500),
        people_seconds=luck.choice([100, 250, 500]),
        backtest=luck.random() < 0.2,
        clock_jump=sometimes(0.15, -100, -20, 20, 100),
        clock_at=luck.randrange(100, 600),
    )
