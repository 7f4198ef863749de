"""What a guard answers."""

from dataclasses import dataclass, field
from typing import Literal

Outcome = Literal["healthy", "breached", "undecided", "no_data", "error"]


@dataclass(frozen=True, slots=True, kw_only=True)
class Bound:
    """What a step has ruled out. It stays valid however often it is looked at."""

    #: The canary's share of bad requests is under this.
    bad_share: float = 1.0
    #: Its rate of bad requests is at most so many times control's, and that of good ones at least so many.
    times_control: float | None = None
    good_times_control: float | None = None
    limit_ruled_out: bool = False
    #: A doubling of control's bad requests, or where most are bad a halving of the good ones.
    doubling_ruled_out: bool = False
    #: As in "errors are under 0.4%, and at most 1.6 times control's".
    said: str = ""


@dataclass(frozen=True, slots=True, kw_only=True)
class Verdict:
    name: str
    verdict: Outcome
    #: One sentence, as in "canary failed 41 of 1,310 requests (3.13%), control 0.2%, limit 1%".
    reason: str
    #: In `unit`: a fraction for `ratio`. Never NaN or infinite.
    value: float | None = None
    control: float | None = None
    limit: float | None = None
    unit: Literal["ratio", "seconds", "number"] = "number"
    #: The counts behind the verdict, such as requests, errors, control_requests and control_errors.
    counts: dict[str, float] = field(default_factory=dict)
    #: The span of the evidence. `end` is the last reading's end.
    start: float
    end: float
    query: str = ""
    #: For a breach: control is as bad as canary.
    shared: bool = False
    #: For a breach: when it began.
    began: float | None = None
    #: For a shared breach: the last time at which the whole service was seen over the limit.
    last_seen: float | None = None
    #: A shared breach may come and go: when it first began, and how long it lasted before `began`.
    first_began: float | None = None
    earlier_seconds: float = 0.0
    #: The failing slices, when the rest are within the limit. The rollout holds, and a person is told.
    slices: tuple[str, ...] = ()
    #: For a breach: the share of requests that would be bad without the flag.
    usual_share: float = 0.0
    #: When it becomes a breach whatever the statistics say, if the canary stays as far over its limit.
    breach_at: float | None = None
    #: For `undecided` before the first step: the guard reads only the canary, so it cannot hold that step.
    awaits_exposure: bool = False
    #: Whether evidence of a breach is building, so that it is worth checking again soon.
    mounting: bool = False
    #: For a counting guard that is healthy or undecided, once users are exposed.
    bound: Bound | None = None
    #: Whether the canary has had too few requests to be judged.
    lacks_traffic: bool = False
