"""Runs seeded worlds, and prints each that breaks a rule. Exits 1 if any does."""

import argparse
import sys
from collections import Counter

from tests.simulation.counts.run import Simulation, new_server, shrink
from tests.simulation.counts.world import draw

_WORLDS_PER_SERVER = 50


def main():
    parser = argparse.ArgumentParser(prog="python -m tests.simulation.counts", description=__doc__)
    parser.add_argument("--worlds", type=int, default=200)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--no-shrink", action="store_true", help="print a failing world as it was drawn")
    options = parser.parse_args()
    seeds, endings, kinds = range(options.first, options.first + options.worlds), Counter(), Counter()
    for first in range(0, len(seeds), _WORLDS_PER_SERVER):
        with new_server() as server:
            for seed in seeds[first : first + _WORLDS_PER_SERVER]:
                simulation = Simulation(draw(seed), server)
                broken, world = simulation.play(), simulation.world
                endings[
                    f"{'failing' if world.fault else 'harmless'} and {simulation.run.progress.state}"
                ] += 1
                kinds.update({each.partition(":")[0].partition(" passed")[0] for each in broken})
                if broken:
                    world = world if options.no_shrink else shrink(world, server, broken[0][:6])
                    print(f"seed {seed}: {broken[0]}\n  {world}", flush=True)
    print(f"{len(seeds)} worlds: {dict(sorted(endings.items()))}\nBroken: {dict(kinds) or 'nothing'}")
    sys.exit(bool(kinds))


main()
