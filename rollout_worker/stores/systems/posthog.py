"""PostHog, through its private API: the rollout percentage of one release condition."""

import hashlib
import json
import re
from collections.abc import Iterator, Mapping
from decimal import Decimal
from typing import Any
from urllib.parse import urlencode

from pydantic import Field

from rollout_worker.outbound.options import BaseUrl, Word
from rollout_worker.spelling import suggest
from rollout_worker.stores.api import Api, ApiOptions, Editable, Refused, SnakeShape, path_part
from rollout_worker.stores.protocol import FlagState, StoreError, Unrampable, WriteRefused, to_steps
from rollout_worker.units import json_number, plain

FINEST_STEP = Decimal("0.01")
_PAGE_SIZE = 100
_MOST_PAGES = 20
_ROLLBACK_ATTEMPTS = 3
#: A 409 with one of these codes has opened a change request, or found one open. Any other is a stale version.
_NEEDS_APPROVAL = ("approval_required", "change_request_pending")
_ANCHOR = re.compile(r"filters (\w+), (\d{1,9}) of (\d{1,9}): (.*)", re.DOTALL)


class PostHogOptions(ApiOptions):
    url: BaseUrl = "https://us.posthog.com"
    project: Word
    #: Each is a quarter of PostHog's limit, which a whole organisation shares.
    calls_per_minute: int = Field(default=120, ge=10, le=10**6)
    calls_per_hour: int = Field(default=1200, ge=10, le=10**6)


class _Property(SnakeShape):
    key: str = ""
    type: str = "person"
    operator: str = "exact"
    value: object = None


class _Condition(Editable):
    description: str = ""
    properties: tuple[_Property, ...] = ()
    #: A condition without one admits everyone who matches.
    rollout_percentage: Decimal = Field(default=Decimal(100), ge=0, le=100)

    @property
    def percent(self) -> Decimal:
        return Decimal(plain(self.rollout_percentage))


class _Filters(Editable):
    version: int = 1
    groups: tuple[_Condition, ...] = ()
    aggregation_group_type_index: int | None = None
    multivariate: dict[str, object] = Field(default_factory=dict)
    early_exit: bool = False
    feature_enrollment: bool = False
    holdout: object = None
    #: The older forms of the two above.
    super_groups: object = None
    holdout_groups: object = None

    @property
    def has_holdout(self) -> bool:
        return bool(self.holdout or self.holdout_groups)

    @property
    def has_variants(self) -> bool:
        return bool(self.multivariate.get("variants"))

    def label(self, at: int) -> str:
        return f"condition {self.groups[at].description or at + 1}"

    def group_type(self, at: int) -> object:
        """Return the type of group that a condition buckets, or None for persons."""
        return self.groups[at].whole.get("aggregation_group_type_index", self.aggregation_group_type_index)

    def audience(self, at: int) -> str:
        """Return a digest of whom a condition applies to."""
        filters = [each.model_dump() for each in self.groups[at].properties]
        text = json.dumps([self.group_type(at), filters], sort_keys=True)
        return hashlib.sha256(text.encode()).hexdigest()[:12]


class _Flag(SnakeShape):
    id: int
    key: str
    active: bool
    archived: bool = False
    version: int = 0
    bucketing_identifier: str = "distinct_id"
    ensure_experience_continuity: bool = False
    is_remote_configuration: bool = False
    filters: _Filters


class _Page(SnakeShape):
    #: Not parsed until the key matches, so that an odd flag cannot stop another's rollback.
    results: tuple[dict[str, Any], ...]
    next: str = ""


