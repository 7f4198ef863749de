"""Unleash, through its Admin API: the percentage of one gradual rollout strategy."""

import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from decimal import Decimal
from typing import Any

from pydantic import RootModel

from rollout_worker.outbound.options import Text
from rollout_worker.spelling import suggest
from rollout_worker.stores.api import Api, ApiOptions, Refused, Shape, path_part
from rollout_worker.stores.protocol import FlagState, StoreError, Unrampable, to_steps

FINEST_STEP = Decimal(1)


class UnleashOptions(ApiOptions):
    project: Text = "default"
    environment: Text = "production"


class _Parameters(Shape):
    rollout: str = ""
    stickiness: str = "default"
    group_id: str = ""


class _Variant(Shape):
    name: str
    weight: int = 0
    stickiness: str = "default"


class _Strategy(Shape):
    id: str
    name: str
    title: str = ""
    disabled: bool = False
    parameters: _Parameters = _Parameters()
    constraints: tuple[object, ...] = ()
    segments: tuple[object, ...] = ()
    variants: tuple[_Variant, ...] = ()

    @property
    def label(self) -> str:
        return self.title or self.id

    @property
    def gradual(self) -> bool:
        return self.name == "flexibleRollout"

    @property
    def percent(self) -> Decimal:
        """The percentage, or 100 for a value that is none: SDKs disagree on those, so assume the worst."""
        text = self.parameters.rollout
        is_number = self.gradual and re.fullmatch(r"[0-9]{1,3}(\.[0-9]{1,9})?", text)
        return min(Decimal(text), Decimal(100)) if is_number else Decimal(100)

    @property
    def reaches_everyone(self) -> bool:
        by_percent = self.gradual or self.name == "default"
        return by_percent and self.percent == 100 and not self.constraints and not self.segments


class _ReleasePlan(Shape):
    name: str = ""
    active_milestone_id: str = ""


class _Environment(Shape):
    name: str
    enabled: bool
    strategies: tuple[_Strategy, ...] = ()
    release_plans: tuple[_ReleasePlan, ...] = ()


class _Parent(Shape):
    feature: str


class _Feature(Shape):
    environments: tuple[_Environment, ...]
    dependencies: tuple[_Parent, ...] = ()


@dataclass(frozen=True)
class _Flag:
    environment: _Environment
    parents: tuple[_Parent, ...] = ()
    archived: bool = False


class Unleash:
    def __init__(self, name: str, options: UnleashOptions) -> None:
        self._name, self._options = name, options
        # SDKs are given the address with /api at its end, so that is the one that people have to hand.
        self._root = "/admin" if options.url.endswith("/api") else "/api/admin"
        advice = {403: f"stores.{name}.token must be an admin token that may skip change requests"}
        headers = {"Authorization": options.token.get_secret_value()}
        self._api = Api("Unleash", name, options, headers, advice)

    def read(self, flag: str, group: str | None, *, urgent: bool = False) -> FlagState:
        found = self._fetch(flag, urgent)
        strategy = _choose(flag, found.environment, group)
        on = found.environment.enabled
        others = [each for each in found.environment.strategies if each is not strategy and not each.disabled]
        return FlagState(
            percent=strategy.percent,
            finest_step=FINEST_STEP,
            fingerprint={
                "state": "archived" if found.archived else "on" if on and not strategy.disabled else "off",
                "strategy": strategy.id,
                "groupId": strategy.parameters.group_id,
                "stickiness": strategy.parameters.stickiness,
                "variants": ", ".join(f"{v.name} {v.weight} by {v.stickiness}" for v in strategy.variants),
            },
            problems=(*_flag_problems(flag, found), *_strategy_problems(strategy, others)),
            keepers=tuple(_exposed_outside_ramp(found.environment, others)) if on else (),
            anchor=strategy.id,
            off=not on or strategy.disabled,
        )

    def write(self, flag: str, group: str | None, percent: Decimal, *, urgent: bool = False) -> None:
        whole = to_steps(percent, FINEST_STEP, self._api.title)
        strategy = _choose(flag, self._fetch(flag, urgent).environment, group)
        # A PUT would reset whatever it left out. `add` replaces the value, and also works if there is none.
        change = [{"op": "add", "path": "/parameters/rollout", "value": str(whole)}]
        self._api.patch(
            f"{self._strategies(flag)}/{path_part(strategy.id)}", change, _Strategy, urgent=urgent
        )

    def switch_off(self, flag: str, group: str | None) -> None:
        """Switch the environment off. After disabling the strategy, switching on would add one at 100%."""
        self._api.post(f"{self._environment(flag)}/off", urgent=True)

    def _feature(self, flag: str) -> str:
        return f"{self._root}/projects/{path_part(self._options.project)}/features/{path_part(flag)}"

    def _environment(self, flag: str) -> str:
        return f"{self._feature(flag)}/environments/{path_part(self._options.environment)}"

    def _strategies(self, flag: str) -> str:
        return f"{self._environment(flag)}/strategies"

    def _fetch(self, flag: str, urgent: bool) -> _Flag:
        try:
            feature = self._api.get(self._feature(flag), _Feature, urgent=urgent)
        except Refused as refusal:
            if not refusal.not_found:
                raise
            return self._fetch_archived(flag, refusal, urgent)
        environments = {each.name: each for each in feature.environments}
        wanted = self._options.environment
        if wanted not in environments:
            raise Unrampable(
                f"stores.{self._name}.environment: {flag} has no environment {wanted}"
                + suggest(wanted, environments)
            )
        return _Flag(environments[wanted], feature.dependencies)

    def _fetch_archived(self, flag: str, missing: StoreError, urgent: bool) -> _Flag:
        """Fetch a flag that gave a 404. If it is archived, its strategies can still be rolled back."""
        try:
            found = self._api.get(
                self._strategies(flag), RootModel[tuple[_Strategy, ...]], urgent=urgent
            ).root
        except Refused as refusal:
            if not refusal.not_found:
                raise
            found = ()
        if not found:
            raise Unrampable(f"{flag} was not found in project {self._options.project}: {missing}")
        return _Flag(
            _Environment(name=self._options.environment, enabled=False, strategies=found), archived=True
        )


