"""Made-up services, as the series that their libraries would export."""

import math
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass, field
from statistics import NormalDist

from tests.support.prometheus import Native, series

GO = (0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 5, 10)
_NATIVE_POWERS = range(-7, 7)


@dataclass(frozen=True)
class Load:
    """Requests a second, the share that fail, and the median latency in seconds."""

    rate: float = 20
    failing: float = 0.002
    median: float = 0.08

    def faster_than(self, seconds):
        return NormalDist(math.log(self.median), 0.4).cdf(math.log(seconds)) if seconds > 0 else 0.0


HEALTHY, FAILING, SLOW = Load(), Load(failing=0.5), Load(median=4)
PROBES = Load(rate=3, failing=0, median=0.002)


@dataclass(frozen=True)
class Export:
    """A counter, or with `bounds` a histogram. `ok` and `failed` are the labels of each outcome."""

    name: str
    ok: dict | None = field(default_factory=dict)
    failed: dict | None = field(default_factory=dict)
    labels: dict = field(default_factory=dict)
    #: Empty for a summary.
    bounds: tuple | None = None
    per_second: float = 1
    native: bool = False
    #: Traffic of its own, which the service's faults do not touch.
    load: Load | None = None
    times: float = 1


def status(label, ok="200", failed="500"):
    return {"ok": {label: ok}, "failed": {label: failed}}


class MadeUp:
    """Gathers services' samples over the same times, to be written at once."""

    def __init__(self, now, seconds, step):
        # Samples go on past now, so that the services are still alive when a slow test gets to them.
        self.now, self.step = now, step
        self.times = [now + offset for offset in range(-seconds, 1800, step)]
        self.samples = {}

    def add(self, exports, labels, load: Load | Callable[[float], Load] = HEALTHY):
        """`load` may be a function of how many seconds ago it was. It gives None before the service began."""
        totals, points = defaultdict(float), defaultdict(list)
        gains = {}
        for at in self.times:
            present = load(self.now - at) if callable(load) else load
            if present is None:
                continue
            if present not in gains:
                gains[present] = [each for export in exports for each in _rates(export, labels, present)]
            for key, rate in gains[present]:
                totals[key] += rate * self.step
            natives = defaultdict(dict)
            for (name, power), total in totals.items():
                if power is None:
                    points[name].append((at, round(total)))
                else:
                    natives[name][8 * power] = round(total)
            for name, counts in natives.items():
                points[name].append((at, Native(counts)))
        self.samples |= points


def _rates(export, labels, load):
    load = export.load or load
    for outcome, share in ((export.ok, 1 - load.failing), (export.failed, load.failing)):
        rate = load.rate * share * export.times
        if outcome is None or not rate:
            continue
        own = {**labels, **export.labels, **outcome}
        if export.native:
            for power in _NATIVE_POWERS:
                bound = 2.0**power / export.per_second
                share = load.faster_than(bound) - load.faster_than(bound / 2)
                yield (series(export.name, **own), power), rate * share
        elif export.bounds is None:
            yield (series(export.name, **own), None), rate
        else:
            yield (series(f"{export.name}_count", **own), None), rate
            yield (series(f"{export.name}_sum", **own), None), rate * load.median * export.per_second
            for bound in (*export.bounds, math.inf) if export.bounds else ():
                bucket = series(
                    f"{export.name}_bucket", **own, le="+Inf" if bound == math.inf else str(bound)
                )
                yield (bucket, None), rate * load.faster_than(bound / export.per_second)
