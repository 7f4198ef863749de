"""The latency guard: "p95 above 500ms" is "more than 5% of requests slower than 500ms"."""

import math
from bisect import bisect_left
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Literal, Self

from pydantic import ValidationInfo, model_validator

from rollout_worker.guards import histogram, slowdown, storage
from rollout_worker.guards.describe import Figures, describe, say_past_breaches
from rollout_worker.guards.histogram import Histogram, Layout
from rollout_worker.guards.kinds import UNITS_PER_SECOND, Advice, ReadsHistogram, unit_in_name
from rollout_worker.guards.reading import Counts, Exposure, Reading, screen_counts, usable_history
from rollout_worker.guards.slowdown import Pair
from rollout_worker.guards.stats.baseline import Baseline
from rollout_worker.guards.stats.conclusion import Conclusion, conclude
from rollout_worker.guards.stats.constants import SHAPE_TAIL
from rollout_worker.guards.stats.dispersion import Dispersion
from rollout_worker.guards.stats.evidence import Evidence
from rollout_worker.guards.stats.tally import Cohort, upper_bound
from rollout_worker.guards.stats.update import Comparison, add_check, learn_history
from rollout_worker.guards.verdict import Verdict
from rollout_worker.promql import SAVED, split_selector
from rollout_worker.units import say_value

#: An estimate may pass a step only in a bucket whose top is at most this many times its bottom.
_WIDEST_BUCKET = 2.5
#: A limit of this many seconds or more on a histogram of milliseconds needs `unit`, to say what it means.
_DOUBTFUL_LIMIT_SECONDS = 20


@dataclass(slots=True)
class LatencyBaseline(Baseline):
    """Adds the usual histogram, which starts afresh when the bounds change."""

    bounds: list[float] = field(default_factory=list)
    histogram: Histogram = field(default_factory=list)
    #: How slow requests cluster near the quantile, which may be far below `max`, and the bound used for that.
    quantile_dispersion: Dispersion = field(default_factory=Dispersion)
    quantile_bound: float | None = None


@dataclass(slots=True)
class Histograms:
    """They start afresh when the bounds change."""

    bounds: list[float] = field(default_factory=list)
    step: Pair = field(default_factory=Pair)
    latest: Pair = field(default_factory=Pair)


@dataclass(slots=True)
class LatencyEvidence(Evidence):
    baseline: LatencyBaseline = field(default_factory=LatencyBaseline)
    histograms: Histograms = field(default_factory=Histograms)


