"""The API's documents, for its OpenAPI description. They are the same as the command line's --json."""

from typing import Any, Literal

from pydantic import BaseModel, ConfigDict, Field

from rollout_worker.engine.progress import State
from rollout_worker.files.fields import Percent
from rollout_worker.guards.verdict import Outcome


class Why(BaseModel):
    """Other fields are ignored, so that no slip in a body can turn a rollback away."""

    reason: str | None = None


class Control(Why):
    store: str | None = Field(default=None, description="The same as in the query.")


class Approval(Control):
    model_config = ConfigDict(extra="forbid")

    percent: Percent | None = Field(default=None, description="Approve only if this is the step that waits.")


class Promotion(Control):
    model_config = ConfigDict(extra="forbid")

    to: Percent | None = Field(default=None, description="A later step. Default: the next.")
    force: bool = Field(default=False, description="Even during a breach or a freeze.")


class Retry(Control):
    model_config = ConfigDict(extra="forbid")

    first: Percent | None = Field(default=None, alias="from", description="The step to begin with.")


class FlagsToApply(Why):
    model_config = ConfigDict(extra="forbid")

    flags: list[dict[str, Any]] = Field(min_length=1, description="Each as in a file of flags.")
    dry_run: bool = False


class FlagSetting(Why):
    model_config = ConfigDict(extra="forbid")

    percent: Percent | None = None
    group: str | None = None
    enabled: bool | None = None


class Evaluation(BaseModel):
    model_config = ConfigDict(extra="forbid")

    context: dict[str, Any] = {}
    bucket_by: str | None = None


class FlagEdit(BaseModel):
    flag: dict[str, Any]
    changes: list[str]
    notes: list[str]
    who_is_in: str
    published: bool = Field(description="False while applications cannot see the change.")
    failed: bool = Field(description="It is not published, and no worker is alive to publish it.")


class StartOptions(BaseModel):
    """An unknown option is refused, so that a misspelt `dry_run` cannot start a rollout."""

    model_config = ConfigDict(extra="forbid")

    retry: bool = Field(default=False, description="Ramp again after a rollout has ended.")
    replace: bool = Field(default=False, description="Give a live rollout this schedule.")
    dry_run: bool = Field(default=False, description="Make every check, and change nothing.")


class Step(BaseModel):
    percent: int | float
    hold_seconds: float
    min_hold_seconds: float | None = None
    approval: bool
    holdback: bool = False
    state: Literal["done", "current", "rolled_back", "ahead"]


class Bound(BaseModel):
    """What the present step has ruled out."""

    summary: str
    limit_ruled_out: bool
    doubling_ruled_out: bool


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
    bound: Bound | None = None


class Link(BaseModel):
    name: str
    url: str


class NextStep(BaseModel):
    text: str
    command: str | None = None


class Account(BaseModel):
    what: str
    at: str | None
    ongoing: bool = Field(description="If true, `at` is when it began.")
    why: str | None
    harm: str | None
    exposure: str
    recovery: str | None
    next: NextStep | None


class OtherStore(BaseModel):
    store: str
    state: State
    percent: int | float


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
    risk: str | None = None
    account: Account | None = None
    description: str | None = None
    owner: str | None = None
    links: list[Link] = []
    unread: str | None = None
    several_stores: bool = Field(default=False, description="Whether this server uses more than one store.")
    other_stores: list[OtherStore] = Field(default=[], description="This flag's rollouts in other stores.")


class Controlled(Rollout):
    changed: bool = Field(description="False if the rollout was in that state already.")


class RolledBack(Controlled):
    trouble: str | None = Field(description="Why the rollback is not confirmed yet.")
    failed: bool = Field(description="The store did not take it, or no worker is alive to publish it.")


class WouldStart(BaseModel):
    flag: str
    store: str
    several_stores: bool = False
    changed: bool
    outcome: Literal["started", "replaced", "unchanged"]
    dry_run: bool
    warnings: list[str] = Field(description="From trying the schedule against the metrics and the flag.")
    schedule_warnings: list[str] = Field(description="About how the schedule is written.")


class Started(WouldStart, Rollout):
    pass


class Retried(Controlled):
    outcome: Literal["started", "unchanged"]
    dry_run: bool
    warnings: list[str]


class Finding(BaseModel):
    level: Literal["ok", "warning", "error"]
    subject: str
    message: str


class Check(BaseModel):
    ok: bool
    findings: list[Finding]
    steps: list[dict[str, Any]]
    schedule_warnings: list[str]


class FreezeStatus(BaseModel):
    frozen: bool
    freeze: str | None = Field(description="Who set it, and why.")


class Freeze(BaseModel):
    frozen: bool
    changed: bool


class Verification(BaseModel):
    ok: bool
    entries: int
    hash: str
    fault: str | None
