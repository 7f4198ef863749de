"""Real request logs, played back as a service with a flag on it."""

import csv
import hashlib
import math
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np

from benchmarks.decisions.scenarios import HOLDS, SCHEDULED
from benchmarks.decisions.service import (
    CANARY,
    CONTROL,
    DEFAULT_BUCKETS,
    QUANTILE,
    SETUPS,
    SLICES,
    TICK_SECONDS,
    TICKS_PER_MINUTE,
    Floats,
    Ints,
    Metric,
    Plan,
    Position,
    Setup,
    Stretch,
    UserActivity,
)
from benchmarks.decisions.traffic import DAY

COLUMNS = ("second", "client", "status")
#: A log of this many minutes or more has real holds, and a run on it is held after the second.
LONG_LOG, LONGEST_RUN = 10 * DAY, 14 * DAY
#: Each hold on a shorter log, as a share of its length.
HOLD_SHARES = (0.05, 0.075, 0.1, 0.15, 0.125)
#: A log needs this many bad requests, or this many durations, to be played for errors or for latency.
FEWEST_REQUESTS = 20
#: The usual buckets, continued in the same pattern for slow services.
_BOUNDS = (*DEFAULT_BUCKETS, *(step * 10.0**power for power in range(1, 7) for step in (2.5, 5, 10)))
_SCRAPES_IN_A_STRETCH = 240
#: A scanner is an added client. It sends this share of the log's requests in a few minutes, and all fail.
SCANNER_SHARE, SCANNER_MINUTES = 0.005, 5


class LogScenario(NamedTuple):
    name: str
    metric: Metric
    #: The extra chance that a canary request fails.
    extra_errors: float = 0.0
    slowed_by: float = 1.0
    scanners: int = 0

    @property
    def fault(self) -> bool:
        return self.extra_errors > 0 or self.slowed_by > 1


LOG_SCENARIOS = {
    scenario.name: scenario
    for scenario in (
        LogScenario("log-errors", "errors"),
        LogScenario("log-scanners", "errors", scanners=5),
        LogScenario("log-errors+10", "errors", extra_errors=0.1),
        LogScenario("log-errors+2", "errors", extra_errors=0.02),
        LogScenario("log-latency", "latency"),
        LogScenario("log-doubled", "latency", slowed_by=2),
    )
}


@dataclass(frozen=True)
class Log:
    """One way of reading a file. The arrays have a value for each request."""

    name: str
    metric: Metric
    minutes: int
    tick: Ints
    #: An index into `clients`.
    client: Ints
    #: 1 for a failure and 0 for a success; for latency, the duration in seconds.
    value: Floats
    clients: tuple[str, ...]

    def plan(self, most_checks: int) -> Plan:
        is_long = self.minutes >= LONG_LOG
        check = math.ceil((SCHEDULED if is_long else self.minutes) / most_checks)
        wanted = HOLDS if is_long else [self.minutes * share for share in HOLD_SHARES]
        holds = tuple(max(1, round(minutes / check)) * check for minutes in wanted)
        if self.metric == "errors":
            limit, bounds = min(round(4 * float(self.value.mean()), 6), 0.99), ()
        else:
            twice = 2 * np.quantile(self.value, QUANTILE)
            limit = next((bound for bound in _BOUNDS if bound > twice), _BOUNDS[-1])
            bounds = _BOUNDS[: max(len(DEFAULT_BUCKETS), _BOUNDS.index(limit) + 3)]
        return Plan(metric=self.metric, limit=limit, holds=holds, check_minutes=check, bounds=bounds)

    def with_scanners(self, count: int, luck: np.random.Generator) -> "Log":
        each, ticks = math.ceil(SCANNER_SHARE * len(self.tick)), self.minutes * TICKS_PER_MINUTE
        arrives = luck.integers(ticks, size=count).repeat(each)
        tick = (arrives + luck.integers(SCANNER_MINUTES * TICKS_PER_MINUTE, size=len(arrives))) % ticks
        return replace(
            self,
            tick=np.append(self.tick, tick),
            client=np.append(self.client, len(self.clients) + np.arange(count).repeat(each)),
            value=np.append(self.value, np.ones(len(tick))),
            clients=(*self.clients, *(f"added scanner {number}" for number in range(count))),
        )


@cache
def read_folder(folder: Path) -> dict[str, Log]:
    logs = {log.name: log for path in sorted(folder.glob("*.csv")) for log in _read(path)}
    if not logs:
        raise ValueError(f"{folder} holds no CSV file with {FEWEST_REQUESTS} failures or durations")
    return logs


