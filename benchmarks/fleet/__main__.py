"""`python -m benchmarks.fleet`. Exits with 1 if a target is missed."""

import argparse
import math
import statistics
import sys
from collections.abc import Iterator

from benchmarks.fleet import history, reaction, throughput
from benchmarks.fleet.fleet import running, tell

#: The figure, what was measured, the target, and whether it was met.
Row = tuple[str, str, str, bool]


def _p99(name: str, values: list[float], most: float) -> Row:
    p99 = sorted(values)[math.ceil(0.99 * len(values)) - 1]
    measured = f"p99 {p99:.3f} s (median {statistics.median(values):.3f} s, of {len(values):,})"
    return name, measured, f"under {most:g} s", p99 < most


def _own_cost(found: throughput.Round) -> float:
    return sum(spent for name, spent in found.cost.items() if name != "Prometheus")


def _say_cost(found: throughput.Round) -> str:
    return ", ".join(f"{name} {spent * 1000:.1f} ms" for name, spent in found.cost.items())


def _rows(options: argparse.Namespace) -> Iterator[Row]:
    with running(options.rollouts + options.victims) as fleet:
        found = reaction.measure(fleet, options.victims, options.seconds, options.seed)
        yield _p99(f"Lateness of a check, {options.rollouts:,} rollouts or more", found.lateness, 2)
        allowed = fleet.schedules[0].check_every + fleet.runtime.settings.prometheus_ingestion_delay + 2
        yield _p99('From a breach in Prometheus to "off"', found.breach, allowed)
        for source, values in found.manual.items():
            yield _p99(f'From a manual rollback to "off", SDK on {source}', values, 0.25)
        tell("measuring throughput")
        rounds = sorted(
            (throughput.measure(fleet) for _ in range(3)),
            key=lambda each: each.per_second / each.loop_per_second,
        )
        small = rounds[1]
        ratio = small.per_second / small.loop_per_second
        measured = f"{ratio:.2f} ({small.per_second:.0f} against {small.loop_per_second:.0f})"
        yield "Checks a second over the plain loop's", measured, "at least 0.5", ratio >= 0.5
        yield f"CPU for a check at {options.rollouts:,}", _say_cost(small), "", True
        if options.entries:
            for name, measured in history.measure(fleet, options.entries):
                yield f"With {options.entries:,} audit entries, {name}", measured, "", True
    if options.large:
        with running(options.large) as fleet:
            large = throughput.measure(fleet)
        yield (
            f"CPU for a check at {options.large:,}",
            f"{_say_cost(large)} ({large.per_second:.0f} checks a second)",
            "",
            True,
        )
        growth = max(_own_cost(large) / _own_cost(small), sum(large.cost.values()) / sum(small.cost.values()))
        yield (
            "That cost over the smaller fleet's, with or without Prometheus",
            f"{growth:.2f}",
            "at most 1.5",
            growth <= 1.5,
        )
        memory = large.workers_bytes / 2**20
        yield f"The workers' memory at {options.large:,}", f"{memory:.0f} MB", "under 1 GB", memory < 1000


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.fleet")
    parser.add_argument("--rollouts", type=int, default=1000, help="live throughout")
    parser.add_argument("--victims", type=int, default=300, help="more rollouts, to be rolled back")
    parser.add_argument("--seconds", type=float, default=120, help="over which they are")
    parser.add_argument("--large", type=int, default=10_000, help="the second fleet; 0 leaves it out")
    parser.add_argument(
        "--entries", type=int, default=1_000_000, help="of the long audit log; 0 leaves it out"
    )
    parser.add_argument("--seed", type=int, default=2026)
    options, met_all = parser.parse_args(), True
    if options.victims < 2 or options.rollouts < 1:
        parser.error("it needs at least 1 rollout and 2 victims")
    print("| figure | measured | target |\n| --- | --- | --- |")
    for figure, measured, target, met in _rows(options):
        print(f"| {figure} | {measured} | {target}{'' if met else ': MISSED'} |", flush=True)
        met_all &= met
    return 0 if met_all else 1


if __name__ == "__main__":
    sys.exit(main())
