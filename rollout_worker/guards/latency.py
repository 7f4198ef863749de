"""The latency guard: "p95 above 500ms" is "more than 5% of requests slower than 500ms"."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Literal, TypedDict

from rollout_worker.guards import histogram, slowdown
from rollout_worker.guards.evidence import Comparison, gather
from rollout_worker.guards.finding import Finding, conclude
from rollout_worker.guards.histogram import Histogram, Layout
from rollout_worker.guards.reading import Exposure, Reading
from rollout_worker.guards.screen import screened
from rollout_worker.guards.tally import EMPTY, Tally
from rollout_worker.guards.verdict import Verdict
from rollout_worker.schedule.guards import LatencyGuard
from rollout_worker.units import say_value

#: A cohort's present shape is that of its latest requests: enough of them to have this many in the tail.
SHAPE_MEMORY = 25.0


class Histograms(TypedDict):
    """What this guard remembers beside the counts. It starts afresh when the bounds change."""

    bounds: list[float]
    #: Each is the canary's, then control's: over the step, and over their latest requests.
    step: list[Histogram]
    shapes: list[Histogram]
    clustering: slowdown.Clustering | None


def bucket_advice(
    guard: LatencyGuard, bounds: Sequence[float]
) -> tuple[Literal["error", "warning"], str] | None:
    """What is wrong with this guard's limit on a histogram with these bounds, and how to mend it."""
    layout = histogram.layout_for(tuple(bounds), guard.max)
    limit = _say_exactly(guard.max)
    if layout.exact:
        return None
    if not layout.bounds:
        return "error", f"the histogram has no finite bucket: give it one with le={guard.max:g}"
    if layout.proof is None:
        above = guard.max > layout.bounds[-1]
        side, edge = ("above the top", layout.bounds[-1]) if above else ("below the lowest", layout.bounds[0])
        return "error", (
            f"the limit {limit} is {side} bucket, {_say_exactly(edge)}, so the histogram cannot see it: "
            f"set max to {_say_exactly(edge)}, or add a bucket with le={guard.max:g}"
        )
    low, high = _around(layout, layout.proof)
    return "warning", (
        f"the limit {limit} lies between the buckets {low} and {high}, so only latency above {high} "
        f"can breach it: set max to {low} or {high}, or add a bucket with le={guard.max:g}"
    )


def judge(
    guard: LatencyGuard, stored: dict[str, Any], reading: Reading, exposure: Exposure
) -> tuple[dict[str, Any], Verdict]:
    reading, tail = screened(reading), 1 - guard.quantile
    layout = histogram.layout_for(_offered(reading, stored), guard.max)
    kept = _carried(stored, layout, exposure)
    tally, comparison = EMPTY, None
    if layout.proof is not None and reading.end > reading.start:
        kept, tally, comparison = _count(guard, kept, layout.bounds, layout.proof, reading, exposure)
    if layout.proof is None and not reading.problem and (layout.bounds or reading.canary.requests):
        advice = bucket_advice(guard, layout.bounds)
        reading = replace(reading, problem=advice and ("error", advice[1]))
    evidence = gather(stored, tally, tail, comparison, reading, exposure)
    finding = conclude(evidence, tail, guard.max_increase, reading, exposure, same_counts=False)
    if finding.outcome == "healthy" and not layout.exact:
        finding = _between_bounds(guard, finding, kept["shapes"][0], layout)

    # A late fault hardly moves the step's histogram, so a breach shows the latest requests.
    breached = finding.outcome == "breached"
    canary, control = kept["shapes"] if breached else kept["step"]
    value = histogram.quantile(canary, layout.bounds, tail)
    control_value = histogram.quantile(control, layout.bounds, tail) if evidence["compared"] else None
    step = Tally(*evidence["step"])
    counts = {"requests": step.requests, "slow": step.bad}
    if evidence["compared"]:
        counts |= {"control_requests": step.control_requests, "control_slow": step.control_bad}
    sentence = f"{exposure.who} had {step.requests:,.0f} requests"
    if value is not None and layout.proof is not None:
        sentence += (
            f", {step.bad:,.0f} slower than {_say_exactly(layout.bounds[layout.proof])}: "
            f"p{guard.quantile * 100:g} {'now ' if breached else ''}{_say_estimate(value, layout)}"
        )
    if control_value is not None:
        sentence += f", control {_say_estimate(control_value, layout)}"
    return {**evidence, "histograms": kept}, Verdict(
        name=guard.name,
        verdict=finding.outcome,
        reason=finding.reason(f"{sentence}, limit {_say_exactly(guard.max)}"),
        value=value,
        control=control_value,
        limit=guard.max,
        unit="seconds",
        counts=counts,
        start=min(exposure.since, reading.end),
        end=reading.end,
        query=reading.query,
        shared=finding.shared,
        began=finding.began,
    )


