"""`rollout check`."""

import typer

from rollout_worker.cli.backend import open_backend
from rollout_worker.cli.options import Json, ScheduleFile, ScheduleStore, schedule_in
from rollout_worker.cli.output import answer, columns
from rollout_worker.units import say_duration


def check(file: ScheduleFile, store: ScheduleStore = None, as_json: Json = False) -> None:
    """Try a schedule against the live metrics and the flag. Changes nothing. Exit 1 if it would not work."""
    schedule = schedule_in(file, store)
    with open_backend() as backend:
        result = backend.check(schedule)
    rows = [("step", "hold", "requests/s", "expected")] + [
        (
            f"{step['percent']}%",
            say_duration(step["hold_seconds"]),
            "-" if step["requests_per_second"] is None else f"{step['requests_per_second']:,.2f}",
            "unknown: no traffic"
            if step["expected_seconds"] is None
            else say_duration(step["expected_seconds"]),
        )
        for step in result["steps"]
    ]
    findings = [(each["level"], each["subject"], each["message"]) for each in result["findings"]]
    answer(as_json, result, [*columns(findings), "", *columns(rows)])
    if not result["ok"]:
        raise typer.Exit(1)
