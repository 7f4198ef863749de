"""Reads one check's values for a query guard."""

import math
import re
from dataclasses import dataclass, replace

from rollout_worker.guards.kinds import ReadsQuery
from rollout_worker.guards.reading import Reading
from rollout_worker.metrics.protocol import ReadRequest
from rollout_worker.metrics.sources.prometheus.client import Prometheus, QueryFailed, Server
from rollout_worker.metrics.sources.prometheus.diagnosis.inspection import inspect_query
from rollout_worker.metrics.sources.prometheus.queries import newest_input_query
from rollout_worker.metrics.sources.prometheus.state import ReaderState
from rollout_worker.promql import (
    Matcher,
    join_selector,
    named_selectors,
    split_matchers,
    split_selector,
)
from rollout_worker.units import say_duration

#: How often the selectors in a query are held against the series that exist.
_INSPECT_EVERY_SECONDS = 300.0
#: What a matcher for the canary looks like, in a schedule whose `cohorts` do not say.
_COHORT_LABEL = re.compile("cohort|variant|canary|treatment|feature|flag", re.IGNORECASE)
_CANARY_VALUES = ("on", "true", "canary", "treatment", "enabled")


@dataclass
class QueryReader:
    """Reads the query's values, and updates `state`."""

    client: Prometheus
    server: Server
    request: ReadRequest
    guard: ReadsQuery
    state: ReaderState
    #: The latest time that may be asked about.
    at: float

    def read(self) -> Reading:
        reading = Reading(start=self.request.start, end=self.request.start, query=self.guard.query)
        try:
            reading = self._read_values(reading)
            self._inspect()
        except QueryFailed as error:
            return replace(reading, problem=("error", str(error)))
        if blind := self.state.inspection.blind:
            self.state.is_mistake = True
            return replace(reading, problem=("error", blind))
        if not self.request.exposed and not reading.problem and self._awaits_exposure(reading.values):
            return replace(reading, awaits_exposure=True)
        return reading

    def _read_values(self, reading: Reading) -> Reading:
        answer, end = self.server.instant(self.guard.query, self.at), self.at
        if answer and (query := newest_input_query(self.guard)):
            # rate() and its kin go on answering from old samples after a target has died.
            times = [each.value for each in self.server.instant(query, self.at) if math.isfinite(each.value)]
            end = min(self.at, round(max(times), 3)) if times else -math.inf
            if self.at - end > (max_age := self.client.options.max_age):
                stale = f"the query's series have no live sample from the last {say_duration(max_age)}"
                return replace(reading, problem=("no_data", stale))
        return replace(
            reading,
            end=max(end, reading.start),
            values=tuple(sample.value for sample in answer),
            problem=("error", answer.warning) if answer.warning else None,
        )

    def _inspect(self) -> None:
        last = self.state.inspected_at
        if last is None or (self.server is self.client and not 0 <= self.at - last < _INSPECT_EVERY_SECONDS):
            self.state.inspection.blind = inspect_query(self.client, self.guard, self.at)
            self.state.inspected_at = self.at

    def _awaits_exposure(self, values: tuple[float, ...]) -> bool:
        """Return True if the query has no number only because the canary has had no request."""
        selectors = [split_selector(each) for each in named_selectors(self.guard.query)]
        if not selectors or (values and not any(map(math.isnan, values))):
            return False
        if values:  # 0 divided by 0, from series that are live
            return newest_input_query(self.guard) is not None
        of_canary = [
            (name, matchers) for name, matchers in selectors if any(map(self._selects_canary, matchers))
        ]
        of_service = (
            join_selector(name, [each for each in matchers if not self._selects_canary(each)])
            for name, matchers in of_canary
        )
        return any(self.server.instant(f"count({each})", self.at) for each in of_service)

    def _selects_canary(self, matcher: Matcher) -> bool:
        label, _, value = matcher
        if self.request.schedule.cohorts and matcher in split_matchers(self.request.schedule.cohorts.canary):
            return True
        named_for_flag = label.lower() == re.sub(r"\W", "_", self.request.schedule.flag).lower()
        return named_for_flag or bool(_COHORT_LABEL.search(label)) or value.lower() in _CANARY_VALUES
