"""The targets, each worked out from whichever cells were run."""

import statistics
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from benchmarks.decisions.cell import Cell

MOST_FALSE = 0.01
LEAST_CAUGHT = 0.99
MOST_TIME = 1.05
MOST_HARM = {"Argo": 0.15, "Flagger": 0.3, "Alert": 0.7}
HARM_SCENARIOS = ("hard", "moderate", "load", "late", "full")
HARM_LEVELS = (50, 1000)


class Target(NamedTuple):
    name: str
    wanted: str
    measured: str
    met: bool


def targets(cells: Sequence[Cell]) -> Iterator[Target]:
    judged = [cell for cell in cells if not cell.scenario.heavy_users]
    if judged:
        false = max(cell.share("false") for cell in judged)
        yield Target(
            "False rollbacks, worst cell", f"at most {MOST_FALSE:.0%}", f"{false:.1%}", false <= MOST_FALSE
        )
    if faulty := [cell for cell in judged if cell.scenario.fault]:
        caught = min(cell.share("caught") for cell in faulty)
        wanted = f"at least {LEAST_CAUGHT:.0%}"
        yield Target("Faults caught, worst cell", wanted, f"{caught:.1%}", caught >= LEAST_CAUGHT)
    yield from _harm(harm_cells(cells))
    if healthy := [cell for cell in judged if not cell.scenario.fault]:
        completed, runs = sum(len(cell.times()) for cell in healthy), sum(cell.runs for cell in healthy)
        yield Target("Healthy runs completed", "all", f"{completed:,} of {runs:,}", completed == runs)
        time = max(statistics.median(cell.times() or [float("inf")]) for cell in healthy)
        name = "Median time over scheduled, worst cell"
        yield Target(name, f"at most {MOST_TIME}", f"{time:.3f}", time <= MOST_TIME)


def harm_cells(cells: Sequence[Cell]) -> list[Cell]:
    return [cell for cell in cells if cell.scenario.name in HARM_SCENARIOS and cell.per_second in HARM_LEVELS]


def _harm(cells: Sequence[Cell]) -> Iterator[Target]:
    for rule, most in MOST_HARM.items():
        pairs = [(cell.harm(), cell.harm(rule)) for cell in cells]
        if ratios := [ours / theirs for ours, theirs in pairs if ours and theirs and min(ours, theirs) > 0]:
            ratio = statistics.geometric_mean(ratios)
            name = f"Harm over the {rule} rule's, geometric mean of {len(ratios)} cells"
            yield Target(name, f"at most {most}", f"{ratio:.3f}", ratio <= most)