def _read(path: Path) -> list[Log]:
    """A file gives up to three logs: failures from status 400 up, failures from 500 up, and durations."""
    with path.open(newline="", encoding="utf-8-sig") as file:
        reader = csv.DictReader(file)
        if missing := [name for name in COLUMNS if name not in (reader.fieldnames or ())]:
            raise ValueError(f"{path}: the header has no column named {missing[0]}")
        rows, ids = [], {}
        for row in reader:
            try:
                second, status = float(row["second"]), int(row["status"])
                duration = float(row.get("duration") or "nan")
                if not math.isfinite(second) or duration < 0 or math.isinf(duration):
                    raise ValueError
            except (TypeError, ValueError):
                problem = "second, status and any duration must be numbers, and a duration not negative"
                raise ValueError(f"{path}, line {reader.line_num}: {problem}") from None
            rows.append((second, ids.setdefault(row["client"], len(ids)), status, duration))
    if not rows:
        return []
    second, client, status, duration = np.array(sorted(rows, key=lambda row: row[0])).T
    tick = ((second - second[0]) // TICK_SECONDS).astype(np.int64)

    def log(kind: str, metric: Metric, value: Floats) -> Log:
        known = ~np.isnan(value)
        columns = tick[known], client[known].astype(np.int64), value[known]
        return Log(f"{path.stem} {kind}", metric, int(tick[-1]) // TICKS_PER_MINUTE + 1, *columns, tuple(ids))

    logs = []
    if ((status >= 400) & (status < 500)).sum() >= FEWEST_REQUESTS:
        logs.append(log("400+", "errors", (status >= 400).astype(float)))
    if (status >= 500).sum() >= FEWEST_REQUESTS:
        logs.append(log("500+", "errors", (status >= 500).astype(float)))
    if (~np.isnan(duration)).sum() >= FEWEST_REQUESTS:
        logs.append(log("durations", "latency", duration))
    return logs


class LogService:
    """A log from a point that the salt picks, once round or for LONGEST_RUN. A run still going is held.

    With slices it has a holdback too.
    """

    faulty_slice = None
    true_rates = None

    def __init__(
        self, log: Log, scenario: LogScenario, salt: int, most_checks: int, setup: Setup = SETUPS["default"]
    ) -> None:
        self.plan = replace(log.plan(most_checks), cohorts=setup.cohorts, holdback=setup.slices)
        self._ticks, self._fault = log.minutes * TICKS_PER_MINUTE, scenario.fault
        luck = np.random.default_rng([salt, len(log.tick)])
        if scenario.scanners:
            log = log.with_scanners(scenario.scanners, luck)
        self.user_count = len(log.clients)
        tick = (log.tick - luck.integers(self._ticks)) % self._ticks
        order = np.argsort(tick, kind="stable")
        self._tick, self._client, value = tick[order], log.client[order], log.value[order]
        self._bucket = (_hashes(log.clients, f"bucket {salt}") % 10_000 / 100)[self._client]
        self._slice = (_hashes(log.clients, f"slice {salt}") % SLICES)[self._client]
        #: Each request's outcome as logged, and as it would be with the flag on.
        if log.metric == "errors":
            self._logged = value.astype(np.int64)
            self._with_flag = self._logged | (luck.random(len(value)) < scenario.extra_errors)
        else:
            self._logged = np.searchsorted(self.plan.bounds, value)
            self._with_flag = np.searchsorted(self.plan.bounds, value * scenario.slowed_by)

    def history(self) -> Ints:
        """The day before the start, but at most the half of the log that a run on time never plays."""
        minutes = min(DAY, self._ticks // TICKS_PER_MINUTE // 2)
        first = self._ticks - minutes * TICKS_PER_MINUTE
        rows = self._rows(first, self._ticks)
        index = (self._tick[rows] - first) // TICKS_PER_MINUTE, self._slice[rows], self._logged[rows]
        return _count(index, (minutes, SLICES, self.plan.outcomes))

    def serve(self, at: Position) -> Stretch | None:
        plan, ticks = self.plan, self._length(at)
        if ticks <= 0:
            return None
        rows = self._rows(at.tick, at.tick + ticks)
        tick = self._tick[rows] - at.tick
        cohort, outcome = self._served(rows, at.percent)
        counts = _count(
            (tick // plan.scrape_ticks, cohort, self._slice[rows], outcome),
            (ticks // plan.scrape_ticks, 2, SLICES, plan.outcomes),
        )
        exposed, bad = cohort == CANARY, outcome >= plan.first_bad_outcome
        read = exposed | (not plan.cohorts)
        harmed = bad & (self._logged[rows] < plan.first_bad_outcome)
        return Stretch(
            counts,
            requests=np.bincount(tick[read], minlength=ticks),
            bad=np.bincount(tick[read & bad], minlength=ticks),
            faulty=np.full(ticks, self._fault and at.step > 0),
            harm=np.bincount(tick[harmed], minlength=ticks).astype(float),
        )

    def activity(self, at: Position) -> UserActivity:
        ticks, each = self._length(at), self.plan.scrape_ticks
        rows = self._rows(at.tick - at.ticks_into_step, at.tick + ticks)
        scrape, client = (self._tick[rows] - at.tick) // each, self._client[rows]
        cohort, outcome = self._served(rows, at.percent)
        _, first = np.unique(client, return_index=True)
        seen = _count((scrape[first].clip(0), cohort[first]), (ticks // each, 2)).cumsum(axis=0)
        bad = (outcome >= self.plan.first_bad_outcome) & (scrape >= 0)
        return UserActivity(seen, scrape[bad], cohort[bad], client[bad], np.ones(bad.sum(), dtype=np.int64))

    def _length(self, at: Position) -> int:
        """The ticks in the stretch from here."""
        each = self.plan.scrape_ticks
        return (
            min(_SCRAPES_IN_A_STRETCH, (min(self._ticks, LONGEST_RUN * TICKS_PER_MINUTE) - at.tick) // each)
            * each
        )

    def _rows(self, start: int, end: int) -> slice:
        return slice(*np.searchsorted(self._tick, (start, end)))

    def _served(self, rows: slice, percent: float) -> tuple[Ints, Ints]:
        """Each request's cohort and outcome."""
        exposed = self._bucket[rows] < percent
        return np.where(exposed, CANARY, CONTROL), np.where(
            exposed, self._with_flag[rows], self._logged[rows]
        )


def _hashes(clients: tuple[str, ...], salt: str) -> Ints:
    digests = b"".join(hashlib.sha256(f"{salt} {client}".encode()).digest()[:4] for client in clients)
    return np.frombuffer(digests, dtype=">u4").astype(np.int64)


def _count(index: tuple[Ints, ...], shape: tuple[int, ...]) -> Ints:
    return np.bincount(np.ravel_multi_index(index, shape), minlength=math.prod(shape)).reshape(shape)
