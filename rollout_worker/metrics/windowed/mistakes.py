"""Holds a guard's selectors against the labels of some requests, to find what they would miss."""

from collections.abc import Sequence

from rollout_worker.guards.kinds import ReadsCounters
from rollout_worker.metrics.error_selectors import ErrorSelectors
from rollout_worker.metrics.status_labels import status_label
from rollout_worker.metrics.windowed.counting import COHORTS, Cell, GuardCounter
from rollout_worker.promql import matches, split_matchers, split_selector

#: Fewer doubtful requests than this do not blind a guard, however quiet the service is.
_FEWEST_TO_BLIND = 5


def why_blind(counter: GuardCounter, cells: Sequence[Cell]) -> str | None:
    """Say why the cohorts or the selectors do not fit the labels that these requests have."""
    guard, cohorts = counter.request.guard, counter.request.cohorts
    requests = [cell for cell in cells if not cell.events_only]
    if cohorts and requests and not any(cell.cohort for cell in requests):
        return (
            f"{counter.selector} has requests, but none with {cohorts.canary} or {cohorts.control}. "
            "Fix cohorts, label the requests, or give this guard cohorts: none"
        )
    if not isinstance(guard, ReadsCounters) or not requests:
        return None
    check = _EventsCheck(counter, guard, cells)
    if (cause := check.selectors.why_blind() or check.wrong_case()) or guard.counters.events_are_good:
        return cause
    return check.failures_left_out() or check.failures_with_no_cohort() or check.requests_with_no_status()


def is_sure_to_count_events(counter: GuardCounter, cells: Sequence[Cell]) -> bool:
    guard = counter.request.guard
    if not isinstance(guard, ReadsCounters) or any(cell.counts[1] for cell in cells):
        return True
    return _EventsCheck(counter, guard, cells).selectors.is_proven()


class _EventsCheck:
    """Each method says what is wrong, or returns None."""

    def __init__(self, counter: GuardCounter, guard: ReadsCounters, cells: Sequence[Cell]) -> None:
        self._counter, self._request, self._guard, self._cells = counter, counter.request, guard, cells
        judged = COHORTS if self._request.scope == "service" else ("canary",)
        #: The requests that the guard judges, if their own rows show whether they failed.
        self._judged = [cell for cell in cells if cell.cohort in judged and not counter.events_query]
        known = {label: value for label, sign, value in counter.query.where if sign == "=" and value}
        requests, events = (
            [
                known | dict(each)
                for each in sorted({(*cell.labels.items(),) for cell in cells if cell.events_only == side})
            ]
            for side in (False, True)
        )
        self.selectors = ErrorSelectors(
            guard, self._request.cohorts, requests, events if counter.events_query else requests
        )

    def wrong_case(self) -> str | None:
        for label, sign, wanted in self._counter.event_matchers:
            seen = {each.get(label, "") for each in self.selectors.error_series}
            near = [each for each in seen if each.lower() == wanted.lower()]
            if sign == "=" and near and wanted not in near:
                key = self._guard.counters.events_key
                return f"{key} has {label}={wanted!r}, but the requests have {near[0]!r}"
        return None

    def failures_left_out(self) -> str | None:
        failures = self.selectors.failures_to_watch(self._request.schedule.guards)
        matchers = split_selector(failures)[1] if failures else []
        wanted = [each for each in matchers if each[0] in self._counter.query.by]
        missed = sum(
            cell.counts[0]
            for cell in self._judged
            if wanted and not cell.counts[1] and matches(wanted, cell.labels)
        )
        if not self._would_break_limit(missed, self._judged):
            return None
        events = self._guard.counters.events
        return f"{missed:,.0f} requests failed in a way that {events} does not count{self.selectors.cure()}"

    def failures_with_no_cohort(self) -> str | None:
        """Requests that never read the flag fail too, so these are held against the whole service."""
        if not (cohorts := self._request.cohorts):
            return None
        labels = {each[0] for each in split_matchers(cohorts.canary) + split_matchers(cohorts.control)}
        lost = sum(cell.counts[1] for cell in self._cells if not cell.cohort and labels - cell.labels.keys())
        if lost < _FEWEST_TO_BLIND or not self._would_break_limit(lost, self._cells):
            return None
        return (
            f"{lost:,.0f} requests failed with no {' or '.join(sorted(labels))}, and may be the canary's. "
            "Label a request before it can fail, or leave those that never read the flag out of the selectors"
        )

    def requests_with_no_status(self) -> str | None:
        good = [cell for cell in self._cells if cell.counts[0] and not cell.counts[1]]
        for label in self._counter.event_labels:
            lacking = sum(cell.counts[0] for cell in self._judged if label not in cell.labels)
            is_many = lacking >= _FEWEST_TO_BLIND and self._would_break_limit(lacking, self._judged)
            if is_many and status_label(label, {cell.labels.get(label, "") for cell in good}):
                return (
                    f"{lacking:,.0f} requests have no {label}, so they may have failed. Count the empty "
                    f'value as a failure, as {label}=~"5..|" does, or add {label}!="" to both selectors'
                )
        return None

    def _would_break_limit(self, failures: float, among: Sequence[Cell]) -> bool:
        return failures > self._guard.bad_share * sum(cell.counts[0] for cell in among)
