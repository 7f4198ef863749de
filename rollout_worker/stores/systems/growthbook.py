"""GrowthBook, through version 2 of its REST API: the coverage of one rollout rule."""

import contextlib
import hashlib
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from decimal import Decimal
from typing import Any

from pydantic import Field

from rollout_worker.outbound.options import BaseUrl, Text
from rollout_worker.spelling import suggest
from rollout_worker.stores.api import Api, ApiOptions, Refused, Shape, path_part
from rollout_worker.stores.protocol import CODE_DEFAULT, FlagState, StoreError, Unrampable, to_steps
from rollout_worker.units import plain

#: GrowthBook says this with the status 400, which it also gives for most other faults.
_NO_SUCH_FEATURE = "Could not find a feature"
_LONGEST_VALUE_SHOWN = 40


class GrowthBookOptions(ApiOptions):
    url: BaseUrl = "https://api.growthbook.io"
    environment: Text = "production"
    #: A key has 60 calls a minute, and a rollback takes four.
    reserve: int = Field(default=20, ge=0)


class _Timed(Shape):
    timestamp: str = ""


class _Rule(Shape):
    id: str
    #: GrowthBook turns a `rollout` into a `force` at 100%, and back. It shows no hashing for a `force`.
    type: str
    description: str = ""
    enabled: bool = False
    value: object = None
    coverage: Decimal = Field(default=Decimal(1), ge=0, le=1)
    hash_attribute: str = ""
    seed: str = ""
    hash_version: int = 1
    all_environments: bool = False
    environments: tuple[str, ...] | None = None
    condition: str = ""
    saved_group_targeting: tuple[object, ...] = ()
    prerequisites: tuple[object, ...] = ()
    schedule_rules: tuple[_Timed, ...] = ()
    ramp_schedule_id: str = ""

    @property
    def name(self) -> str:
        return self.description or self.id

    @property
    def serves_one_value(self) -> bool:
        return self.type in ("rollout", "force")

    @property
    def percent(self) -> Decimal:
        return Decimal(100) if self.type == "force" else Decimal(plain(self.coverage * 100))

    @property
    def finest_step(self) -> Decimal:
        return Decimal("0.01") if self.hash_version == 2 else Decimal("0.1")

    @property
    def takes_everyone(self) -> bool:
        targeted = self.condition not in ("", "{}") or self.saved_group_targeting or self.prerequisites
        return self.serves_one_value and self.percent == 100 and not targeted

    def applies_in(self, environment: str) -> bool:
        return self.all_environments or self.environments is None or environment in self.environments


class _Environment(Shape):
    enabled: bool


class _Feature(Shape):
    id: str
    archived: bool = False
    value_type: str
    default_value: str
    rules: tuple[_Rule, ...] = ()
    environments: dict[str, _Environment]
    prerequisites: tuple[object, ...] = ()
    holdout: object = None

    @property
    def old_value(self) -> str:
        """The value that stands for the old behaviour."""
        return "false" if self.value_type == "boolean" else self.default_value


class _FeatureAnswer(Shape):
    feature: _Feature


class _Revision(Shape):
    version: int


class _RevisionAnswer(Shape):
    revision: _Revision


@dataclass(frozen=True)
class _Ramp:
    """One rule of a feature, in one environment."""

    feature: _Feature
    environment: str
    rule: _Rule

    @property
    def served(self) -> bool:
        """Whether SDKs are sent the feature at all."""
        return self.feature.environments[self.environment].enabled and not self.feature.archived

    @property
    def on(self) -> bool:
        return self.served and self.rule.enabled and self.rule.applies_in(self.environment)

    @property
    def other_environments(self) -> list[str]:
        others = set(self.feature.environments) - {self.environment}
        return sorted(filter(self.rule.applies_in, others))

    @property
    def other_rules(self) -> list[_Rule]:
        others = [each for each in self.feature.rules if each is not self.rule and each.enabled]
        return [each for each in others if each.applies_in(self.environment)]

    @property
    def default_is_new(self) -> bool:
        default = self.feature.default_value
        return default != "false" if self.feature.value_type == "boolean" else default == self.rule.value


