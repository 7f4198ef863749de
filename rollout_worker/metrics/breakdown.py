"""Finds the label that best explains a breach's extra bad requests, if one does.

A source only counts requests by label. What counts as an explanation is decided here, alike for all.
"""

import math
import re
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol, runtime_checkable

from rollout_worker.engine.progress import Progress
from rollout_worker.guards.kinds import CountingGuard, ReadsCounters
from rollout_worker.guards.verdict import Verdict
from rollout_worker.metrics.protocol import Source
from rollout_worker.promql import Matcher, split_matchers, split_selector
from rollout_worker.schedule.model import Schedule

#: Requests are counted from this long before a breach to at most this long after its rollback.
_MARGIN_SECONDS = 60.0
#: With no control, the breach is compared with this much time before it.
_USUAL_SECONDS = 3600.0
#: A breakdown speaks only if it finds this much of the guard's own count. With less it has missed series.
#: With more it has counted old requests, as of a pod that came back after a gap in its scrapes.
_LEAST_FOUND, _MOST_FOUND = 2 / 3, 2.5
#: A value explains a breach if it has this share of the extra bad requests, at most this share of all
#: requests, and this many times the others' rate of extra bad ones.
_LEAST_SHARE, _MOST_TRAFFIC, _LEAST_RATIO = 2 / 3, 0.75, 5
#: The chance of naming any value when a fault hits all requests alike, and independently.
_CHANCE = 0.001
#: A value's usual rate starts as the service's, with the weight of this many requests.
_PRIOR_REQUESTS = 5
_LONGEST_TEXT = 120
_ROUTE_LABEL = re.compile("(.*_)?(route|handler|path|uri|url|view|endpoint)")


class Span(NamedTuple):
    """The requests from `start` to `end` that meet the guard's selectors and these matchers."""

    start: float
    end: float
    matchers: tuple[Matcher, ...] = ()


@dataclass(frozen=True, kw_only=True)
class BreakdownRequest:
    schedule: Schedule
    guard: CountingGuard
    affected: Span
    #: Control in the same time, or else the whole service before it.
    usual: Span
    now: float
    #: The labels of status, cohort and slice, which are not worth counting by.
    ignored: frozenset[str]
    #: The last reading's `reader_state`.
    state: dict[str, Any] = field(default_factory=dict)


class Count(NamedTuple):
    requests: float = 0.0
    #: Those that failed, did not succeed, or were slower than the guard's limit.
    bad: float = 0.0

    @property
    def rate(self) -> float:
        return min(1.0, self.bad / self.requests) if self.requests else 0.0


class Tally(NamedTuple):
    total: Count
    #: By label and value. Values may be left out, but those that are here are counted in full.
    by_value: Mapping[tuple[str, str], Count]


class Breakdown(NamedTuple):
    affected: Tally
    usual: Tally


@runtime_checkable
class HasBreakdown(Protocol):
    def breakdown(self, request: BreakdownRequest) -> Breakdown | None:
        """Count a guard's requests by label, in one query of bounded size. None if it cannot."""


class Explanation(NamedTuple):
    label: str
    value: str
    #: Its share of the extra bad requests, and of all requests.
    share: float
    traffic: float

    def sentence(self) -> str:
        """Say it, to follow "About 40 requests failed."."""
        name = "".join(each if each.isprintable() else " " for each in f"{self.label}={self.value}")
        name = name if len(name) <= _LONGEST_TEXT else f"{name[: _LONGEST_TEXT - 1]}\u2026"
        traffic = f"{self.traffic:.0%}" if self.traffic >= 0.01 else "under 1%"
        return f"{self.share:.0%} of them were on {name}, which had {traffic} of the requests."


def say_where(
    source_of: Callable[[str], Source],
    schedule: Schedule,
    progress: Progress,
    verdicts: Sequence[Verdict],
    now: float,
) -> dict[str, str]:
    """Say where the breach behind a rollback was, by its guard's name. Empty if no label explains it."""
    guards = {guard.name: guard for guard in schedule.guards}
    breaches = [each for each in verdicts if each.verdict == "breached"]
    breach = min(breaches, key=lambda each: each.reason not in progress.cause, default=None)
    if breach is None or breach.counts.get("hurt", 0) < 1:
        return {}
    guard = guards.get(breach.name)
    if not isinstance(guard, CountingGuard):
        return {}
    source = source_of(schedule.source_of(guard))
    if not isinstance(source, HasBreakdown):
        return {}
    request = _request_for(schedule, guard, breach, progress, now)
    breakdown = source.breakdown(request)
    found = explain(breakdown, request.ignored, breach.counts["hurt"]) if breakdown else None
    return {guard.name: found.sentence()} if found else {}


