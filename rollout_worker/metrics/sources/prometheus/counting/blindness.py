"""Says why a guard's counts, though real, cannot show that the service is healthy."""

import math
from collections.abc import Sequence

from rollout_worker.guards.kinds import CountingGuard
from rollout_worker.metrics.protocol import ReadRequest
from rollout_worker.metrics.sources.prometheus.counting.counters import COHORTS, REQUESTS, Counter
from rollout_worker.metrics.sources.prometheus.counting.gains import Oddities
from rollout_worker.metrics.sources.prometheus.counting.unsteady import MULTIPROCESS
from rollout_worker.metrics.sources.prometheus.queries import Selectors
from rollout_worker.metrics.sources.prometheus.state import ReaderState
from rollout_worker.units import say_duration

JUMPED = "the counters jumped by more than the traffic explains, and are counted from here on"
RETURNED = "series are back from a gap that began before this rollout, so what they gained in it is left out"
NO_REQUESTS = "the counter of errors rises, but that of requests does not: is its exporter stuck?"
LOST_COUNT = 'some histograms have buckets but none with le="+Inf", so their requests cannot be counted'
#: A target that restarts twice in this time is crashing. It matters if this share of the targets do.
_RESTARTS_SECONDS, _CRASHING_SHARE = 900.0, 0.25
#: Jumps further apart than the first are separate. Two within the second blind the guard for the third.
_ONE_JUMP_SECONDS, _JUMPS_SECONDS, _BLIND_SECONDS = 180.0, 3600.0, 900.0


def why_no_cohort(request: ReadRequest, counters: Sequence[Counter]) -> str | None:
    live = [each for each in counters if not each.ended]
    if request.cohorts is None or not live or any(each.place.cohort in COHORTS for each in live):
        return None
    return (
        f"{live[0].labels.get('__name__')} has series, but none with {request.cohorts.canary} or "
        f"{request.cohorts.control}. Fix cohorts, label the metric, or give this guard cohorts: none"
    )


def why_no_bound(guard: CountingGuard, bounds: Sequence[float], usable: Sequence[float]) -> str | None:
    """Say so if pods differ so much in their histograms' bounds that none at the limit or above is left."""
    limit = guard.limits.max or 0.0
    if not max(usable, default=0) < limit <= max(bounds, default=0):
        return None
    return f"the pods' histograms differ in their bounds: give them all one with le={limit:g}"


def why_no_data(
    request: ReadRequest,
    selectors: Selectors,
    state: ReaderState,
    counters: Sequence[Counter],
    at: float,
    max_age: float,
) -> str | None:
    """Say which of the series that the guard needs have ended or are stale."""
    live = [each for each in counters if not each.ended and at - each.times[-1] <= max_age]
    fresh = {each.place.cohort for each in live if REQUESTS in each.place.columns}.intersection(COHORTS)
    stale = f"no live sample from the last {say_duration(max_age)}"
    has_errors = any(each.selector for each in live)
    state.had_errors |= has_errors and selectors.error_metric is not None

    def named(cohort: str) -> str:
        return selectors.of_cohort(selectors.requests, request.cohorts, cohort)

    if not fresh:
        every = " and ".join(dict.fromkeys(map(named, COHORTS)))
        if (age := at - max((each.times[-1] for each in counters), default=at)) > max_age:
            newest = f"the newest is {say_duration(round(age))} old"
            return f"{every}: {stale}; {newest}. Is the target down? If samples come so late, raise max_age"
        return f"{every}: {stale}; misspelt, or is the target down?"
    if request.scope != "service" and "canary" not in fresh:
        return (
            f"control's series go on but the canary's ({named('canary')}) have {stale}: "
            "the new path may crash before it counts"
        )
    if request.scope == "compared" and selectors.guard.comparison_key and "control" not in fresh:
        return f"nothing to compare with: {named('control')} has {stale}"
    if state.had_errors and not has_errors:
        return (
            f"{selectors.errors} had series, and now has {stale}, which is not the same as a count of zero. "
            "If it is only that nothing has been counted since a restart, start the counter at zero"
        )
    if state.position and state.position.waiting and at - state.position.settled > max_age:
        silence = say_duration(round(at - state.position.settled))
        return f"some series have been silent for {silence}, and no others have taken their place"
    if state.blind and not at < state.blind[1] < at + _JUMPS_SECONDS:
        state.blind = None
    return state.blind[0] if state.blind else None


def note_restarts(state: ReaderState, found: Oddities, targets: int, at: float) -> None:
    """Blind the guard while processes keep restarting: what they serve after their last scrape is lost."""
    recent = {}
    for name in {*state.restarts, *found.restarts}:
        times = {*state.restarts.get(name, ()), *(after for _, after in found.restarts.get(name, ()))}
        if kept := sorted(each for each in times if 0 <= at - each < _RESTARTS_SECONDS)[-2:]:
            recent[name] = kept
    state.restarts, crashing = recent, [times[0] for times in recent.values() if len(times) > 1]
    if len(crashing) >= max(1, math.ceil(_CRASHING_SHARE * targets)):
        cause = (
            f"the counters of {len(crashing)} of {targets} targets have started again from zero twice in "
            f"{say_duration(_RESTARTS_SECONDS)}: the process keeps restarting, and its last requests are "
            f"never counted. Or else several workers answer scrapes in turn. {MULTIPROCESS}"
        )
        state.blind = cause, max(crashing) + _RESTARTS_SECONDS


def note_jump(state: ReaderState, moment: float, at: float) -> None:
    """Remember a jump that was left out. Jumps that recur may be real, so they blind the guard for long."""
    if state.jumped_at is not None and _ONE_JUMP_SECONDS < moment - state.jumped_at < _JUMPS_SECONDS:
        again = "the counters keep jumping by more than the traffic explains: guard each pod's own counters"
        state.blind = again, at + _BLIND_SECONDS
    if state.jumped_at is None or not 0 <= moment - state.jumped_at <= _ONE_JUMP_SECONDS:
        state.jumped_at = moment