class GrowthBook:
    def __init__(self, name: str, options: GrowthBookOptions) -> None:
        self._name, self._environment = name, options.environment
        self._root = "/v2" if options.url.endswith("/api") else "/api/v2"
        headers = {"Authorization": f"Bearer {options.token.get_secret_value()}"}
        may_publish = f"stores.{name}.token must be allowed to publish the feature and to bypass approvals"
        advice = {
            403: may_publish,
            404: f"stores.{name}.url must be the API's address, of a GrowthBook that has /api/v2",
            409: "someone else changed the feature at the same moment",
            422: may_publish,
        }
        self._api = Api("GrowthBook", name, options, headers, advice)

    def read(self, flag: str, group: str | None, *, urgent: bool = False) -> FlagState:
        ramp = self._fetch(flag, group, urgent)
        rule = ramp.rule
        hashing = {"seed": rule.seed, "bucket by": rule.hash_attribute, "hash": str(rule.hash_version)}
        return FlagState(
            percent=rule.percent,
            finest_step=rule.finest_step,
            fingerprint={
                "state": "archived" if ramp.feature.archived else "on" if ramp.on else "off",
                "rule": rule.id,
                "value": _shortened(str(rule.value)),
                "default value": _shortened(ramp.feature.default_value),
                "other environments": ", ".join(ramp.other_environments) or "none",
                **(hashing if rule.type == "rollout" else {}),
            },
            problems=tuple(_problems(ramp)),
            keepers=tuple(_exposed_outside_ramp(ramp)) if ramp.served else (),
            anchor=rule.id,
            off=not ramp.on,
            possible_keepers=() if ramp.served else (CODE_DEFAULT,),
        )

    def write(self, flag: str, group: str | None, percent: Decimal, *, urgent: bool = False) -> None:
        """Publish a draft that changes one rule. Unlike a direct update, it undoes nobody else's edit."""
        rule = self._fetch(flag, group, urgent).rule
        to_steps(percent, rule.finest_step, self._api.title)
        if not rule.applies_in(self._environment):
            raise Unrampable(f"rule {rule.name} of {flag} no longer applies in {self._environment}")
        if rule.percent == percent:  # GrowthBook refuses to publish a draft that changes nothing
            return
        comment = f"rollout-worker set rule {rule.name} to {plain(percent)}%"
        revisions = f"{self._feature(flag)}/revisions"
        change = {"rule": {"coverage": float(percent / 100)}, "revisionComment": comment}
        made = self._api.put(
            f"{revisions}/new/rules/{path_part(rule.id)}", change, _RevisionAnswer, urgent=urgent
        )
        draft = f"{revisions}/{made.revision.version}"
        try:
            self._api.post(f"{draft}/publish", {"comment": comment, "ignoreWarnings": urgent}, urgent=urgent)
        except StoreError:
            with contextlib.suppress(StoreError):  # tidying up must not spend the calls kept for rollbacks
                self._api.post(f"{draft}/discard", urgent=False)
            raise

    def switch_off(self, flag: str, group: str | None) -> None:
        reason = "rollout-worker switched the feature off, since its rollback was refused"
        change = {"environments": {self._environment: False}, "reason": reason}
        self._api.post(f"{self._feature(flag)}/toggle", change, urgent=True)

    def _feature(self, flag: str) -> str:
        return f"{self._root}/features/{path_part(flag)}"

    def _fetch(self, flag: str, group: str | None, urgent: bool) -> _Ramp:
        try:
            feature = self._api.get(self._feature(flag), _FeatureAnswer, urgent=urgent).feature
        except Refused as refusal:
            if _NO_SUCH_FEATURE not in str(refusal):
                raise
            raise Unrampable(f"{self._api.title} has no feature {flag}: create it at 0%") from None
        if self._environment not in feature.environments:
            raise Unrampable(
                f"stores.{self._name}.environment: {flag} has no environment {self._environment}"
                + suggest(self._environment, feature.environments)
            )
        return _Ramp(feature, self._environment, _choose(feature, self._environment, group))


def _choose(feature: _Feature, environment: str, group: str | None) -> _Rule:
    where = f"{feature.id} in {environment}"
    movable = [each for each in feature.rules if each.serves_one_value]
    here = [each for each in movable if each.applies_in(environment)]
    if group is None:
        # A rule that was ramped to 100% has become a `force`.
        named = [each for each in here if each.type == "rollout"]
        named = named or [each for each in here if each.takes_everyone]
    else:
        named = [each for each in movable if each.id == group]
        named = named or [each for each in here if each.description == group]
    candidates = [each for each in named if each.enabled] or named
    if len(candidates) == 1:
        return candidates[0]
    if candidates:
        listed = ", ".join(f"{each.name} ({each.id})" if each.description else each.id for each in candidates)
        raise Unrampable(
            f"{where} has {len(candidates)} rollout rules: set `group` in the schedule to the description or"
            f" id of one of {listed}"
        )
    if group is None:
        raise Unrampable(f"{where} has no percentage rollout rule: add one at 0%")
    raise Unrampable(f"{where} has no rollout rule {group!r}{suggest(group, [each.name for each in here])}")


def _problems(ramp: _Ramp) -> Iterator[str]:
    feature, rule = ramp.feature, ramp.rule
    if feature.archived:
        yield f"{feature.id} is archived: unarchive it in GrowthBook"
    elif not ramp.served:
        yield f"{feature.id} is off in {ramp.environment}: set its rule to 0%, then switch it on"
    if not rule.enabled:
        yield f"rule {rule.name} is disabled: set it to 0%, then enable it"
    if ramp.other_environments:
        yield (
            f"rule {rule.name} also applies in {', '.join(ramp.other_environments)}, which every step would"
            f" change too: limit it to {ramp.environment}"
        )
    if ramp.default_is_new or rule.value == feature.old_value:
        yield f"the default value must be the old behaviour, and rule {rule.name} must serve the new one"
    if rule.ramp_schedule_id or any(each.timestamp for each in rule.schedule_rules):
        yield f"rule {rule.name} has a schedule in GrowthBook, which would also move it: remove that"
    if feature.prerequisites or rule.prerequisites or feature.holdout:
        yield f"{feature.id} has a prerequisite or a holdout, which also decides who is in: remove it"
    for other in ramp.other_rules:
        comes_first = feature.rules.index(other) < feature.rules.index(rule)
        if other.takes_everyone and (comes_first or other.value != feature.old_value):
            yield (
                f"rule {other.name} serves one value to everyone, so neither a step nor a rollback would"
                " change anything: remove it or give it a condition"
            )


def _exposed_outside_ramp(ramp: _Ramp) -> Iterator[str]:
    for other in ramp.other_rules:
        if not other.serves_one_value:
            yield f"rule {other.name} ({other.type})"
        elif other.percent > 0 and other.value != ramp.feature.old_value:
            yield f"rule {other.name} ({other.percent}%)"
    if ramp.default_is_new:
        yield "everyone who gets the default value"


def _shortened(value: str) -> str:
    if len(value) <= _LONGEST_VALUE_SHOWN:
        return value
    return f"a value with the digest {hashlib.sha256(value.encode(errors='replace')).hexdigest()[:12]}"


def open_store(name: str, options: Mapping[str, Any]) -> GrowthBook:
    return GrowthBook(name, GrowthBookOptions.of(f"stores.{name}", options))