class LatencyGuard(ReadsHistogram):
    """A quantile of a histogram of durations."""

    type: Literal["latency"]

    @model_validator(mode="before")
    @classmethod
    def _keep_saved_meaning(cls, fields: Any, info: ValidationInfo) -> Any:
        """Read the histogram as seconds in a rollout that was saved before `unit` existed."""
        if info.context != SAVED or "unit" in fields:
            return fields
        named = unit_in_name(split_selector(fields["histogram"])[0])
        return fields if named in (None, "s") else {**fields, "unit": "s"}

    @model_validator(mode="after")
    def _limit_is_unambiguous(self, info: ValidationInfo) -> Self:
        if (
            info.context != SAVED
            and self.max >= _DOUBTFUL_LIMIT_SECONDS
            and (doubt := self.doubt_about_max())
        ):
            raise ValueError(doubt)
        return self

    def doubt_about_max(self) -> str | None:
        """Say so if `max: 500s` may mean 500 of the histogram's own unit, as it had to before `unit`."""
        unit = self.histogram_unit()
        if self.unit or unit == "s" or self.max < 1:
            return None
        meant = f"{self.max * 1000 / UNITS_PER_SECOND[unit]:f}".rstrip("0").rstrip(".")
        return (
            f"the histogram is in {unit}, so max: {self.max:g}s may be meant as {meant}ms. "
            f"If so, write max: {meant}ms. If you do mean {self.max:g} seconds, add unit: {unit}"
        )

    @property
    def subject(self) -> str:
        return f"p{self.quantile * 100:g} latency"

    def count_bad(self, counts: Counts) -> float:
        return count_slow(self, counts).bad

    def value_of(self, counts: Counts) -> float | None:
        bounds = [bound for bound, _ in counts.buckets if bound > 0]
        return histogram.quantile(histogram.read(counts, bounds), bounds, self.bad_share) if bounds else None

    def judge(
        self, stored: dict[str, Any], reading: Reading, exposure: Exposure
    ) -> tuple[dict[str, Any], Verdict]:
        reading, evidence, tail = (
            screen_counts(reading),
            storage.load(LatencyEvidence, stored),
            1 - self.quantile,
        )
        if reading.history:
            _learn_history(self, evidence, reading, exposure)
        layout = histogram.layout_for(_offered_bounds(reading, evidence.histograms), self.max)
        _start_afresh_if_changed(evidence, layout, exposure)
        canary, control, comparison = Cohort(), Cohort(), None
        if layout.proof is not None and reading.end > reading.start:
            interval = Pair(
                *[histogram.read(each, layout.bounds) for each in (reading.canary, reading.control)]
            )
            canary = _count(self, reading.canary, interval.canary, layout)
            control = _count(self, reading.control or Counts(), interval.control, layout)
            _add_histograms(evidence, interval, layout, tail, reading, exposure)
            comparison = _compare(self, evidence, interval, layout, reading, exposure)
        if layout.proof is None and not reading.problem and (layout.bounds or reading.canary.requests):
            advice = bucket_advice(self, layout.bounds)
            reading = replace(reading, problem=advice and ("error", advice[1]))
        add_check(evidence, canary, control, tail, comparison, reading, exposure)
        conclusion = conclude(evidence, tail, self.max_increase is not None, reading, exposure)
        if conclusion.outcome == "healthy" and not layout.exact:
            conclusion = _between_bounds(self, conclusion, evidence.histograms, layout)
        figures = _figures(self, evidence, conclusion, layout, exposure)
        return storage.dump(evidence), describe(self, evidence, conclusion, figures, reading, exposure)

    def say_reached(self, verdict: Verdict) -> str:
        more = "more than " if verdict.value == verdict.limit else ""  # no higher bound was read
        return f"reached {more}{say_value(verdict.value, 'seconds')}"

    def say_harm(self, about: int) -> str:
        return f"About {about:,} requests were too slow." if about > 1 else "About 1 request was too slow."

    def say_past_breaches(self, history: Sequence[Reading]) -> str | None:
        past = [(count_slow(self, counts), seconds) for counts, seconds in usable_history(history)]
        return say_past_breaches(past, self.bad_share)

    def advise(
        self, reading: Reading, verdict: Verdict, *, is_over: bool, has_cohorts: bool
    ) -> Iterator[Advice]:
        bounds = [bound for bound, _ in reading.canary.buckets]
        if not bounds:
            return
        doubt = self.doubt_about_max()
        if doubt and verdict.value is not None and verdict.value <= self.max / 500:
            yield Advice("error", doubt)
        elif advice := bucket_advice(self, bounds):
            level, message = advice
            above = min((bound for bound in bounds if bound > self.max), default=0.0)
            if level == "error":
                yield Advice("error", message + self.hint)
            elif is_over and (verdict.value or 0) < above:
                held = "every step would be held, since the quantile is in that bucket"
                yield Advice("error", f"{held}: {message}")
            else:
                yield Advice("warning", message)

    @property
    def hint(self) -> str:
        if self.unit or unit_in_name(split_selector(self.histogram)[0]):
            return ""
        return ". The histogram was read as seconds; if it is in milliseconds, add unit: ms"

    def upgraded(self, evidence: dict[str, Any], version: int) -> dict[str, Any]:
        return (storage.from_version_1 if version == 1 else storage.from_version_2)(evidence, self.bad_share)


def bucket_advice(
    guard: LatencyGuard, bounds: Sequence[float]
) -> tuple[Literal["error", "warning"], str] | None:
    """Say what is wrong with the guard's limit on a histogram with these bounds, and how to fix it."""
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


def _offered_bounds(reading: Reading, kept: Histograms) -> tuple[float, ...]:
    """Return the canary's bounds; failing those the last ones seen, or control's."""
    buckets = reading.canary.buckets
    if not buckets and not reading.canary.requests:
        if kept.bounds:
            return tuple(kept.bounds)
        buckets = reading.control.buckets if reading.control else ()
    return tuple([bound for bound, _ in buckets])


def _start_afresh_if_changed(evidence: LatencyEvidence, layout: Layout, exposure: Exposure) -> None:
    kept, empty = evidence.histograms, [0.0] * (len(layout.bounds) + 1)
    if tuple(kept.bounds) != layout.bounds or not kept.step.canary:
        evidence.histograms = Histograms(list(layout.bounds), Pair(empty, empty), Pair(empty, empty))
    elif evidence.step.since != exposure.since:
        kept.step = Pair(empty, empty)


