"""Whether a rollback helped. It judges the whole service, and any requests that still have the feature."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

from rollout_worker.engine.progress import Decision, Event, Point, Progress, Recovery
from rollout_worker.guards.judge import judge
from rollout_worker.guards.kinds import Guard, Measure
from rollout_worker.guards.reading import Counts, Exposure, Reading
from rollout_worker.guards.verdict import Verdict
from rollout_worker.schedule.model import Schedule
from rollout_worker.units import say_duration, say_value

#: The service is watched for the first, and for up to the second while it is not well.
SHORTEST_WATCH_SECONDS, LONGEST_WATCH_SECONDS = 300.0, 600.0
#: It has recovered if it is well through this last part of the watch.
_STAYS_WELL_SECONDS = 120.0
#: This many requests with the feature, minutes after a rollback, are no stragglers.
_STILL_ON_REQUESTS = 3
#: Without cohorts, bad requests count as the flag's harm for this long after its rollback.
_TAKES_EFFECT_SECONDS = 60.0
_ACTIONS = {"recovered": "recovered", "not_recovered": "not_recovered", "unknown": "recovery_unknown"}


def is_watching(progress: Progress) -> bool:
    return progress.recovery is not None and progress.recovery.outcome == "watching"


def progress_to_read(schedule: Schedule, progress: Progress, seen: Recovery) -> Progress:
    """Return the progress by which to read the metrics: both cohorts, on from the rollout's last reading."""
    # A rollback by hand may follow hours without a check, which would blur the minutes after it.
    is_fresh = min(progress.read_through.values(), default=0.0) >= seen.read_at - LONGEST_WATCH_SECONDS
    last = progress if is_fresh and not seen.read_through else seen
    return Progress(
        state=progress.state,
        percent=progress.percent,
        confirmed=progress.confirmed,
        since=progress.retreated_at or seen.read_at,
        begun=True,
        read_through=last.read_through,
        reader_state=last.reader_state,
        baselines={guard.name: progress.baselines.get(guard.name, {}) for guard in schedule.guards},
    )


def add_readings(
    schedule: Schedule, progress: Progress, seen: Recovery, readings: Mapping[str, Reading], now: float
) -> Recovery:
    """Keep each guard's value in one interval: the whole service's, and that of requests with the feature."""
    points, canary_points = dict(seen.points), dict(seen.canary_points)
    for guard in schedule.guards:
        name, reading = guard.name, readings[guard.name]
        if reading.problem and reading.problem[0] == "error":
            continue
        if not guard.counts_requests:
            exposure = Exposure(percent=float(progress.percent), since=reading.start, min_requests=1)
            if (value := judge(guard, {}, reading, exposure)[1].value) is not None:
                points[name] = (*points.get(name, ()), Point(now, value, 1.0))
            continue
        canary = reading.canary if reading.control else Counts()
        for kept, counts in ((points, of_whole_service(reading).canary), (canary_points, canary)):
            if (value := guard.value_of(counts)) is not None:
                kept[name] = (*kept.get(name, ()), Point(now, value, counts.requests))
    return replace(
        seen,
        read_at=now,
        points=points,
        canary_points=canary_points,
        read_through={name: reading.end for name, reading in readings.items()},
        reader_state={name: reading.reader_state for name, reading in readings.items()},
    )


def with_harm(
    schedule: Schedule, progress: Progress, verdicts: Sequence[Verdict], readings: Mapping[str, Reading]
) -> list[Verdict]:
    """Add to each breach the requests that the flag hurt before its rollback took effect."""
    updated = {verdict.name: verdict for verdict in verdicts}
    for guard in schedule.guards:
        verdict, reading = updated.get(guard.name), readings[guard.name]
        is_soon = reading.start < (progress.retreated_at or 0.0) + _TAKES_EFFECT_SECONDS
        if verdict and "hurt" in verdict.counts and (reading.control or is_soon):
            more = round(guard.count_bad(reading.canary) - verdict.usual_share * reading.canary.requests)
            counts = {**verdict.counts, "hurt": verdict.counts["hurt"] + max(0, more)}
            updated[guard.name] = replace(verdict, counts=counts)
    return list(updated.values())


def of_whole_service(reading: Reading) -> Reading:
    """Return a reading with both cohorts' requests as the canary's."""
    if reading.control is None:
        return reading
    return replace(reading, canary=replace(reading.canary + reading.control, slices={}), control=None)


def conclude(
    schedule: Schedule, progress: Progress, verdicts: Sequence[Verdict], seen: Recovery, now: float = 0.0
) -> Decision:
    """Keep what was read since the rollback, and give the one finding when it is due.

    `verdicts` are those at the rollback. If `now` is long after the last reading, its figures are dated.
    """
    began = progress.retreated_at or 0.0
    watched = seen.read_at - began
    if watched >= SHORTEST_WATCH_SECONDS:
        found, figures = _finding(schedule, progress, verdicts, seen, began)
        if found.outcome == "recovered" or watched >= LONGEST_WATCH_SECONDS:
            is_late = now - seen.read_at > _STAYS_WELL_SECONDS
            return _announce(
                progress, found, figures, f"{say_duration(now - seen.read_at)} ago" if is_late else "Now"
            )
    return Decision(replace(progress, recovery=seen))


def give_up(progress: Progress, seen: Recovery, cause: str) -> Decision:
    """Stop watching, and announce that it is not known whether the rollback helped."""
    return _announce(progress, _unknown(seen, cause))


