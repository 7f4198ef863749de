"""Joins discovery, limits, steps and a backtest into one proposed schedule."""

import textwrap
import time
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from rollout_worker.errors import BadInput
from rollout_worker.metrics.discovery import (
    Candidate,
    DiscoveryRequest,
    FoundGuard,
    FoundService,
    HasDiscovery,
    History,
)
from rollout_worker.promql import join_matchers
from rollout_worker.schedule.model import BUILTIN, DEFAULT_SOURCE, Schedule
from rollout_worker.service.init.cohort_advice import CohortAdvice, cohort_advice, with_cause
from rollout_worker.service.init.draft import Draft, Entry, write_seconds, write_share
from rollout_worker.service.init.limits import Limit, error_limit, latency_limit
from rollout_worker.service.init.steps import Ramp, choose_steps, expected_ramp, traffic_of, traffic_warnings
from rollout_worker.service.init.trial import Trial, affordable_seconds, try_limits
from rollout_worker.service.runtime import Runtime
from rollout_worker.units import say_duration, say_time

_DAY_SECONDS = 86400
_WIDTH = 100
_NO_SLICES = (
    "No slice label was found, so one heavy user who always fails can look like a fault of the flag. "
    "With one, a breach has to show across groups of users. flags.labels() gives it beside the cohort."
)


@dataclass(frozen=True)
class ProposedGuard:
    found: FoundGuard
    #: The highest latency or share of failures, however the guard's type writes it.
    limit: Limit

    @property
    def written_limit(self) -> tuple[str, str]:
        """The limit's key and value."""
        if self.found.type == "success_rate":
            return "min", write_share(round(1 - self.limit.value, 6))
        return "max", (write_seconds if self.found.type == "latency" else write_share)(self.limit.value)

    @property
    def reason(self) -> str:
        if self.found.type == "success_rate":
            return f"{self.limit.reason} So up to {write_share(self.limit.value)} may fail."
        return self.limit.reason

    def entries(self, cohorts: dict[str, str] | None) -> list[Entry]:
        """Write the guard, for a schedule with these cohorts."""
        found = self.found
        entries = [
            Entry("name", found.name),
            Entry("type", found.type),
            *(Entry(key, value, found.comments.get(key, "")) for key, value in found.selectors.items()),
            Entry(*self.written_limit, self.reason),
        ]
        # A fall in successes that is worth a limit would be past `min` long before.
        if found.cohorts and found.type != "success_rate":
            increase = "20%" if found.type == "latency" else "50%"
            entries.append(Entry("max_increase", increase, "How much worse than control the canary may be."))
        if found.cohorts != cohorts:
            entries.append(
                Entry("cohorts", found.cohorts or "none", "These series lack a label that the others have.")
            )
        return entries

    def document(self) -> dict[str, Any]:
        limit, usual = self.limit.value, self.limit.usual
        if self.found.type == "success_rate":
            limit, usual = round(1 - limit, 6), None if usual is None else 1 - usual
        named = {"name": self.found.name, "type": self.found.type, **self.found.selectors}
        return {**named, "limit": limit, "usual": usual, "reason": self.reason}


@dataclass(frozen=True)
class Proposal:
    text: str
    schedule: Schedule
    guards: list[ProposedGuard]
    cohorts: dict[str, str] | None
    history_seconds: float
    ramp: Ramp
    trial: Trial
    warnings: list[str]
    advice: CohortAdvice | None

    def document(self) -> dict[str, Any]:
        return {
            "text": self.text,
            "guards": [guard.document() for guard in self.guards],
            "cohorts": self.cohorts,
            "cohort_advice": self.advice and vars(self.advice),
            "history_seconds": self.history_seconds,
            "ramp": vars(self.ramp),
            "backtest": vars(self.trial),
            "warnings": self.warnings,
        }

    def summary(self) -> list[str]:
        """Say in short what the file says."""
        lines = []
        for guard in self.guards:
            key, value = guard.written_limit
            lines.append(f"{guard.found.name}: at {'most' if key == 'max' else 'least'} {value}")
            lines += [f"  {key}: {value}" for key, value in guard.found.selectors.items()]
            lines += textwrap.wrap(guard.reason, _WIDTH, initial_indent="  ", subsequent_indent="  ")
        if self.cohorts:
            lines.append("cohorts: " + ", ".join(f"{key} {value}" for key, value in self.cohorts.items()))
        return [*lines, f"backtest: {self.trial.summary}"]

    def outlook(self) -> list[str]:
        """Say how long the ramp should take, and how to add cohorts if there are none."""
        advice = self.advice.instructions(_WIDTH) if self.advice else []
        return [*textwrap.wrap(f"ramp: {self.ramp.summary}", _WIDTH, subsequent_indent="  "), "", *advice]


