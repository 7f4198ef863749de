"""Reads one check's counts for a guard.

A check fetches the counters' own samples since an anchor, which trails the present by about two minutes. It
adds up their gains, and reports the sum less what earlier checks have reported. So a sample is counted once
whenever it comes, and nothing has to be remembered of any one series.
"""

import math
import zlib
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

from rollout_worker.guards.kinds import CountingGuard, ReadsCounters, ReadsHistogram
from rollout_worker.guards.reading import Counts, Reading
from rollout_worker.metrics.protocol import ReadRequest
from rollout_worker.metrics.sources.prometheus.client import Prometheus, QueryFailed, Scrapes, Server
from rollout_worker.metrics.sources.prometheus.counting import audit, blindness, gaps, missed, totals
from rollout_worker.metrics.sources.prometheus.counting.counters import (
    COHORTS,
    ERRORS,
    OUTCOME_LABEL,
    REQUESTS,
    Counter,
    Sorter,
    Target,
    sorter_for,
)
from rollout_worker.metrics.sources.prometheus.counting.fetching import Fetcher
from rollout_worker.metrics.sources.prometheus.counting.gains import Oddities, make_cumulative
from rollout_worker.metrics.sources.prometheus.counting.settling import (
    LONGEST_WAIT_SECONDS,
    Cuts,
    cuts_for,
    learn_skew,
    leave_out_families,
    leave_out_partial_histograms,
    mark_ended,
)
from rollout_worker.metrics.sources.prometheus.counting.unsteady import FALLS_SECONDS
from rollout_worker.metrics.sources.prometheus.diagnosis.absence import why_no_buckets
from rollout_worker.metrics.sources.prometheus.diagnosis.inspection import inspect
from rollout_worker.metrics.sources.prometheus.queries import graph_query
from rollout_worker.metrics.sources.prometheus.state import Position, ReaderState, Totals
from rollout_worker.units import say_duration

#: A backlog longer than this is read in parts, so that hours of health cannot hide the last minute.
_LONG_BACKLOG_SECONDS, _LAST_PART_SECONDS = 300.0, 60.0
#: One check reads at most this much of a backlog. What would take more than this many checks is skipped.
_MOST_SAMPLES, _LONGEST_PART_SECONDS, _MOST_PARTS = 2_000_000, 6 * 3600.0, 30
#: How often the labels are inspected though they seem the same.
_REVIEW_SECONDS = 300.0


class _Samples(NamedTuple):
    """What one check has fetched, up to the time `until`."""

    answers: list[Scrapes]
    sorter: Sorter
    #: Their counters have been made cumulative.
    targets: list[Target]
    found: Oddities
    until: float
    #: Why the answers may not be what they seem.
    doubt: str | None


