"""A backtest drawn in text: the flag's percentage, and each guard against its limit, over time."""

import sys
from collections import defaultdict

from rollout_worker.cli.terminal.output import columns, width_of
from rollout_worker.guards.verdict import Verdict
from rollout_worker.service.dry_runs.backtest import Backtest
from rollout_worker.units import say_duration, say_time, say_value

_WIDTH = 60
_BARS = "▁▂▃▄▅▆▇█"


def timeline(result: Backtest) -> list[str]:
    span = max(result.end - result.start, 1.0)
    screen = width_of(sys.stdout)
    name_width = max(len("flag"), *(len(guard.name) for guard in result.run.schedule.guards)) + 2
    width = max(1, min(_WIDTH, screen - name_width, int(span / result.run.schedule.check_every)))
    ends = [result.start + span * (slot + 1) / width for slot in range(width)]
    percents = [
        next(float(each.event.to_percent) for each in reversed(result.run.events) if each.at <= end + 0.001)
        for end in ends
    ]
    rows = [("flag", "".join(_bar(percent / 100) if percent else " " for percent in percents), "0% to 100%")]
    rows += [_guard(result, verdict, span, width) for verdict in result.run.verdicts]
    heading = f"{say_time(result.start)} to {say_time(result.end)}, {say_duration(span / width)} a column"
    lines = columns(rows)
    if max(map(len, lines)) > screen:  # each legend goes below its bars
        lines = columns([row for name, bars, legend in rows for row in ((name, bars), ("", legend))])
    return [f"{heading}; ! is past the limit", *lines]


def _guard(result: Backtest, verdict: Verdict, span: float, width: int) -> tuple[str, str, str]:
    sums: dict[int, list[float]] = defaultdict(lambda: [0.0, 0.0])
    for each in result.measured:
        if each.guard == verdict.name and each.canary is not None:
            slot = sums[min(width - 1, int((each.at - result.start) / span * width))]
            slot[0] += each.canary * each.canary_weight
            slot[1] += each.canary_weight
    means = {slot: total / weight for slot, (total, weight) in sums.items()}
    guard = next(guard for guard in result.run.schedule.guards if guard.name == verdict.name)
    lowest, highest = guard.limits
    top = highest or max(map(abs, means.values()), default=0.0) or 1.0

    def mark(mean: float | None) -> str:
        if mean is None:
            return " "
        past = (highest is not None and mean > highest) or (lowest is not None and mean < lowest)
        return "!" if past else _bar(mean / top)

    low, high = (say_value(pick(means.values(), default=None), verdict.unit) for pick in (min, max))
    legend = f"{low} to {high}, limit {say_value(verdict.limit, verdict.unit)}"
    return verdict.name, "".join(mark(means.get(slot)) for slot in range(width)), legend


def _bar(share: float) -> str:
    return _BARS[max(0, min(len(_BARS) - 1, int(share * len(_BARS))))]
