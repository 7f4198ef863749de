"""A cell is one scenario, on one rate of traffic or one log, with one setup. It is run many times."""

import statistics
import time
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Literal, NamedTuple

from benchmarks.decisions import logs, peers, product
from benchmarks.decisions.logs import LOG_SCENARIOS, LogService
from benchmarks.decisions.model import ModelService
from benchmarks.decisions.released import released_engine
from benchmarks.decisions.result import Result
from benchmarks.decisions.scenarios import SCENARIOS, SCHEDULED, TIME_TO_SHIP
from benchmarks.decisions.service import MIN_HOLD_MINUTES, SETUPS, Floats, Service

PRODUCT = "rollout-worker"
#: The product with every check `check_every` after the last, so that it never looks sooner.
FIXED_CHECKS = "fixed checks"
RELEASED = "released"
#: The product with a `min_hold` on every step but the last.
ADAPTIVE = "adaptive"


class Key(NamedTuple):
    scenario: str
    #: Requests a second, or the name of a log.
    traffic: int | str
    setup: str = "default"

    @property
    def is_log(self) -> bool:
        return self.scenario in LOG_SCENARIOS

    @property
    def has_fault(self) -> bool:
        return bool((LOG_SCENARIOS if self.is_log else SCENARIOS)[self.scenario].fault)

    @property
    def metric(self) -> str:
        return (LOG_SCENARIOS if self.is_log else SCENARIOS)[self.scenario].metric


@dataclass(frozen=True)
class Inputs:
    """What every run of one invocation shares."""

    shape: Floats
    seed: int = 1
    logs: Path | None = None
    most_log_checks: int = 1440
    #: Where the released guards run too. `needed` is where a target compares with them.
    released: Literal["needed", "all", "none"] = "none"
    peers: bool = True
    #: The scenarios that also run with fixed checks.
    fixed_checks: frozenset[str] = frozenset()

    def runs_released(self, key: Key) -> bool:
        needed = key.scenario == "log-errors+10" or key.scenario.startswith("no-cohorts-hard")
        needed = needed and key.setup == "default"
        if not key.is_log and SCENARIOS[key.scenario].successes:  # it has no such guard
            return False
        return self.released == "all" or (self.released == "needed" and needed)


class Run(NamedTuple):
    key: Key
    #: The run's number, which for a log is its salt.
    number: int
    results: dict[str, Result]
    cpu_seconds: float


def play(key: Key, number: int, inputs: Inputs) -> Run:
    began = time.process_time()
    service: Service
    if key.is_log:
        log = logs.read_folder(inputs.logs)[key.traffic]
        service = LogService(
            log, LOG_SCENARIOS[key.scenario], number, inputs.most_log_checks, SETUPS[key.setup]
        )
    else:
        service = _model(key, number, inputs)
    results = {PRODUCT: product.play(product.Engine(), service, SETUPS[key.setup])}
    if key.scenario in inputs.fixed_checks and key.setup == "default":
        results[FIXED_CHECKS] = product.play(product.Engine(), service, SETUPS[key.setup], looks_sooner=False)
    if not key.is_log and key.setup == "default" and (key.has_fault or key.scenario in TIME_TO_SHIP):
        results[ADAPTIVE] = product.play(
            product.Engine(), service, SETUPS[key.setup], min_hold=MIN_HOLD_MINUTES
        )
    if inputs.runs_released(key):
        results[RELEASED] = product.play(released_engine(), service, SETUPS["neither"], looks_sooner=False)
    if inputs.peers:
        results |= peers.play(service)
    return Run(key, number, results, time.process_time() - began)


def _model(key: Key, number: int, inputs: Inputs) -> ModelService:
    scenario, luck = SCENARIOS[key.scenario], (key.traffic, inputs.shape, inputs.seed, number)
    scenario = replace(scenario, cohorts=scenario.cohorts and SETUPS[key.setup].cohorts)
    if scenario.other_ramp:
        other = product.play(product.Engine(), ModelService(scenario.other_ramp, *luck), SETUPS[key.setup])
        # If the other ramp ended before its fault began, the outage keeps its usual length.
        scenario = replace(scenario, outage_minutes=other.faulty_minutes or scenario.outage_minutes)
    return ModelService(scenario, *luck)


@dataclass(frozen=True)
class Cell:
    key: Key
    results: dict[str, list[Result]] = field(default_factory=dict)

    def runs(self, rule: str = PRODUCT) -> int:
        return len(self.results.get(rule, ()))

    def count(self, ending: str, rule: str = PRODUCT) -> int:
        return sum(result.ending == ending for result in self.results.get(rule, ()))

    def share(self, ending: str, rule: str = PRODUCT) -> float:
        return self.count(ending, rule) / self.runs(rule)

    def harm(self, rule: str = PRODUCT) -> float | None:
        """The mean over the runs that lasted until the fault began. None if no run did."""
        harms = [result.harm for result in self.results.get(rule, ()) if result.ending != "false"]
        return statistics.fmean(harms) if harms else None

    def times(self) -> list[float]:
        """What each of the product's completed runs of a model took, over the scheduled time."""
        return [
            result.minutes / SCHEDULED for result in self.results[PRODUCT] if result.ending == "completed"
        ]


def into_cells(runs: Iterable[Run]) -> list[Cell]:
    """Group runs by cell, in the order in which the scenarios are defined."""
    cells: dict[Key, Cell] = {}
    for run in runs:
        cell = cells.setdefault(run.key, Cell(run.key))
        for rule, result in run.results.items():
            cell.results.setdefault(rule, []).append(result)
    names = [*LOG_SCENARIOS, *SCENARIOS]
    return [cells[key] for key in sorted(cells, key=lambda key: (names.index(key.scenario), *key[1:]))]


def pooled(cells: Iterable[Cell], scenario: str) -> Cell:
    """The runs of one scenario's cells, as one cell."""
    pool = Cell(Key(scenario, "all"))
    for cell in cells:
        if cell.key.scenario == scenario:
            for rule, results in cell.results.items():
                pool.results.setdefault(rule, []).extend(results)
    return pool
