"""Reads a schedule file, following `extends` and filling in `preset`."""

from pathlib import Path
from typing import Any

from rollout_worker.errors import BadInput
from rollout_worker.files.parse import Notes, parse_bytes, parse_file
from rollout_worker.files.tree import InvalidFile, Items, Mistake, Place, Table, looks_like_flags
from rollout_worker.files.validate import validate
from rollout_worker.schedule.doubts import find_doubts, refuse_ambiguous_count
from rollout_worker.schedule.model import Schedule
from rollout_worker.schedule.presets import PRESETS
from rollout_worker.spelling import suggest

MOST_EXTENDED_FILES = 10
#: What messages call a schedule that has no file.
_POSTED = Path("body")
#: Keys that people write for another, which spelling alone would not suggest.
_INTENDED_KEYS = {
    **dict.fromkeys(("key", "name"), "flag"),
    **dict.fromkeys(("duration", "wait", "for"), "hold"),
    **dict.fromkeys(("threshold", "limit"), "max"),
    "weight": "percent",
    "interval": "check_every",
    "tz": "timezone",
}


def load_schedule(path: Path) -> tuple[Schedule, list[str]]:
    """Return the schedule and any warnings. Raise BadInput with every mistake at once."""
    notes = Notes()
    return _validated(_read_with_bases(path, (), notes), notes)


def read_posted(body: bytes) -> tuple[Schedule, list[str]]:
    """Read a schedule that came over the network, as `load_schedule` does, without opening any file."""
    notes = Notes()
    tree = _check_one_file(parse_bytes(body, _POSTED, notes), _POSTED, notes)
    if "extends" in tree:
        del tree["extends"]
        message = "extends is not allowed here: send the whole schedule, as `rollout start` does"
        notes.mistakes.append(Mistake(tree.places["extends"], message))
    return _validated(tree, notes)


def _validated(tree: Table, notes: Notes) -> tuple[Schedule, list[str]]:
    refuse_ambiguous_count(tree, notes)
    schedule = validate(
        Schedule, tree, notes.mistakes, other_keys=("preset", "extends"), meant=_INTENDED_KEYS
    )
    if schedule is None or notes.mistakes:
        raise InvalidFile(notes.mistakes)
    return schedule, [*notes.warnings, *find_doubts(tree, schedule)]


def json_schema() -> dict[str, Any]:
    schema = Schedule.model_json_schema()
    schema["properties"] |= {
        "preset": {"enum": list(PRESETS), "description": "Ready-made steps, instead of steps."},
        "extends": {"type": "string", "description": "A file to start from, relative to this one."},
    }
    required = [key for key in schema.pop("required") if key != "steps"]
    schema["anyOf"] = [
        {"required": keys} for keys in ([*required, "steps"], [*required, "preset"], ["extends"])
    ]
    for section in (schema, *schema["$defs"].values()):
        if section.get("additionalProperties") is False:
            section["patternProperties"] = {"^x-": {}}
    return {"$schema": "https://json-schema.org/draft/2020-12/schema", **schema}


def _check_one_file(tree: Any, path: Path, notes: Notes) -> Table:
    """Return one file's keys, with its preset filled in."""
    if looks_like_flags(tree) and not (isinstance(tree, Table) and "flag" in tree):
        message = "this is a flag, not a schedule: give it to `rollout flags apply`"
        raise InvalidFile([Mistake(tree.place, message)])
    if not isinstance(tree, Table):
        raise InvalidFile([Mistake(Place(path, 1), "a schedule is a set of keys: flag, steps and guards")])
    tree.pop("$schema", None)
    _fill_preset(tree, notes)
    return tree


def _read_with_bases(path: Path, chain: tuple[Path, ...], notes: Notes) -> Table:
    """Return a file's keys merged over those of the files that it extends."""
    tree = _check_one_file(parse_file(path, notes), path, notes)
    if "extends" not in tree:
        return tree
    name, place, chain = tree.pop("extends"), tree.places["extends"], (*chain, path.resolve())
    try:
        if not isinstance(name, str):
            raise BadInput("expected the name of one file")
        base = path.parent / name.replace("\\", "/")
        if not _is_file(base):
            raise BadInput(f"there is no file {base}")
        if base.resolve() in chain:
            raise BadInput(f"{name} leads back to this file")
        if len(chain) > MOST_EXTENDED_FILES:
            raise BadInput(f"more than {MOST_EXTENDED_FILES} files extend one another")
    except BadInput as error:
        raise InvalidFile([*notes.mistakes, Mistake(place, f"extends: {error}")]) from None
    return _merged(_read_with_bases(base, chain, notes), tree)


def _is_file(path: Path) -> bool:
    try:
        return path.is_file()
    except OSError:
        return False


def _fill_preset(tree: Table, notes: Notes) -> None:
    if "preset" not in tree:
        return
    name, place = str(tree.pop("preset")), tree.places["preset"]
    if "steps" in tree:
        notes.mistakes.append(Mistake(place, "give steps or preset, not both"))
        return
    if name not in PRESETS:
        notes.mistakes.append(Mistake(place, f"unknown preset {name!r}{suggest(name, PRESETS)}"))
    tree.put("steps", PRESETS.get(name, PRESETS["standard"]), place)


def _merged(base: Table, own: Table) -> Table:
    """Merge a file over its base. Keys replace the base's, and guards replace those of the same name."""
    inherited, added = base.get("guards"), own.get("guards")
    if isinstance(inherited, Items) and isinstance(added, Items):
        names = [guard.get("name") for guard in added if isinstance(guard, Table)]
        own["guards"] = guards = Items(added.place)
        for guard, place in zip(inherited, inherited.places, strict=True):
            if not isinstance(guard, Table) or guard.get("name") not in names:
                guards.put(guard, place)
        for guard, place in zip(added, added.places, strict=True):
            guards.put(guard, place)
    for key in [key for key in base if key not in own]:
        own.put(key, base[key], base.places[key])
    return own
