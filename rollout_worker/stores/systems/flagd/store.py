"""Reads and rewrites one flag of a flagd file."""

import json
from collections.abc import Iterator, Mapping
from decimal import Decimal
from functools import lru_cache
from typing import Any

from rollout_worker.outbound.options import AbsolutePath, Options
from rollout_worker.spelling import suggest
from rollout_worker.stores.protocol import (
    CODE_DEFAULT,
    FlagState,
    StoreError,
    Unrampable,
    WriteRefused,
    to_steps,
)
from rollout_worker.stores.systems.flagd.file import FlagFile
from rollout_worker.stores.systems.flagd.source_text import JsonText, Malformed, Place, SourceText, YamlText
from rollout_worker.stores.systems.flagd.targeting import ELSE, Branch, as_json, branches_of, variant_name

FINEST_STEP = Decimal("0.001")
_TOTAL = 100_000
#: What a YAML 1.1 parser, such as the Python provider's, reads as a boolean unless it is in quotes.
_BOOLEAN_WORDS = ("on", "off", "yes", "no", "true", "false")
_EXAMPLE = '{"fractional": [["on", 0], ["off", 100]]}'


class FlagdOptions(Options):
    path: AbsolutePath


class _NotEditable(Unrampable, WriteRefused):
    """The weights can be read, but not changed for this flag alone."""


