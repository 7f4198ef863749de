"""`rollout backtest`."""

import time
from typing import Annotated

import typer

from rollout_worker.cli.backends import open_runtime
from rollout_worker.cli.options import ROLLED_BACK, Json, ScheduleFile, read_schedule
from rollout_worker.cli.terminal.lines import entry_lines
from rollout_worker.cli.terminal.output import print_result, warn
from rollout_worker.cli.terminal.timeline import timeline
from rollout_worker.service.dry_runs import backtest as backtesting
from rollout_worker.service.times import read_time
from rollout_worker.units import say_duration


def backtest(
    file: ScheduleFile,
    start: Annotated[str, typer.Option("--from", metavar="TIME", help="RFC 3339, or 7d for a week ago.")],
    end: Annotated[str, typer.Option("--to", metavar="TIME")] = "now",
    whole_service: Annotated[
        bool, typer.Option("--whole-service", help="Ignore cohorts, for history from before the flag.")
    ] = False,
    as_json: Json = False,
) -> None:
    """Run the decisions over Prometheus's history, as if started at --from. Exit 3 if it rolls back."""
    schedule = read_schedule(file)
    if whole_service:
        schedule = backtesting.without_cohorts(schedule)
    with open_runtime() as runtime:
        result = backtesting.backtest(
            runtime, schedule, read_time("--from", start), min(read_time("--to", end), time.time())
        )
    document = result.document()
    waiting = f", waiting for {document['waiting_for']}" if document["waiting_for"] else ""
    ending = f"{schedule.flag} would be {document['state']} at {document['percent']}%{waiting}"
    events = [line for event in document["events"] for line in entry_lines(event)]
    coverage = f"Coverage: {document['coverage']['summary']}"
    if not result.run.progress.state.live:
        coverage += (
            f". The rollout ended after {say_duration(result.end - result.start)}; the rest was not read"
        )
    print_result(as_json, document, [*events, "", *timeline(result), "", coverage, ending])
    warn(*result.warnings)
    if document["state"] == "pending" and schedule.cohorts:
        warn("if the metrics had no cohort label back then, add --whole-service")
    if document["state"] == "rolled_back":
        raise typer.Exit(ROLLED_BACK)
