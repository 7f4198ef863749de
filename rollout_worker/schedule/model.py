"""The schedule: what to ramp, by which steps, under which guards."""

from decimal import Decimal
from functools import lru_cache
from itertools import pairwise
from typing import Any, Literal

from pydantic import Field, ValidationInfo, field_validator

from rollout_worker.files.fields import Duration, Name, Percent, RollbackAfter, Section
from rollout_worker.guards.cohorts import Cohorts
from rollout_worker.guards.kinds import Guard
from rollout_worker.guards.reading import ROLLBACK_AFTER_SECONDS
from rollout_worker.guards.types import AnyGuard
from rollout_worker.promql import SAVED
from rollout_worker.schedule.links import Links
from rollout_worker.schedule.window import Window
from rollout_worker.units import plain, say_duration

BUILTIN = "builtin"
#: The source that the `prometheus_` settings describe.
DEFAULT_SOURCE = "prometheus"
MOST_STEPS = 200
MOST_GUARDS = 50
#: A worker keeps this many schedules parsed.
CACHED_SCHEDULES = 32_768
#: The longest watch at 100% after a hold that was served with a holdback.
RELEASE_WATCH_SECONDS = 600.0


class Step(Section):
    percent: Percent
    hold: Duration
    """How long to stay at this step, guarded, before the next."""
    min_hold: Duration | None = None
    """After this long, the step ends as soon as the guards have ruled out their limits."""
    approval: bool = False
    """A person approves entering this step."""

    @field_validator("percent")
    @classmethod
    def _exposes_someone(cls, percent: Decimal) -> Decimal:
        if percent == 0:
            raise ValueError("a step must be above 0%")
        return percent

    @field_validator("min_hold")
    @classmethod
    def _within_the_hold(cls, seconds: float | None, info: ValidationInfo) -> float | None:
        if seconds is not None and seconds > (hold := info.data.get("hold", seconds)):
            raise ValueError(
                f"{say_duration(seconds)} is longer than this step's hold, {say_duration(hold)}: "
                "min_hold is the least that a step lasts, and hold the most"
            )
        return seconds


class After(Section):
    store: Name
    """The store in which this flag's rollout must have completed."""


