"""`python -m tests.simulation.decisions --worlds N`. Exits with 1 if a rule is newly broken."""

import argparse
import gc
import math
import sys
from collections import Counter
from dataclasses import replace

from benchmarks.decisions.product import Engine
from benchmarks.decisions.released import released_engine
from tests.simulation.decisions import rules
from tests.simulation.decisions.play import Play
from tests.simulation.decisions.world import draw

_PLAINER = {
    "events": (),
    "troubles": (),
    "mean_burst": 1,
    "lateness": 0,
    "holdback": False,
    "max_increase": False,
}


def main(arguments=None):
    parser = argparse.ArgumentParser(prog="python -m tests.simulation.decisions", description=rules.__doc__)
    parser.add_argument("--worlds", type=int, default=100)
    parser.add_argument("--first-seed", type=int, default=0, help="seeds below 300,000 were used in tuning")
    parser.add_argument("--commit", help="play this commit's guards and engine instead")
    parser.add_argument("--show", type=int, default=5, help="print this many worlds for each broken rule")
    options = parser.parse_args(arguments)
    engine = released_engine(options.commit) if options.commit else Engine()
    broken, endings, excuses = Counter(), Counter(), Counter()
    for seed in range(options.first_seed, options.first_seed + options.worlds):
        play = Play(draw(seed), engine)
        state = play.run.progress.state
        endings["faulty" if play.world.fault else "harmless", "held" if state.guarded else str(state)] += 1
        for rule, sentence in dict(rules.broken_rules(play, engine)).items():
            broken[rule] += 1
            if broken[rule] <= options.show:
                print(
                    f"Seed {seed} breaks {rule}: {sentence}\n{shrunk(play.world, rule, engine)}", flush=True
                )
        if excuse := rules.false_rollback(play):
            excuses[excuse] += 1
            if excuse == "none" and excuses[excuse] <= options.show:
                print(f"Seed {seed} is a false rollback: {play.run.progress.cause}\n{play.world}", flush=True)

    print(f"{options.worlds:,} worlds from seed {options.first_seed:,}:")
    for (flag, ending), count in sorted(endings.items()):
        print(f"  {count:,} {flag} flags {ending.replace('_', ' ')}")
    harmless = sum(count for (flag, _), count in endings.items() if flag == "harmless")
    for excuse, count in excuses.most_common():
        print(f"  Of the harmless, {count:,} ({count / harmless:.2%}) were rolled back. Excuse: {excuse}")
    # One false rollback in a few worlds says nothing of the rate.
    if excuses["none"] > max(2, rules.MOST_FALSE * harmless):
        broken["5. Healthy flags ship"] += excuses["none"]
    for rule, count in sorted(broken.items()):
        print(f"{count:,} break {rule}")
    if not broken:
        print("Every rule held.")
    return int(
        any(
            count > math.ceil(rules.KNOWN_MISSES.get(rule, 0) * options.worlds)
            for rule, count in broken.items()
        )
    )


def shrunk(world, rule, engine):
    """Take from a world whatever it still breaks the rule without."""
    for name, plain in _PLAINER.items():
        plainer = replace(world, **{name: plain})
        if plainer != world and rule in dict(rules.broken_rules(Play(plainer, engine), engine)):
            world = plainer
    return world


if __name__ == "__main__":
    gc.set_threshold(200_000)
    sys.exit(main())