def count_slow(guard: LatencyGuard, counts: Counts) -> Cohort:
    """Return one cohort's requests and those slower than `max`, by its own bounds."""
    layout = histogram.layout_for(tuple([bound for bound, _ in counts.buckets]), guard.max)
    return _count(guard, counts, histogram.read(counts, layout.bounds), layout)


def _count(guard: LatencyGuard, counts: Counts, counted: Histogram, layout: Layout) -> Cohort:
    if layout.proof is None or not counted[0]:
        return Cohort()
    twice = bisect_left(layout.bounds, 2 * guard.max)
    doubled = counted[twice + 1] if twice < len(layout.bounds) else 0.0
    by_slice = histogram.slower_by_slice(counts, layout.bounds, layout.proof)
    return Cohort(counted[0], counted[layout.proof + 1], doubled, *by_slice)


def _learn_history(
    guard: LatencyGuard, evidence: LatencyEvidence, reading: Reading, exposure: Exposure
) -> None:
    baseline, intervals, histograms = evidence.baseline, [], []
    for counts, seconds in usable_history(reading.history):
        layout = histogram.layout_for(tuple([bound for bound, _ in counts.buckets]), guard.max)
        if layout.proof is not None:
            counted = histogram.read(counts, layout.bounds)
            intervals.append((_count(guard, counts, counted, layout), seconds))
            if counted[layout.proof + 1] <= upper_bound((1 - guard.quantile) * counted[0]):
                histograms.append((counted, layout.bounds, seconds))
                if not exposure.found_on:
                    _learn_histogram(baseline, counted, layout.bounds)
    learn_history(evidence, intervals, 1 - guard.quantile, exposure)
    for counted, bounds, seconds in histograms:
        _learn_quantile_dispersion(baseline, counted, bounds, 1 - guard.quantile, seconds)


def _learn_histogram(baseline: LatencyBaseline, counted: Histogram, bounds: Sequence[float]) -> None:
    if baseline.bounds == list(bounds):
        baseline.histogram = histogram.added(baseline.histogram, counted)
    else:
        baseline.bounds, baseline.histogram = list(bounds), counted


def _learn_quantile_dispersion(
    baseline: LatencyBaseline, counted: Histogram, bounds: Sequence[float], tail: float, seconds: float
) -> None:
    """Measure it at one fixed bound: the one whose share of slower requests is nearest to the tail."""
    if baseline.quantile_bound not in bounds:
        usual = baseline.histogram if baseline.bounds == list(bounds) else counted
        if usual[0] * tail < SHAPE_TAIL:
            return
        distances = [abs(math.log((slower + 1) / (tail * usual[0]))) for slower in usual[1:]]
        baseline.quantile_bound = bounds[distances.index(min(distances))]
        baseline.quantile_dispersion.blocks = []
    baseline.quantile_dispersion.learn(
        counted[0], counted[bounds.index(baseline.quantile_bound) + 1], seconds
    )


def _add_histograms(
    evidence: LatencyEvidence,
    interval: Pair,
    layout: Layout,
    tail: float,
    reading: Reading,
    exposure: Exposure,
) -> None:
    step, latest, baseline = evidence.histograms.step, evidence.histograms.latest, evidence.baseline
    latest.canary = _with_latest(latest.canary, interval.canary, tail)
    latest.control = _with_latest(latest.control, interval.control, tail)
    if reading.end > exposure.since:
        step.canary = histogram.added(step.canary, interval.canary)
        step.control = histogram.added(step.control, interval.control)
    if not exposure.begun:
        _learn_histogram(baseline, interval.canary, layout.bounds)
    elif interval.control[0] and baseline.is_learning(exposure.since):
        _learn_histogram(baseline, interval.control, layout.bounds)


def _with_latest(earlier: Histogram, interval: Histogram, tail: float) -> Histogram:
    """Add an interval to a histogram in which earlier requests fade.

    The counts are rounded, to keep the stored evidence short.
    """
    if not interval[0]:
        return earlier
    keep = math.exp(-interval[0] * tail / SHAPE_TAIL)
    return [round((old * keep + new) * 1000) / 1000 for old, new in zip(earlier, interval, strict=True)]


