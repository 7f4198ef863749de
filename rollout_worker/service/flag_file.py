"""Reads a file of flags: one flag, a list of them, or a list under `flags`."""

from pathlib import Path
from typing import Any

from rollout_worker.evaluator.flag import Flag
from rollout_worker.files.parse import Notes, parse_file
from rollout_worker.files.tree import InvalidFile, Items, Mistake, Place, Table, Written
from rollout_worker.files.validate import validate

_BY_EQUALITY = ("eq", "neq", "in", "not_in", "contains")


def holds_flags(path: Path) -> bool:
    """Whether a file is of flags rather than a schedule."""
    tree = parse_file(path, Notes())
    if isinstance(tree, Items):
        return any(isinstance(item, Table) and "key" in item for item in tree)
    return isinstance(tree, Table) and bool({"key", "flags"} & tree.keys()) and "guards" not in tree


def load_flags(path: Path) -> tuple[list[Flag], list[str]]:
    """The flags and any warnings. Raises BadInput with every mistake at once."""
    notes = Notes()
    tree = parse_file(path, notes)
    if isinstance(tree, Table) and tree.keys() == {"flags"}:
        tree = tree["flags"]
    trees = tree if isinstance(tree, Items) else [tree]
    if not trees or not all(isinstance(each, Table) for each in trees):
        raise InvalidFile([Mistake(Place(path, 1), "expected a flag with a key, or a list of them")])
    found: dict[str, Flag] = {}
    for each in trees:
        notes.mistakes += _misread_numbers(each)
        flag = validate(Flag, each, notes.mistakes)
        if flag and flag.key in found:
            notes.mistakes.append(Mistake(each.places["key"], f"two flags have the key {flag.key}"))
        elif flag:
            found[flag.key] = flag
    if notes.mistakes:
        raise InvalidFile(notes.mistakes)
    return list(found.values()), notes.warnings


def _misread_numbers(node: Any) -> list[Mistake]:
    """Conditions such as `eq 1.10`, where YAML gives 1.1 and the writer may have meant a version."""
    if isinstance(node, Table) and "attr" in node and node.get("op") in _BY_EQUALITY:
        values = node["value"] if isinstance(node.get("value"), list) else [node.get("value")]
        return [
            Mistake(node.places["value"], f'{each.text} is ambiguous: write "{each.text}" or {float(each):g}')
            for each in values
            if isinstance(each, Written) and each.text.endswith("0") and "." in each.text
        ]
    children = node.values() if isinstance(node, Table) else node if isinstance(node, Items) else ()
    return [mistake for child in children for mistake in _misread_numbers(child)]