class PostHog:
    def __init__(self, name: str, options: PostHogOptions) -> None:
        self._flags = f"/api/projects/{path_part(options.project)}/feature_flags/"
        headers = {"Authorization": f"Bearer {options.token.get_secret_value()}"}
        advice = {
            401: f"stores.{name}.token must be a personal API key, from the region of stores.{name}.url",
            403: f"stores.{name}.token needs the scope feature_flag:write in stores.{name}.project",
            404: f"stores.{name}.project must be the project's numeric id",
        }
        self._api = Api("PostHog", name, options, headers, advice)

    def read(self, flag: str, group: str | None, *, urgent: bool = False) -> FlagState:
        found = self._find(flag, urgent)
        filters, ramped = found.filters, _choose(found, group, urgent)
        first, group_type = ramped[0], filters.group_type(ramped[0])
        return FlagState(
            percent=max(filters.groups[at].percent for at in ramped),
            finest_step=FINEST_STEP,
            fingerprint={
                "state": "archived" if found.archived else "on" if found.active else "off",
                "flag": str(found.id),
                "bucket by": found.bucketing_identifier if group_type is None else f"group type {group_type}",
                "persist across authentication": _yes_or_no(found.ensure_experience_continuity),
                "early exit": _yes_or_no(filters.early_exit),
                "holdout": _yes_or_no(filters.has_holdout),
                "variants": _yes_or_no(filters.has_variants),
            },
            problems=tuple(_problems(found, ramped)),
            keepers=tuple(_exposed_outside_ramp(filters, ramped)) if found.active else (),
            anchor=f"filters {filters.audience(first)}, {first + 1} of {len(filters.groups)}:"
            f" {filters.groups[first].description}",
            off=not found.active,
        )

    def write(self, flag: str, group: str | None, percent: Decimal, *, urgent: bool = False) -> None:
        """Set the percentage. Only a rollback tries again after a clash: the other edit may be a rollback."""
        to_steps(percent, FINEST_STEP, self._api.title)
        for _ in range(_ROLLBACK_ATTEMPTS if urgent else 1):
            try:
                return self._set_percent(self._find(flag, urgent), group, percent, urgent)
            except Refused as refusal:
                if refusal.status != 409:
                    raise
        raise StoreError(f"{self._api.title} answered 409: someone else changed {flag} at the same moment")

    def switch_off(self, flag: str, group: str | None) -> None:
        self._update(self._find(flag, urgent=True), {"active": False}, urgent=True)

    def _set_percent(self, flag: _Flag, group: str | None, percent: Decimal, urgent: bool) -> None:
        ramped, conditions = _choose(flag, group, urgent), flag.filters.groups
        if len({flag.filters.audience(at) for at in ramped}) > 1:  # in doubt, so it only lowers
            ramped = [at for at in ramped if conditions[at].percent > percent]
        if all(conditions[at].percent == percent for at in ramped):
            return
        groups = [
            {**each.whole, "rollout_percentage": json_number(percent)} if at in ramped else each.whole
            for at, each in enumerate(conditions)
        ]
        change = {
            "filters": {**flag.filters.whole, "groups": groups},
            "version": flag.version,
            # PostHog refuses a stale version only if it is also told what the field held.
            "original_flag": {"filters": flag.filters.whole},
        }
        self._update(flag, change, urgent)

    def _update(self, flag: _Flag, change: Mapping[str, object], urgent: bool) -> None:
        try:
            self._api.patch(f"{self._flags}{flag.id}/", change, _Flag, urgent=urgent)
        except Refused as refusal:
            if refusal.code not in _NEEDS_APPROVAL:
                raise
            raise WriteRefused(
                f"{self._api.title} holds a change request for {flag.key} until someone approves it:"
                " let the token's owner bypass the approval policy"
            ) from None

    def _find(self, flag: str, urgent: bool) -> _Flag:
        seen = []
        for query in ({"search": flag}, {"search": flag, "archived": "true"}):
            for each in self._search(query, urgent):
                if each.get("key") == flag:
                    return self._api.parse(each, _Flag)
                seen.append(str(each.get("key")))
        hint = suggest(flag, dict.fromkeys(seen)) or ": create it at 0%"
        raise Unrampable(f"{self._api.title} has no flag {flag}{hint}")

    def _search(self, query: Mapping[str, str], urgent: bool) -> Iterator[dict[str, Any]]:
        offset = 0
        for _ in range(_MOST_PAGES):
            encoded = urlencode({**query, "limit": _PAGE_SIZE, "offset": offset}, errors="replace")
            page = self._api.get(f"{self._flags}?{encoded}", _Page, urgent=urgent)
            yield from page.results
            if not page.next:
                return
            offset += len(page.results)
        raise StoreError(f"{self._api.title} gave a list of flags that does not end")