class CountReader:
    """Makes one reading, and updates `state`. `at` is the latest time that it may ask about."""

    def __init__(
        self,
        client: Prometheus,
        server: Server,
        request: ReadRequest,
        guard: CountingGuard,
        state: ReaderState,
        at: float,
    ) -> None:
        self._client, self._request, self._guard, self._state, self._at = client, request, guard, state, at
        self._fetcher, self._is_live = Fetcher(client, server, guard, state), server is client
        start, control = request.start, Counts() if request.scope == "compared" else None
        if state.position is None or state.position.end != start:
            # Series that were overdue before the guard started afresh are still waited for.
            settled = state.position.settled if state.position else start
            settled = settled if 0 <= start - settled < LONGEST_WAIT_SECONDS else start
            state.position = Position(start, anchor=start, settled=settled, end=start)
        self._position = state.position
        self._empty = Reading(start=start, end=start, settled=state.position.settled, control=control)

    def read(self) -> Reading:
        try:
            reading = self._read()
        except QueryFailed as error:
            reading = self._after_failure(error)
        due = reading.end + self._scrape + self._client.options.ingestion_delay
        return replace(
            reading,
            next_sample_at=due if self._state.scrape_seconds else None,
            query=graph_query(self._fetcher.selectors, self._request.cohorts),
        )

    @property
    def _scrape(self) -> float:
        return self._state.scrape_gap

    @property
    def _longest_part(self) -> float:
        affordable = max(_LONG_BACKLOG_SECONDS, _MOST_SAMPLES * self._scrape / max(1, self._state.size))
        return min(affordable, self._state.longest_query or _LONGEST_PART_SECONDS)

    def _read(self) -> Reading:
        state, position = self._state, self._position
        is_first = position.bounds is None and (self._is_live or state.inspected_at is None)
        oldest = self._fetcher.survey(self._at) if is_first else self._at
        if self._at - position.end > _MOST_PARTS * self._longest_part:
            return self._skip(self._at - _LONG_BACKLOG_SECONDS, "it is too long")
        until = min(self._at, position.end + self._longest_part)
        samples = self._fetch(min(position.anchor, position.settled, oldest), until)
        counters = [each for target in samples.targets for each in target.counters]
        reading = self._count(samples) if counters else self._empty
        if until < self._at and reading.end <= reading.start:
            return self._skip(min(until, self._at - state.overlap), "it has no samples")
        if self._request.scope == "compared":
            reading = replace(reading, warning=missed.worse_outcomes(state, self._guard.bad_share))
        if cause := self._mistake(counters, samples.found):
            state.is_mistake = True
        if cause := cause or samples.doubt or blindness.why_no_cohort(self._request, counters):
            return replace(reading, problem=("error", cause), catching_up=False)
        if reading.catching_up:
            return replace(
                reading, problem=("no_data", f"catching up on {say_duration(self._at - reading.end)}")
            )
        max_age = max(self._client.options.max_age, 2 * self._scrape if state.scrape_seconds else 0)
        missing = blindness.why_no_data(
            self._request, self._fetcher.selectors, state, counters, until, max_age
        )
        return replace(reading, problem=("no_data", missing) if missing else reading.problem)

    def _fetch(self, since: float, until: float) -> _Samples:
        """Fetch the samples and work out their gains."""
        state, was_falling = self._state, self._state.falling
        start = min(
            since - 2.2 * self._scrape, since // 60 * 60, until - FALLS_SECONDS if was_falling else until
        )
        answers = self._fetcher.scrapes(start, until)
        doubt = self._inspect(answers, until) or next(filter(None, (each.warning for each in answers)), None)
        sorter = self._sorter()
        targets = sorter.targets(answers)
        if intervals := [each.scrape_seconds for each in targets if each.scrape_seconds]:
            # One long gap may be an outage, so what is known grows by at most half at a time.
            state.scrape_seconds = min(max(intervals), 1.5 * (state.scrape_seconds or 200))
        gaps.add_earlier_values(targets, self._fetcher, sorter, start, self._position)
        found = make_cumulative(targets, sorter.family, self._scrape, until)
        gaps.date_restarts(targets, found, self._scrape)
        state.falling = found.falling
        if found.falling and not was_falling:
            return self._fetch(since, until)
        return _Samples(answers, sorter, targets, found, until, doubt)

    def _sorter(self) -> Sorter:
        return sorter_for(self._fetcher.selectors, self._request.cohorts, self._state.inspection.failures)

    def _inspect(self, answers: Sequence[Scrapes], at: float) -> str | None:
        """Hold the selectors against the labels, if those have changed. Return why that failed, if it did."""
        state = self._state
        shapes = {(number, *each.labels) for number, answer in enumerate(answers) for each in answer}
        outcomes = {name for _, *names in shapes for name in map(str, names) if OUTCOME_LABEL.search(name)}
        telling = sorted(outcomes | self._sorter().cohort_labels)
        values = {tuple(map(each.labels.get, telling)) for answer in answers for each in answer}
        seen = zlib.crc32(repr(sorted(map(repr, [*shapes, *values]))).encode())
        is_due = self._is_live and not 0 <= at - (state.inspected_at or 0) < _REVIEW_SECONDS
        if answers[0] and (seen != state.labels_seen or is_due):
            try:
                state.inspection = inspect(
                    self._client, self._request.schedule, self._guard, state.native, at
                )
                if is_due and state.inspected_at and (state.skipped_bounds or state.size > 1000):
                    self._fetcher.choose_bounds(at)
            except QueryFailed as error:
                return f"cannot tell whether the selectors fit the series: {error}"
            state.inspected_at, state.labels_seen = at, seen
        return None

    def _count(self, samples: _Samples) -> Reading:
        """Report what the counters have gained and no reading has had yet, and move the position on."""
        state, position, start = self._state, self._position, self._empty.start
        targets, found, until = samples.targets, samples.found, samples.until
        bounds = sorted({each.place.bound for target in targets for each in target.counters} - {math.inf})
        given_up, latest = self._hold_back(samples, bounds), self._latest_cut(samples)
        cuts = cuts_for(targets, latest, state.skew[0], found.undecided)
        settled = min(cuts.settled, until - state.lateness)
        overlap = state.overlap if self._is_live else 0.0
        anchor = max(position.anchor, min(settled, until - overlap) // 60 * 60)

        dropped = self._drop_late_errors(cuts) if cuts.aligned else 0.0
        new, shortfall, kept = self._new_counts(samples.sorter, cuts, anchor, bounds)
        usable = self._usable_bounds(new, bounds)
        end = round(max(start + 0.001 if new else start, *cuts.by_target.values()), 3)
        early_errors = self._errors_without_requests(new) if cuts.aligned else 0.0  # they wait for those
        if early_errors or (end <= start and settled <= position.settled):
            stuck = blindness.NO_REQUESTS if early_errors > 3 else None
            return replace(self._empty, blind_seconds=dropped, problem=("no_data", stuck) if stuck else None)

        blind, problem = self._blind_time(targets, found, cuts, min(settled, end))
        blind += dropped
        has_shrunk = bool(shortfall) and not found.unsteady and totals.has_shrunk(targets, position, bounds)
        if not state.inspection.countable or (blind and cuts.aligned) or has_shrunk:
            new, blind = {}, max(blind, end - start)  # some counts without the others are a false rate
        if found.unsteady or has_shrunk:
            # What was reported no longer fits the samples. Only from here on can each be counted once.
            kept = totals.add_up(dict.fromkeys(targets, end), end, interpolate=cuts.aligned)
            blind, anchor, position.start = max(blind, end - position.settled), end, end

        since, position.anchor = position.anchor, anchor
        position.counted, position.bounds, position.end = kept, bounds, end
        too_late, cause = self._audit(samples, since) if self._is_live else (0.0, None)
        position.settled = max(position.settled, min(settled, end, until - state.lateness))
        missed.count_missed(state, self._guard, new, usable, end - start, exposed=self._request.exposed)
        if found.lost_count and not position.waiting:
            cause = blindness.LOST_COUNT
        problem = cause or problem or blindness.why_no_bound(self._guard, bounds, usable)
        return self._report(new, usable, blind + too_late + given_up, problem, catching_up=latest < self._at)

    def _hold_back(self, samples: _Samples, bounds: list[float]) -> float:
        """Leave out what is incomplete, as undecided. Return the seconds that were waited for in vain."""
        _, sorter, targets, found, until, _ = samples
        state, position = self._state, self._position
        missing = mark_ended(targets, found, self._fetcher, position, until)
        silent_since = min((each.times[-1] for each in missing), default=until)
        longest_wait = min(LONGEST_WAIT_SECONDS, self._longest_part)
        position.waiting = bool(missing) and until - silent_since < longest_wait
        if position.waiting:
            leave_out_families(missing, targets, sorter)
            found.undecided.append(silent_since)
        if self._is_live:
            learn_skew(state, targets, until)
        if bounds and isinstance(self._guard, ReadsHistogram) and not state.native:
            new_since = until - state.overlap
            leave_out_partial_histograms(targets, found, bounds, sorter, self._guard.max, new_since)
        return 0.0 if position.waiting else until - silent_since

    def _latest_cut(self, samples: _Samples) -> float:
        """Return the time that this check may count up to. A backlog's last minute is left to the next."""
        until, newest = samples.until, max(target.newest for target in samples.targets)
        longest = _LONG_BACKLOG_SECONDS + 2 * self._request.schedule.check_every
        is_current = until == self._at and until - newest < self._client.options.max_age
        return newest - _LAST_PART_SECONDS if is_current and newest - self._empty.start > longest else until

    def _drop_late_errors(self, cuts: Cuts) -> float:
        """Leave out errors that are of time whose requests have been reported. Return the time that is blind.

        Set against the next requests, they would be a false rate. A few are let in, as a new series brings.
        """
        position = self._position
        ends = dict.fromkeys(cuts.by_target, min(position.end, cuts.settled))
        before = totals.add_up(ends, position.anchor, interpolate=True)
        late = totals.column_sum(totals.excess(before, position.counted), COHORTS, ERRORS)
        is_many = late > 3 + totals.column_sum(position.counted, COHORTS, ERRORS) / 10
        is_first = position.bounds is None
        if is_first or is_many:  # at first, both sides must start at the same moment
            totals.add_shortfall(before, totals.excess(position.counted, before))
            position.counted = before
        if is_first and gaps.rises_in_gap(cuts.by_target, position.end, self._scrape):
            return max(0.0, cuts.settled - position.end)
        return position.end - position.anchor if is_many and not is_first else 0.0

    def _new_counts(
        self, sorter: Sorter, cuts: Cuts, anchor: float, bounds: list[float]
    ) -> tuple[Totals, Totals, Totals]:
        """Return the counts to report, those reported but now lacking, and all reported since `anchor`."""
        position = self._position
        if position.bounds is not None and self._state.native:
            totals.with_bounds(position.counted, position.bounds, bounds)
        lacking = totals.lacking_bounds(cuts.by_target, bounds, sorter.family) if bounds else []
        gained = totals.add_up(cuts.by_target, position.anchor, lacking, interpolate=cuts.aligned)
        new, shortfall = totals.excess(gained, position.counted), totals.excess(position.counted, gained)
        if anchor != position.anchor:
            gained = totals.add_up(cuts.by_target, anchor, lacking, interpolate=cuts.aligned)
        totals.add_shortfall(gained, shortfall)
        return new, shortfall, gained

    def _usable_bounds(self, new: Totals, bounds: list[float]) -> list[float]:
        """Return the bounds at which the new counts are whole."""
        state, guard, known = self._state, self._guard, self._position.bounds
        if known is not None and not state.native and state.skipped_bounds is not None:
            bounds = [each for each in bounds if each in known]  # its earlier gains were never reported
        if isinstance(guard, ReadsHistogram):
            return totals.usable_bounds(new, bounds, guard.max, 1 - guard.quantile)
        return bounds

    def _errors_without_requests(self, new: Totals) -> float:
        """Return the new errors if there is no new request at all, though requests include the errors."""
        counters = self._guard.counters if isinstance(self._guard, ReadsCounters) else None
        if not counters or counters.events_are_good or counters.events_are_apart:
            return 0.0
        return 0.0 if totals.column_sum(new, list(new), REQUESTS) else totals.column_sum(new, COHORTS, ERRORS)

    def _blind_time(
        self, targets: list[Target], found: Oddities, cuts: Cuts, settled: float
    ) -> tuple[float, str | None]:
        """Return how much of the newly settled time was not seen, and what to say of it."""
        state, since = self._state, self._position.settled
        columns = (REQUESTS, ERRORS) if state.had_errors else (REQUESTS,)
        unseen = max(
            gaps.uncovered_seconds(targets, found, self._scrape, since, settled, each) for each in columns
        )
        blindness.note_restarts(state, found, len(targets), self._at)
        if any(since < each <= settled for each in found.returns):
            return settled - self._position.start, blindness.RETURNED
        jumps = [each for each in found.jumps if since < each and (each <= settled or cuts.aligned)]
        if not jumps:
            return unseen, None
        blindness.note_jump(state, max(jumps), self._at)
        return unseen + max(jumps) - min(jumps) + self._scrape, blindness.JUMPED

    def _audit(self, samples: _Samples, since: float) -> tuple[float, str | None]:
        """Look for samples that came too late. Return the time that was missed, and what to say of it."""
        state, position = self._state, self._position
        audit.note_samples(state, samples.answers, since, position.anchor)
        most = min(audit.MOST_LATENESS_SECONDS, self._longest_part)
        return audit.audit(self._client, self._fetcher.selectors, state, position, samples.until, most)

    def _report(
        self, new: Totals, bounds: list[float], blind: float, problem: str | None, *, catching_up: bool
    ) -> Reading:
        """Return the reading that ends at the position, with the cohorts that were asked for."""
        scope, sliced = self._request.scope, bool(self._request.cohorts and self._request.cohorts.slices)

        def counts(*cohorts: str) -> Counts:
            return totals.counts_of(new, cohorts, bounds, sliced=sliced)

        return Reading(
            start=self._empty.start,
            end=self._position.end,
            settled=self._position.settled,
            blind_seconds=round(blind, 3),
            canary=counts(*COHORTS) if scope == "service" else counts("canary"),
            control=counts("control") if scope == "compared" else None,
            problem=("no_data", problem) if problem else None,
            catching_up=catching_up,
        )

    def _mistake(self, counters: list[Counter], found: Oddities) -> str | None:
        """Say what is wrong with the guard or its metrics, if waiting will not cure it."""
        state, guard = self._state, self._guard
        cause = state.inspection.blind or found.unsteady or missed.why_missed(state, guard)
        if isinstance(guard, ReadsHistogram) and not any(REQUESTS in each.place.columns for each in counters):
            return cause or (why_no_buckets(self._client, guard, self._at) if self._is_live else None)
        return cause

    def _after_failure(self, error: QueryFailed) -> Reading:
        """Report a query that failed. If a backlog was too heavy, read it in smaller parts from now on."""
        backlog = min(self._at - self._position.end, self._longest_part)
        if error.too_heavy and backlog > 2 * _LONG_BACKLOG_SECONDS:
            self._state.longest_query = max(_LONG_BACKLOG_SECONDS, backlog / 4)
        return replace(self._empty, problem=("error", str(error)))

    def _skip(self, until: float, cause: str) -> Reading:
        """Give up on the time up to `until`, which is then blind."""
        start, end = self._empty.start, round(max(until, self._empty.start), 3)
        self._state.position = Position(end, end, end, end)
        skipped = f"skipped {say_duration(end - start)} of the past, since {cause}"
        return replace(self._empty, end=end, settled=end, problem=("no_data", skipped))
