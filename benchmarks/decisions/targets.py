"""The targets, each worked out from whichever cells were run."""

import math
import statistics
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

from benchmarks.decisions import harm
from benchmarks.decisions.cell import ADAPTIVE, FIXED_CHECKS, PRODUCT, RELEASED, Cell, Key, pooled
from benchmarks.decisions.result import Result
from benchmarks.decisions.scenarios import BASIC
from rollout_worker.guards.reading import ROLLBACK_AFTER_SECONDS

MOST_TIME = 1.05
MOST_HARM = {"Argo": 0.15, "Flagger": 0.3, "Alert": 0.7}
HARM_SCENARIOS = ("hard", "moderate", "load", "late", "full")
HARM_RATES = (50, 1000)
#: 14% of this log's requests count as bad, so its `max` is 56%. It has a target of its own.
STRESS_LOG = "blog 400+"
#: The default `rollback_after`, and two checks.
LAST_RESORT_MINUTES = ROLLBACK_AFTER_SECONDS / 60 + 2
#: With `min_hold`, the median hours to the last step among consumers, by requests a second.
MOST_HOURS = {2: 24, 50: 4, 1000: 2}
_BASIC_NAMES = [scenario.name for scenario in BASIC if not scenario.users.heavy]

_Test = Callable[[Result], bool]


class Target(NamedTuple):
    name: str
    wanted: str
    measured: str
    met: bool


def targets(cells: Sequence[Cell]) -> Iterator[Target]:
    """The targets for cells of one setup."""
    setup = cells[0].key.setup if cells else "default"
    if setup in ("no-slices", "no-cohorts"):
        yield from _unsliced_log_targets(cells, has_cohorts=setup == "no-slices")
    else:
        yield from _log_targets(cells)
    yield from _basic_targets([cell for cell in cells if cell.key.scenario in _BASIC_NAMES])
    if setup in ("default", "past-outage"):
        yield from _further_targets(cells)
    yield from _time_to_ship_targets(cells)
    yield from _looking_sooner_targets([cell for cell in cells if cell.runs(FIXED_CHECKS) == cell.runs()])


def _log_targets(cells: Sequence[Cell]) -> Iterator[Target]:
    errors, latency = pooled(cells, "log-errors"), pooled(cells, "log-latency")
    stress = [cell for cell in cells if cell.key[:2] == ("log-errors", STRESS_LOG)]
    others = pooled([cell for cell in cells if cell.key.traffic != STRESS_LOG], "log-errors")
    yield from _at_most("Logs: false, errors", [others], _ended("false"), 0.005)
    yield from _at_most(f"Logs: false, {STRESS_LOG}", stress, _ended("false"), 0.02)
    ten = pooled([cell for cell in cells if cell.key.traffic != STRESS_LOG], "log-errors+10")
    two = pooled([cell for cell in cells if cell.key.traffic != STRESS_LOG], "log-errors+2")
    yield from _at_most("Logs: false, latency", [latency], _ended("false"), 0.005)
    yield from _at_most("Logs: false, with scanners", [pooled(cells, "log-scanners")], _ended("false"), 0.005)
    yield from _at_least("Logs: +10% errors rolled back", [ten], _ended("caught"), 0.95)
    yield from _at_most("Logs: +10% errors shipped", [ten], _ended("completed"), 0)
    yield from _harm_over_released("Logs: +10% errors, harm over the released's", ten, 1)
    yield from _at_most("Logs: +2% errors shipped", [two], _ended("completed"), 0.4)
    doubled = pooled(cells, "log-doubled")
    yield from _at_least("Logs: doubled latency rolled back", [doubled], _ended("caught"), 0.88)
    healthy = Cell(errors.key, {PRODUCT: errors.results.get(PRODUCT, []) + latency.results.get(PRODUCT, [])})
    yield from _at_most(
        "Logs: healthy runs that say traffic vanished", [healthy], lambda run: run.vanished, 0.05
    )


def _unsliced_log_targets(cells: Sequence[Cell], has_cohorts: bool) -> Iterator[Target]:
    cells = [cell for cell in cells if cell.key.traffic != STRESS_LOG]
    errors, latency = (pooled(cells, name).results.get(PRODUCT, []) for name in ("log-errors", "log-latency"))
    healthy = Cell(Key("log-errors", "all"), {PRODUCT: errors + latency})
    yield from _at_most("Logs: false", [healthy], _ended("false"), 0.03 if has_cohorts else 0.264)
    if has_cohorts:
        ten = pooled(cells, "log-errors+10")
        yield from _at_least("Logs: +10% errors rolled back", [ten], _ended("caught"), 0.85)
        yield from _at_most("Logs: +10% errors shipped", [ten], _ended("completed"), 0)


