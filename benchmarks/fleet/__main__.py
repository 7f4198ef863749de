"""`python -m benchmarks.fleet`. Exits with 1 if a target is missed. docs/sizing.md has the method."""

import argparse
import contextlib
import json
import random
import sys
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

from benchmarks.fleet import command, disk, history, large, lateness, reaction, report, throughput
from benchmarks.fleet.deployment import WORKERS, Deployment
from benchmarks.fleet.servers import NEW, Servers, running, tell
from benchmarks.fleet.services import KINDS, PLAIN, TARGETS
from tests.support.servers import wait_for

#: Takes a figure's name, a version's name and what was measured.
Save = Callable[[str, str, Any], None]
_SIZES = [1000, 1500, 2000, 3000, 4000]
_RELEASED_SIZES = [3000, 4000, 5000, 6000]


def _options() -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        prog="python -m benchmarks.fleet", formatter_class=argparse.ArgumentDefaultsHelpFormatter
    )
    add = parser.add_argument
    add("--rollouts", type=int, default=1500, help="checked flat out, with no slices")
    add("--fewer", type=int, default=200, help="the same, with slices")
    add("--started", type=int, default=1000, help="rollouts started at once")
    add("--victims", type=int, default=200, help="how many of those are rolled back")
    add("--sizes", type=int, nargs="*", default=_SIZES, help="fleets to keep on time; none leaves them out")
    add(
        "--released-sizes",
        type=int,
        nargs="+",
        default=_RELEASED_SIZES,
        help="the same, for the previous release",
    )
    add("--commands", type=int, default=5, help="runs of `rollout rollback`")
    add("--disk", type=int, default=3, help="rollouts whose 14 days are simulated; 0 leaves it out")
    add(
        "--pods",
        type=int,
        nargs="*",
        default=large.PODS,
        help="sizes of one large service; none leaves it out",
    )
    add("--flat-out", action="store_true", help="stop after the checks a second and their cost")
    add("--entries", type=int, default=0, help="also time pages and commands with an audit log this long")
    add("--json", type=Path, default=Path(tempfile.gettempdir(), "bench-fleet.json"), help="for the results")
    add("--table", action="store_true", help="only print the table of the results in --json")
    add("--seed", type=int, default=2026, help="chooses the victims")
    options = parser.parse_args()
    if options.commands < 1 or min(options.rollouts, options.fewer) < TARGETS + options.commands:
        parser.error(f"--commands must be at least 1, and --rollouts and --fewer at least {TARGETS} more")
    if not 2 <= options.victims <= options.started // 2:
        parser.error("--victims must be from 2 to half of --started")
    if min(options.sizes + options.released_sizes) < TARGETS:
        parser.error(f"a fleet needs at least {TARGETS} rollouts")
    return options


def _deploy(servers: Servers, options: argparse.Namespace, stack: contextlib.ExitStack) -> list[Deployment]:
    """Return every version with every kind of fleet, at its first step and with its workers frozen."""
    deployments = [Deployment(servers, each, kind, stack) for kind in KINDS for each in servers.versions]
    for each in deployments:
        each.python("-m", "rollout_worker", "status")  # creates the tables
    wait_for(lambda: servers.ask_exporter("/ready"), 900, "every target's past", every=1)
    tell("starting one rollout for each scrape target")

    def begin(deployment: Deployment) -> None:
        deployment.start(range(TARGETS))
        deployment.size = TARGETS
        deployment.start_workers()
        wait_for(lambda: deployment.holding() == TARGETS, 900, f"first steps ({deployment})", every=0.5)
        deployment.check_only_on_demand()
        deployment.age()

    with ThreadPoolExecutor(len(deployments)) as threads:
        list(threads.map(begin, deployments))
    for each in deployments:
        throughput.one_round(each)  # also ends any check that was under way
        each.run_only([])
        each.copy((options.rollouts if each.kind == PLAIN else options.fewer) - TARGETS)
    return deployments


def _measure(servers: Servers, options: argparse.Namespace, save: Save) -> None:
    if options.disk and not options.flat_out:  # while Prometheus is being filled
        tell(f"{disk.DAYS} days of measurements")
        save("disk", NEW, disk.megabytes_for_a_thousand(servers, options.disk))
    with contextlib.ExitStack() as stack:
        deployments = _deploy(servers, options, stack)
        for each, found in throughput.measure(deployments).items():
            save(f"flat out, {each.kind.name}", each.version.name, found)

        if options.flat_out:
            return

        plain = [each for each in deployments if each.kind == PLAIN]
        for each in plain:
            each.run_only(range(WORKERS))
        for setup in command.SETUPS:
            for each, found in zip(plain, command.measure(plain, setup, options.commands), strict=True):
                save(f"command, {setup}", each.version.name, found)
        for each in plain:
            each.run_only([])

        # A service that has failed stays so, and each version therefore starts rollouts for other services.
        started = range(options.rollouts, options.rollouts + options.started)
        for place, each in enumerate(plain):
            each.size += place * options.started
            each.keep_only(options.fewer)
            each.run_only(range(WORKERS))
            throughput.one_round(each)  # catches up on the time that it was frozen
            each.check_on_schedule()
            own = [number + place * options.started for number in started]
            save("starting", each.version.name, lateness.while_starting(each, options.started))
            victims = random.Random(options.seed).sample(own, options.victims)
            save("reaction", each.version.name, reaction.measure(each, victims, options.seed))
            each.size = options.rollouts + 2 * options.started
            if options.sizes:
                sizes = options.sizes if each.version.name == NEW else options.released_sizes
                _find_largest_fleet(each, sizes, save)
            if options.entries and each.version.name == NEW:
                found = history.measure(each, options.entries)
                titled = [(f"With {options.entries:,} audit entries, {what}", said) for what, said in found]
                save("long audit log", NEW, titled)
            each.run_only([])


def _find_largest_fleet(fleet: Deployment, sizes: list[int], save: Save) -> None:
    """Grow the fleet until it is late. Going down instead would leave each size the backlog of the last."""
    fleet.age()
    tries = []
    for size in sorted(sizes):
        tries.append(lateness.steady(fleet, size))
        save("steady", fleet.version.name, tries)
        if not tries[-1]["on time"]:
            return


def main() -> int:
    options, began = _options(), time.time()
    results: report.Results = json.loads(options.json.read_text()) if options.table else {}

    def save(figure: str, version: str, found: Any) -> None:
        results.setdefault(figure, {})[version] = found
        options.json.write_text(json.dumps(results, indent=1))

    try:
        if not options.table:
            for pods in options.pods:
                save("large", str(pods), large.measure(pods))
            plain = options.rollouts + 2 * options.started
            plain += max(options.sizes + options.released_sizes) if options.sizes else 0
            plain = options.rollouts if options.flat_out else plain
            with running([plain if kind == PLAIN else options.fewer for kind in KINDS]) as servers:
                _measure(servers, options, save)
            tell(f"took {(time.time() - began) / 60:.1f} minutes; the results are in {options.json}")
    finally:
        print(report.table(results), large.table(results.get("large", {})), sep="\n\n")
    missed = any(row.met is False for row in report.rows(results))
    return int(missed or not large.meets_targets(results.get("large", {})))


if __name__ == "__main__":
    sys.exit(main())
