"""Tries one guard on the last few minutes of the service's own series."""

from collections.abc import Iterator
from dataclasses import replace

from rollout_worker.guards.judge import judge
from rollout_worker.guards.kinds import Guard
from rollout_worker.guards.reading import HISTORY_SECONDS, Exposure
from rollout_worker.guards.verdict import Verdict
from rollout_worker.metrics.protocol import Finding, Level
from rollout_worker.metrics.reader import Reader
from rollout_worker.schedule.model import Schedule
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
        is_over, has_cohorts = self._is_over(verdict), self._request.cohorts is not None
        for level, message in guard.advise(self._reading, verdict, is_over=is_over, has_cohorts=has_cohorts):
            found.append(self._refusal(message) if level == "error" else self._finding(level, message))
        if not any(each.level == "error" for each in found):
            found.append(self._check_health(verdict))
        return [*found, *self._probe.about_slices, *(self._check_history() if with_history else ())]

    def _check_history(self) -> Iterator[Finding]:
        """Say how often the service has broken this limit, and if less than a day of it could be read."""
        if not self._reading.canary.requests:
            return
        history = self._reader.history(self._request, self._reading)
        if breaches := self._guard.say_past_breaches(history):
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
        return judge(guard.without_waiting(), {}, reading, exposure)[1]

    def _is_over(self, verdict: Verdict) -> bool:
        if verdict.verdict == "breached" or not self._guard.counts_requests:
            return verdict.verdict == "breached"
        enough = self._reading.canary.requests >= max(
            self._schedule.min_requests, self._guard.requests_to_tell()
        )
        return enough and verdict.value is not None and self._guard.limits.exclude(verdict.value)

    def _check_health(self, verdict: Verdict) -> Finding:
        if self._is_over(verdict):
            return self._finding("error", f"already over its limit: {verdict.reason}{self._guard.hint}")
        if verdict.verdict == "healthy" or verdict.awaits_exposure:
            return self._finding("ok", verdict.reason)
        if verdict.verdict == "error":
            return self._refusal(verdict.reason)
        if self._reading.blind_seconds and not (self._reading.canary.requests or self._reading.problem):
            return self._finding("warning", "its series are too new to judge: they need one more scrape")
        blind = self._reading.problem or not self._guard.counts_requests
        return self._finding("error" if blind else "warning", verdict.reason)

    def _finding(self, level: Level, message: str) -> Finding:
        return Finding(level, self._guard.name, message)

    def _refusal(self, message: str) -> Finding:
        return replace(self._finding("error", message), refuses=True)