def _choose(flag: _Flag, group: str | None, urgent: bool) -> list[int]:
    """Return the positions of the condition to ramp, and of any other that applies to the same users.

    Conditions share one hash, so those with the same filters act as one, at the highest of their percentages.
    If one condition now has the ramp's filters and another its description, a rollback takes both.
    """
    filters = flag.filters
    if filters.version != 1:
        raise Unrampable(f"{flag.key} has rules in PostHog's newer format: use release conditions")
    if not filters.groups:
        raise Unrampable(f"{flag.key} has no release condition: add one at 0%")
    audiences = {filters.audience(at) for at in _named(filters, group)}
    is_followed = bool(group and _ANCHOR.fullmatch(group))
    if len(audiences) == 1 or (audiences and is_followed and urgent):
        return [at for at in range(len(filters.groups)) if filters.audience(at) in audiences]
    if is_followed and audiences:
        raise Unrampable(
            f"one condition of {flag.key} has the filters of the one that was being ramped, and another its"
            " description: undo that edit, or roll back"
        )
    if is_followed:
        raise Unrampable(f"the condition of {flag.key} that was being ramped can no longer be found")
    names = [each.description or str(at + 1) for at, each in enumerate(filters.groups)]
    if group and not audiences:
        raise Unrampable(f"{flag.key} has no release condition {group!r}{suggest(group, names)}")
    raise Unrampable(
        f"{flag.key} has several release conditions: set `group` in the schedule to the description or"
        f" number of one of {', '.join(names)}"
    )


def _named(filters: _Filters, group: str | None) -> list[int]:
    """Return the positions of the conditions that `group` could mean."""
    conditions = dict(enumerate(filters.groups))
    if group is None:
        return [at for at, each in conditions.items() if not each.properties] or list(conditions)
    if anchor := _ANCHOR.fullmatch(group):
        # Conditions have no id. Follow the filters and the description, or else the position.
        audience, number, count, description = anchor.groups()
        filtered = [at for at in conditions if filters.audience(at) == audience]
        alike = [at for at, each in conditions.items() if each.description == description]
        named = alike if description and len(set(map(filters.audience, alike))) == 1 else []
        if set(filtered) & set(alike):
            return filtered
        return filtered + named or [
            at for at in alike if (at + 1, len(conditions)) == (int(number), int(count))
        ]
    described = [at for at, each in conditions.items() if each.description == group]
    return described or [at for at in conditions if str(at + 1) == group]


def _problems(flag: _Flag, ramped: list[int]) -> Iterator[str]:
    filters = flag.filters
    if flag.archived:
        yield f"{flag.key} is archived: restore it in PostHog"
    elif not flag.active:
        yield f"{flag.key} is off: set its condition to 0%, then enable it"
    if filters.has_variants or flag.is_remote_configuration:
        yield f"{flag.key} has variants or is remote configuration: use a boolean flag"
    if filters.has_holdout:
        yield f"{flag.key} has a holdout, whose users SDKs report as enabled: remove the holdout"
    if any(each.type == "flag" for each in filters.groups[ramped[0]].properties):
        yield f"{filters.label(ramped[0])} depends on another flag: remove the dependency"
    for at, other in enumerate(filters.groups):
        if at not in ramped and other.percent == 100 and not other.properties:
            yield (
                f"{filters.label(at)} already gives the feature to everyone, so neither a step nor a"
                " rollback would change anything: remove it or give it a filter"
            )


def _exposed_outside_ramp(filters: _Filters, ramped: list[int]) -> Iterator[str]:
    for at, other in enumerate(filters.groups):
        if at not in ramped and other.percent > 0:
            yield f"{filters.label(at)} ({other.percent}%)"
    if filters.feature_enrollment or filters.super_groups:
        yield "users who opted in to early access"
    if filters.has_holdout:
        yield "users in the holdout"


def _yes_or_no(value: bool) -> str:
    return "yes" if value else "no"


def open_store(name: str, options: Mapping[str, Any]) -> PostHog:
    return PostHog(name, PostHogOptions.of(f"stores.{name}", options))
