"""Parsed data that remembers where each part was written, and whether it is flags or a schedule."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from rollout_worker.errors import BadInput

_MOST_SHOWN = 50


@dataclass(frozen=True, order=True)
class Place:
    file: Path
    line: int

    def __str__(self) -> str:
        return f"{self.file}:{self.line}"


@dataclass(frozen=True)
class Mistake:
    place: Place
    message: str

    def __str__(self) -> str:
        return f"{self.place}: {self.message}"


class InvalidFile(BadInput):
    """A file has mistakes. The message lists them by file and line."""

    def __init__(self, mistakes: Sequence[Mistake]) -> None:
        self.mistakes = sorted(dict.fromkeys(mistakes), key=lambda mistake: mistake.place)
        lines = [str(mistake) for mistake in self.mistakes[:_MOST_SHOWN]]
        if len(self.mistakes) > _MOST_SHOWN:
            lines.append(f"and {len(self.mistakes) - _MOST_SHOWN} more")
        super().__init__("\n".join(lines))


class Table(dict[str, Any]):
    """A mapping that knows the line of each key."""

    def __init__(self, place: Place) -> None:
        self.place = place
        self.places: dict[str, Place] = {}

    def put(self, key: str, value: Any, place: Place) -> None:
        self[key], self.places[key] = value, place


class Items(list[Any]):
    """A list that knows the line of each item."""

    def __init__(self, place: Place) -> None:
        self.place = place
        self.places: list[Place] = []

    def put(self, value: Any, place: Place) -> None:
        self.append(value)
        self.places.append(place)


class Written(float):
    """A number with its spelling, since `1.10` may have been meant as text."""

    text: str


class YesOrNo(str):
    """An unquoted yes, no, on or off: text in YAML 1.2, but true or false in YAML 1.1."""


def as_typed(value: Any) -> str:
    """Return a number or a text as it was typed, and an empty string for anything else."""
    if isinstance(value, Written):
        return value.text
    return str(value).strip() if isinstance(value, str | int) else ""


def doubt_about_point(value: Any) -> str | None:
    """Return a warning for a number such as 1.500, whose point may separate thousands."""
    found = re.fullmatch(r"(-?[1-9][0-9]{0,2})\.([0-9]{3}) ?(ms)?", as_typed(value))
    if not found:
        return None
    whole, decimals, unit = found.groups("")
    read = f"{whole}.{decimals}".rstrip("0").rstrip(".")
    return f"{found[0]} is read as {read}{unit}, with a decimal point. Did you mean {whole}{decimals}{unit}?"


def plain_data(value: Any) -> Any:
    """Return a copy made of Python's own types."""
    if isinstance(value, dict):
        return {key: plain_data(item) for key, item in value.items()}
    if isinstance(value, list):
        return [plain_data(item) for item in value]
    if isinstance(value, YesOrNo):
        return str(value)
    return float(value) if isinstance(value, Written) else value


_ONLY_IN_SCHEDULES = {"steps", "preset", "guards", "extends", "cohorts"}
_ONLY_IN_FLAGS = {
    *("key", "flags", "percent", "rules", "groups", "variants", "overrides"),
    *("enabled", "killed", "salt", "bucketing", "bucket_by"),
}


def looks_like_flags(tree: Any) -> bool:
    if isinstance(tree, Items):
        return any(map(looks_like_flags, tree))
    return isinstance(tree, Table) and _score(tree) > 0


def looks_like_schedule(tree: Any) -> bool:
    return isinstance(tree, Table) and _score(tree) < 0


def _score(tree: Table) -> int:
    return len(tree.keys() & _ONLY_IN_FLAGS) - len(tree.keys() & _ONLY_IN_SCHEDULES)