def _finding(
    schedule: Schedule, progress: Progress, verdicts: Sequence[Verdict], seen: Recovery, began: float
) -> tuple[Recovery, list[str]]:
    """Return the finding and its figures, from the guards that had breached or else from all of them."""
    breaches = {verdict.name: verdict for verdict in verdicts if verdict.verdict == "breached"}
    guards = [guard for guard in schedule.guards if guard.name in breaches] or schedule.guards
    watched = say_duration(seen.read_at - began)
    if still_on := _still_on(schedule, progress, seen):
        cause = "users still have the feature, so an application may not have got the rollback"
        if progress.percent or progress.keepers:
            cause = "the users who still have the feature are over a limit"
        reason = f"The service has not recovered {watched} after the rollback: {cause}"
        return replace(seen, outcome="not_recovered", reason=reason, still_on=True), still_on
    well, unwell, unread, well_from = [], [], [], began
    for guard in guards:
        points = seen.points.get(guard.name, ())
        last = [point for point in points if point.end > seen.read_at - _STAYS_WELL_SECONDS]
        breach, exposed = breaches.get(guard.name), float(progress.retreated_from or 0) / 100
        needed = min(schedule.min_requests, 100) if guard.counts_requests else 1
        if sum(point.requests for point in last) < max(needed, guard.requests_to_tell(breach)):
            unread.append(guard.name)
        elif _is_well(guard, last, breach, exposed):
            well.append(_describe(guard, last))
            well_from = max(well_from, _well_from(guard, points, breach, exposed, last[0].end))
        else:
            control = breaches[guard.name].control if _is_well(guard, last) else None
            against = "" if control is None else f", against {say_value(control, 'ratio')} in control before"
            unwell.append(_describe(guard, last) + against)

    if unwell:
        reason = f"The service has not recovered {watched} after the rollback, so look for another cause"
        return replace(seen, outcome="not_recovered", reason=reason), unwell
    if unread:
        return _unknown(seen, f"there is too little data from {', '.join(unread)} {watched} after it"), well
    if not breaches:
        return _unknown(seen, "no guard had breached, and the service is within its limits"), well
    after = well_from - began
    reason = f"The service recovered within {say_duration(after)} of the rollback"
    return replace(seen, outcome="recovered", reason=reason, recovered_after=after), well


def _still_on(schedule: Schedule, progress: Progress, seen: Recovery) -> list[str]:
    """Describe the latest requests with the feature. Where some users keep it, only if over a limit."""
    some_keep_it, found = bool(progress.percent or progress.keepers), []
    for guard in schedule.guards:
        points = seen.canary_points.get(guard.name, ())
        last = [point for point in points if point.end > seen.read_at - _STAYS_WELL_SECONDS]
        requests = sum(point.requests for point in last)
        if requests >= _STILL_ON_REQUESTS and not (some_keep_it and _is_well(guard, last)):
            span = say_duration(_STAYS_WELL_SECONDS)
            found.append(f"{_describe(guard, last)} in {requests:,.0f} requests with it in the last {span}")
    return found


def _is_well(
    guard: Guard, points: Sequence[Point], breach: Verdict | None = None, exposed: float = 0.0
) -> bool:
    """Return True if the points are within the guard's limits, and no longer show the breach if one is given.

    `exposed` is the share of users who had the flag at that breach.
    """
    if not guard.counts_requests:
        return not any(guard.limits.exclude(point.value) for point in points)
    service = Measure(_mean(points), sum(point.requests for point in points))
    return not (
        guard.limits.exclude(service.value) or (breach and guard.still_shows(breach, exposed, service))
    )


def _well_from(
    guard: Guard, points: Sequence[Point], breach: Verdict | None, exposed: float, latest: float
) -> float:
    """Return the end of the first good interval from which the service was well as a whole."""
    for index, point in enumerate(points):
        if _is_well(guard, [point], breach, exposed) and _is_well(guard, points[index:], breach, exposed):
            return point.end
    return latest


def _mean(points: Sequence[Point]) -> float:
    return sum(point.value * point.requests for point in points) / sum(point.requests for point in points)


def _describe(guard: Guard, points: Sequence[Point]) -> str:
    unit = guard.value_unit
    if guard.counts_requests:
        value, names = _mean(points), ("limit", "limit")
    else:
        shown = [point for point in points if guard.limits.exclude(point.value)] or points
        value, names = shown[-1].value, ("min", "max")
    limits = [
        f"{name} {say_value(at, unit)}"
        for name, at in zip(names, guard.limits, strict=True)
        if at is not None
    ]
    return f"{guard.name} at {say_value(value, unit)}" + (f" ({', '.join(limits)})" if limits else "")


def _unknown(seen: Recovery, cause: str) -> Recovery:
    return replace(seen, outcome="unknown", reason=f"It is not known whether the rollback helped: {cause}")


def _announce(
    progress: Progress, found: Recovery, figures: Sequence[str] = (), when: str = "Now"
) -> Decision:
    final = replace(found, points={}, canary_points={}, read_through={}, reader_state={})
    reason = f"{found.reason}. {when}: {'; '.join(figures)}" if figures else found.reason
    event = Event(_ACTIONS[found.outcome], progress.percent, progress.percent, reason)
    return Decision(replace(progress, recovery=final), events=(event,))