def _request_for(
    schedule: Schedule, guard: CountingGuard, breach: Verdict, progress: Progress, now: float
) -> BreakdownRequest:
    start = breach.began or breach.start
    # Where the whole step is over the limit, the guard's count of the harm covers all of it.
    if breach.counts["hurt"] >= (guard.bad_share - breach.usual_share) * breach.counts.get("requests", 0):
        start = min(start, breach.start)
    start -= _MARGIN_SECONDS
    # The span ends where that count does, which goes on for a while after the rollback.
    counted = progress.recovery.read_through.get(guard.name, 0.0) if progress.recovery else 0.0
    end = min(now, (progress.retreated_at or now) + _MARGIN_SECONDS, max(breach.end, counted))
    affected, usual = Span(start, end), Span(start - _USUAL_SECONDS, start)
    if (cohorts := schedule.cohorts_of(guard)) and breach.control is not None and not breach.shared:
        affected, usual = (
            Span(start, end, tuple(split_matchers(each))) for each in (cohorts.canary, cohorts.control)
        )
    return BreakdownRequest(
        schedule=schedule,
        guard=guard,
        affected=affected,
        usual=usual,
        now=now,
        ignored=frozenset(_ignored_labels(schedule, guard)),
        state=progress.reader_state.get(guard.name, {}),
    )


def explain(breakdown: Breakdown, ignored: frozenset[str], hurt: float) -> Explanation | None:
    """Choose the value that best explains the extra bad requests. The guard itself counted `hurt` of them."""
    affected, usual = breakdown
    extra = affected.total.bad - usual.total.rate * affected.total.requests
    if not max(1.0, _LEAST_FOUND * hurt) <= extra <= _MOST_FOUND * hurt or not affected.total.requests:
        return None
    # Each value is held against its own usual rate, so that a route which always fails is not blamed.
    extras, of_label = {}, defaultdict[str, float](float)
    for key, count in affected.by_value.items():
        before = usual.by_value.get(key, Count())
        rate = (before.bad + _PRIOR_REQUESTS * usual.total.rate) / (before.requests + _PRIOR_REQUESTS)
        extras[key] = count.bad - rate * count.requests
        of_label[key[0]] += extras[key]
    needed = math.log(max(1, len(extras)) / _CHANCE) / _independent_requests(breakdown, extra)
    found = []
    for (label, value), count in sorted(affected.by_value.items()):
        share = min(1.0, extras[label, value] / max(extra, of_label[label]))
        traffic = count.requests / affected.total.requests
        if (
            value
            and label not in ignored
            and share >= _LEAST_SHARE
            and 0 < traffic <= _MOST_TRAFFIC
            and share * (1 - traffic) >= _LEAST_RATIO * traffic * (1 - share)
            and _divergence(share, traffic) >= needed
            and not _is_an_outcome(label, count, usual.by_value.get((label, value), Count()))
        ):
            found.append(Explanation(label, value, share, traffic))
    return max(found, key=_rank, default=None)


def _ignored_labels(schedule: Schedule, guard: CountingGuard) -> Iterator[str]:
    for cohorts in filter(None, (schedule.cohorts, schedule.cohorts_of(guard))):
        yield from (
            label for each in (cohorts.canary, cohorts.control) for label, _, _ in split_matchers(each)
        )
        yield from filter(None, [cohorts.slices])
    if isinstance(guard, ReadsCounters):
        of_all, of_events = (
            split_selector(each)[1] for each in (guard.counters.requests, guard.counters.events)
        )
        yield from (
            each[0] for each in of_events if each not in of_all and not _ROUTE_LABEL.fullmatch(each[0])
        )


def _is_an_outcome(label: str, affected: Count, usual: Count) -> bool:
    """Return True for a value such as reason="timeout", which no good request ever has. A new route may."""
    good = affected.requests - affected.bad + usual.requests - usual.bad
    return good < 0.5 and not _ROUTE_LABEL.fullmatch(label)


def _independent_requests(breakdown: Breakdown, extra: float) -> float:
    """Return what the extra bad requests are worth as evidence: less, where many are bad anyway."""
    affected, usual = breakdown.affected.total, breakdown.usual.total
    scale = affected.requests / usual.requests if usual.requests else 0.0
    # `bad` is negative where one request has several successes.
    variance = abs(affected.bad) * (1 - affected.rate) + scale**2 * abs(usual.bad) * (1 - usual.rate)
    return extra**2 / max(variance, extra)


def _divergence(share: float, traffic: float) -> float:
    """Return the Kullback-Leibler divergence. By chance, n requests reach it once in exp(n times it)."""
    rest = (1 - share) * math.log((1 - share) / (1 - traffic)) if share < 1 else 0.0
    return share * math.log(share / traffic) + rest


def _rank(found: Explanation) -> tuple[float, bool]:
    """Prefer more of the bad requests in less of the traffic, and among equals a route."""
    return round(_divergence(found.share, found.traffic), 2), bool(_ROUTE_LABEL.fullmatch(found.label))
