"""Flagsmith, through its Admin API: the percentage split of a segment that overrides the flag."""

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from decimal import Decimal
from typing import Any, Literal

from pydantic import Field, field_validator

from rollout_worker.outbound.options import BaseUrl, Word
from rollout_worker.spelling import suggest
from rollout_worker.stores.api import Api, ApiOptions, Editable, SnakeShape, path_part
from rollout_worker.stores.protocol import FlagState, Unrampable, WriteRefused, to_steps
from rollout_worker.units import plain

FINEST_STEP = Decimal("0.01")
#: What is written for 0%. A split admits the buckets up to and including its value, and the first is 0.
NOBODY = "-1"
_SPLIT = "PERCENTAGE_SPLIT"


class FlagsmithOptions(ApiOptions):
    url: BaseUrl = "https://api.flagsmith.com"
    #: The environment's client-side key, which is no secret.
    environment: Word
    #: A quarter of Flagsmith's limit.
    calls_per_minute: int = Field(default=125, ge=10, le=10**6)

    @field_validator("url")
    @classmethod
    def _without_api_path(cls, url: str) -> str:
        return url.removesuffix("/api/v1")  # SDKs are given the address with it

    @field_validator("environment")
    @classmethod
    def _not_server_side(cls, key: str) -> str:
        if key.startswith("ser."):
            raise ValueError("must be the environment's client-side key, not a server-side one")
        return key


class _Condition(Editable):
    operator: str
    trait: str = Field(default="", alias="property")
    value: str = ""


class _Rule(Editable):
    type: Literal["ALL", "ANY", "NONE"]
    conditions: tuple[_Condition, ...] = ()
    rules: tuple["_Rule", ...] = ()

    def with_split(self, value: str) -> dict[str, Any]:
        """Return the rule as Flagsmith gave it, with a new value for the split."""
        conditions = [
            {**each.whole, "value": value} if each.operator == _SPLIT else each.whole
            for each in self.conditions
        ]
        return {**self.whole, "conditions": conditions, "rules": [r.with_split(value) for r in self.rules]}


@dataclass(frozen=True)
class _Split:
    """A percentage split, and the rules that it stands in."""

    condition: _Condition
    within: tuple[_Rule, ...]

    @property
    def number(self) -> Decimal | None:
        text = self.condition.value
        is_number = re.fullmatch(r"-?[0-9]{1,3}(\.[0-9]{1,9})?", text) and Decimal(text) <= 100
        return Decimal(text) if is_number else None

    @property
    def inverted(self) -> bool:
        return any(rule.type == "NONE" for rule in self.within)

    @property
    def has_alternatives(self) -> bool:
        """Whether an identity outside the split can match the segment all the same."""
        return any(r.type == "ANY" and len(r.conditions) + len(r.rules) > 1 for r in self.within)


def _splits(rules: Sequence[_Rule], within: tuple[_Rule, ...] = ()) -> Iterator[_Split]:
    for rule in rules:
        yield from (_Split(each, (*within, rule)) for each in rule.conditions if each.operator == _SPLIT)
        yield from _splits(rule.rules, (*within, rule))


class _Feature(SnakeShape):
    id: int
    name: str


class _FeatureState(SnakeShape):
    feature: _Feature
    enabled: bool
    feature_state_value: object = None


class _Segment(Editable):
    id: int
    name: str
    rules: tuple[_Rule, ...]
    #: Its overrides. Only the environment's document has them.
    feature_states: tuple[_FeatureState, ...] = ()

    @property
    def split(self) -> _Split | None:
        """The split, if there is only one and raising it adds identities."""
        found = list(_splits(self.rules))
        return found[0] if len(found) == 1 and not found[0].inverted else None

    @property
    def percent(self) -> Decimal:
        """The percentage, or 100 where none can be told: assume the worst."""
        number = self.split.number if self.split else None
        return Decimal(100) if number is None else Decimal(plain(number)) if number > 0 else Decimal(0)


class _Project(SnakeShape):
    id: int
    segments: tuple[_Segment, ...] = ()


class _Document(SnakeShape):
    """An environment, as it is sent to SDKs."""

    id: int
    project: _Project
    feature_states: tuple[_FeatureState, ...]
    use_identity_composite_key_for_hashing: bool = False


class _Use(SnakeShape):
    feature: int
    environment: int


class _Uses(SnakeShape):
    results: tuple[_Use, ...]


@dataclass(frozen=True)
class _Ramp:
    """One segment override of a flag, in one environment."""

    document: _Document
    default: _FeatureState
    override: _FeatureState
    segment_id: int
    #: The other segments that enable the flag.
    others: tuple[_Segment, ...]

    @property
    def segment_path(self) -> str:
        return f"/api/v1/projects/{self.document.project.id}/segments/{self.segment_id}/"


