import argparse
import logging
import sys
from concurrent.futures import ProcessPoolExecutor

from tests.faults.rig import Rig
from tests.faults.run import Run


def on_one_rig(seeds):
    failed = 0
    logging.getLogger("rollout_worker.sdk").setLevel(logging.ERROR)  # it warns of each outage
    with Rig() as rig:
        for seed in seeds:
            run = Run(rig, seed)
            broken = run.go()
            failed += bool(broken)
            told = [*(each.__name__ for each in run.mishaps), *run.notes]
            print(
                f"seed {seed}: {'BROKEN' if broken else 'ok'}: {', '.join(told)}",
                *broken,
                sep="\n  ",
                flush=True,
            )
    return failed


if __name__ == "__main__":
    parser = argparse.ArgumentParser(prog="python -m tests.faults")
    parser.add_argument("--runs", type=int, default=200)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--rigs", type=int, default=3, help="sets of servers, side by side")
    options = parser.parse_args()
    seeds = range(options.first, options.first + options.runs)
    with ProcessPoolExecutor(options.rigs) as pool:
        failed = sum(pool.map(on_one_rig, [seeds[each :: options.rigs] for each in range(options.rigs)]))
    print(f"{options.runs} runs, {failed} broke an invariant")
    sys.exit(bool(failed))
