"""Reads a file of flags: one flag, a list of them, or a list under `flags`."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

from rollout_worker.evaluator.flag import Flag
from rollout_worker.files.parse import Notes, parse_file
from rollout_worker.files.tree import (
    InvalidFile,
    Items,
    Mistake,
    Place,
    Table,
    Written,
    YesOrNo,
    doubt_about_point,
    looks_like_flags,
    looks_like_schedule,
)
from rollout_worker.files.validate import is_extension, validate

_BY_EQUALITY = ("eq", "neq", "in", "not_in", "contains")
_BY_SIZE = ("gt", "gte", "lt", "lte")
#: Keys that people write for another, which spelling alone would not suggest.
_MEANT = {
    **dict.fromkeys(("flag", "name", "id"), "key"),
    **dict.fromkeys(("attribute", "property", "field"), "attr"),
    **dict.fromkeys(("rollout", "weight"), "percent"),
    "operator": "op",
}


def holds_flags(path: Path) -> bool:
    """Return whether a file is of flags rather than a schedule."""
    return looks_like_flags(parse_file(path, Notes()))


def load_flags(path: Path) -> tuple[list[Flag], list[str]]:
    """Return the flags and any warnings. Raise BadInput with every mistake at once."""
    notes = Notes()
    found: dict[str, Flag] = {}
    for tree in _flag_trees(parse_file(path, notes), path):
        flag = validate(Flag, tree, notes.mistakes, meant=_MEANT)
        _check_values(tree, notes)
        if flag and flag.key in found:
            notes.mistakes.append(Mistake(tree.places["key"], f"two flags have the key {flag.key}"))
        elif flag:
            found[flag.key] = flag
    if notes.mistakes:
        raise InvalidFile(notes.mistakes)
    return list(found.values()), notes.warnings


def _flag_trees(tree: Any, path: Path) -> list[Table]:
    if looks_like_schedule(tree):
        raise InvalidFile([Mistake(tree.place, "this is a schedule, not a flag: give it to `rollout start`")])
    if isinstance(tree, Table) and [key for key in tree if not is_extension(key)] == ["flags"]:
        tree = tree["flags"]
    items = tree if isinstance(tree, Items) else [tree]
    trees = [
        each for each in items if not (isinstance(each, Table) and each and all(map(is_extension, each)))
    ]
    if not trees or not all(isinstance(each, Table) for each in trees):
        raise InvalidFile([Mistake(Place(path, 1), "expected a flag with a key, or a list of them")])
    return trees


def _check_values(flag: Table, notes: Notes) -> None:
    """Note each value of a condition or a variant that YAML may read otherwise than its writer meant."""
    for table in _tables_with_a_value(flag):
        place, operator = table.places["value"], table.get("op")
        values = table["value"] if isinstance(table["value"], list) else [table["value"]]
        doubts = [_doubt_about_yes(values)] if operator in (None, *_BY_EQUALITY) else []
        doubts += map(doubt_about_point, values) if operator in _BY_SIZE else []
        notes.warnings += [f"{place}: value: {doubt}" for doubt in doubts if doubt]
        if operator in _BY_EQUALITY:  # `eq 1.10` gives 1.1, and may have been meant as a version
            notes.mistakes += [
                Mistake(place, f'{each.text} is ambiguous: write "{each.text}" or {float(each):g}')
                for each in values
                if isinstance(each, Written) and each.text.endswith("0") and "." in each.text
            ]


def _tables_with_a_value(node: Any) -> Iterator[Table]:
    if isinstance(node, Table) and "value" in node and node.keys() & {"attr", "weight"}:
        yield node
    elif isinstance(node, Table | Items):
        for child in node.values() if isinstance(node, Table) else node:
            yield from _tables_with_a_value(child)


def _doubt_about_yes(values: list[Any]) -> str | None:
    """Return a warning for an unquoted yes or no. Among other text, or as Norway's NO, it means text."""
    if not values or values == ["NO"] or not all(isinstance(each, YesOrNo) for each in values):
        return None
    word = values[0]
    boolean = "true" if word.lower() in ("yes", "on") else "false"
    return f'{word} is read as the text "{word}". Did you mean {boolean}? If not, put it in quotes'