class Schedule(Section):
    flag: Name
    store: Name = BUILTIN
    """builtin, or the name of a flag store in the operator's settings."""
    source: Name = DEFAULT_SOURCE
    """The name of a source of metrics in the operator's settings."""
    group: str | None = Field(default=None, min_length=1, max_length=200)
    """Ramp this group of the flag instead of its own percentage."""
    after: After | None = None
    """Take no step until this flag's rollout in another store has completed."""
    description: str | None = Field(default=None, max_length=2000)
    """What the flag does, for whoever is paged."""
    owner: str | None = Field(default=None, max_length=200)
    """The team or person to ask."""
    links: Links = ()
    """Runbooks and dashboards, by name."""
    steps: tuple[Step, ...]
    holdback: Percent | None = None
    """The share of users who stay off during the hold at 100%, as a control."""
    check_every: Duration = 30.0
    min_requests: int = Field(default=100, ge=1, le=10**12)
    """Requests that a step must see before it can count as healthy."""
    rollback_to: Percent = Decimal(0)
    """Where a rollback stops, if the flag started at or above it. It takes back all that the rollout gave."""
    stall_after: Duration = 1800.0
    """Alert when blind, or undecided past the hold, for this long."""
    on_no_data: Literal["hold", "rollback"] = "hold"
    rollback_after: RollbackAfter = ROLLBACK_AFTER_SECONDS
    """Roll back once users with the flag have been far over a guard's max for this long. Or never."""
    on_shared_breach: Literal["after_step", "hold", "rollback"] = "after_step"
    """after_step: a breach that control shares rolls back at rollback_after, if it began near a step."""
    advance_during: Window | None = None
    notify: tuple[Name, ...] | None = None
    """Names of notifiers in the operator's settings. Default: all of them."""
    cohorts: Cohorts | None = None
    guards: tuple[AnyGuard, ...]

    @field_validator("after")
    @classmethod
    def _another_store(cls, after: After | None, info: ValidationInfo) -> After | None:
        if after and after.store == info.data.get("store"):
            raise ValueError(f"{after.store} is this rollout's own store, so it would wait for ever")
        return after

    @field_validator("steps", "guards", mode="before")
    @classmethod
    def _a_sane_number(cls, items: Any, info: ValidationInfo) -> Any:
        most = MOST_STEPS if info.field_name == "steps" else MOST_GUARDS
        if isinstance(items, list | tuple) and not 1 <= len(items) <= most:
            raise ValueError(f"needs from 1 to {most} {info.field_name}, not {len(items)}")
        return items

    @field_validator("steps")
    @classmethod
    def _rising(cls, steps: tuple[Step, ...]) -> tuple[Step, ...]:
        for earlier, later in pairwise(steps):
            if later.percent <= earlier.percent:
                raise ValueError(f"steps must rise, but {later.percent}% follows {earlier.percent}%")
        return steps

    @field_validator("holdback")
    @classmethod
    def _leaves_a_step(cls, share: Decimal | None, info: ValidationInfo) -> Decimal | None:
        if share == 100:
            raise ValueError("must be below 100%: it is the share of users who stay off, as in 5%")
        percents = [step.percent for step in info.data.get("steps", ())]
        if share and len(percents) > 1 and percents[-1] == 100 and percents[-2] >= 100 - share:
            raise ValueError(
                f"{share}% puts the last hold at {100 - share}%, which is not above the step at "
                f"{percents[-2]}%: hold back fewer users, or remove that step"
            )
        return share

    @field_validator("check_every")
    @classmethod
    def _not_too_often(cls, seconds: float) -> float:
        if seconds < 1:
            raise ValueError("must be at least 1s")
        return seconds

    @field_validator("rollback_to")
    @classmethod
    def _below_the_last_step(cls, percent: Decimal, info: ValidationInfo) -> Decimal:
        if "steps" in info.data and percent >= info.data["steps"][-1].percent:
            raise ValueError("must be below the last step, or a rollback would change nothing")
        return percent

    @field_validator("guards")
    @classmethod
    def _usable(cls, guards: tuple[Guard, ...], info: ValidationInfo) -> tuple[Guard, ...]:
        names = [guard.name for guard in guards]
        no_cohorts = info.data.get("cohorts", "invalid, and reported already") is None
        for guard in guards:
            if names.count(guard.name) > 1:
                raise ValueError(f"two guards are named {guard.name!r}")
            if guard.comparison_key is None:
                continue
            if guard.cohort_choice == "none" or (guard.cohort_choice == "inherit" and no_cohorts):
                raise ValueError(
                    f"{guard.comparison_key} in guard {guard.name!r} needs cohorts, to have a control"
                )
        return guards

    def source_of(self, guard: Guard) -> str:
        return guard.source or self.source

    @property
    def sources(self) -> list[str]:
        """The names of the sources that the guards read."""
        return list(dict.fromkeys(map(self.source_of, self.guards)))

    def cohorts_of(self, guard: Guard) -> Cohorts | None:
        """Return the cohorts that a guard reads: its own, or else the schedule's. A query guard has none."""
        if guard.cohort_choice == "none":
            return None
        return guard.cohort_choice if isinstance(guard.cohort_choice, Cohorts) else self.cohorts

    @property
    def holdback_step(self) -> Step | None:
        """The step that serves the hold at 100% with the holdback still off, if there is one."""
        last = self.steps[-1]
        if not self.holdback or last.percent != 100:
            return None
        return last.model_copy(update={"percent": Decimal(plain(100 - self.holdback))})

    @property
    def ramp(self) -> tuple[Step, ...]:
        """The steps that a rollout follows: with a holdback, the last written step becomes two."""
        held_back = self.holdback_step
        if held_back is None:
            return self.steps
        watch = {"hold": min(held_back.hold, RELEASE_WATCH_SECONDS), "min_hold": None, "approval": False}
        return (*self.steps[:-1], held_back, self.steps[-1].model_copy(update=watch))

    def step_at(self, percent: Decimal) -> Step:
        """Return the last step at or below this percentage. Below the first, there is no hold to serve."""
        passed = [step for step in self.ramp if step.percent <= percent]
        return passed[-1] if passed else Step.model_construct(percent=percent, hold=0.0)

    def step_after(self, percent: Decimal) -> Step | None:
        return next((step for step in self.ramp if step.percent > percent), None)

    def is_saved_from(self, written: "Schedule") -> bool:
        """Return whether a file says what this saved schedule says.

        Before `rollback_after` existed, a file with no `on_shared_breach` was saved with `hold`.
        """
        if "rollback_after" not in self.model_fields_set and written.on_shared_breach == "after_step":
            written = written.model_copy(update={"on_shared_breach": "hold"})
        return self == written

    def saved(self) -> str:
        """Return JSON with every default written out, so that later defaults leave a live rollout alone."""
        return self.model_dump_json(by_alias=True)


@lru_cache(maxsize=CACHED_SCHEDULES)
def from_saved(text: str) -> Schedule:
    return Schedule.model_validate_json(text, context=SAVED)