class _Ramp:
    """One branch of a flag, seen as a percentage: the share that gets anything but the `off` variant."""

    def __init__(self, source: SourceText, flag: str, group: str | None) -> None:
        self.source, self.flag = source, flag
        self.place, self.definition = _find_flag(source, flag)
        self.default = variant_name(self.definition.get("defaultVariant") or "")
        self.off = self._off_variant()
        self.branches = branches_of(self.definition.get("targeting"), (*self.place, "targeting"), flag)
        self.branch = self._choose(group)
        if self.off not in self.branch.variants or set(self.branch.variants) == {self.off}:
            raise Unrampable(self._how_to_mend_split())

    @property
    def enabled(self) -> bool:
        return bool(self.definition.get("state") == "ENABLED")

    @property
    def shared(self) -> bool:
        entries = enumerate(self.branch.entries)
        return any(self.source.shared((*self.branch.entry_place(at), len(each) - 1)) for at, each in entries)

    def state(self, problems: tuple[str, ...]) -> FlagState:
        return FlagState(
            percent=self.branch.percent_outside(self.off) if any(self.branch.weights) else self._by_default(),
            finest_step=FINEST_STEP,
            fingerprint={
                "state": "on" if self.enabled else "off",
                "branch": self.branch.name or "inline",
                "bucket by": as_json(self.branch.bucketing[0]) if self.branch.bucketing else "targetingKey",
                "variant order": ", ".join(self.branch.variants),
                "off variant": self.off,
                "default variant": self.default,
            },
            problems=(*self._problems(), *problems),
            keepers=tuple(self._exposed_outside_ramp()) if self.enabled else (),
            anchor=self.branch.name,
            off=not self.enabled,
            possible_keepers=() if self.enabled else (CODE_DEFAULT,),
        )

    def text_at(self, on: int) -> str:
        """Return the file with the weights changed. They total 100 where that is exact, to read well."""
        variants = self.branch.variants
        if self.shared:
            raise _NotEditable(self._sharing())
        if on and len(variants) > 2:
            raise Unrampable(
                f"{self.flag} splits between more than two variants, so it can only be set to 0%"
            )
        unit = 1000 if on % 1000 == 0 and sum(self.branch.weights) != _TOTAL else 1
        values: dict[Place, object] = {}
        for at, entry in enumerate(self.branch.entries):
            weight = (_TOTAL - on if at == variants.index(self.off) else on) // unit
            if len(entry) == 2:
                values[*self.branch.entry_place(at), 1] = weight
            else:
                values[self.branch.entry_place(at)] = [entry[0], weight]
        return self.source.with_values(values)

    def text_switched_off(self) -> str:
        state = (*self.place, "state")
        if self.source.shared(state):
            raise _NotEditable(f"the state of {self.flag} is shared through a YAML anchor")
        return self.source.with_values({state: "DISABLED"})

    def _how_to_mend_split(self) -> str:
        listed = self.branch.variants
        new = next((each for each in listed if each != self.off), "on")
        wanted = json.dumps([[new, 0], [self.off, 100]], ensure_ascii=False)
        fix = f"write it as {wanted}"
        if self.off == self.default and self.off not in listed and self._off_is_only_the_default():
            fix = f"set defaultVariant to the one that is the old behaviour, or {fix}"
        return (
            f"the fractional rule of {self.flag} lists {', '.join(listed)}, and must list {self.off},"
            f" which a rollback serves, and one other variant: {fix}"
        )

    def _off_is_only_the_default(self) -> bool:
        return self.off != "off" and not any(each is False for each in self.definition["variants"].values())

    def _by_default(self) -> Decimal:
        return Decimal(0 if self.default in ("", self.off) else 100)

    def _off_variant(self) -> str:
        variants = {variant_name(name): value for name, value in self.definition["variants"].items()}
        false = [name for name, value in variants.items() if value is False]
        for name in (*false, "off", self.default):
            if name in variants:
                return name
        raise Unrampable(
            f"{self.flag} has no variant to roll back to: set defaultVariant to the old behaviour"
        )

    def _choose(self, group: str | None) -> Branch:
        candidates = [each for each in self.branches if each.splits]
        if not candidates:
            raise Unrampable(
                f"{self.flag} has no inline fractional rule with fixed weights: add one like {_EXAMPLE}"
            )
        if group is None and len(candidates) == 1:
            return candidates[0]
        named = [each for each in candidates if each.name == (group or ELSE)]
        if len(named) == 1:
            return named[0]
        how = "move a rule's condition to $evaluators, and set `group` in the schedule to its name there"
        if group is None or named:
            raise Unrampable(f"{self.flag} has {len(named or candidates)} fractional rules: {how}")
        hint = suggest(group, [each.name for each in candidates if each.name])
        raise Unrampable(f"{self.flag} has no fractional rule under {group!r}{hint or f': {how}'}")

    def _sharing(self) -> str:
        return f"the weights of {self.flag} are shared through a YAML anchor: write them out for it alone"

    def _problems(self) -> Iterator[str]:
        flag, branch = self.flag, self.branch
        if not self.enabled:
            yield f"{flag} is off: give {self.off} all the weight, then set its state to ENABLED"
        if self._by_default():
            yield f"{flag} serves {self.default} if there is no targeting key: make {self.off} the default"
        if len(branch.variants) > 2:
            yield f"{flag} splits between more than two variants: list one for on and one for off"
        if unknown := set(branch.variants) - set(map(variant_name, self.definition["variants"])):
            yield f"{flag} splits to {', '.join(sorted(unknown))}, which is not in its variants: add it there"
        if not all(isinstance(weight, int) for weight in branch.weights):
            yield f"{flag} has a weight with a decimal point, which evaluators reject: use whole numbers"
        if "$flagd.timestamp" in as_json(branch.bucketing):
            yield f"{flag} buckets by the time, so users would flap: bucket by targetingKey"
        if self.shared:
            yield self._sharing()
        if words := self._bare_booleans():
            yield f"some YAML parsers read {' and '.join(words)} in {flag} as booleans: put them in quotes"

    def _bare_booleans(self) -> list[str]:
        flag = self.place
        words = self.source.bare_keys((*flag, "variants"))
        uses = {(*self.branch.entry_place(at), 0): entry[0] for at, entry in enumerate(self.branch.entries)}
        uses[*flag, "defaultVariant"] = self.definition.get("defaultVariant")
        words += [word for place, word in uses.items() if isinstance(word, str) and self.source.bare(place)]
        return sorted({word for word in words if word.lower() in _BOOLEAN_WORDS})

    def _exposed_outside_ramp(self) -> Iterator[str]:
        for other in self.branches:
            if other is self.branch or other.result is None:
                continue
            if other.splits:
                if percent := other.percent_outside(self.off):
                    yield f"{other.label} ({percent}%)"
            elif not isinstance(other.result, str | bool):
                yield f"{other.label} (if it comes to a variant other than {self.off})"
            elif variant_name(other.result) != self.off:
                yield f"{other.label} (100%)"
        if self._by_default():
            yield f"whoever gets the default variant, {self.default}"


