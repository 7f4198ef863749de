"""Tries one guard on the last few minutes of the service's own series."""

from collections.abc import Iterator
from dataclasses import replace

from rollout_worker.guards.history import say_past_breaches
from rollout_worker.guards.judge import judge
from rollout_worker.guards.latency import bucket_advice
from rollout_worker.guards.reading import HISTORY_SECONDS, Exposure
from rollout_worker.guards.verdict import Verdict
from rollout_worker.metrics.protocol import Finding, Level
from rollout_worker.metrics.reader import Reader
from rollout_worker.schedule.guards import Guard, LatencyGuard, QueryGuard, unit_in_name
from rollout_worker.schedule.model import Schedule
from rollout_worker.schedule.promql import split_selector
from rollout_worker.units import say_duration


class GuardCheck:
    """Reads a guard on creation, and says what is wrong with it. Its methods may raise MetricsUnavailable."""

    def __init__(self, reader: Reader, schedule: Schedule, guard: Guard, exposed: bool, now: float) -> None:
        self._schedule, self._guard = schedule, guard
        self._reader = reader
        self._probe, self._request = reader.probe(schedule, guard, exposed, now)
        self._reading = self._probe.reading

    @property
    def rate(self) -> float:
        """The service's requests a second."""
        seconds = self._reading.end - self._reading.start - self._reading.blind_seconds
        return self._reading.canary.requests / seconds if seconds > 0 else 0.0

    def findings(self, *, with_history: bool) -> list[Finding]:
        """Return what is wrong with the guard's series, buckets and slices, and how it stands now."""
        guard, problem = self._guard, self._reading.problem
        if problem and self._probe.is_mistake:
            return [self._refusal(problem[1])]
        found = list(self._probe.about_series)
        if any(each.level == "error" for each in found):
            return found
        if problem and problem[0] == "error":
            return [*found, self._finding("error", problem[1])]
        verdict = self._verdict()
        if isinstance(guard, LatencyGuard) and self._reading.canary.buckets:
            found += self._check_buckets(guard, verdict)
        if not any(each.level == "error" for each in found):
            found.append(self._check_health(verdict))
        return [*found, *self._probe.about_slices, *(self._check_history() if with_history else ())]

    def _check_history(self) -> Iterator[Finding]:
        """Say how often the service has broken this limit, and if less than a day of it could be read."""
        if isinstance(self._guard, QueryGuard) or not self._reading.canary.requests:
            return
        history = self._reader.history(self._request, self._reading)
        if breaches := say_past_breaches(self._guard, history):
            yield self._finding("warning" if self._request.cohorts is None else "ok", breaches)
        seconds = history[-1].end - history[0].start if history else 0
        if seconds < 0.9 * HISTORY_SECONDS:
            had = f"only {say_duration(seconds)} of" if seconds else "none of"
            cause = "the source has no more, or it is too much to ask for"
            yield Finding("ok", "history", f"{self._guard.name} can learn from {had} the last day: {cause}")

    def _verdict(self) -> Verdict:
        """Judge the whole service by this one reading. A query guard's `for` is set aside."""
        guard, reading = self._guard, self._reading
        least = self._schedule.min_requests
        exposure = Exposure(percent=0, since=reading.start, min_requests=least, begun=False)
        at_once = guard.model_copy(update={"lasting": 0.0}) if isinstance(guard, QueryGuard) else guard
        return judge(at_once, {}, reading, exposure)[1]

    def _is_over(self, verdict: Verdict) -> bool:
        if verdict.verdict == "breached" or isinstance(self._guard, QueryGuard):
            return verdict.verdict == "breached"
        enough = self._reading.canary.requests >= self._schedule.min_requests
        return enough and (verdict.value or 0) > self._guard.max

    def _check_buckets(self, guard: LatencyGuard, verdict: Verdict) -> Iterator[Finding]:
        bounds = [bound for bound, _ in self._reading.canary.buckets]
        doubt = guard.doubt_about_max()
        if doubt and verdict.value is not None and verdict.value <= guard.max / 500:
            yield self._refusal(doubt)
        elif advice := bucket_advice(guard, bounds):
            level, message = advice
            above = min((bound for bound in bounds if bound > guard.max), default=0.0)
            if level == "error":
                yield self._refusal(message + self._unit_hint())
            elif self._is_over(verdict) and (verdict.value or 0) < above:
                yield self._refusal(
                    f"every step would be held, since the quantile is in that bucket: {message}"
                )
            else:
                yield self._finding("warning", message)

    def _unit_hint(self) -> str:
        guard = self._guard
        if (
            not isinstance(guard, LatencyGuard)
            or guard.unit
            or unit_in_name(split_selector(guard.histogram)[0])
        ):
            return ""
        return ". The histogram was read as seconds; if it is in milliseconds, add unit: ms"

    def _check_health(self, verdict: Verdict) -> Finding:
        if self._is_over(verdict):
            return self._finding("error", f"already over its limit: {verdict.reason}{self._unit_hint()}")
        if verdict.verdict == "healthy" or verdict.awaits_exposure:
            return self._finding("ok", verdict.reason)
        if verdict.verdict == "error":
            return self._refusal(verdict.reason)
        if self._reading.blind_seconds and not (self._reading.canary.requests or self._reading.problem):
            return self._finding("warning", "its series are too new to judge: they need one more scrape")
        blind = self._reading.problem or isinstance(self._guard, QueryGuard)
        return self._finding("error" if blind else "warning", verdict.reason)

    def _finding(self, level: Level, message: str) -> Finding:
        return Finding(level, self._guard.name, message)

    def _refusal(self, message: str) -> Finding:
        return replace(self._finding("error", message), refuses=True)
