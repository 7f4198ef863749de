"""The results as Markdown tables."""

import statistics
from collections.abc import Iterable, Iterator, Sequence

from benchmarks.decisions import harm
from benchmarks.decisions.cell import ADAPTIVE, FIXED_CHECKS, PRODUCT, RELEASED, Cell, pooled
from benchmarks.decisions.logs import LOG_SCENARIOS
from benchmarks.decisions.peers import PEERS
from benchmarks.decisions.targets import Target, hours_to_last_step, wrong_bounds

RULES = (PRODUCT, ADAPTIVE, FIXED_CHECKS, RELEASED, *PEERS)


def report(cells: Sequence[Cell], targets: Sequence[Target]) -> str:
    """The tables for cells of one setup."""
    logs = [cell for cell in cells if cell.key.is_log]
    names = [cell.key.scenario for cell in logs]
    logs += [pooled(logs, name) for name in LOG_SCENARIOS if names.count(name) > 1]
    logs.sort(key=lambda cell: list(LOG_SCENARIOS).index(cell.key.scenario))
    models = [cell for cell in cells if not cell.key.is_log]
    verdicts = [(*target[:3], "met" if target.met else "MISSED") for target in targets]
    sections = [
        _table("Targets.", ("target", "wanted", "measured", "result"), verdicts),
        *_cell_tables("Real logs", "log", logs),
        *_cell_tables("Models", "requests/s", models),
        _time_to_ship_table(models),
        _harm_table(cells),
    ]
    return "\n\n".join(filter(None, sections))


def _cell_tables(title: str, traffic: str, cells: Sequence[Cell]) -> Iterator[str]:
    healthy = [cell for cell in cells if not cell.key.has_fault]
    rules = _rules_in(healthy)
    yield _table(
        f"{title}, no fault: runs rolled back. Then rollout-worker's runs that were held, or named a slice.",
        ("scenario", traffic, "runs", *rules, "held", "named a slice"),
        [_healthy_row(cell, rules) for cell in healthy],
    )
    faulty = [cell for cell in cells if cell.key.has_fault]
    rules = _rules_in(faulty)
    yield _table(
        f"{title}, a fault: runs caught, and mean harm. In brackets, runs rolled back before it began. "
        "Then rollout-worker's runs that were held, or shipped.",
        ("scenario", traffic, "runs", *rules, "held", "shipped"),
        [_faulty_row(cell, rules) for cell in faulty],
    )


def _rules_in(cells: Sequence[Cell]) -> list[str]:
    return [rule for rule in RULES if any(cell.runs(rule) for cell in cells)]


def _label(cell: Cell) -> tuple[str, str, str]:
    traffic = cell.key.traffic
    return cell.key.scenario, traffic if isinstance(traffic, str) else f"{traffic:,}", f"{cell.runs():,}"


def _healthy_row(cell: Cell, rules: Sequence[str]) -> Sequence[str]:
    false = [_percent(cell.share("false", rule)) if cell.runs(rule) else "-" for rule in rules]
    named = statistics.fmean(bool(result.named_slices) for result in cell.results[PRODUCT])
    return *_label(cell), *false, _percent(cell.share("held")), _percent(named)


def _faulty_row(cell: Cell, rules: Sequence[str]) -> Sequence[str]:
    def under(rule: str) -> str:
        if not cell.runs(rule):
            return "-"
        done, false = cell.harm(rule), cell.share("false", rule)
        text = f"{_percent(cell.share('caught', rule))}, {'-' if done is None else f'{round(done):,}'}"
        return f"{text} ({_percent(false)})" if false else text

    return *_label(cell), *map(under, rules), _percent(cell.share("held")), _percent(cell.share("completed"))


def _time_to_ship_table(cells: Sequence[Cell]) -> str:
    def row(cell: Cell) -> Sequence[str]:
        hours = [f"{hours_to_last_step(cell, rule):.1f}" for rule in (ADAPTIVE, PRODUCT)]
        shipped = [str(cell.count("completed", rule)) for rule in (ADAPTIVE, PRODUCT)]
        wrong = [
            f"{wrong} of {runs}"
            for wrong, runs in (wrong_bounds([cell], rule) for rule in (ADAPTIVE, PRODUCT))
        ]
        return *_label(cell), *(["-", "-", *shipped] if cell.key.has_fault else [*hours, "-", "-"]), *wrong

    columns = [f"{what}, {rule}" for what in ("hours", "shipped", "wrong") for rule in ("adaptive", "fixed")]
    return _table(
        "Time to ship: median hours to the last step, faults shipped, and runs with a bound that was wrong.",
        ("scenario", "requests/s", "runs", *columns),
        [row(cell) for cell in cells if cell.runs(ADAPTIVE)],
    )


def _harm_table(cells: Sequence[Cell]) -> str:
    def row(found: harm.Comparison) -> Sequence[str]:
        false, runs = harm.false_rollbacks(cells, found.against)
        return (
            found.against,
            f"{_percent(false / runs)} of {runs:,}" if runs else "-",
            f"{found.mean:.2f}",
            f"{statistics.median(found.ratios):.2f}",
            f"{sum(ratio > 1 for ratio in found.ratios)} of {len(found.ratios)}",
            f"{found.runs:,}",
        )

    return _table(
        "rollout-worker's harm over a peer's, in all fault cells. "
        f"A safe peer has at most {harm.MOST_FALSE:.0%} false rollbacks.",
        ("against", "its false rollbacks", "geometric mean", "median", "cells where ours is more", "runs"),
        [row(found) for found in harm.comparisons(cells) if found.ratios],
    )


def _percent(share: float) -> str:
    return f"{share * 100:.1f}".removesuffix(".0") + "%"


def _table(title: str, header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    """Nothing, if there are no rows."""
    lines = [header, ["---"] * len(header), *rows]
    widths = [max(len(line[column]) for line in lines) for column in range(len(header))]
    table = "\n".join(f"| {' | '.join(map(str.ljust, line, widths))} |" for line in lines)
    return f"{title}\n\n{table}" if len(lines) > 2 else ""
