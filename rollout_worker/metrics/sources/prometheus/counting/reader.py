"""Reads one check's counts for a guard.

A check fetches the counters' own samples since an anchor, which trails the present by about two minutes. It
adds up their gains, and reports the sum less what earlier checks have reported. So a sample is counted once
whenever it comes, and nothing has to be remembered of any one series.
"""

import math
import zlib
from collections.abc import Sequence
from dataclasses import replace

from rollout_worker.guards.kinds import CountingGuard, ReadsCounters, ReadsHistogram
from rollout_worker.guards.reading import Counts, Reading
from rollout_worker.metrics.protocol import ReadRequest
from rollout_worker.metrics.sources.prometheus.client import Prometheus, QueryFailed, Scrapes, Server
from rollout_worker.metrics.sources.prometheus.counting import audit, blindness, missed, totals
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
    GAP_SCRAPES,
    LONGEST_WAIT_SECONDS,
    Cuts,
    cuts_for,
    learn_skew,
    leave_out_families,
    leave_out_partial_histograms,
    mark_ended,
    uncovered_seconds,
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
        if self._state.scrape_seconds:
            due = reading.end + self._scrape + self._client.options.ingestion_delay
            reading = replace(reading, next_sample_at=due)
        return replace(reading, query=graph_query(self._fetcher.selectors, self._request.cohorts))

    @property
    def _scrape(self) -> float:
        return self._state.scrape_gap

    @property
    def _sorter(self) -> Sorter:
        return sorter_for(self._fetcher.selectors, self._request.cohorts, self._state.inspection.failures)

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
        answers, targets, found, unsure = self._fetch(min(position.anchor, position.settled, oldest), until)
        reading, counters = self._empty, [each for target in targets for each in target.counters]
        if targets:
            reading = self._count(answers, targets, found, until)
        if until < self._at and reading.end <= reading.start:
            return self._skip(min(until, self._at - state.overlap), "it has no samples")
        if self._request.scope == "compared":
            reading = replace(reading, warning=missed.worse_outcomes(state, self._guard.bad_share))
        if cause := self._mistake(counters, found):
            state.is_mistake = True
        warning = next(filter(None, (each.warning for each in answers)), None)
        if cause := cause or unsure or warning or blindness.why_no_cohort(self._request, counters):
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

    def _fetch(self, since: float, until: float) -> tuple[list[Scrapes], list[Target], Oddities, str | None]:
        """Fetch the samples and work out their gains. Also return why the labels could not be inspected."""
        state, was_falling = self._state, self._state.falling
        start = min(
            since - 2.2 * self._scrape, since // 60 * 60, until - FALLS_SECONDS if was_falling else until
        )
        answers = self._fetcher.scrapes(start, until)
        unsure = self._inspect(answers, until)
        targets = self._sorter.targets(answers)
        gaps = [each.scrape_seconds for each in targets if each.scrape_seconds]
        # One long gap may be an outage, so what is known grows by at most half at a time.
        state.scrape_seconds = (
            min(max(gaps), 1.5 * (state.scrape_seconds or 200)) if gaps else state.scrape_seconds
        )
        self._fetcher.add_earlier_values(targets, self._sorter, start, self._position)
        found = make_cumulative(targets, self._sorter.family, self._scrape, until)
        state.falling = found.falling
        if found.falling and not was_falling:
            return self._fetch(since, until)
        return answers, targets, found, unsure

    def _inspect(self, answers: Sequence[Scrapes], at: float) -> str | None:
        """Hold the selectors against the labels, if those have changed. Return why that failed, if it did."""
        state = self._state
        shapes = {(number, *each.labels) for number, answer in enumerate(answers) for each in answer}
        outcomes = {name for _, *names in shapes for name in map(str, names) if OUTCOME_LABEL.search(name)}
        telling = sorted(outcomes | self._sorter.cohort_labels)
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

    def _count(self, answers: list[Scrapes], targets: list[Target], found: Oddities, until: float) -> Reading:
        """Report what the counters have gained and no reading has had yet, and move the position on."""
        state, position, start = self._state, self._position, self._empty.start
        newest = max(target.newest for target in targets)
        is_backlog = newest - start > _LONG_BACKLOG_SECONDS + 2 * self._request.schedule.check_every
        is_split = is_backlog and until == self._at and until - newest < self._client.options.max_age
        bounds = sorted({each.place.bound for target in targets for each in target.counters} - {math.inf})
        unsettled, waited_in_vain, has_lost_count = self._wait_for_series(targets, found, bounds, until)
        cuts = cuts_for(targets, newest - _LAST_PART_SECONDS if is_split else until, state.skew[0], unsettled)
        settled = min(cuts.settled, until - state.lateness)
        overlap = state.overlap if self._is_live else 0.0
        anchor = max(position.anchor, min(settled, until - overlap) // 60 * 60)
        dropped = self._drop_late_errors(cuts) if cuts.aligned else 0.0
        new, kept, usable, is_short = self._new_counts(cuts, anchor, bounds)
        has_shrunk = is_short and not found.unsteady and self._has_shrunk(targets, bounds)
        end = round(max(start + 0.001 if new else start, *cuts.by_target.values()), 3)
        early_errors = self._errors_without_requests(new) if cuts.aligned else 0.0  # they wait for those
        if early_errors or (end <= start and settled <= position.settled):
            stuck = blindness.NO_REQUESTS if early_errors > 3 else None
            return replace(self._empty, blind_seconds=dropped, problem=("no_data", stuck) if stuck else None)

        blind, problem = self._blind_time(targets, found, cuts, min(settled, end))
        blind += dropped
        if not state.inspection.countable or (blind and cuts.aligned) or has_shrunk:
            new, blind = {}, max(blind, end - start)  # some counts without the others are a false rate
        if found.unsteady or has_shrunk:
            # What was reported no longer fits the samples. Only from here on can each be counted once.
            [kept] = totals.add_up(dict.fromkeys(targets, end), [end], [], interpolate=cuts.aligned)
            blind, anchor, position.start = max(blind, end - position.settled), end, end
        since, position.anchor = position.anchor, anchor
        position.counted, position.bounds, position.end = kept, bounds, end
        if self._is_live:
            audit.note_samples(state, answers, since, anchor)
            most = min(audit.MOST_LATENESS_SECONDS, self._longest_part)
            late, cause = audit.audit(self._client, self._fetcher.selectors, state, position, until, most)
            blind, problem = blind + late, cause or problem
        position.settled = max(position.settled, min(settled, end, until - state.lateness))
        problem = (
            blindness.LOST_COUNT
            if has_lost_count
            else problem or blindness.why_no_bound(self._guard, bounds, usable)
        )
        missed.count_missed(state, self._guard, new, usable, end - start, exposed=self._request.exposed)

        scope, sliced = self._request.scope, bool(self._request.cohorts and self._request.cohorts.slices)
        return Reading(
            start=start,
            end=end,
            settled=position.settled,
            blind_seconds=round(blind + waited_in_vain, 3),
            canary=totals.counts_of(
                new, COHORTS if scope == "service" else ["canary"], usable, sliced=sliced
            ),
            control=totals.counts_of(new, ["control"], usable, sliced=sliced)
            if scope == "compared"
            else None,
            problem=("no_data", problem) if problem else None,
            catching_up=is_split or until < self._at,
        )

    def _wait_for_series(
        self, targets: list[Target], found: Oddities, bounds: list[float], until: float
    ) -> tuple[list[float], float, bool]:
        """Hold back what is incomplete.

        Return the times that are unsettled, the seconds given up, and whether a histogram has lost its count.
        """
        position, unsettled = self._position, [*found.undecided]
        missing = mark_ended(targets, found, self._fetcher, position, until)
        silent_since = min((each.times[-1] for each in missing), default=until)
        longest_wait = min(LONGEST_WAIT_SECONDS, self._longest_part)
        position.waiting = bool(missing) and until - silent_since < longest_wait
        if position.waiting:
            leave_out_families(missing, targets, self._sorter)
            unsettled.append(silent_since)
        if self._is_live:
            learn_skew(self._state, targets, until)
        has_lost_count = False
        if bounds and isinstance(self._guard, ReadsHistogram) and not self._state.native:
            births, has_lost_count = leave_out_partial_histograms(
                targets, bounds, self._sorter, self._guard.max, until - self._state.overlap
            )
            unsettled += births
        if position.waiting:
            return unsettled, 0.0, False
        return unsettled, until - silent_since, has_lost_count

    def _drop_late_errors(self, cuts: Cuts) -> float:
        """Leave out errors that are of time whose requests have been reported. Return the time that is blind.

        Set against the next requests, they would be a false rate. A few are let in, as a new series brings.
        """
        position = self._position
        ends = dict.fromkeys(cuts.by_target, min(position.end, cuts.settled))
        [before] = totals.add_up(ends, [position.anchor], [], interpolate=True)
        late = totals.column_sum(totals.unreported(before, position.counted, before)[0], COHORTS, ERRORS)
        is_many = late > 3 + totals.column_sum(position.counted, COHORTS, ERRORS) / 10
        is_first = position.bounds is None
        if is_first or is_many:  # at first, both sides must start at the same moment
            position.counted = before
        if is_many and not is_first:
            return position.end - position.anchor
        # There is no telling how much of a gap's gain came before that moment.
        counters = (each for target in cuts.by_target for each in target.counters)
        in_gap = is_first and any(
            each.rises_in_gap(position.end, GAP_SCRAPES * self._scrape) for each in counters
        )
        return max(0.0, cuts.settled - position.end) if in_gap else 0.0

    def _new_counts(
        self, cuts: Cuts, anchor: float, bounds: list[float]
    ) -> tuple[Totals, Totals, list[float], bool]:
        """Return the counts to report, those reported since the next anchor, and the bounds to report.

        Last comes whether clearly more has been reported than the counters have gained up to the cuts.
        """
        position, known = self._position, self._position.bounds
        lacking = totals.lacking_bounds(cuts.by_target, bounds, self._sorter.family) if bounds else []
        gained, kept = totals.add_up(
            cuts.by_target, (position.anchor, anchor), lacking, interpolate=cuts.aligned
        )
        if known is not None and self._state.native:
            totals.with_bounds(position.counted, known, bounds)
        elif known is not None and self._state.skipped_bounds is not None:
            bounds = [each for each in bounds if each in known]  # its earlier gains were never reported
        (new, short), guard = totals.unreported(gained, position.counted, kept), self._guard
        if isinstance(guard, ReadsHistogram):
            bounds = totals.usable_bounds(new, bounds, guard.max, 1 - guard.quantile)
        return new, kept, bounds, bool(short)

    def _errors_without_requests(self, new: Totals) -> float:
        """Return the new errors if there is no new request at all, though requests include the errors."""
        counters = self._guard.counters if isinstance(self._guard, ReadsCounters) else None
        if not counters or counters.events_are_good or counters.events_are_apart:
            return 0.0
        return 0.0 if totals.column_sum(new, list(new), REQUESTS) else totals.column_sum(new, COHORTS, ERRORS)

    def _has_shrunk(self, targets: list[Target], bounds: list[float]) -> bool:
        """Return True if all the samples, however new, hold clearly fewer requests than were reported."""
        position = self._position
        [gained] = totals.add_up(dict.fromkeys(targets, math.inf), [position.anchor], [], interpolate=False)
        _, short = totals.unreported(gained, position.counted, {})
        return not short.isdisjoint([REQUESTS, ERRORS, *map(repr, bounds)])

    def _blind_time(
        self, targets: list[Target], found: Oddities, cuts: Cuts, settled: float
    ) -> tuple[float, str | None]:
        """Return how much of the newly settled time was not seen, and what to say of it."""
        state, since = self._state, self._position.settled
        columns = (REQUESTS, ERRORS) if state.had_errors else (REQUESTS,)
        unseen = max(
            uncovered_seconds(targets, found, self._scrape, since, settled, each) for each in columns
        )
        blindness.note_restarts(state, found, len(targets), self._at)
        if any(since < each <= settled for each in found.returns):
            return settled - self._position.start, blindness.RETURNED
        jumps = [each for each in found.jumps if since < each and (each <= settled or cuts.aligned)]
        if not jumps:
            return unseen, None
        blindness.note_jump(state, max(jumps), self._at)
        return unseen + max(jumps) - min(jumps) + self._scrape, blindness.JUMPED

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
