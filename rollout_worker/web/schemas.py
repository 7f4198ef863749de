"""The API's documents, for its OpenAPI description. They are the same as the command line's --json."""

from typing import Literal

from pydantic import BaseModel, ConfigDict, Field

from rollout_worker.engine.progress import State
from rollout_worker.guards.verdict import Outcome
from rollout_worker.schedule.fields import Percent


class Why(BaseModel):
    """Other fields are ignored, so that no slip in a body can turn a rollback away."""

    reason: str | None = None


class Approval(Why):
    model_config = ConfigDict(extra="forbid")

    percent: Percent | None = Field(default=None, description="Approve only if this is the step that waits.")


class Step(BaseModel):
    percent: int | float
    hold_seconds: float
    approval: bool
    state: Literal["done", "current", "rolled_back", "ahead"]


class Guard(BaseModel):
    name: str
    verdict: Outcome
    reason: str
    value: float | None
    control: float | None
    limit: float | None
    unit: Literal["ratio", "seconds", "number"]
    counts: dict[str, float]
    start: str = Field(alias="from")
    to: str
    query: str


class Rollout(BaseModel):
    flag: str
    rollout: int = Field(description="Names this attempt.")
    store: str
    group: str | None
    state: State
    percent: int | float = Field(description="What the store has confirmed.")
    wanted_percent: int | float
    summary: str
    waiting_for: str | None
    until: str | None
    seconds_left: int | None
    needs_attention: bool
    guarded: bool
    warning: str | None
    freeze: str | None
    started_at: str
    checked_at: str | None
    steps: list[Step]
    guards: list[Guard]


class Freeze(BaseModel):
    frozen: bool
    changed: bool


class Verification(BaseModel):
    ok: bool
    entries: int
    hash: str
    fault: str | None