def list_services(runtime: Runtime, source: str, flag: str = "") -> list[Candidate]:
    return _discovery(runtime, source).list_services(flag, time.time())


def propose(
    runtime: Runtime, request: DiscoveryRequest, *, preset: str, store: str, source: str, users: int | None
) -> Proposal:
    """Propose a schedule, and try it. Raise CannotTell if the service's series leave a doubt."""
    now, flag = time.time(), request.flag
    service = _discovery(runtime, source).discover(request, now)
    history, latency = service.failure_guards[0].history, _latency_guard(service)
    guards = [ProposedGuard(each, error_limit(each.history)) for each in service.failure_guards] + latency
    cohorts = next((guard.found.cohorts for guard in guards if guard.found.cohorts), None)
    traffic = traffic_of([guard.found for guard in guards], service.requests_by_slice, users)
    steps, why_skipped = choose_steps(preset, traffic)
    entries = [
        Entry("flag", flag),
        *([] if store == BUILTIN else [Entry("store", store)]),
        *([] if source == DEFAULT_SOURCE else [Entry("source", source)]),
        steps,
        *_cohort_entries(cohorts),
        Entry("guards", [guard.entries(cohorts) for guard in guards]),
    ]
    schedule = Draft("", entries, []).schedule()
    ramp = expected_ramp(schedule, traffic, why_skipped)
    backtested = min(history.seconds, affordable_seconds(service.series))
    trial = try_limits(runtime, schedule, backtested, now)

    # What the schedule lacks is a warning too, and stays in the file as a comment.
    gaps = [] if latency else [f"Latency is not guarded: {service.why_no_latency}"]
    gaps += [_NO_SLICES] if cohorts and "slices" not in cohorts else []
    warnings = [
        *service.doubts,
        *_history_warnings(history, backtested),
        *filter(None, (guard.limit.warning for guard in guards)),
        *traffic_warnings(service, traffic, schedule),
        *gaps,
    ]
    advice = None
    if not cohorts:
        advice = cohort_advice(flag, float(schedule.steps[0].percent), service.counter, service.labels)
        advice = with_cause(advice, runtime, flag, service.labels) if store == BUILTIN else advice
        gaps.append(f"{advice.why} rollout init prints how to add them.")
    heading = (
        f"Written by rollout init at {say_time(now)}, from the series of {join_matchers(request.match)}."
    )
    text = Draft(f"{heading} Backtest: {trial.summary}.", entries, gaps).text()
    return Proposal(text, schedule, guards, cohorts, history.seconds, ramp, trial, warnings, advice)


def _discovery(runtime: Runtime, name: str) -> HasDiscovery:
    source = runtime.source(name)
    if not isinstance(source, HasDiscovery):
        raise BadInput(f"source {name} is no Prometheus, and init reads no other: write the schedule by hand")
    return source


def _latency_guard(service: FoundService) -> list[ProposedGuard]:
    """Return the first latency guard whose buckets reach the service's p95, or none."""
    for found in service.latency_guards:
        if found.bounds and (limit := latency_limit(found.history, found.bounds, found.unit_is_guessed)):
            return [ProposedGuard(found, limit)]
    return []


def _cohort_entries(cohorts: dict[str, str] | None) -> list[Entry]:
    if not cohorts:
        return []
    return [
        Entry("cohorts", cohorts, "Users with the feature are compared with users without it."),
        Entry("holdback", "5%", "These users stay off during the hold at 100%, as a control."),
    ]


def _history_warnings(history: History, backtested: float) -> Iterator[str]:
    if history.cut_short:
        yield f"only {say_duration(history.seconds)} of history could be read: {history.cut_short}"
    elif history.seconds < _DAY_SECONDS:
        span = f"only {say_duration(history.seconds)} of" if history.seconds else "no"
        yield f"the limits rest on {span} history, so they know nothing of the busiest hour of a day"
    if backtested < history.seconds:
        yield f"The service has so many series that only {say_duration(backtested)} was backtested."
