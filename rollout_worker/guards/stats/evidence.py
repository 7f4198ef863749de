"""What a counting guard remembers between checks."""

from dataclasses import dataclass, field
from typing import Literal

from rollout_worker.guards import last_resort
from rollout_worker.guards.stats import slices, traffic
from rollout_worker.guards.stats.baseline import Baseline
from rollout_worker.guards.stats.constants import (
    ONSET_SECONDS,
)
from rollout_worker.guards.stats.dispersion import Scatter
from rollout_worker.guards.stats.harm import Harm
from rollout_worker.guards.stats.outage import Outage
from rollout_worker.guards.stats.sequential import Breach, SequentialTest
from rollout_worker.guards.stats.tally import Tally, Window


@dataclass(slots=True)
class StepEvidence:
    """What starts afresh at each step."""

    since: float | None = None
    seconds: float = 0.0
    total: Tally = field(default_factory=Tally)
    #: Each cohort's counts by slice, for the bounds.
    canary: Window = field(default_factory=Window)
    control: Window = field(default_factory=Window)
    #: Control's counts outside outages.
    ordinary: Tally = field(default_factory=Tally)
    scatter: Scatter = field(default_factory=Scatter)
    #: For a guard that holds these same counts against control: how many times its rate is allowed.
    allowance: float | None = None
    canary_pace: traffic.Pace = field(default_factory=traffic.Pace)
    throughput: traffic.Throughput = field(default_factory=traffic.Throughput)
    #: The counts behind its last hundred or so bad requests.
    recent: Tally = field(default_factory=Tally)
    #: The canary's counts since the last breach ended, slowly fading, and its last hundred or so requests.
    #: Both leave out slices that were as bad before.
    judged: Tally = field(default_factory=Tally)
    latest: Tally = field(default_factory=Tally)
    left_out: list[str] = field(default_factory=list)
    #: Each suspect slice's part of the bad requests in `judged`.
    judged_by_slice: dict[str, float] = field(default_factory=dict)
    #: The rate at the end of the step before.
    rate_before: float = 0.0
    silence: traffic.Silence | None = None
    canary_share: traffic.Share = field(default_factory=traffic.Share)


@dataclass(slots=True)
class Evidence:
    baseline: Baseline = field(default_factory=Baseline)
    step: StepEvidence = field(default_factory=StepEvidence)
    over_limit: SequentialTest = field(default_factory=SequentialTest)
    over_control: SequentialTest = field(default_factory=SequentialTest)
    control_over_limit: SequentialTest = field(default_factory=SequentialTest)
    #: Without cohorts: whether the service rose at the step by more than its exposed users may add.
    over_history: SequentialTest = field(default_factory=SequentialTest)
    suspects: dict[str, slices.Suspect] = field(default_factory=dict)
    #: The slices whose failures have been struck from a step's counts.
    struck: list[str] = field(default_factory=list)
    far_over: last_resort.Record = field(default_factory=last_resort.Record)
    harm: Harm = field(default_factory=Harm)
    #: For a guard on successes: its `max_decrease`, and the share of bad requests that this allows of late.
    max_decrease: float | None = None
    relative_limit: float = 1.0
    #: Whether the canary has had a request at any step.
    has_had_canary: bool = False
    #: Whether there is a control at present.
    compared: bool = False
    #: Whether the canary's breach of the limit may be control's too.
    shared: bool = False
    outage: Outage | None = None
    #: The canary's bad requests in the last half minute or so, and the most that there have been.
    burst: float = 0.0
    largest_burst: float = 0.0
    #: The last reading's problem, which stands until another reading has something to add.
    problem: tuple[Literal["no_data", "error"], str] | None = None

    @property
    def dispersion(self) -> float:
        return self.baseline.dispersion.estimate(self.largest_burst)

    def limit_in_force(self, limit: float) -> float:
        """Return the limit for slices and the last resort. With none of its own, control sets it."""
        return self.relative_limit if limit >= 1 and self.compared else limit

    @property
    def new_breach_in_control(self) -> Breach | None:
        """Control's breach of the limit, if it began with this step or later. A reading may span a step."""
        breach = self.control_over_limit.breach
        return breach if breach and breach.began >= (self.step.since or 0.0) - ONSET_SECONDS / 2 else None

    @property
    def is_mounting(self) -> bool:
        """Whether evidence of a breach is building, so that the next check may well decide."""
        return any(test.is_suspicious for test in (self.over_limit, self.over_control, self.over_history))
