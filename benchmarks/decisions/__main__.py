"""`python -m benchmarks.decisions`. Exits with 1 if a target is missed."""

import argparse
import gc
import signal
import sys
import time
from collections.abc import Iterator, Sequence
from fnmatch import fnmatchcase
from functools import partial
from multiprocessing import Pool
from pathlib import Path

from benchmarks.decisions import logs, saved, traffic
from benchmarks.decisions.cell import PRODUCT, Inputs, Key, Run, into_cells, play
from benchmarks.decisions.logs import LOG_SCENARIOS
from benchmarks.decisions.released import RELEASED_COMMIT, git, released_engine
from benchmarks.decisions.report import report
from benchmarks.decisions.saved import Saved
from benchmarks.decisions.scenarios import BASIC, SCENARIOS
from benchmarks.decisions.service import SETUPS
from benchmarks.decisions.targets import targets


def main(arguments: list[str] | None = None) -> int:
    parser = _parser()
    options = parser.parse_args(arguments)
    if min(options.runs, options.jobs, options.log_checks) < 1 or min(options.seed, options.first_salt) < 0:
        parser.error("--runs, --jobs and --log-checks must be at least 1; --seed and --first-salt at least 0")
    try:
        done = saved.load(options.report) if options.report else _measure(options)
    except (OSError, ValueError) as error:
        parser.error(str(error))
    if options.explain:
        _explain(done)
    return 0 if _print_report(done) else 1


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="python -m benchmarks.decisions",
        description="Runs the product's guards and engine on real logs and on models, beside other rules.",
        epilog=f"Scenarios: {', '.join([*LOG_SCENARIOS, *SCENARIOS])}.",
    )
    add = parser.add_argument
    add("--logs", type=Path, metavar="FOLDER", help="CSV files with second, client, status and duration")
    add("--traffic", type=Path, metavar="CSV", help="hourly rates for the models (default: a daily curve)")
    add("--seed", type=int, default=1, help="for the models (default: 1)")
    add("--first-salt", type=int, default=0, help="each run of a log takes the next salt (default: 0)")
    add("--runs", type=int, default=10, help="runs a cell (default: 10)")
    add("--only", nargs="+", default=["*"], metavar="SCENARIO", help="names, or patterns such as 'log-*'")
    add("--rates", nargs="+", type=int, metavar="N", help="requests a second (default: each scenario's own)")
    add(
        "--setups",
        nargs="+",
        choices=SETUPS,
        help="default has history and slices. Without this, logs also run with no slices and with no "
        "cohorts, models also with an outage in the history, and basic ones also with neither",
    )
    add(
        "--released",
        choices=("needed", "all", "none"),
        default="needed",
        help=f"where commit {RELEASED_COMMIT} runs too (default: where a target needs it)",
    )
    add(
        "--fixed-checks",
        nargs="+",
        default=[],
        metavar="SCENARIO",
        help="also run these never looking sooner",
    )
    add("--no-peers", action="store_true", help="leave the other tools' rules out")
    add(
        "--log-checks",
        type=int,
        default=1440,
        metavar="N",
        help="a log is checked each minute, or less often to have at most this many checks (default: 1440)",
    )
    add("--jobs", type=int, default=1, help="processes; the results do not depend on it (default: 1)")
    add("--minutes", type=float, help="stop after this long, and report the runs that were done")
    add("--save", type=Path, metavar="FILE", help="add each run to this file, and skip those already in it")
    add("--report", nargs="+", type=Path, metavar="FILE", help="run nothing, and report on saved runs")
    add("--explain", action="store_true", help="list the runs that ended wrongly or were held, and why")
    return parser


def _matching(patterns: Sequence[str], options: argparse.Namespace) -> list[str]:
    """The names of the scenarios that match, real logs first."""
    known = [*(LOG_SCENARIOS if options.logs else ()), *SCENARIOS]
    for pattern in patterns:
        if not any(fnmatchcase(name, pattern) for name in known):
            raise ValueError(f"no scenario matches {pattern}; --help lists them, and log-* need --logs")
    return [name for name in known if any(fnmatchcase(name, pattern) for pattern in patterns)]