class Flagsmith:
    def __init__(self, name: str, options: FlagsmithOptions) -> None:
        self._environment = f"environments/{path_part(options.environment)}"
        headers = {"Authorization": f"Api-Key {options.token.get_secret_value()}"}
        advice = {
            401: f"stores.{name}.token must be an organisation's API key",
            403: f"stores.{name}.token must be allowed to view the environment and to manage segments",
            404: f"stores.{name}.environment must be the environment's client-side key",
        }
        self._api = Api("Flagsmith", name, options, headers, advice)

    def read(self, flag: str, group: str | None, *, urgent: bool = False) -> FlagState:
        ramp = self._fetch(flag, group, urgent)
        # A server may cache the document, so the percentage is read from the segment itself.
        own = self._api.get(ramp.segment_path, _Segment, urgent=urgent)
        uses = self._api.get(f"{ramp.segment_path}associated-features/", _Uses, urgent=urgent).results
        shared = any(
            use != _Use(feature=ramp.default.feature.id, environment=ramp.document.id) for use in uses
        )
        identity = "identifier" if ramp.document.use_identity_composite_key_for_hashing else "identity id"
        return FlagState(
            percent=own.percent,
            finest_step=FINEST_STEP,
            fingerprint={
                "state": "on" if ramp.override.enabled else "off",
                "environment default": "on" if ramp.default.enabled else "off",
                "segment": str(own.id),
                "bucket by": (own.split.condition.trait or identity) if own.split else "no single split",
                "segment used elsewhere": "yes" if shared else "no",
            },
            problems=tuple(_problems(ramp, own, shared)),
            keepers=tuple(_exposed_outside_ramp(ramp, own)),
            anchor=str(own.id),
            off=not ramp.override.enabled,
            possible_keepers=tuple(_possibly_exposed(ramp, own)),
        )

    def write(self, flag: str, group: str | None, percent: Decimal, *, urgent: bool = False) -> None:
        to_steps(percent, FINEST_STEP, self._api.title)
        path = self._fetch(flag, group, urgent).segment_path
        own = self._api.get(path, _Segment, urgent=urgent)
        if own.split is None:
            raise WriteRefused(_no_single_split(own))
        value = plain(percent) if percent else NOBODY
        if own.split.condition.value != value:
            # Sent whole, since Flagsmith deletes the segment's metadata if an update leaves it out.
            changed = {**own.whole, "rules": [rule.with_split(value) for rule in own.rules]}
            self._api.put(path, changed, _Segment, urgent=urgent)

    def switch_off(self, flag: str, group: str | None) -> None:
        """Disable the override. The route is experimental, but works with and without feature versioning."""
        ramp = self._fetch(flag, group, urgent=True)
        change = {"segment_overrides": [{"segment": {"id": ramp.segment_id}, "enabled": False}]}
        path = f"/api/__future__/{self._environment}/features/{ramp.default.feature.id}/"
        self._api.patch(path, change, SnakeShape, urgent=True)

    def _fetch(self, flag: str, group: str | None, urgent: bool) -> _Ramp:
        document = self._api.get(f"/api/v1/{self._environment}/document/", _Document, urgent=urgent)
        defaults = {each.feature.name: each for each in document.feature_states}
        if flag not in defaults:
            raise Unrampable(
                f"{self._api.title} has no flag {flag}{suggest(flag, defaults) or ': create it'}"
            )
        segments = document.project.segments
        overrides = {s.id: each for s in segments for each in s.feature_states if each.feature.name == flag}
        overriding = [each for each in segments if each.id in overrides]
        chosen = _choose(flag, overriding, group)
        others = tuple(each for each in overriding if each is not chosen and overrides[each.id].enabled)
        return _Ramp(document, defaults[flag], overrides[chosen.id], chosen.id, others)


def _choose(flag: str, overriding: list[_Segment], group: str | None) -> _Segment:
    if group is None:
        named = [each for each in overriding if any(_splits(each.rules))]
    else:
        named = [each for each in overriding if str(each.id) == group]
        named = named or [each for each in overriding if each.name == group]
    if len(named) == 1:
        return named[0]
    if named:
        listed = ", ".join(f"{each.name} ({each.id})" for each in named)
        raise Unrampable(
            f"{flag} has {len(named)} segment overrides that could be ramped: set `group` in the schedule to"
            f" the name or id of one of {listed}"
        )
    if group is None:
        raise Unrampable(f"{flag} has no override for a segment with a % Split: add one at 0%, enabled")
    hint = suggest(group, [each.name for each in overriding])
    raise Unrampable(f"{flag} has no override for a segment {group!r}{hint}")


def _no_single_split(own: _Segment) -> str:
    return f"segment {own.name} has no one percentage: give it exactly one % Split, outside any NONE rule"


def _problems(ramp: _Ramp, own: _Segment, shared: bool) -> Iterator[str]:
    if not ramp.override.enabled:
        yield f"the override for segment {own.name} is off: set its split to 0%, then enable it"
    if ramp.default.enabled:
        yield f"{ramp.default.feature.name} is enabled for the whole environment: enable only the override"
    if shared:
        yield (
            f"segment {own.name} is or was used by another environment or flag, which every step would"
            " change too: make a new segment for this flag in this environment"
        )
    if own.split is None:
        yield _no_single_split(own)
    elif own.split.number is None:
        yield f"segment {own.name} has the split {own.split.condition.value[:20]!r}: set a number up to 100"


def _exposed_outside_ramp(ramp: _Ramp, own: _Segment) -> Iterator[str]:
    if ramp.default.enabled:
        yield "everyone who gets the environment's default"
    if ramp.override.enabled and own.split and own.split.has_alternatives:
        yield f"identities that match segment {own.name} without its split"
    for other in ramp.others:
        if other.split and other.split.has_alternatives:
            yield f"segment {other.name}"
        elif other.percent > 0:
            yield f"segment {other.name} ({other.percent}%)"


def _possibly_exposed(ramp: _Ramp, own: _Segment) -> Iterator[str]:
    yield "any identity with an override, if there is one"
    for each in (own, *ramp.others) if ramp.override.enabled else ramp.others:
        if each.split and each.split.number == 0:
            yield f"the 1 identity in 10,000 that segment {each.name} admits at 0%"
    if not ramp.override.enabled and ramp.override.feature_state_value != ramp.default.feature_state_value:
        yield "any application that reads the flag's value without asking whether it is enabled"


def open_store(name: str, options: Mapping[str, Any]) -> Flagsmith:
    return Flagsmith(name, FlagsmithOptions.of(f"stores.{name}", options))
