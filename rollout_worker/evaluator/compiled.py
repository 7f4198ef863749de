"""A flag made ready to answer. `CompiledFlag.decide` is the only code that says who is in."""

from dataclasses import dataclass

from rollout_worker.evaluator.bucketing import SCHEMES
from rollout_worker.evaluator.context import Context, attribute, unit_id
from rollout_worker.evaluator.flag import Flag, Split
from rollout_worker.evaluator.operators import OPERATORS, Test
from rollout_worker.evaluator.parts import Condition
from rollout_worker.evaluator.result import Cohort, Reason

Tests = tuple[tuple[str, Test], ...]


@dataclass(frozen=True, slots=True)
class Decision:
    """Every one that a flag can reach is built beforehand, so that deciding builds nothing."""

    enabled: bool
    reason: Reason
    cohort: Cohort = "excluded"
    split: "CompiledSplit | None" = None
    #: The variant that an override names.
    variant: str | None = None


_KILLED = Decision(False, Reason.KILLED)
_DISABLED = Decision(False, Reason.DISABLED)
_OUTSIDE_AUDIENCE = Decision(False, Reason.OUTSIDE_AUDIENCE)


class CompiledSplit:
    def __init__(self, flag: Flag, split: Split, ramped: str | None) -> None:
        scheme = SCHEMES[flag.bucketing]
        self.group, self.percent, self.salt, self.bucket_by = split
        self.bucket = scheme.hasher(flag.key, split.salt)
        self.threshold = scheme.threshold(split.percent)
        on: Cohort = "on" if split.group == ramped else "excluded"
        off: Cohort = "off" if split.group == ramped else "excluded"
        self.inside = Decision(True, Reason.INSIDE_PERCENT, on, self)
        self.outside = Decision(False, Reason.OUTSIDE_PERCENT, off, self)
        everyone = split.percent == 100
        self.no_id = Decision(everyone, Reason.NO_ID, on if everyone else "excluded", self)


class CompiledFlag:
    def __init__(self, flag: Flag, ramped: str | None = None) -> None:
        splits = {name: CompiledSplit(flag, split, ramped) for name, split in flag.splits().items()}
        overridden = {
            answer: Decision(
                bool(answer), Reason.OVERRIDE, variant=answer if isinstance(answer, str) else None
            )
            for answer in set(flag.overrides.values())
        }
        self.flag = flag
        self.ramped = ramped
        self.switched_off = _KILLED if flag.killed else None if flag.enabled else _DISABLED
        self.overrides = {user: overridden[answer] for user, answer in flag.overrides.items()}
        self.rules = _tests(flag.rules)
        self.groups = tuple((_tests(group.match), splits[group.id]) for group in flag.groups)
        self.rest = splits[None]

    def decide(self, context: Context, bucket_by: str | None = None) -> Decision:
        if self.switched_off:
            return self.switched_off
        if self.overrides and (override := self.overrides.get(unit_id(context, None) or "")):
            return override
        if not all_hold(self.rules, context):
            return _OUTSIDE_AUDIENCE
        split = self.rest
        for match, group in self.groups:
            if all_hold(match, context):
                split = group
                break
        unit = unit_id(context, bucket_by or split.bucket_by)
        if unit is None:
            return split.no_id
        return split.inside if split.bucket(unit) < split.threshold else split.outside


def all_hold(tests: Tests, context: Context) -> bool:
    """A missing attribute matches no operator, the negative ones included."""
    for path, test in tests:
        value = attribute(context, path)
        if value is None or not test(value):
            return False
    return True


def _tests(conditions: tuple[Condition, ...]) -> Tests:
    return tuple((each.attr, OPERATORS[each.op](each.value)) for each in conditions)
