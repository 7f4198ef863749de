"""`rollout start` with several files: start what is new and leave the rest."""

from collections.abc import Sequence
from pathlib import Path

import typer

from rollout_worker.cli.backends import open_backend
from rollout_worker.cli.backends.protocol import Document
from rollout_worker.cli.options import read_schedule
from rollout_worker.cli.terminal.output import print_error, print_result, say, warn
from rollout_worker.errors import BadInput, Failure
from rollout_worker.phrases import name_of
from rollout_worker.schedule.model import Schedule

_EXIT_STATUS = {"refused": 2, "failed": 1}
_WOULD = {"started": "would be started", "replaced": "would have its schedule replaced"}
_DID = {"started": "started", "replaced": "its schedule was replaced"}


def start_many(
    files: Sequence[Path], store: str | None, *, retry: bool, replace: bool, dry_run: bool, as_json: bool
) -> None:
    """Start the files' schedules, or only those for `store`. A refusal holds up only what comes after it."""
    schedules = {path: each for path, each in _load_all(files).items() if store in (None, each.store)}
    if not schedules:
        raise BadInput(f"none of these files is for store {store}")
    results = []
    not_started: set[tuple[str, str]] = set()
    with open_backend() as backend:
        for path, schedule in _in_order(schedules):
            try:
                if schedule.after and (schedule.flag, schedule.after.store) in not_started:
                    raise BadInput(f"it comes after {schedule.after.store}, whose schedule was not started")
                result = backend.start(schedule, retry=retry, replace=replace, dry_run=dry_run)
            except Failure as error:
                result = _not_started(schedule, error, dry_run)
                not_started.add((schedule.flag, schedule.store))
            results.append({"file": str(path), "errors": [], **result})
            if not as_json:
                say(f"{path}: {name_of(result)}: {say_outcome(result)}")
            warn(*(f"{path}: {warning}" for warning in result["warnings"]))
            for line in result.get("errors", []):
                print_error(f"{path}: {line}")
    print_result(as_json, results, [])
    warn(*dict.fromkeys(each["warning"] for each in results if each.get("warning")))
    raise typer.Exit(max(_EXIT_STATUS.get(each["outcome"], 0) for each in results))


def say_outcome(result: Document) -> str:
    """Say in a few words what `start` did with one schedule."""
    outcome: str = result["outcome"]
    if outcome == "unchanged":
        return f"unchanged, {result['state'].replace('_', ' ')} at {result['percent']}%"
    return (_WOULD if result["dry_run"] else _DID).get(outcome, outcome)


def _load_all(files: Sequence[Path]) -> dict[Path, Schedule]:
    """Load every file. Raise BadInput with all their mistakes, before anything is started."""
    schedules: dict[Path, Schedule] = {}
    file_of_flag: dict[tuple[str, str], Path] = {}
    mistakes = []
    for path in files:
        try:
            schedule = read_schedule(path)
        except BadInput as error:
            mistakes.append(str(error))
            continue
        first = file_of_flag.setdefault((schedule.flag, schedule.store), path)
        if schedules.setdefault(first, schedule) != schedule:
            mistakes.append(f"{path}: {first} has another schedule for {schedule.flag}: keep one of them")
    if mistakes:
        raise BadInput("\n".join([*dict.fromkeys(mistakes), "nothing was started"]))
    return schedules


def _in_order(schedules: dict[Path, Schedule]) -> list[tuple[Path, Schedule]]:
    """Put each schedule after the one that it waits for, so that an old attempt there cannot release it."""

    def waits(schedule: Schedule) -> int:
        passed: set[str] = set()
        while schedule.after and schedule.after.store not in passed:
            passed.add(schedule.after.store)
            schedule = by_name.get((schedule.flag, schedule.after.store), schedule)
        return len(passed)

    by_name = {(each.flag, each.store): each for each in schedules.values()}
    return sorted(schedules.items(), key=lambda item: waits(item[1]))


def _not_started(schedule: Schedule, error: Failure, dry_run: bool) -> Document:
    return {
        "flag": schedule.flag,
        "store": schedule.store,
        "changed": False,
        "outcome": "refused" if isinstance(error, BadInput) else "failed",
        "dry_run": dry_run,
        "warnings": [],
        "errors": str(error).split("\n"),
    }