class Flagd:
    def __init__(self, options: FlagdOptions) -> None:
        self._file = FlagFile(options.path, options.timeout)
        parser = YamlText if options.path.suffix.lower() in (".yaml", ".yml") else JsonText
        self._parse = lru_cache(maxsize=1)(parser)

    def read(self, flag: str, group: str | None, *, urgent: bool = False) -> FlagState:
        ramp = self._ramp(self._file.read(), flag, group)
        if self._file.replaceable():
            return ramp.state(())
        return ramp.state((f"{self._file.path} cannot be replaced: let the worker write to its folder",))

    def write(self, flag: str, group: str | None, percent: Decimal, *, urgent: bool = False) -> None:
        on = to_steps(percent, FINEST_STEP, "flagd")

        def edit(text: str) -> str:
            edited = self._ramp(text, flag, group).text_at(on)
            # Every flag in the file would suffer from a bad edit, so prove this one before it is seen.
            if self._ramp(edited, flag, group).state(()).percent != percent:
                raise WriteRefused(f"the weights of {flag} in {self._file.path} cannot be edited as written")
            return edited

        self._file.rewrite(edit, urgent=urgent)

    def switch_off(self, flag: str, group: str | None) -> None:
        def edit(text: str) -> str:
            ramp = self._ramp(text, flag, group)
            edited = ramp.text_switched_off() if ramp.enabled else text
            if self._ramp(edited, flag, group).enabled:
                raise WriteRefused(f"the state of {flag} in {self._file.path} cannot be edited as written")
            return edited

        self._file.rewrite(edit, urgent=True)

    def _ramp(self, text: str, flag: str, group: str | None) -> _Ramp:
        try:
            source = self._parse(text)
        except Malformed as error:
            raise StoreError(f"{self._file.path} is {error}") from None
        flags = source.data.get("flags") if isinstance(source.data, dict) else None
        if not isinstance(flags, dict) and not (isinstance(flags, list) and flags):
            raise StoreError(f"{self._file.path} is not a flagd file: it has no `flags`, as a map or a list")
        return _Ramp(source, flag, group)


def _find_flag(source: SourceText, flag: str) -> tuple[Place, dict[str, Any]]:
    """Return the flag's place and definition. `flags` is a map by key, or a list of flags with a `key`."""
    flags = source.data["flags"]
    if isinstance(flags, dict):
        keys = {key: key for key in flags}
    else:
        keys = {at: each["key"] for at, each in enumerate(flags) if isinstance(each, dict) and "key" in each}
    found = [at for at, key in keys.items() if key == flag]
    if not found:
        raise Unrampable(f"the flagd file has no flag {flag}{suggest(flag, map(str, keys.values()))}")
    if len(found) > 1:
        raise Unrampable(f"the flagd file lists {flag} {len(found)} times: remove all but one")
    definition = flags[found[0]]
    if not isinstance(definition, dict) or not isinstance(definition.get("variants"), dict):
        raise Unrampable(f"{flag} has no map of `variants` in the flagd file")
    return ("flags", found[0]), definition


def open_store(name: str, options: Mapping[str, Any]) -> Flagd:
    return Flagd(FlagdOptions.of(f"stores.{name}", options))