def _cells(options: argparse.Namespace) -> Iterator[Key]:
    for name in _matching(options.only, options):
        if name in LOG_SCENARIOS:
            metric = LOG_SCENARIOS[name].metric
            sources = [log.name for log in logs.read_folder(options.logs).values() if log.metric == metric]
        else:
            sources = options.rates or SCENARIOS[name].rates
        setups = options.setups or _setups_of(name)
        yield from (Key(name, source, setup) for source in sources for setup in setups)


def _setups_of(scenario: str) -> list[str]:
    if scenario in LOG_SCENARIOS:
        return ["default", "no-slices", "no-cohorts"]
    return ["default", "past-outage", *(["neither"] if SCENARIOS[scenario] in BASIC else [])]


def _measure(options: argparse.Namespace) -> list[Saved]:
    """Run every cell once, then every cell again, so that stopping early leaves them all about as full."""
    shape = traffic.from_csv(options.traffic) if options.traffic else traffic.daily_curve()
    peers, fixed = not options.no_peers, frozenset(_matching(options.fixed_checks, options))
    inputs = Inputs(shape, options.seed, options.logs, options.log_checks, options.released, peers, fixed)
    keys = list(_cells(options))
    if any(map(inputs.runs_released, keys)):
        try:
            released_engine()
        except ValueError as error:
            raise ValueError(f"{error}. Without commit {RELEASED_COMMIT}, pass --released none") from None

    def conditions(key: Key) -> str:
        if key.is_log:
            return f"logs in at most {options.log_checks:,} checks"
        return f"seed {options.seed} on {options.traffic.name if options.traffic else 'a daily curve'}"

    wanted = [(key, run + options.first_salt * key.is_log) for run in range(options.runs) for key in keys]
    earlier = saved.load([options.save]) if options.save and options.save.exists() else []
    known = {entry.identity: entry for entry in earlier}
    done = [known[at] for key, number in wanted if (at := (key, number, conditions(key))) in known]
    to_do = [(key, number) for key, number in wanted if (key, number, conditions(key)) not in known]
    commit, began = _commit(), time.monotonic()
    with Pool(options.jobs, initializer=_prepare_worker) as pool:
        try:
            for run in pool.imap(partial(_play, inputs), to_do):
                done.append(Saved(run, conditions(run.key), commit))
                if options.save:
                    saved.append(options.save, done[-1])
                if sys.stderr.isatty():
                    print(f"\r{len(done):,} of {len(wanted):,} runs", end="\r", file=sys.stderr)
                if options.minutes is not None and time.monotonic() - began > options.minutes * 60:
                    break
        except KeyboardInterrupt:
            print("Stopped early.", file=sys.stderr)
    return done


def _prepare_worker() -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    # A run makes millions of small objects and no cycles, so looking for cycles as often as usual is waste.
    gc.set_threshold(200_000)


def _play(inputs: Inputs, task: tuple[Key, int]) -> Run:
    return play(*task, inputs)


def _commit() -> str:
    try:
        return git("describe", "--always", "--dirty").decode().strip()
    except ValueError:
        return "unknown"


def _explain(done: Sequence[Saved]) -> None:
    for run in (entry.run for entry in done):
        result = run.results[PRODUCT]
        if result.ending != ("caught" if run.key.has_fault else "completed"):
            where = f"{' '.join(map(str, run.key))}, run {run.number}"
            print(f"{where}: {result.ending} at {result.peak:g}%, minute {result.minutes:g}. {result.reason}")


def _print_report(done: Sequence[Saved]) -> bool:
    """Return whether every target was met."""
    conditions = "; ".join(sorted({entry.conditions for entry in done}))
    commits = ", ".join(sorted({entry.commit for entry in done}))
    cpu_minutes = sum(entry.run.cpu_seconds for entry in done) / 60
    print(f"{len(done):,} runs of commit {commits}, in {cpu_minutes:.1f} minutes of CPU: {conditions}.")
    if salts := [entry.run.number for entry in done if entry.run.key.is_log]:
        print(f"Salts {min(salts)} to {max(salts)}.")
    cells, all_met = into_cells(entry.run for entry in done), True
    for name, setup in SETUPS.items():
        if alike := [cell for cell in cells if cell.key.setup == name]:
            measured = list(targets(alike))
            all_met &= all(target.met for target in measured)

            print(f"\n## With {setup}\n\n{report(alike, measured)}")
    return all_met


if __name__ == "__main__":
    sys.exit(main())
