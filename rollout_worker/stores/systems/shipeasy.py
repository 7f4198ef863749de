"""Shipeasy, through its admin API: a gate's flat percentage, in basis points."""

from collections.abc import Iterator, Mapping
from decimal import Decimal
from typing import Any
from urllib.parse import urlencode

from pydantic import AliasChoices, Field

from rollout_worker.outbound.options import BaseUrl, Word
from rollout_worker.spelling import suggest
from rollout_worker.stores.api import Api, ApiOptions, Refused, Shape, path_part
from rollout_worker.stores.protocol import FlagState, StoreError, Unrampable, from_steps, to_steps

FINEST_STEP = Decimal("0.01")
_GATES = "/api/admin/gates"
_PAGE_SIZE = 100
_MOST_PAGES = 50


class ShipeasyOptions(ApiOptions):
    url: BaseUrl = "https://shipeasy.ai"
    project: Word | None = None


class _Identified(Shape):
    id: str


class _Gate(_Identified):
    name: str
    enabled: bool
    basis_points: int = Field(ge=0, le=10_000, validation_alias=AliasChoices("rolloutPct", "rollout_pct"))
    salt: str = ""
    bucket_by: str = ""
    stack: tuple[object, ...] = ()


class _Page(Shape):
    data: tuple[_Gate, ...]
    next_cursor: str = Field(default="", alias="next_cursor")


class Shipeasy:
    def __init__(self, name: str, options: ShipeasyOptions) -> None:
        headers = {"Authorization": f"Bearer {options.token.get_secret_value()}"}
        if options.project:
            headers["X-Project-Id"] = options.project
        self._api = Api("Shipeasy", name, options, headers)

    def read(self, flag: str, group: str | None, *, urgent: bool = False) -> FlagState:
        _refuse_group(group)
        gate = self._find(flag, urgent)
        return FlagState(
            percent=from_steps(gate.basis_points, FINEST_STEP),
            finest_step=FINEST_STEP,
            fingerprint={
                "state": "on" if gate.enabled else "off",
                "gate": gate.id,
                "salt": gate.salt,
                "bucketBy": gate.bucket_by,
                "stack": "yes" if gate.stack else "no",
            },
            problems=tuple(_problems(gate)),
            keepers=("everyone whom the gate's stack lets in",) if gate.stack and gate.enabled else (),
            off=not gate.enabled,
            possible_keepers=("any user with an override, if there is one",),
        )

    def write(self, flag: str, group: str | None, percent: Decimal, *, urgent: bool = False) -> None:
        _refuse_group(group)
        self._update(flag, {"rollout_pct": to_steps(percent, FINEST_STEP, self._api.title)}, urgent)

    def switch_off(self, flag: str, group: str | None) -> None:
        self._update(flag, {"enabled": False}, urgent=True)

    def _update(self, flag: str, change: Mapping[str, object], urgent: bool) -> None:
        try:
            self._api.patch(f"{_GATES}/{path_part(flag)}", change, _Identified, urgent=urgent)
        except Refused as refusal:
            if not refusal.not_found:
                raise
            raise Unrampable(f"{self._api.title} has no gate {flag}: create it at 0%") from None

    def _find(self, flag: str, urgent: bool) -> _Gate:
        seen: list[str] = []
        # The list is ordered by latest edit, so an edit can move the gate to a page that was already read.
        for _ in range(2):
            for gate in self._search(flag, urgent):
                if gate.name == flag:
                    return gate
                seen.append(gate.name)
            if not seen:
                break
        hint = suggest(flag, dict.fromkeys(seen)) or ": create it at 0%"
        raise Unrampable(f"{self._api.title} has no gate {flag}{hint}")

    def _search(self, text: str, urgent: bool) -> Iterator[_Gate]:
        query = {"q": text, "limit": str(_PAGE_SIZE)}
        for _ in range(_MOST_PAGES):
            page = self._api.get(f"{_GATES}?{urlencode(query, errors='replace')}", _Page, urgent=urgent)
            yield from page.data
            if not page.next_cursor:
                return
            if page.next_cursor == query.get("cursor"):
                break
            query["cursor"] = page.next_cursor
        raise StoreError(f"{self._api.title} gave a list of gates that does not end")


def _refuse_group(group: str | None) -> None:
    if group is not None:
        raise Unrampable(f"a Shipeasy gate has one percentage and no group {group!r}: remove `group`")


def _problems(gate: _Gate) -> Iterator[str]:
    if not gate.enabled:
        yield f"{gate.name} is off: set it to 0%, then enable it"
    if gate.stack:
        yield f"{gate.name} has a stack, so its percentage is ignored: replace the stack with flat rules"


def open_store(name: str, options: Mapping[str, Any]) -> Shipeasy:
    return Shipeasy(name, ShipeasyOptions.of(f"stores.{name}", options))
