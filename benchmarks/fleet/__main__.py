"""`python -m benchmarks.fleet`. Exits with 1 if a target is missed or a part fails.

README.md here has the method.
"""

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

from benchmarks.fleet import command, disk, history, large, lateness, overload, reaction, report, throughput
from benchmarks.fleet.deployment import WORKERS, Deployment
from benchmarks.fleet.servers import FAILED, NEW, Servers, both_versions, part, running, tell
from benchmarks.fleet.services import KINDS, PLAIN, SLICED, TARGETS
from tests.support.servers import wait_for

#: Takes a figure's name, a version's name and what was measured.
Save = Callable[[str, str, Any], None]
#: Around the most that each version keeps on time on two cores. Each size that is tried takes 75 seconds.
_SIZES, _RELEASED_SIZES = [1500, 2000, 2500, 3000], [4000, 5000, 6000]
#: What `--quick` changes the defaults to.
_QUICK = {"rollouts": 200, "started": 100, "victims": 50, "sizes": [], "commands": 0, "disk": 0, "pods": []}


def _options() -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        prog="python -m benchmarks.fleet", formatter_class=argparse.ArgumentDefaultsHelpFormatter
    )
    add = parser.add_argument
    add(
        "--quick",
        action="store_true",
        help="about nine minutes: only checks a second, overload, starting and rollbacks",
    )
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
    add("--commands", type=int, default=5, help="runs of `rollout rollback`; 0 leaves it out")
    add("--no-overload", action="store_true", help="leave out the loads of the limit and twice that")
    add("--disk", type=int, default=3, help="rollouts whose 14 days are simulated; 0 leaves it out")
    add(
        "--pods",
        type=int,
        nargs="*",
        default=large.PODS,
        help="sizes of one large service; none leaves it out",
    )
    add("--released-pods", type=int, default=200, help="the most pods that the previous release is tried on")
    add("--flat-out", action="store_true", help="stop after the checks a second and their cost")
    add("--entries", type=int, default=0, help="also time pages and commands with an audit log this long")
    add("--json", type=Path, default=Path(tempfile.gettempdir(), "bench-fleet.json"), help="for the results")
    add("--table", action="store_true", help="only print the table of the results in --json")
    add("--seed", type=int, default=2026, help="chooses the victims")
    if parser.parse_args().quick:
        parser.set_defaults(**_QUICK)
    options = parser.parse_args()
    if options.commands < 0 or min(options.rollouts, options.fewer) < TARGETS + options.commands:
        parser.error(f"--rollouts and --fewer must be at least {TARGETS} more than --commands")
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
    wait_for(lambda: servers.ask_exporter("/ready"), 300, "every target's past", every=1)
    tell("starting one rollout for each scrape target")

    def begin(deployment: Deployment) -> None:
        deployment.start(range(TARGETS))
        deployment.size = TARGETS
        deployment.start_workers()
        wait_for(lambda: deployment.holding() == TARGETS, 420, f"first steps ({deployment})", every=0.5)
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
        with part("disk"):
            tell(f"{disk.DAYS} days of measurements")
            save("disk", NEW, disk.megabytes_for_a_thousand(servers, options.disk))
    with contextlib.ExitStack() as stack:
        deployments = _deploy(servers, options, stack)
        flat_out = throughput.measure(deployments)
        for each, found in flat_out.items():
            save(f"flat out, {each.kind.name}", each.version.name, found)
        if options.flat_out:
            return

        for each, found in flat_out.items():
            if each.kind == SLICED and not options.no_overload:
                with each.turn("overload"):
                    save("overload", each.version.name, overload.measure(each, throughput.best_rate(found)))

        plain = [each for each in deployments if each.kind == PLAIN]
        if options.commands:
            _time_commands(plain, options.commands, save)
        for place, each in enumerate(plain):
            # A service that has failed stays so, so each version starts rollouts for other services.
            each.size += place * options.started
            with each.turn("starting and rollbacks"):
                _start_and_roll_back(each, options, save)
            each.size = options.rollouts + 2 * options.started
            if options.sizes:
                sizes = options.sizes if each.version.name == NEW else options.released_sizes
                with each.turn("on time"):
                    _find_largest_fleet(each, sizes, save)
            if options.entries and each.version.name == NEW:
                with each.turn("long audit log"):
                    timed = history.measure(each, options.entries)
                    entries = f"With {options.entries:,} audit entries"
                    save("long audit log", NEW, [(f"{entries}, {what}", said) for what, said in timed])


def _time_commands(plain: list[Deployment], runs: int, save: Save) -> None:
    for each in plain:
        each.run_only(range(WORKERS))
    for setup in command.SETUPS:
        with part(f"command, {setup}"):
            for each, found in zip(plain, command.measure(plain, setup, runs), strict=True):
                save(f"command, {setup}", each.version.name, found)
    for each in plain:
        each.run_only([])


def _start_and_roll_back(fleet: Deployment, options: argparse.Namespace, save: Save) -> None:
    victims = random.Random(options.seed).sample(
        range(fleet.size, fleet.size + options.started), options.victims
    )
    fleet.keep_only(options.fewer)
    throughput.one_round(fleet)  # catches up on the time that it was frozen
    fleet.check_on_schedule()
    save("starting", fleet.version.name, lateness.while_starting(fleet, options.started))
    save("reaction", fleet.version.name, reaction.measure(fleet, victims, options.seed))


def _find_largest_fleet(fleet: Deployment, sizes: list[int], save: Save) -> None:
    """Grow the fleet until it is late. Going down instead would leave each size the backlog of the last."""
    fleet.age()
    tries = []
    for size in sorted(sizes):
        tries.append(lateness.steady(fleet, size))
        save("steady", fleet.version.name, tries)
        if not tries[-1]["on time"]:
            return


def _measure_all(options: argparse.Namespace, save: Save) -> None:
    plain = options.rollouts
    if not options.flat_out:
        plain += 2 * options.started + (max(options.sizes + options.released_sizes) if options.sizes else 0)
    services = [plain if kind == PLAIN else options.fewer for kind in KINDS]
    with both_versions() as versions:
        with part("setting up the fleets"), running(versions, services) as servers:
            _measure(servers, options, save)
        for pods in () if options.flat_out else options.pods:
            tried = [each for each in versions if each.name == NEW or pods <= options.released_pods]
            with part(f"{pods} pods"):
                for name, found in large.measure(pods, tried).items():
                    save(f"{pods} pods", name, found)


def main() -> int:
    options, began = _options(), time.time()
    results: report.Results = json.loads(options.json.read_text()) if options.table else {}

    def save(figure: str, version: str, found: Any) -> None:
        results.setdefault(figure, {})[version] = found
        options.json.write_text(json.dumps(results, indent=1))

    try:
        if not options.table:
            _measure_all(options, save)
            tell(f"took {(time.time() - began) / 60:.1f} minutes; the results are in {options.json}")
    finally:
        print(report.table(results), *(f"\nFailed: {name}" for name in FAILED), sep="\n")
    return int(report.has_missed(results) or bool(FAILED))


if __name__ == "__main__":
    sys.exit(main())
