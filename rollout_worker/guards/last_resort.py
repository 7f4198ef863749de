"""The rule that no statistics can veto: far over `max` for `rollback_after`, while control is not.

Far over is twice the limit. A check that is not far over adds no time until later ones make up for it, and a
gap between bad requests adds at most a twelfth of `rollback_after`.
"""

import math
from dataclasses import dataclass, field

from rollout_worker.guards.stats.tally import Tally

#: A rollback takes this many bad requests.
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
    #: All its bad requests, less those that control's rate explains.
    hurt: float = 0.0


@dataclass(slots=True)
class Record:
    """The present spell, and the earlier ones since the canary was last within its limit on average."""

    spell: Spell | None = None
    earlier_seconds: float = 0.0
    earlier_hurt: float = 0.0
    #: The counts since the first of those spells began.
    overall: Tally = field(default_factory=Tally)

    def seconds_left(self, rollback_after: float) -> float:
        """Return how much longer the present spell must go on at its rate to be a breach."""
        if self.spell is None:
            return math.inf
        seen = total(self.spell.spans)
        for_enough_bad = (ENOUGH_BAD / seen.bad - 1) * seen.seconds
        return max(0.0, rollback_after - self.earlier_seconds - seen.seconds, for_enough_bad)


def is_shared(counts: Tally, limit: float) -> bool:
    """Return whether control is over the limit too, and not far better than the canary."""
    return (counts.control_rate or 0.0) > max(limit, (counts.rate or 0.0) / _FAR_WORSE)


def far_over(limit: float) -> float:
    """Return the share of bad requests that is far over a limit: twice it, if that is not near 100%."""
    return min(2 * limit, 1 - (1 - limit) / 5)


def follow(
    record: Record,
    check: Tally,
    doubled: float,
    start: float,
    end: float,
    limit: float,
    rollback_after: float,
) -> None:
    """Add one check's counts.

    `doubled` requests took twice a latency limit. They count double, so a quantile that slow is far over.
    """
    before, record.spell = (
        record.spell,
        _extended(record.spell, check, doubled, start, end, limit, rollback_after),
    )
    if (
        before
        and not record.spell
        and (seen := total(before.spans)).bad >= ENOUGH_BAD
        and not is_shared(seen, limit)
    ):
        record.earlier_seconds += seen.seconds
        record.earlier_hurt += before.hurt
    record.overall.add(check)
    if record.overall.bad <= limit * record.overall.requests or not (record.spell or record.earlier_seconds):
        record.earlier_seconds, record.earlier_hurt, record.overall = 0.0, 0.0, Tally()


def _extended(
    spell: Spell | None,
    check: Tally,
    doubled: float,
    start: float,
    end: float,
    limit: float,
    rollback_after: float,
) -> Spell | None:
    """Return the spell that stands after a check, if any."""
    far, part = far_over(limit), rollback_after / 12
    if rollback_after == math.inf or not (spell or check.bad + doubled >= far * check.requests > 0):
        return None
    # One burst, seen after a silence or in a long backlog, must not stand for all that time.
    reach = min(max(part, end - start), rollback_after / 2)
    spell = spell or Spell(max(start, end - reach), start, end)
    spans, lull = spell.spans, spell.lull
    lull.extend(check, min(end - spell.last_bad, reach) if check.bad else 0.0)
    spell.last_bad = end if check.bad else spell.last_bad
    spell.shortfall += far * check.requests - check.bad - doubled
    if not check.bad or spell.shortfall > 1e-9:
        whole = total([*spans, lull])
        has_ended = end - spell.last_far_over >= rollback_after / 4 and spell.shortfall >= _LULL_SHORTFALL
        return None if has_ended or whole.bad <= limit * whole.requests else spell

    if not spans or spans[-1].seconds >= part:
        spans.append(Span())
    spans[-1].extend(lull, lull.seconds)
    spell.hurt += lull.bad - lull.requests * (lull.control_rate or 0.0)
    spell.lull, spell.shortfall, spell.last_far_over = Span(), 0.0, end
    while (later := total(spans[1:])).seconds >= rollback_after and later.bad >= ENOUGH_BAD:
        del spans[0]
    return spell


def total(spans: list[Span]) -> Span:
    whole = Span()
    for span in spans:
        whole.extend(span, span.seconds)
    return whole
