"""One scenario at one traffic level, run many times under every rule."""

import statistics
from dataclasses import dataclass

from benchmarks.decisions import peers, product
from benchmarks.decisions.result import Result
from benchmarks.decisions.scenarios import SCHEDULED, Scenario
from benchmarks.decisions.service import Service
from benchmarks.decisions.traffic import Floats

PRODUCT = "rollout-worker"
RULES = (PRODUCT, *peers.RULES)


@dataclass(frozen=True)
class Cell:
    scenario: Scenario
    per_second: int
    results: dict[str, list[Result]]

    @property
    def runs(self) -> int:
        return len(self.results[PRODUCT])

    def share(self, ending: str, rule: str = PRODUCT) -> float:
        return statistics.fmean(result.ending == ending for result in self.results[rule])

    def harm(self, rule: str = PRODUCT) -> float | None:
        """The mean over the runs that lasted until the fault began. None if no run did."""
        harms = [result.harm for result in self.results[rule] if result.ending != "false"]
        return statistics.fmean(harms) if harms else None

    def times(self) -> list[float]:
        """What each of the product's completed runs took, over the scheduled time."""
        return [
            result.minutes / SCHEDULED for result in self.results[PRODUCT] if result.ending == "completed"
        ]


def measure(scenario: Scenario, per_second: int, shape: Floats, seed: int, runs: int) -> Cell:
    results: dict[str, list[Result]] = {rule: [] for rule in RULES}
    for run in range(runs):
        service = Service(scenario, per_second, shape, seed, run)
        for rule, result in {PRODUCT: product.play(service), **peers.play(service)}.items():
            results[rule].append(result)
    return Cell(scenario, per_second, results)