def _choose(flag: str, environment: _Environment, group: str | None) -> _Strategy:
    where = f"{flag} in {environment.name}"
    gradual = [each for each in environment.strategies if each.gradual]
    named = [each for each in gradual if group in (None, each.id, each.title)]
    candidates = [each for each in named if not each.disabled] or named
    if len(candidates) == 1:
        return candidates[0]
    if not gradual:
        raise Unrampable(f"{where} has no gradual rollout strategy: add one at 0%")
    if not candidates:
        hint = suggest(group or "", [each.label for each in gradual])
        raise Unrampable(f"{where} has no gradual rollout strategy named {group!r}{hint}")
    listed = ", ".join(f"{each.title} ({each.id})" if each.title else each.id for each in candidates)
    raise Unrampable(
        f"{where} has {len(candidates)} gradual rollout strategies: set `group` in the schedule to the title"
        f" or id of one of {listed}"
    )


def _flag_problems(flag: str, found: _Flag) -> Iterator[str]:
    if found.archived:
        yield f"{flag} is archived: revive it in Unleash"
    elif not found.environment.enabled:
        yield f"{flag} is off in {found.environment.name}: set its strategy to 0%, then switch it on"
    for parent in found.parents:
        yield f"{flag} depends on {parent.feature}, which also decides who is in: remove the dependency"


def _strategy_problems(strategy: _Strategy, others: list[_Strategy]) -> Iterator[str]:
    if strategy.disabled:
        yield f"strategy {strategy.label} is disabled: set it to 0%, then enable it"
    if "random" in (strategy.parameters.stickiness, *(each.stickiness for each in strategy.variants)):
        yield f"strategy {strategy.label} has random stickiness, so users would flap: set it to userId"
    if not re.fullmatch(r"100|[1-9]?[0-9]", strategy.parameters.rollout):
        yield (
            f"strategy {strategy.label} has the percentage {strategy.parameters.rollout[:20]!r}, which SDKs"
            " read in different ways: set a whole number from 0 to 100"
        )
    for other in others:
        if other.reaches_everyone:
            yield (
                f"strategy {other.label} already gives the feature to everyone, so neither a step nor a"
                " rollback would change anything: remove it or give it a constraint"
            )


def _exposed_outside_ramp(environment: _Environment, others: list[_Strategy]) -> Iterator[str]:
    for other in others:
        if other.percent > 0:
            yield f"strategy {other.label} ({f'{other.percent}%' if other.gradual else other.name})"
    for plan in environment.release_plans:
        if plan.active_milestone_id:
            yield f"release plan {plan.name}"


def open_store(name: str, options: Mapping[str, Any]) -> Unleash:
    return Unleash(name, UnleashOptions.of(f"stores.{name}", options))
