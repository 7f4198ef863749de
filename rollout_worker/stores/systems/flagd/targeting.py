"""The targeting of a flagd flag, as a list of the results that it can come to."""

import json
import math
from dataclasses import dataclass
from decimal import ROUND_UP, Decimal
from typing import Any

from rollout_worker.stores.protocol import Unrampable
from rollout_worker.stores.systems.flagd.source_text import Place
from rollout_worker.units import plain

#: Names the branch that is taken when no condition holds.
ELSE = "else"
_MOST_BRANCHES = 1000


@dataclass(frozen=True)
class Branch:
    """One result that a flag's targeting can come to."""

    place: Place
    result: Any
    #: The shared evaluator that is its condition, or `else`. None if the condition is written inline.
    name: str | None
    label: str

    @property
    def arguments(self) -> list[Any]:
        arguments = self.result.get("fractional") if isinstance(self.result, dict) else None
        return arguments if isinstance(arguments, list) else []

    @property
    def bucketing(self) -> list[Any]:
        """The expression that is hashed, if there is one before the entries."""
        return [each for each in self.arguments[:1] if not isinstance(each, list)]

    @property
    def entries(self) -> list[Any]:
        return self.arguments[len(self.bucketing) :]

    @property
    def splits(self) -> bool:
        """Whether it is a `fractional` of named variants with weights that are not computed."""
        return bool(self.entries) and all(map(_is_entry, self.entries))

    @property
    def variants(self) -> list[str]:
        return [variant_name(entry[0]) for entry in self.entries]

    @property
    def weights(self) -> list[int | float]:
        return [max(entry[1], 0) if len(entry) == 2 else 1 for entry in self.entries]

    def entry_place(self, at: int) -> Place:
        return (*self.place, "fractional", len(self.bucketing) + at)

    def percent_outside(self, off: str) -> Decimal:
        """Return the share of all but `off`, rounded up so that a tiny share never reads as 0%."""
        weights = [Decimal(weight) for weight in self.weights]
        on = sum(weight for variant, weight in zip(self.variants, weights, strict=True) if variant != off)
        share = Decimal(100) * on / (sum(weights) or 1)
        return Decimal(plain(share.quantize(Decimal("1e-8"), ROUND_UP)))


def branches_of(targeting: object, place: Place, flag: str) -> list[Branch]:
    """Return every result of a tree of `if`, in the order written."""
    found: list[Branch] = []
    waiting = [Branch(place, targeting, ELSE, "everyone else")]
    for _ in range(_MOST_BRANCHES):
        if not waiting:
            return found
        branch = waiting.pop()
        parts = branch.result.get("if") if isinstance(branch.result, dict) else None
        if not isinstance(parts, list):
            found.append(branch)
            continue
        if len(parts) % 2:
            waiting.append(
                Branch((*branch.place, "if", len(parts) - 1), parts[-1], branch.name, branch.label)
            )
        for at in reversed(range(1, len(parts), 2)):
            condition = parts[at - 1]
            name = str(condition["$ref"]) if isinstance(condition, dict) and "$ref" in condition else None
            label = f"branch {name or as_json(condition)[:100]}"
            waiting.append(Branch((*branch.place, "if", at), parts[at], name, label))
    raise Unrampable(f"the targeting of {flag} has more than {_MOST_BRANCHES} branches")


def _is_entry(entry: object) -> bool:
    match entry:
        case [str() | bool()]:
            return True
        case [str() | bool(), int() | float() as weight]:
            return not isinstance(weight, bool) and -math.inf < weight < math.inf
    return False


def variant_name(name: object) -> str:
    return str(name).lower() if isinstance(name, bool) else str(name)


def as_json(expression: object) -> str:
    try:
        return json.dumps(expression, ensure_ascii=False, default=str, skipkeys=True)
    except (ValueError, RecursionError):
        raise Unrampable("the flag's targeting contains itself through a YAML anchor") from None