def _compare(
    guard: LatencyGuard,
    evidence: LatencyEvidence,
    interval: Pair,
    layout: Layout,
    reading: Reading,
    exposure: Exposure,
) -> Comparison | None:
    if guard.max_increase is None or not reading.control or not interval.control[0]:
        return None
    # Control looks faster than it is at a bound that only the canary has.
    if not dict(reading.canary.buckets).keys() <= dict(reading.control.buckets).keys():
        return None
    baseline, tail = evidence.baseline, 1 - guard.quantile
    dispersion = baseline.quantile_dispersion.estimate(math.inf)
    _learn_quantile_dispersion(baseline, interval.control, layout.bounds, tail, reading.end - reading.start)
    usual = histogram.quantile(baseline.histogram, baseline.bounds, tail) if baseline.bounds else None
    slow = slowdown.count_slow(
        interval,
        evidence.histograms.latest,
        reading.canary,
        layout.bounds,
        tail,
        guard.max_increase,
        usual,
        exposure.percent / 100,
    )
    return Comparison(*slow, 1.0, tail, dispersion) if slow else None


def _figures(
    guard: LatencyGuard, evidence: LatencyEvidence, conclusion: Conclusion, layout: Layout, exposure: Exposure
) -> Figures:
    # A late fault hardly moves the step's histogram, so a breach shows the latest requests.
    shown = evidence.histograms.latest if conclusion.breach else evidence.histograms.step
    tail, name, step = 1 - guard.quantile, f"p{guard.quantile * 100:g}", evidence.step.total
    value = histogram.quantile(shown.canary, layout.bounds, tail)
    control = histogram.quantile(shown.control, layout.bounds, tail) if evidence.compared else None
    if conclusion.breach and conclusion.against == "limit" and (value or 0.0) <= guard.max:
        # On thin traffic the latest requests reach back to before the fault, but its counts are proof.
        value, said = guard.max, f"{name} reached more than {_say_exactly(guard.max)}"
    elif conclusion.breach:
        said = f"{name} reached {_say_estimate(value, layout)}"
    else:
        said = f"{exposure.who} had {step.requests:,.0f} requests"
        if value is not None and layout.proof is not None:
            bound = _say_exactly(layout.bounds[layout.proof])
            said += f", {step.bad:,.0f} slower than {bound}: {name} {_say_estimate(value, layout)}"
    allowance = f"{say_value(guard.max_increase, 'ratio')} more"
    said_control = _say_estimate(control, layout)
    return Figures("slow", value, control, said, said_control, _say_exactly(guard.max), allowance)


def _between_bounds(guard: LatencyGuard, healthy: Conclusion, kept: Histograms, layout: Layout) -> Conclusion:
    """Decide when the quantile lies in the same bucket as the limit, for the step or its latest requests.

    Counts cannot settle that. An estimate never rolls back, and passes only where it cannot be far out.
    """
    tail, proof = 1 - guard.quantile, layout.proof or 0
    shapes = [kept.latest.canary] if histogram.bucket_of(kept.latest.canary, tail) >= proof else []
    shapes += [kept.step.canary] if histogram.bucket_of(kept.step.canary, tail) == proof else []
    if not shapes:
        return healthy
    passes = layout.bounds[proof] <= _WIDEST_BUCKET * layout.bounds[proof - 1] and all(
        not histogram.hides_shape(shape, proof)
        and (histogram.quantile(shape, layout.bounds, tail) or 0.0) <= guard.max
        for shape in shapes
    )
    low, high = _around(layout, proof)
    remark = f"the buckets cannot tell between {low} and {high}: add one with le={guard.max:g}"
    return Conclusion("healthy" if passes else "undecided", remark)


def _around(layout: Layout, proof: int) -> tuple[str, str]:
    return _say_exactly(layout.bounds[proof - 1]), _say_exactly(layout.bounds[proof])


def _say_estimate(seconds: float | None, layout: Layout) -> str:
    if seconds is None:
        return "an unknown value"
    if seconds >= layout.bounds[-1]:
        return f"{_say_exactly(seconds)} or more"
    if seconds < layout.bounds[0]:
        return f"{_say_exactly(layout.bounds[0])} or less"
    return f"about {say_value(seconds, 'seconds')}"


def _say_exactly(seconds: float) -> str:
    """Format a bound or a limit unrounded.

    People copy them into schedules, where a rounded one would miss its bucket.
    """
    return f"{seconds * 1000:g}ms" if seconds < 1 else f"{seconds:g}s"
