"""Reads and patches one LaunchDarkly flag."""

from collections.abc import Iterator, Mapping
from decimal import Decimal
from typing import Any

from rollout_worker.outbound.options import BaseUrl, Text
from rollout_worker.spelling import suggest
from rollout_worker.stores.api import Api, ApiOptions, Refused, path_part
from rollout_worker.stores.protocol import (
    CODE_DEFAULT,
    FlagState,
    StoreError,
    Unrampable,
    from_steps,
    to_steps,
)
from rollout_worker.stores.systems.launchdarkly.flag import TOTAL_WEIGHT, Environment, Flag, Ramp, Rule
from rollout_worker.units import plain

FINEST_STEP = Decimal("0.001")
_SEMANTIC_PATCH = "application/json; domain-model=launchdarkly.semanticpatch"
#: Without it, a change that would make a pending scheduled change or approval request fail gets a 400.
_IGNORE_CONFLICTS = "?ignoreConflicts=true"


class LaunchDarklyOptions(ApiOptions):
    url: BaseUrl = "https://app.launchdarkly.com"
    project: Text = "default"
    environment: Text = "production"


class LaunchDarkly:
    def __init__(self, name: str, options: LaunchDarklyOptions) -> None:
        self._name, self._options = name, options
        headers = {"Authorization": options.token.get_secret_value(), "LD-API-Version": "20240415"}
        advice = {
            405: f"the environment requires approval, so let stores.{name}.token bypass required approvals",
            409: "someone else changed the flag at the same moment",
        }
        self._api = Api("LaunchDarkly", name, options, headers, advice)

    def read(self, flag: str, group: str | None, *, urgent: bool = False) -> FlagState:
        ramp = self._fetch(flag, group, urgent)
        on = ramp.environment.on and not ramp.rule.disabled
        return FlagState(
            percent=from_steps(ramp.weight, FINEST_STEP),
            finest_step=FINEST_STEP,
            fingerprint={
                "state": "archived" if ramp.archived else "on" if on else "off",
                "rule": ramp.rule.id or "default",
                "salt": ramp.environment.salt,
                "seed": "" if ramp.rule.rollout.seed is None else str(ramp.rule.rollout.seed),
                "bucket by": ".".join(ramp.bucketing),
                "variation order": ", ".join("off" if each == ramp.off else "on" for each in ramp.order),
            },
            problems=tuple(_problems(ramp, self._options.environment)),
            keepers=tuple(_exposed_outside_ramp(ramp)),
            anchor=ramp.rule.id or None,
            off=ramp.rule.disabled if ramp.environment.on else ramp.off_serves_old_behaviour,
            possible_keepers=(CODE_DEFAULT,) if ramp.serves_code_default else (),
        )

    def write(self, flag: str, group: str | None, percent: Decimal, *, urgent: bool = False) -> None:
        weight = to_steps(percent, FINEST_STEP, self._api.title)
        before = self._fetch(flag, group, urgent)
        stored = self._set_weight(before, weight, _IGNORE_CONFLICTS if urgent else "", urgent)
        after = self._ramp(stored, before.rule.id or None)
        if after.order != before.order and 0 < before.weight < TOTAL_WEIGHT and 0 < weight < TOTAL_WEIGHT:
            raise StoreError(
                f"{self._api.title} stored the variations of {flag} in another order, which changed who is in"
            )

    def switch_off(self, flag: str, group: str | None) -> None:
        if not self._fetch(flag, group, urgent=True).off_serves_old_behaviour:
            raise StoreError(f"the off variation of {flag} is the new behaviour, so everyone would get it")
        comment = "rollout-worker switched the flag off, since its rollback was refused"
        self._instruct(flag, {"kind": "turnFlagOff"}, comment, _IGNORE_CONFLICTS, urgent=True)

    def check_write(self, flag: str, group: str | None) -> None:
        """Send a rollback as a dry run, which LaunchDarkly validates and does not store."""
        ramp = self._fetch(flag, group, urgent=False)
        self._set_weight(ramp, 0, f"{_IGNORE_CONFLICTS}&dryRun=true", urgent=False)

    def _set_weight(self, ramp: Ramp, weight: int, query: str, urgent: bool) -> Flag:
        flag = ramp.flag.key
        comment = f"rollout-worker set {ramp.rule.label} to {plain(from_steps(weight, FINEST_STEP))}%"
        if ramp.order == ramp.usual_order or ramp.off not in ramp.order:
            return self._instruct(flag, _instruction(ramp, weight), comment, query, urgent)
        body = {"comment": comment, "patch": list(_edits_in_place(ramp, weight, self._options.environment))}
        return self._api.patch(self._path(flag) + query, body, Flag, urgent=urgent)

    def _instruct(
        self, flag: str, instruction: Mapping[str, object], comment: str, query: str, urgent: bool
    ) -> Flag:
        body = {
            "comment": comment,
            "environmentKey": self._options.environment,
            "instructions": [instruction],
        }
        path = self._path(flag) + query
        return self._api.patch(path, body, Flag, urgent=urgent, media_type=_SEMANTIC_PATCH)

    def _path(self, flag: str) -> str:
        return f"/api/v2/flags/{path_part(self._options.project)}/{path_part(flag)}"

    def _fetch(self, flag: str, group: str | None, urgent: bool) -> Ramp:
        path = f"{self._path(flag)}?env={path_part(self._options.environment)}"
        try:
            return self._ramp(self._api.get(path, Flag, urgent=urgent), group)
        except Refused as refusal:
            if not refusal.not_found:
                raise
            raise Unrampable(f"{flag} was not found in project {self._options.project}: {refusal}") from None

    def _ramp(self, flag: Flag, group: str | None) -> Ramp:
        environment = flag.environments.get(self._options.environment)
        if environment is None:
            raise Unrampable(
                f"stores.{self._name}.environment: {flag.key} has no environment {self._options.environment}"
            )
        ramp = Ramp(flag, environment, _choose(flag, environment, group), _off_variation(flag, environment))
        if not ramp.rule.listed or not {ramp.off, *ramp.rule.listed} <= set(ramp.usual_order):
            raise Unrampable(f"{ramp.rule.label} of {flag.key} serves no known variation: give it one")
        return ramp