def _offered(reading: Reading, stored: dict[str, Any]) -> tuple[float, ...]:
    """The canary's bounds; failing those the last ones seen, or control's."""
    buckets = reading.canary.buckets
    if not buckets and not reading.canary.requests:
        if known := stored.get("histograms", {}).get("bounds"):
            return tuple(known)
        buckets = reading.control.buckets if reading.control else ()
    return tuple([bound for bound, _ in buckets])


def _carried(stored: dict[str, Any], layout: Layout, exposure: Exposure) -> Histograms:
    kept: Histograms | None = stored.get("histograms")
    if kept and stored["since"] == exposure.since and tuple(kept["bounds"]) == layout.bounds:
        return kept
    empty = [histogram.read(None, layout.bounds)] * 2
    if kept and tuple(kept["bounds"]) == layout.bounds:
        return {**kept, "step": empty}
    return {"bounds": list(layout.bounds), "step": empty, "shapes": empty, "clustering": None}


def _count(
    guard: LatencyGuard,
    kept: Histograms,
    bounds: Sequence[float],
    proof: int,
    reading: Reading,
    exposure: Exposure,
) -> tuple[Histograms, Tally, Comparison | None]:
    tail = 1 - guard.quantile
    canary, control = histogram.read(reading.canary, bounds), histogram.read(reading.control, bounds)
    shapes = _reshaped(kept["shapes"][0], canary, tail), _reshaped(kept["shapes"][1], control, tail)
    step, clustering, comparison = kept["step"], kept["clustering"], None
    if reading.end > exposure.since:
        step = [histogram.added(step[0], canary), histogram.added(step[1], control)]
    if guard.max_increase is not None and control[0] and _has_every_bound(reading):
        comparison = slowdown.compare((canary, control), shapes, bounds, tail, guard.max_increase, clustering)
        clustering = slowdown.learn(clustering, control, shapes[1], reading.end - reading.start)
    updated: Histograms = {**kept, "step": step, "shapes": list(shapes), "clustering": clustering}
    return updated, Tally(canary[0], canary[proof + 1], control[0], control[proof + 1]), comparison


def _has_every_bound(reading: Reading) -> bool:
    """Control looks faster than it is at a bound that only the canary has, so the two cannot be compared."""
    control = dict(reading.control.buckets) if reading.control else {}
    return dict(reading.canary.buckets).keys() <= control.keys()


def _reshaped(shape: Histogram, interval: Histogram, tail: float) -> Histogram:
    """Rounded, to keep the stored evidence short."""
    if not interval[0]:
        return shape
    keep = math.exp(-interval[0] * tail / SHAPE_MEMORY)
    return [round((old * keep + new) * 1000) / 1000 for old, new in zip(shape, interval, strict=True)]


def _between_bounds(guard: LatencyGuard, healthy: Finding, shape: Histogram, layout: Layout) -> Finding:
    """With the quantile in the limit's bucket, the estimate may hold a step but never roll it back."""
    tail = 1 - guard.quantile
    estimate = histogram.quantile(shape, layout.bounds, tail)
    if estimate is None or layout.proof is None or histogram.bucket_of(shape, tail) < layout.proof:
        return healthy
    low, high = _around(layout, layout.proof)
    remark = f"the buckets cannot tell between {low} and {high}: add one with le={guard.max:g}"
    return Finding("healthy" if estimate <= guard.max else "undecided", remark)


def _around(layout: Layout, proof: int) -> tuple[str, str]:
    return _say_exactly(layout.bounds[proof - 1]), _say_exactly(layout.bounds[proof])


def _say_estimate(seconds: float, layout: Layout) -> str:
    if seconds >= layout.bounds[-1]:
        return f"{_say_exactly(seconds)} or more"
    return f"about {say_value(seconds, 'seconds')}"


def _say_exactly(seconds: float) -> str:
    """Bounds and limits are copied into schedules, where a rounded one would miss its bucket."""
    return f"{seconds * 1000:g}ms" if seconds < 1 else f"{seconds:g}s"
