"""`python -m tests.simulation.decisions --worlds N`. Exits with 1 if a rule is broken."""

import argparse
import gc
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
    "min_hold": None,
    "trail": 0,
}


def main(arguments=None):
    parser = argparse.ArgumentParser(prog="python -m tests.simulation.decisions", description=rules.__doc__)
    parser.add_argument("--worlds", type=int, default=100)
    parser.add_argument("--first-seed", type=int, default=0, help="seeds below 705,000 were used in tuning")
    parser.add_argument("--commit", help="play this commit's guards and engine instead")
    parser.add_argument("--show", type=int, default=20, help="print this many worlds for each broken rule")
    options = parser.parse_args(arguments)
    engine = released_engine(options.commit) if options.commit else Engine()
    broken, endings, false, bounds, beyond = (Counter() for _ in range(5))
    for seed in range(options.first_seed, options.first_seed + options.worlds):
        play = Play(draw(seed, as_released=bool(options.commit)), engine)
        state = play.run.progress.state
        endings["faulty" if play.world.fault else "harmless", "held" if state.guarded else str(state)] += 1
        for rule, sentence in dict(rules.broken_rules(play, engine)).items():
            broken[rule] += 1
            if broken[rule] <= options.show:
                print(
                    f"Seed {seed} breaks {rule}: {sentence}\n{shrunk(play.world, rule, engine)}", flush=True
                )
        if beside := rules.false_rollback(play):
            false[beside] += 1
            if beside not in rules.EXCUSED and false[beside] <= options.show:
                print(f"Seed {seed} is a false rollback: {play.run.progress.cause}\n{play.world}", flush=True)
        bounds[rules.has_wrong_bound(play)] += 1
        beyond.update(rules.beyond_the_rules(play))

    print(f"{options.worlds:,} worlds from seed {options.first_seed:,}:")
    for (flag, ending), count in sorted(endings.items()):
        print(f"  {count:,} {flag} flags {ending.replace('_', ' ')}")
    harmless = sum(count for (flag, _), count in endings.items() if flag == "harmless")
    for beside, count in false.most_common():
        print(f"  Of the harmless, {count:,} ({count / harmless:.2%}) were rolled back beside {beside}")
    print(f"  A bound was wrong in {bounds[True]:,} of {bounds[True] + bounds[False]:,}")
    for what in sorted({what for what, _ in beyond}):
        print(f"  {beyond[what, True]:,} of {beyond[what, True] + beyond[what, False]:,} {what}")
    # One or two in a few worlds say nothing of a rate.
    unexcused = sum(count for beside, count in false.items() if beside not in rules.EXCUSED)
    if unexcused > max(2, rules.MOST_FALSE * harmless):
        broken["5. Healthy flags ship"] += unexcused
    if bounds[True] > max(2, rules.MOST_WRONG_BOUNDS * (bounds[True] + bounds[False])):
        broken["6. Bounds are true"] += bounds[True]
    for rule, count in sorted(broken.items()):
        print(f"{count:,} break {rule}")
    if not broken:
        print("Every rule held.")
    return int(bool(broken))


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