def _choose(flag: Flag, environment: Environment, group: str | None) -> Rule:
    if group is None:
        return environment.fallthrough
    named = [rule for rule in environment.rules if rule.id and group in (rule.id, rule.description)]
    if not named:
        hint = suggest(group, [rule.description or rule.id for rule in environment.rules])
        raise Unrampable(f"{flag.key} has no rule {group!r}{hint or ': remove `group` for the default rule'}")
    if len(named) > 1:
        ids = ", ".join(rule.id for rule in named)
        raise Unrampable(f"{flag.key} has {len(named)} rules named {group!r}: set `group` to one of {ids}")
    return named[0]


def _off_variation(flag: Flag, environment: Environment) -> int:
    for index, variation in enumerate(flag.variations):
        if variation.value is False:
            return index
    if environment.off_variation is None:
        raise Unrampable(f"{flag.key} is not boolean and has no off variation to roll back to: set one")
    return environment.off_variation


def _instruction(ramp: Ramp, weight: int) -> dict[str, object]:
    instruction: dict[str, object] = (
        {"kind": "updateRuleVariationOrRollout", "ruleId": ramp.rule.id}
        if ramp.rule.id
        else {"kind": "updateFallthroughVariationOrRollout"}
    )
    ids = [variation.id for variation in ramp.flag.variations]
    # An SDK gives a rollout's first variation, even at weight 0, to a context that lacks the rollout's kind.
    if weight == 0 and (ramp.has_only_defaults or ramp.off not in ramp.order):
        return {**instruction, "variationId": ids[ramp.off]}
    instruction["rolloutWeights"] = {ids[variation]: share for variation, share in ramp.weights(weight)}
    instruction["rolloutContextKind"] = ramp.bucketing[0]
    if ramp.rule.rollout.bucket_by:
        instruction["rolloutBucketBy"] = ramp.rule.rollout.bucket_by
    return instruction


def _edits_in_place(ramp: Ramp, weight: int, environment: str) -> Iterator[dict[str, object]]:
    """Yield a JSON Patch, which keeps the order. A semantic patch has its weights in an unordered map."""
    path = f"/environments/{environment.replace('~', '~0').replace('/', '~1')}"
    if ramp.rule.id:
        path += f"/rules/{ramp.environment.rules.index(ramp.rule)}"
        yield {"op": "test", "path": f"{path}/_id", "value": ramp.rule.id}
    else:
        path += "/fallthrough"
    for at, (variation, share) in enumerate(ramp.weights(weight)):
        yield {"op": "test", "path": f"{path}/rollout/variations/{at}/variation", "value": variation}
        yield {"op": "replace", "path": f"{path}/rollout/variations/{at}/weight", "value": share}


def _problems(ramp: Ramp, environment: str) -> Iterator[str]:
    flag, rule = ramp.flag.key, ramp.rule
    if ramp.archived:
        yield f"{flag} is archived: restore it in LaunchDarkly"
    elif not ramp.environment.on:
        yield f"{flag} is off in {environment}: have {rule.label} serve the old behaviour, then switch it on"
    if rule.disabled:
        yield f"{rule.label} is disabled: enable it"
    for prerequisite in ramp.environment.prerequisites:
        yield f"{flag} has the prerequisite {prerequisite.key}, which also decides who is in: remove it"
    if len(ramp.flag.variations) > 2:
        yield f"{flag} has more than two variations: ramp a flag that has one for on and one for off"
    if rule.rollout.experiment_allocation is not None or rule.rollout.seed is not None:
        yield f"{rule.label} has an experiment or a seed, which a step would discard: stop or remove it"


def _exposed_outside_ramp(ramp: Ramp) -> Iterator[str]:
    environment = ramp.environment
    if environment.off_variation not in (None, ramp.off):
        if not environment.on:
            yield "everyone (the flag is off, and its off variation is true)"
        elif environment.prerequisites:
            yield "whoever fails a prerequisite (the off variation is true)"
    if not environment.on:
        return
    for target in (*environment.targets, *environment.context_targets):
        if target.values and target.variation != ramp.off:
            yield f"individual {target.context_kind} targets ({len(target.values)})"
    for rule in (*environment.rules, environment.fallthrough):
        if rule is not ramp.rule and not rule.disabled and (weight := rule.weight_outside(ramp.off)):
            yield f"{rule.label} ({from_steps(weight, FINEST_STEP)}%)"
    if not ramp.has_only_defaults and ramp.order[0] != ramp.off:
        yield f"contexts with no {ramp.bucketing[0]} kind (some SDKs give them the first variation)"


def open_store(name: str, options: Mapping[str, Any]) -> LaunchDarkly:
    return LaunchDarkly(name, LaunchDarklyOptions.of(f"stores.{name}", options))
