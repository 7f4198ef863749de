"""`python -m benchmarks.decisions`. Exits with 1 if a target is missed."""

import argparse
import sys
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

from benchmarks.decisions import traffic
from benchmarks.decisions.cell import measure
from benchmarks.decisions.report import report
from benchmarks.decisions.scenarios import SCENARIOS, TRAFFIC_LEVELS
from benchmarks.decisions.targets import targets


def main(arguments: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(
        prog="python -m benchmarks.decisions",
        description="Runs the product's guards and engine on simulated traffic, beside three other rules.",
    )
    add = parser.add_argument
    add(
        "--traffic",
        type=Path,
        metavar="CSV",
        help="hourly rates in the second column (default: a daily curve)",
    )
    add("--seed", type=int, default=2026)
    add("--runs", type=int, default=300, help="runs a cell (default: 300)")
    add(
        "--only",
        nargs="+",
        choices=SCENARIOS,
        default=list(SCENARIOS),
        metavar="SCENARIO",
        help="%(choices)s",
    )
    add("--jobs", type=int, default=1, help="processes; the results do not depend on it (default: 1)")
    add("--plot", type=Path, metavar="PNG", help="also draw the results")
    options = parser.parse_args(arguments)
    if options.runs < 1 or options.jobs < 1 or options.seed < 0:
        parser.error("--runs and --jobs must be at least 1, and --seed at least 0")
    if options.plot and not options.plot.parent.is_dir():
        parser.error(f"{options.plot.parent} is not a folder")
    try:
        shape = traffic.from_csv(options.traffic) if options.traffic else traffic.daily_curve()
    except (OSError, ValueError) as error:
        parser.error(str(error))

    cells = []
    wanted = [(SCENARIOS[name], level) for name in options.only for level in TRAFFIC_LEVELS]
    with ProcessPoolExecutor(options.jobs) as pool:
        for future in [pool.submit(measure, *cell, shape, options.seed, options.runs) for cell in wanted]:
            cells.append(cell := future.result())
            print(f"{len(cells)}/{len(wanted)} {cell.scenario.name} at {cell.per_second}/s", file=sys.stderr)
    measured = list(targets(cells))
    source = options.traffic.name if options.traffic else "a daily curve"
    print(f"Seed {options.seed}, {options.runs} runs a cell, traffic from {source}.\n")
    print(report(cells, measured))
    if options.plot:
        from benchmarks.decisions.plot import plot

        plot(cells, options.plot)
    return 0 if all(target.met for target in measured) else 1


if __name__ == "__main__":
    sys.exit(main())
