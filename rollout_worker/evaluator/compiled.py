"""A flag made ready to answer. `CompiledFlag.decide` is the only code that says who is in.

`decide` is put together for each flag from the steps below, leaving out those that the flag does not need.
That spares an evaluation the loops and calls that would take a third of its time. The source is only ever
these fixed steps: what a flag says reaches it as variables, never as text.
"""

import functools
import sys
from collections.abc import Callable
from dataclasses import dataclass
from types import CodeType, FunctionType
from typing import Any, NamedTuple

import mmh3

from rollout_worker.evaluator.bucketing import SCHEMES, slice_of
from rollout_worker.evaluator.context import ID_ATTRIBUTES, Context, ReportBadId, attribute, unit_id
from rollout_worker.evaluator.flag import Flag, Split
from rollout_worker.evaluator.operators import OPERATORS
from rollout_worker.evaluator.parts import Condition
from rollout_worker.evaluator.result import Cohort, Reason

_SWITCHED_OFF = """
    return switched_off
"""
_OVERRIDE = """
    if override := overrides.get(unit_id(context, None, report_bad_id)):
        return override
"""
_RULE = """
    if not holds_{n}(context):
        return outside_audience
"""
_RULE_WITH_VALUES = """
    value = context.get(path_{n})
    if value.__class__ is str:
        if value not in values_{n}:
            return outside_audience
    elif not holds_{n}(context):
        return outside_audience
"""
_GROUPS = """
    for tests, split in groups:
        for test in tests:
            if not test.holds(context):
                break
        else:
            return split.decide(context, bucket_by)
"""
#: `_BUCKET` for the default scheme and the usual kind of id, written out.
_MURMUR3_BUCKET = """
    unit = context.get(bucket_by or usual_id)
    if type(unit) is str and unit and unit.isascii():
        return inside if murmur3(prefix + unit, 0, False) % 10_000 < threshold else outside
"""
_BUCKET = """
    unit = unit_id(context, bucket_by or own_bucket_by, report_bad_id)
    if unit is None:
        return no_id
    return inside if bucket(unit) < threshold else outside
"""


@dataclass(frozen=True, slots=True)
class Decision:
    """Whether a user is in, and why. All of a flag's are built beforehand, so deciding builds nothing."""

    enabled: bool
    reason: Reason
    cohort: Cohort = "excluded"
    split: "CompiledSplit | None" = None
    #: The variant that an override names.
    variant: str | None = None


#: Given the context, and the call's `bucket_by`.
Decide = Callable[[Context, str | None], Decision]


class Test(NamedTuple):
    """A compiled condition."""

    holds: Callable[[Context], bool]
    path: str
    #: For `eq` and `in` on an attribute with no dots: the values, in which text can be looked up directly.
    values: frozenset[object] | None


Tests = tuple[Test, ...]

_KILLED = Decision(False, Reason.KILLED)
_DISABLED = Decision(False, Reason.DISABLED)
_OUTSIDE_AUDIENCE = Decision(False, Reason.OUTSIDE_AUDIENCE)


class CompiledSplit:
    """One percentage of a flag, with a `decide` function that buckets a user against it."""

    def __init__(
        self, flag: Flag, split: Split, ramped: str | None, report_bad_id: ReportBadId | None
    ) -> None:
        scheme = SCHEMES[flag.bucketing]
        self.group, self.percent, self.salt, self.bucket_by = split
        self.bucket = scheme.hasher(flag.key, split.salt)
        self.threshold = scheme.threshold(split.percent)
        on: Cohort = "on" if split.group == ramped else "excluded"
        off: Cohort = "off" if split.group == ramped else "excluded"
        everyone = split.percent == 100
        self.steps = [_MURMUR3_BUCKET, _BUCKET] if flag.bucketing == "murmur3" else [_BUCKET]
        self.variables: dict[str, Any] = {
            "unit_id": unit_id,
            "report_bad_id": report_bad_id,
            "own_bucket_by": split.bucket_by,
            "usual_id": sys.intern(split.bucket_by or ID_ATTRIBUTES[0]),
            "murmur3": mmh3.hash,
            "prefix": f"{split.salt}:",
            "bucket": self.bucket,
            "threshold": self.threshold,
            "inside": Decision(True, Reason.INSIDE_PERCENT, on, self),
            "outside": Decision(False, Reason.OUTSIDE_PERCENT, off, self),
            "no_id": Decision(everyone, Reason.NO_ID, on if everyone else "excluded", self),
        }
        self.decide = _assemble(self.steps, self.variables)


