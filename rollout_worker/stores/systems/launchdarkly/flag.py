"""A flag as LaunchDarkly's API gives it, and one of its rules seen as a percentage."""

from dataclasses import dataclass

from pydantic import Field

from rollout_worker.stores.api import Shape
from rollout_worker.stores.protocol import Unrampable

TOTAL_WEIGHT = 100_000


class _Weight(Shape):
    variation: int
    weight: int = Field(ge=0)


class _Rollout(Shape):
    variations: tuple[_Weight, ...] = ()
    bucket_by: str = ""
    context_kind: str = ""
    seed: int | None = None
    experiment_allocation: object = None


class Rule(Shape):
    #: Empty for the default rule.
    id: str = Field(default="", alias="_id")
    description: str = ""
    disabled: bool = False
    variation: int | None = None
    rollout: _Rollout = _Rollout()

    @property
    def label(self) -> str:
        return f"rule {self.description or self.id}" if self.id else "the default rule"

    @property
    def listed(self) -> list[int]:
        """The variations in the order in which they take up the buckets."""
        if self.variation is not None:
            return [self.variation]
        return [each.variation for each in self.rollout.variations]

    def weight_outside(self, off: int) -> int:
        """Return the weight of all but `off`. As in SDKs, the last variation takes what the others leave."""
        if self.variation is not None:
            return 0 if self.variation == off else TOTAL_WEIGHT
        left, outside = TOTAL_WEIGHT, 0
        for each in self.rollout.variations:
            taken = left if each is self.rollout.variations[-1] else min(left, each.weight)
            left -= taken
            outside += 0 if each.variation == off else taken
        return outside


class _Target(Shape):
    variation: int
    values: tuple[str, ...] = ()
    context_kind: str = "user"


class _Prerequisite(Shape):
    key: str


class Environment(Shape):
    on: bool
    archived: bool = False
    salt: str = ""
    off_variation: int | None = None
    fallthrough: Rule
    rules: tuple[Rule, ...] = ()
    targets: tuple[_Target, ...] = ()
    context_targets: tuple[_Target, ...] = ()
    prerequisites: tuple[_Prerequisite, ...] = ()


class _Variation(Shape):
    id: str = Field(alias="_id")
    value: object = None


class Flag(Shape):
    key: str
    archived: bool = False
    variations: tuple[_Variation, ...] = Field(min_length=2)
    environments: dict[str, Environment] = Field(default_factory=dict)


@dataclass(frozen=True)
class Ramp:
    """One rule of a flag, seen as a percentage: the share that gets anything but the `off` variation."""

    flag: Flag
    environment: Environment
    rule: Rule
    off: int

    @property
    def archived(self) -> bool:
        return self.flag.archived or self.environment.archived

    @property
    def off_serves_old_behaviour(self) -> bool:
        return self.environment.off_variation in (None, self.off)

    @property
    def serves_code_default(self) -> bool:
        return not self.environment.on and self.environment.off_variation is None

    @property
    def weight(self) -> int:
        return self.rule.weight_outside(self.off)

    @property
    def usual_order(self) -> list[int]:
        return list(range(len(self.flag.variations)))

    @property
    def order(self) -> list[int]:
        """The order of the variations. A rule that serves only one will get the flag's own order."""
        return self.rule.listed if len(self.rule.listed) > 1 else self.usual_order

    @property
    def bucketing(self) -> tuple[str, str]:
        return self.rule.rollout.context_kind or "user", self.rule.rollout.bucket_by or "key"

    @property
    def has_only_defaults(self) -> bool:
        """Whether serving one fixed variation would forget nothing about who is in which bucket."""
        return self.bucketing == ("user", "key") and self.order == self.usual_order

    def weights(self, on: int) -> list[tuple[int, int]]:
        """Return each variation with its new weight, in the present order."""
        if on == 0 and self.off in self.order:
            first = self.order.index(self.off)
            return [(each, TOTAL_WEIGHT if at == first else 0) for at, each in enumerate(self.order)]
        if len(self.flag.variations) != 2 or sorted(self.order) != [0, 1]:
            raise Unrampable(f"{self.flag.key} has more than two variations, so it can only be set to 0%")
        return [(each, TOTAL_WEIGHT - on if each == self.off else on) for each in self.order]
