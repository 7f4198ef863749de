"""Where a rollout stands, and a decision about it."""

from dataclasses import dataclass, field
from decimal import Decimal
from enum import StrEnum
from typing import Any, Literal, NamedTuple


class State(StrEnum):
    PENDING = "pending"
    RUNNING = "running"
    AWAITING_APPROVAL = "awaiting_approval"
    PAUSED = "paused"
    ROLLING_BACK = "rolling_back"
    ROLLED_BACK = "rolled_back"
    COMPLETED = "completed"
    #: A person ended it because its flag is gone. Nothing is claimed about who has the feature.
    ABANDONED = "abandoned"

    @property
    def live(self) -> bool:
        return self not in (State.ROLLED_BACK, State.COMPLETED, State.ABANDONED)

    @property
    def retreating(self) -> bool:
        return self in (State.ROLLING_BACK, State.ROLLED_BACK)

    @property
    def guarded(self) -> bool:
        return self.live and not self.retreating


@dataclass(frozen=True, slots=True)
class Coverage:
    """How much of the current hold one guard has seen."""

    #: The time up to which the hold is accounted for.
    through: float
    #: The part of that time which the guard could not see.
    missed_seconds: float = 0.0
    was_blind: bool = False
    #: Whether every verdict of the guard in this hold has been `healthy`. False if that was not recorded.
    always_healthy: bool = False


@dataclass(frozen=True, slots=True)
class LastRead:
    """What one guard's last reading said of itself. `Reading` has the meaning of each field."""

    settled: float
    blind_seconds: float = 0.0
    catching_up: bool = False
    warning: str | None = None
    next_sample_at: float | None = None
    query_seconds: float = 0.0


class Point(NamedTuple):
    """One guard's value in an interval after a rollback."""

    end: float
    value: float
    requests: float


@dataclass(frozen=True, slots=True, kw_only=True)
class Recovery:
    """Whether the service got well after a rollback."""

    outcome: Literal["watching", "recovered", "not_recovered", "unknown"] = "watching"
    #: One short sentence. The audit entry adds each guard's figures.
    reason: str = ""
    #: Seconds from the rollback.
    recovered_after: float | None = None
    #: The time of the last reading.
    read_at: float
    #: Whether it has not recovered because requests are still served with the feature.
    still_on: bool = False
    #: By guard: a sentence on where its breach's bad requests were. None until that has been looked for.
    where: dict[str, str] | None = None
    #: By guard: the whole service's values, and those of the requests that still had the feature.
    points: dict[str, tuple[Point, ...]] = field(default_factory=dict)
    canary_points: dict[str, tuple[Point, ...]] = field(default_factory=dict)
    read_through: dict[str, float] = field(default_factory=dict)
    reader_state: dict[str, dict[str, Any]] = field(default_factory=dict)


@dataclass(frozen=True, slots=True, kw_only=True)
class Progress:
    """Where a rollout stands. Times are Unix seconds.

    It is saved as JSON in every rollout's row, so a new field needs a default.
    """

    state: State
    #: The intent: what the store should hold.
    percent: Decimal
    #: What the store was last seen to hold.
    confirmed: Decimal
    #: When the evidence for this step began.
    since: float
    #: Whether users are exposed, or are about to be: the intent is above 0%.
    begun: bool = False
    #: When the hold began, moved on by any paused time. None until the store confirms the step.
    hold_from: float | None = None
    #: By guard. None in a hold that began before blind time was counted.
    coverage: dict[str, Coverage] | None = None
    #: Whether the last hold was served with a holdback, so that only a short watch remains at 100%.
    holdback_served: bool = False
    #: When the flag last went up. None while it is no higher than it was found.
    stepped_at: float | None = None
    #: The guards that have been healthy while `stepped_at` was None.
    seen_healthy: frozenset[str] = frozenset()
    checked_at: float | None = None
    paused_at: float | None = None
    #: The step that a person has approved.
    approved: Decimal | None = None
    #: The step to take first, if a person has asked to skip those below it.
    skip_to: Decimal | None = None
    blind_since: float | None = None
    #: Recent blind time less recent time with evidence, so that a stray sample does not hide blindness.
    net_blind_seconds: float = 0.0
    stuck_since: float | None = None
    frozen_since: float | None = None
    #: The troubles already announced, so that each is announced once while it lasts.
    #: Each is the action that announced it, and may go on with a space and a detail.
    announced: frozenset[str] = frozenset()
    #: The announced troubles that are absent now, and since when.
    clear_since: dict[str, float] = field(default_factory=dict)
    #: By guard: how far its metrics have been read, and what it has made of them.
    read_through: dict[str, float] = field(default_factory=dict)
    evidence: dict[str, dict[str, Any]] = field(default_factory=dict)
    last_read: dict[str, LastRead] = field(default_factory=dict)
    #: By guard: what it learned from the service's history. A guard that is not here is given that history.
    baselines: dict[str, dict[str, Any]] = field(default_factory=dict)
    #: By guard: what its source remembers from one check to the next. Nothing else looks inside.
    reader_state: dict[str, dict[str, Any]] = field(default_factory=dict)
    #: Why it was paused or rolled back, and by whom.
    cause: str = ""
    actor: str = ""
    #: The highest percentage that this attempt ever asked for, and so the highest a late write can bring.
    peak: Decimal = Decimal(0)
    #: The lowest that the flag has been in this attempt. None if that was not recorded at its start.
    lowest: Decimal | None = None
    retreated_from: Decimal | None = None
    retreated_at: float | None = None
    #: Who still had the feature when the rollback was confirmed.
    keepers: tuple[str, ...] = ()
    #: The percentage that the flag still holds, if it was rolled back by being switched off.
    switched_off_at: Decimal | None = None
    #: Whether the store failed to answer the last look after a rollback, so that a late write may stand.
    store_unanswered: bool = False
    recovery: Recovery | None = None

    @property
    def settled(self) -> bool:
        """Whether the store is known to hold the intent."""
        return self.state != State.ROLLING_BACK and self.percent == self.confirmed


@dataclass(frozen=True, slots=True)
class Event:
    """Something that happened to a rollout. It becomes one audit entry."""

    action: str
    from_percent: Decimal
    to_percent: Decimal
    reason: str
    actor: str = "worker"


@dataclass(frozen=True, slots=True)
class Decision:
    progress: Progress
    waiting_for: str | None = None
    until: float | None = None
    events: tuple[Event, ...] = ()