class CompiledFlag:
    """A flag with its `decide` function. `ramped` is the group that its latest rollout moves."""

    def __init__(
        self, flag: Flag, ramped: str | None = None, report_bad_id: ReportBadId | None = None
    ) -> None:
        splits = {
            name: CompiledSplit(flag, split, ramped, report_bad_id) for name, split in flag.splits().items()
        }
        self.flag = flag
        self.ramped = ramped
        self.switched_off = _KILLED if flag.killed else None if flag.enabled else _DISABLED
        self.rules = _tests(flag.rules)
        self.groups = tuple((_tests(group.match), splits[group.id]) for group in flag.groups)
        self.rest = splits[None]
        self.decide = self._assemble_decide()
        self._slice_by = splits.get(ramped, self.rest).bucket_by

    def slice(self, context: Context, bucket_by: str | None = None) -> str:
        """Return the slice of the id that the ramped percentage buckets by."""
        return slice_of(unit_id(context, bucket_by or self._slice_by))

    def _assemble_decide(self) -> Decide:
        if self.switched_off:
            return _assemble([_SWITCHED_OFF], {"switched_off": self.switched_off})
        steps, variables = [], {**self.rest.variables, "outside_audience": _OUTSIDE_AUDIENCE}
        if self.flag.overrides:
            steps.append(_OVERRIDE)
            variables["overrides"] = _override_decisions(self.flag)
        for n, rule in enumerate(self.rules):
            steps.append((_RULE_WITH_VALUES if rule.values else _RULE).format(n=n))
            variables |= {f"holds_{n}": rule.holds, f"path_{n}": rule.path, f"values_{n}": rule.values}
        if self.groups:
            steps.append(_GROUPS)
            variables["groups"] = self.groups
        return _assemble(steps + self.rest.steps, variables)


def _assemble(steps: list[str], variables: dict[str, Any]) -> Decide:
    """Join steps of source code into one function, whose globals are `variables`."""
    # A copy of the code, because Python tunes code to the variables that it first runs with.
    return FunctionType(_compile("".join(steps)).replace(), variables, argdefs=(None,))


@functools.lru_cache(maxsize=256)
def _compile(body: str) -> CodeType:
    module = compile(f"def decide(context, bucket_by):{body}", f"<{__name__}>", "exec")
    return next(each for each in module.co_consts if isinstance(each, CodeType))


def _override_decisions(flag: Flag) -> dict[str, Decision]:
    by_answer = {
        answer: Decision(bool(answer), Reason.OVERRIDE, variant=answer if isinstance(answer, str) else None)
        for answer in set(flag.overrides.values())
    }
    return {user: by_answer[answer] for user, answer in flag.overrides.items()}


def _tests(conditions: tuple[Condition, ...]) -> Tests:
    return tuple(map(_test, conditions))


def _test(condition: Condition) -> Test:
    # Interned, as the keys in an application's source are, so that a look-up compares no text.
    path, test = sys.intern(condition.attr), OPERATORS[condition.op](condition.value)

    def holds(context: Context) -> bool:
        """A missing attribute matches no operator, the negative ones included."""
        value = attribute(context, path)
        return value is not None and test(value)

    if condition.op not in ("eq", "in") or "." in path:
        return Test(holds, path, None)
    return Test(holds, path, frozenset(condition.value if condition.op == "in" else [condition.value]))
