"""Chooses the first step that a service's traffic can fill, and works out how long the ramp should take."""

import math
import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise
from statistics import median, median_low

from rollout_worker.evaluator.bucketing import NO_SLICE, SLICES
from rollout_worker.metrics.discovery import FoundGuard, FoundService, History
from rollout_worker.schedule.model import Schedule, Step
from rollout_worker.schedule.presets import PRESETS
from rollout_worker.service.init.draft import Entry
from rollout_worker.units import json_number, say_duration

_MIN_REQUESTS: int = Schedule.model_fields["min_requests"].default
#: A step that should reach this many users reaches none at most one time in twenty.
_FEWEST_USERS = 3
#: No ramp starts above this, so that one step always has a control.
_HIGHEST_START = 50
#: With fewer requests for each slice, an empty one says nothing about the number of users.
_FEWEST_REQUESTS_A_SLICE = 20
#: It takes about this many users to leave no slice empty.
_USERS_TO_FILL_EVERY_SLICE = 60
#: The median distance from the median, times this, is a standard deviation that heavy users do not inflate.
_DEVIATIONS = 1.4826
#: A silence is a gap of this length, in which this many requests were due.
_SILENCE_SECONDS, _SILENCE_REQUESTS = 1800, 20
_DAY_SECONDS = 86400
_SLICE_NAMES = [str(number) for number in range(SLICES)]
_TENANT_LABEL = re.compile("(tenant|customer|org|organi[sz]ation|account|workspace|company)(_?(id|name))?")


@dataclass(frozen=True)
class Traffic:
    """What a step has to be filled from."""

    #: For each guard with a history: its usual requests a second, and whether it reads only the canary's.
    rates: Sequence[tuple[float, bool]]
    #: How many users or tenants the flag divides, if that is known.
    users: float | None = None
    #: The share of time in long silences, such as nights. That time does not count towards a hold.
    silent: float = 0.0

    def seconds_to_fill(self, step: Step, *, only_canary: bool = False) -> float:
        """Return how long the slowest guard needs to see `min_requests` at this step."""
        share = float(step.percent) / 100
        rates = [
            rate * share if by_cohort else rate
            for rate, by_cohort in self.rates
            if by_cohort or not only_canary
        ]
        return _MIN_REQUESTS / min(rates, default=math.inf)


@dataclass(frozen=True)
class Ramp:
    first_percent: float
    #: Until the last step begins, and until the rollout completes. None with no traffic to go by.
    seconds_to_last_step: float | None
    seconds: float | None
    summary: str


def traffic_of(
    guards: Sequence[FoundGuard], requests_by_slice: Mapping[str, float], users: int | None
) -> Traffic:
    # Requests with no user id are in neither cohort.
    without_id = requests_by_slice.get(NO_SLICE, 0.0) / (sum(requests_by_slice.values()) + 1)
    rates = [
        (
            _usual_rate(guard.history) * (1 - without_id if guard.cohorts else 1),
            bool(guard.cohorts),
        )
        for guard in guards
        if guard.history.seconds and guard.history.requests
    ]
    return Traffic(rates, users or estimate_users(requests_by_slice), _silent_share(guards[0].history))


def estimate_users(requests_by_slice: Mapping[str, float]) -> float | None:
    """Estimate how many users share the traffic, from how the SDK's slices do. None if they cannot tell.

    Few users leave slices empty. More leave them uneven: n equal users make them vary by sqrt(slices / n).
    """
    counts = [requests_by_slice.get(name, 0.0) for name in _SLICE_NAMES]
    if (
        not _are_the_sdks(requests_by_slice.keys() - {NO_SLICE, ""})
        or sum(counts) < _FEWEST_REQUESTS_A_SLICE * SLICES
    ):
        return None
    if empty := counts.count(0.0):
        return math.log(empty / SLICES) / math.log(1 - 1 / SLICES)
    usual = median(counts)
    spread = _DEVIATIONS * median(abs(count - usual) for count in counts) / usual
    variance = spread**2 - 3 / usual  # less the most that few requests would add by chance
    return max(_USERS_TO_FILL_EVERY_SLICE, SLICES / variance) if variance > 0 else None


def choose_steps(preset: str, traffic: Traffic) -> tuple[Entry, str]:
    """Return the preset, or those of its steps that the traffic can fill; and why any were left out."""
    written = PRESETS[preset]
    steps = [Step.model_validate(each) for each in written]
    first, why = 0, ""
    while steps[first + 1].percent <= _HIGHEST_START and (lack := _why_unfilled(steps[first], traffic)):
        first, why = first + 1, f"At {steps[first].percent}% {lack}."
    if not first:
        holds = [
            " to ".join(str(step[key]) for key in ("min_hold", "hold") if key in step) for step in written
        ]
        listed = ", ".join(f"{step.percent}% for {hold}" for step, hold in zip(steps, holds, strict=True))
        others = ", ".join(name for name in PRESETS if name != preset)
        return Entry("preset", preset, f"{listed}. The other presets are {others}."), ""
    kept = [
        [Entry(key, f"{value}%" if key == "percent" else str(value)) for key, value in step.items()]
        for step in written[first:]
    ]
    return Entry("steps", kept, f"The preset {preset}, from {steps[first].percent}% on. {why}"), why