def _basic_targets(cells: Sequence[Cell]) -> Iterator[Target]:
    faulty = [cell for cell in cells if cell.key.has_fault]
    healthy = [cell for cell in cells if not cell.key.has_fault]
    yield from _at_most("Basic: false", cells, _ended("false"), 0.01)
    yield from _at_least("Basic: faults caught", faulty, _ended("caught"), 0.99)
    compared = [c for c in cells if c.key.scenario in HARM_SCENARIOS and c.key.traffic in HARM_RATES]
    for peer, most in MOST_HARM.items():
        if (found := harm.compare(peer, compared, lambda _, peer=peer: [peer])).ratios:
            measured = f"{found.mean:.3f} ({len(found.ratios)} cells, {found.runs:,} runs)"
            yield Target(
                f"Basic: harm over the {peer} rule's", f"at most {most}", measured, found.mean <= most
            )
    if healthy:
        completed, runs = sum(len(cell.times()) for cell in healthy), sum(cell.runs() for cell in healthy)
        yield Target("Basic: healthy runs completed", "all", f"{completed:,} of {runs:,}", completed == runs)
        time = max(statistics.median(cell.times() or [float("inf")]) for cell in healthy)
        measured = f"{time:.3f} (worst of {len(healthy)} cells, {runs:,} runs)"
        yield Target("Basic: median time over scheduled", f"at most {MOST_TIME}", measured, time <= MOST_TIME)


def _further_targets(cells: Sequence[Cell]) -> Iterator[Target]:
    def of(*prefixes: str) -> list[Cell]:
        return [cell for cell in cells if cell.key.scenario.startswith(prefixes)]

    for name, least in (("consumers", 0.99), ("tenants", 0.95), ("heavy-users", 0.95)):
        healthy = [cell for cell in of(name) if not cell.key.has_fault]
        yield from _at_most(f"{name}: false", healthy, _ended("false"), 0.01)
        yield from _at_least(f"{name}: completed", healthy, _ended("completed"), least)
    yield from _at_most("one-tenant: shipped with its slice unnamed", of("one-tenant"), _shipped_silently, 0)
    yield from _at_most("bursts of 5, 20 and 50: false", of("burst"), _ended("false"), 0.01)
    yield from _at_most("shared-late: false", of("shared-late"), _ended("false"), 0.01)
    yield from _at_least("full-holdback: caught", of("full-holdback"), _ended("caught"), 0.99)
    yield from _at_least("thin incidents: rolled back within 10 minutes", of("thin-"), _caught_in(10), 0.95)
    for name in ("no-cohorts-clean", "no-cohorts-drift"):
        yield from _at_most(f"{name}: false", of(name), _ended("false"), 0.01)
    for name in ("no-cohorts-hard", "no-cohorts-total"):
        yield from _at_most(f"{name}: left the 1% step", of(name), lambda run: run.peak > 1, 0)
    for cell in of("no-cohorts-hard"):
        name = f"no-cohorts-hard at {cell.key.traffic:,}/s: harm over the released's"
        yield from _harm_over_released(name, cell, 0.2)
    yield from _at_most("two-ramps: false", of("two-ramps"), _ended("false"), 0.01)
    overlap = [cell for cell in cells if cell.key.scenario == "overlap"]
    yield from _at_most("overlap: false", overlap, _ended("false"), 0.01)
    yield from _at_least(
        "few-tenants: rolled back within 15 minutes", of("few-tenants"), _caught_in(15), 0.95
    )
    for name in ("one-tenant", "spreading"):
        yield from _at_least(
            f"{name}: rolled back by rollback_after", of(name), _caught_in(LAST_RESORT_MINUTES), 1
        )
    yield from _at_most("lost requests: shipped", of("lost-"), _ended("completed"), 0)
    yield from _at_least("quieter: completed", of("quieter"), _ended("completed"), 0.99)
    yield from _at_most("shared-thin: false", of("shared-thin"), _ended("false"), 0.01)
    for name in ("successes", "most-fail"):
        yield from _at_most(f"{name}-steady: false", of(f"{name}-steady"), _ended("false"), 0.01)
        yield from _at_least(
            f"{name}-halved: rolled back within the 25% step",
            of(f"{name}-halved"),
            lambda run: run.ending == "caught" and run.peak <= 25,
            0.99,
        )


def hours_to_last_step(cell: Cell, rule: str) -> float:
    """The median. A run that never got there counts as endless."""
    return statistics.median((run.minutes_to_last_step or math.inf) / 60 for run in cell.results[rule])


