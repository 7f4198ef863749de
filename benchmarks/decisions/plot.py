"""The one plot: wrong rollbacks beside the harm done by faults."""

from collections.abc import Callable, Sequence
from pathlib import Path

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from benchmarks.decisions.cell import RULES, Cell
from benchmarks.decisions.targets import harm_cells

#: A colour and a marker for each rule, the product first.
_STYLES = (("#0b63c5", "o"), ("#d9822b", "s"), ("#8e5bb5", "^"), ("#6b7280", "D"))


def plot(cells: Sequence[Cell], path: Path) -> None:
    figure = Figure(figsize=(11, 5.6), layout="constrained")
    left, right = figure.add_subplot(1, 2, 1), figure.add_subplot(1, 2, 2)
    healthy = [cell for cell in cells if not cell.scenario.fault]
    _dots(left, healthy, lambda cell, rule: 100 * cell.share("false", rule))
    left.set(title="No fault: runs rolled back", xlabel="% of runs (less is better)", xlim=(-4, 104))
    _dots(right, harm_cells(cells), lambda cell, rule: cell.harm(rule))
    right.set(
        title="A fault: harm before the rollback", xlabel="failed requests (less is better)", xscale="log"
    )
    figure.legend(
        *left.get_legend_handles_labels(), loc="outside lower center", ncols=len(RULES), frameon=False
    )
    figure.savefig(path, dpi=110, metadata={"Software": None})


def _dots(axes: Axes, cells: Sequence[Cell], value: Callable[[Cell, str], float | None]) -> None:
    for at, (rule, (colour, marker)) in enumerate(zip(RULES, _STYLES, strict=True)):
        # The rules are set a little apart within a row, since several often have the same value.
        rows = [row + (at - 1.5) * 0.14 for row in range(len(cells))]
        values = [float("nan") if (found := value(cell, rule)) is None else found for cell in cells]
        label, size = (f"{rule} rule", 20) if at else (rule, 46)
        axes.scatter(values, rows, size, colour, marker=marker, label=label, zorder=10 - at)
    axes.set_yticks(range(len(cells)), [f"{cell.scenario.name}, {cell.per_second:,}/s" for cell in cells])
    axes.invert_yaxis()
    axes.grid(color="#e5e7eb")
    axes.spines[["top", "right"]].set_visible(False)