def expected_ramp(schedule: Schedule, traffic: Traffic, why_skipped: str) -> Ramp:
    """Say how long the ramp takes if it stays healthy, and the traffic stays as usual."""
    first = schedule.steps[0]
    sentences = [f"It starts at {first.percent}%.", why_skipped]
    if lack := _why_unfilled(first, traffic):
        sentences.append(f"Even at {first.percent}% {lack}: if it waits too long, use rollout promote.")
    to_last, whole = None, None
    if traffic.rates:
        takes = [
            max(step.hold / (1 - traffic.silent), traffic.seconds_to_fill(step)) for step in schedule.ramp
        ]
        last = len(schedule.steps) - 1  # with a holdback, a short watch at 100% follows it
        to_last, whole = sum(takes[:last]), sum(takes)
        sentences.append(
            f"At the service's usual traffic it should reach {schedule.ramp[last].percent}% "
            f"in about {_say_roughly(to_last)}, and complete in about {_say_roughly(whole)}."
        )
    else:
        holds = _say_roughly(sum(step.hold for step in schedule.ramp))
        sentences.append(f"Its holds add up to {holds}. There is no traffic yet to say if it takes longer.")
    if traffic.silent >= 0.05:
        sentences.append(f"That allows for the {traffic.silent:.0%} of the time when it has no traffic.")
    if any(step.min_hold is not None for step in schedule.steps):
        sentences.append("It is sooner where the evidence ends a hold early.")
    return Ramp(json_number(first.percent), to_last, whole, " ".join(filter(None, sentences)))


def traffic_warnings(service: FoundService, traffic: Traffic, schedule: Schedule) -> Iterator[str]:
    """Warn of what could strand a ramp, and that only the user can settle."""
    if traffic.silent >= 0.75:
        yield (
            f"the service is silent {traffic.silent:.0%} of the time, which does not count towards a hold, "
            "so the estimate is long and rough. Write holds as short as its bursts, or use --preset fast"
        )
    if traffic.users is not None:
        return
    slices = service.requests_by_slice.keys() - {NO_SLICE, ""}
    if not slices:
        yield from _tenant_warnings(service.labels, schedule)
    elif len(slices) < SLICES and not _are_the_sdks(slices):
        yield (
            f"only {len(slices)} slice(s) have requests. If that is because the flag divides few users or "
            "tenants, the first step may reach nobody: run init again with --users N"
        )


def _tenant_warnings(labels: Mapping[str, Collection[str]], schedule: Schedule) -> Iterator[str]:
    """Warn of a label with few tenants. Only the user knows if the flag divides those, or their users."""
    first = schedule.steps[0].percent
    for label, values in sorted(labels.items()):
        if _TENANT_LABEL.fullmatch(label) and len(values) > 1 and len(values) * first / 100 < _FEWEST_USERS:
            yield (
                f"the label {label} has only {len(values)} values. If the flag goes by {label}, the step at "
                f"{first}% may reach nobody: run init again with --users {len(values)}"
            )


def _usual_rate(history: History) -> float:
    """Return the mean requests a second, or the median day's if that is less, as after a load test."""
    days = [0.0] * int(history.seconds // _DAY_SECONDS)
    for at, counts in history.windows:
        if (ago := int((history.windows[-1][0] - at) // _DAY_SECONDS)) < len(days):
            days[ago] += counts.requests
    busy = [requests / _DAY_SECONDS for requests in days if requests]
    return min(history.requests / history.seconds, median_low(busy) if len(busy) > 1 else math.inf)


def _silent_share(history: History) -> float:
    """Return the share of a history that lies in gaps which its usual traffic should have filled."""
    times = [at for at, counts in history.windows if counts.requests]
    if not history.seconds or not times:
        return 0.0
    long = max(_SILENCE_SECONDS, _SILENCE_REQUESTS / _usual_rate(history))
    width = min((later - at for (at, _), (later, _) in pairwise(history.windows)), default=0.0)
    gaps = (later - at - width for at, later in pairwise(times))
    return sum(gap for gap in gaps if gap > long) / history.seconds


def _are_the_sdks(slices: set[str]) -> bool:
    """Return False if a service seems to make its own slices: with other names, or fewer, such as 0 to 7."""
    few = min(len(slices), 12)
    return slices <= set(_SLICE_NAMES) and slices not in (
        set(_SLICE_NAMES[:few]),
        set(_SLICE_NAMES[1 : few + 1]),
    )


def _why_unfilled(step: Step, traffic: Traffic) -> str | None:
    if traffic.users and traffic.users * float(step.percent) / 100 < _FEWEST_USERS:
        users = max(1, round(float(f"{traffic.users:.2g}")))
        return f"the canary may be empty, since about {users:,} user(s) or tenant(s) make most of the traffic"
    # A guard that reads the whole service fills no sooner at a higher step.
    if (seconds := traffic.seconds_to_fill(step, only_canary=True)) > step.hold:
        return (
            f"the canary needs about {_say_roughly(seconds)} to see {_MIN_REQUESTS} requests, "
            f"and the hold is {say_duration(step.hold)}"
        )
    return None


def _say_roughly(seconds: float) -> str:
    unit = 3600 if seconds >= 6 * 3600 else 60
    return say_duration(math.ceil(seconds / unit) * unit)