def wrong_bounds(cells: Sequence[Cell], rule: str) -> tuple[int, int]:
    """In how many runs a bound was ever wrong, and of how many that gave one."""
    known = [
        run.bound_wrong for cell in cells for run in cell.results.get(rule, ()) if run.bound_wrong is not None
    ]
    return sum(known), len(known)


def _time_to_ship_targets(cells: Sequence[Cell]) -> Iterator[Target]:
    both = [cell for cell in cells if cell.runs(ADAPTIVE)]
    for cell in both:
        if cell.key.scenario == "consumers" and (most := MOST_HOURS.get(cell.key.traffic)):
            hours, name = (
                hours_to_last_step(cell, ADAPTIVE),
                f"min_hold: median hours at {cell.key.traffic:,}/s",
            )
            yield Target(name, f"at most {most}", f"{hours:.1f} ({cell.runs():,} runs)", hours <= most)
    if faulty := [cell for cell in both if cell.key.has_fault]:
        ours, fixed = (sum(cell.count("completed", rule) for cell in faulty) for rule in (ADAPTIVE, PRODUCT))
        measured = f"{ours} to {fixed} ({sum(cell.runs() for cell in faulty):,} runs)"
        yield Target("min_hold: faults shipped, to that with fixed holds", "no more", measured, ours <= fixed)
    for name, rule in (("min_hold", ADAPTIVE), ("fixed holds", PRODUCT)):
        wrong, runs = wrong_bounds([cell for cell in both if not cell.key.has_fault], rule)
        if runs:
            measured = f"{wrong / runs:.1%} ({wrong:,} of {runs:,})"
            yield Target(
                f"{name}: a bound was wrong, with no fault", "at most 5%", measured, wrong <= 0.05 * runs
            )


def _looking_sooner_targets(cells: Sequence[Cell]) -> Iterator[Target]:
    (false, runs), (fixed, _) = (harm.false_rollbacks(cells, rule) for rule in (PRODUCT, FIXED_CHECKS))
    if runs:
        measured = f"{false} to {fixed} ({runs:,} runs)"
        yield Target("Looking sooner: false, to that with fixed checks", "no more", measured, false <= fixed)
    if (found := harm.compare(FIXED_CHECKS, cells, lambda _: [FIXED_CHECKS])).ratios:
        measured = f"{found.mean:.2f} ({len(found.ratios)} cells, {found.runs:,} runs)"
        yield Target("Looking sooner: harm over that with fixed checks", "under 1", measured, found.mean < 1)


def _ended(ending: str) -> _Test:
    return lambda run: run.ending == ending


def _shipped_silently(run: Result) -> bool:
    return run.ending == "completed" and not run.named_faulty_slice


def _caught_in(minutes: float) -> _Test:
    return lambda run: run.ending == "caught" and run.faulty_minutes <= minutes


def _at_most(name: str, cells: Sequence[Cell], test: _Test, most: float) -> Iterator[Target]:
    if any(cell.runs() for cell in cells):
        share, measured = _worst(cells, test, max)
        yield Target(name, f"at most {most * 100:g}%" if most else "never", measured, share <= most)


def _at_least(name: str, cells: Sequence[Cell], test: _Test, least: float) -> Iterator[Target]:
    if any(cell.runs() for cell in cells):
        share, measured = _worst(cells, test, min)
        yield Target(name, f"at least {least * 100:g}%", measured, share >= least)


def _worst(cells: Sequence[Cell], test: _Test, pick: Callable[..., Cell]) -> tuple[float, str]:
    """The share of runs that pass `test` in the worst cell, and that in words with the counts behind it."""

    def count(cell: Cell) -> int:
        return sum(map(test, cell.results[PRODUCT]))

    worst = pick(cells, key=lambda cell: count(cell) / cell.runs())
    share = count(worst) / worst.runs()
    if len(cells) == 1:
        return share, f"{share:.1%} ({count(worst):,} of {worst.runs():,})"
    in_all = f"{sum(map(count, cells)):,} of {sum(cell.runs() for cell in cells):,} in {len(cells)} cells"
    if all(count(cell) / cell.runs() == share for cell in cells):
        return share, f"{share:.1%} ({in_all})"
    where = f"{worst.key.scenario} at {worst.key.traffic:,}/s"
    return share, f"{share:.1%} in {where} ({count(worst):,} of {worst.runs():,}; {in_all})"


def _harm_over_released(name: str, cell: Cell, most: float) -> Iterator[Target]:
    ours, theirs = cell.harm(), cell.harm(RELEASED)
    if ours is not None and theirs:
        measured = f"{ours / theirs:.2f} ({ours:,.0f} to {theirs:,.0f}, {cell.runs():,} runs)"
        yield Target(name, f"at most {most:g}", measured, ours <= most * theirs)
