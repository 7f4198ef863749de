"""The rule that no statistics can veto: far over `max` for `rollback_after`, while control is not.

Far over is twice the limit. A check that is not far over adds no time until later ones make up for it, and a
gap between bad requests adds at most a twelfth of `rollback_after`.
"""

import math
from dataclasses import dataclass, field

from rollout_worker.guards.reading import ROLLBACK_AFTER_SECONDS
from rollout_worker.guards.stats.tally import Cohort, Tally, upper_bound, worse

#: A rollback takes this many bad requests. Where most may be bad, it takes this many too few good ones.
ENOUGH_BAD = 20.0
#: A lull ends a spell once it is this many bad requests short of far over.
_LULL_SHORTFALL = 8.0
#: Control is not as bad, though over the limit, if the canary is this many times worse.
_FAR_WORSE = 5.0


@dataclass(slots=True)
class Span(Tally):
    seconds: float = 0.0

    def extend(self, counts: Tally, seconds: float) -> None:
        self.add(counts)
        self.seconds += seconds


@dataclass(slots=True)
class Spell:
    """A time during which the canary has been far over its limit."""

    began: float
    #: When the canary last had a bad request, and when it was last far over.
    last_bad: float
    last_far_over: float
    #: The latest parts of it, each far over: enough to cover `rollback_after` and ENOUGH_BAD.
    spans: list[Span] = field(default_factory=list)
    #: The checks since it was last far over, and how many bad requests they are short of that.
    lull: Span = field(default_factory=Span)
    shortfall: float = 0.0
    #: Whether the guard has started afresh since, perhaps with a new limit. It must be far over once more.
    carried_over: bool = False


@dataclass(slots=True)
class Record:
    """The present spell, and the earlier ones since the canary was last within its limit on average."""

    spell: Spell | None = None
    earlier_seconds: float = 0.0
    #: The counts since the first of those spells began.
    overall: Tally = field(default_factory=Tally)
    #: By how many the count of bad requests may be off, because successes trail.
    unsure: float = 0.0

    def weight(self, counts: Tally, limit: float) -> float:
        """Return these counts' bad requests as a share of those that a rollback takes."""
        bad = counts.bad - limit * counts.requests if limit > 1 / 2 else counts.bad
        return bad / (ENOUGH_BAD + self.unsure)

    def skip(self, start: float, end: float) -> None:
        """Pass over time that cannot be judged. It counts if the present spell goes on after it."""
        if self.spell:
            self.spell.lull.seconds += end - start
            self.spell.last_bad = end

    def is_counting_down(self, limit: float) -> bool:
        """Return whether the present spell lacks only time to be a breach, and shows no sign of ending."""
        if not (spell := self.spell):
            return False
        seen = total([*spell.spans, spell.lull])
        goes_on = spell.shortfall < _LULL_SHORTFALL or spell.lull.bad > limit * spell.lull.requests
        return goes_on and self.weight(seen, limit) >= 1 and not is_shared(seen, limit)

    def seconds_left(self, limit: float, rollback_after: float) -> float:
        """Return how much longer the present spell must go on at its rate to be a breach. It may be never."""
        seen = total(self.spell.spans if self.spell and not self.spell.carried_over else [])
        if seen.bad <= limit * seen.requests or is_shared(seen, limit):
            return math.inf
        if self.unsure and seen.bad < far_over(limit) * seen.requests:  # it was only near enough to go on
            return math.inf
        for_enough_bad = (1 / self.weight(seen, limit) - 1) * seen.seconds
        return max(0.0, rollback_after - self.earlier_seconds - seen.seconds, for_enough_bad)


def is_shared(counts: Tally, limit: float) -> bool:
    """Return whether control is over the limit too, and not far better than the canary."""
    control_rate = counts.control_rate or 0.0
    if control_rate <= limit:
        return False
    if limit > 1 / 2:
        return (1 - control_rate) * counts.requests < _FAR_WORSE * upper_bound(counts.requests - counts.bad)
    return control_rate * counts.requests * _FAR_WORSE > counts.bad


def far_over(limit: float) -> float:
    """Return the share of bad requests that is far over a limit: twice it, or halfway to 100%."""
    return worse(limit, 2)


def follow(
    record: Record,
    canary: Cohort,
    control: Cohort,
    start: float,
    end: float,
    limit: float,
    rollback_after: float,
) -> None:
    """Add one check's counts.

    Requests that took twice a latency limit count double, so a quantile that slow is far over. Missing
    successes count at once, and those that were only late make up for that when they come.
    """
    if rollback_after == math.inf:  # a spell still holds the step
        rollback_after = ROLLBACK_AFTER_SECONDS
    check = Tally(canary.requests, canary.bad_so_far, control.requests, control.bad_so_far)
    record.unsure = max(canary.unsure, record.unsure if record.spell else 0.0)
    shortfall = far_over(limit) * check.requests - check.bad - canary.doubled
    # One burst, seen after a silence or in a long backlog, must not stand for all that time.
    reach = min(max(rollback_after / 12, end - start), rollback_after / 2)
    if not record.spell and check.bad > limit * check.requests and shortfall <= 0:
        record.spell = Spell(max(start, end - reach), start, end)

    if spell := record.spell:
        spell.lull.extend(check, min(max(0.0, end - spell.last_bad), reach) if check.bad else 0.0)
        spell.last_bad = end if check.bad else spell.last_bad
        spell.shortfall += shortfall
        whole, surely_short = total([*spell.spans, spell.lull]), spell.shortfall - record.unsure
        is_long_lull = end - spell.last_far_over >= rollback_after / 4 and surely_short >= _LULL_SHORTFALL
        if is_long_lull or whole.bad <= limit * whole.requests:
            seen, record.spell = total(spell.spans), None
            if record.weight(seen, limit) >= 1 and not is_shared(seen, limit):
                record.earlier_seconds += seen.seconds
        elif check.bad and surely_short <= 1e-9:
            _count_lull(record, spell, end, limit, rollback_after)

    record.overall.add(check)
    if record.overall.bad <= limit * record.overall.requests or not (record.spell or record.earlier_seconds):
        record.earlier_seconds, record.overall = 0.0, Tally()


def _count_lull(record: Record, spell: Spell, now: float, limit: float, rollback_after: float) -> None:
    """Add the latest checks to a spell's time, now that they are far over as a whole."""
    spans = spell.spans
    if not spans or spans[-1].seconds >= rollback_after / 12:
        spans.append(Span())
    spans[-1].extend(spell.lull, spell.lull.seconds)
    spell.lull, spell.last_far_over, spell.carried_over = Span(), now, False
    spell.shortfall = max(0.0, spell.shortfall)
    while (later := total(spans[1:])).seconds >= rollback_after and record.weight(later, limit) >= 1:
        del spans[0]


def total(spans: list[Span]) -> Span:
    whole = Span()
    for span in spans:
        whole.extend(span, span.seconds)
    return whole
