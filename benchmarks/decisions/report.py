"""The results as Markdown tables."""

import statistics
from collections.abc import Iterable, Sequence

from benchmarks.decisions.cell import RULES, Cell
from benchmarks.decisions.targets import Target


def report(cells: Sequence[Cell], targets: Sequence[Target]) -> str:
    healthy = [_healthy(cell) for cell in cells if not cell.scenario.fault]
    faulty = [_faulty(cell) for cell in cells if cell.scenario.fault]
    verdicts = [(*target[:3], "met" if target.met else "MISSED") for target in targets]
    sections = (
        (
            "No fault: runs rolled back. Heavy users have no target.",
            ("scenario", "requests/s", *RULES, "held", "median time", "longest"),
            healthy,
        ),
        (
            "A fault: runs caught, and mean harm. In brackets, runs rolled back before it began.",
            ("scenario", "requests/s", *RULES),
            faulty,
        ),
        ("Targets.", ("target", "wanted", "measured", "result"), verdicts),
    )
    return "\n\n".join(f"{title}\n\n{_table(header, rows)}" for title, header, rows in sections if rows)


def _healthy(cell: Cell) -> Sequence[str]:
    times = cell.times()
    return (
        cell.scenario.name,
        f"{cell.per_second:,}",
        *(_percent(cell.share("false", rule)) for rule in RULES),
        _percent(cell.share("held")),
        *((f"{statistics.median(times):.3f}", f"{max(times):.3f}") if times else ("-", "-")),
    )


def _faulty(cell: Cell) -> Sequence[str]:
    def under(rule: str) -> str:
        harm, false = cell.harm(rule), cell.share("false", rule)
        text = f"{_percent(cell.share('caught', rule))}, {'-' if harm is None else f'{round(harm):,}'}"
        return f"{text} ({_percent(false)})" if false else text

    return cell.scenario.name, f"{cell.per_second:,}", *map(under, RULES)


def _percent(share: float) -> str:
    return f"{share * 100:.1f}".removesuffix(".0") + "%"


def _table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    widths = [max(len(line[column]) for line in lines) for column in range(len(header))]
    return "\n".join(f"| {' | '.join(map(str.ljust, line, widths))} |" for line in lines)
