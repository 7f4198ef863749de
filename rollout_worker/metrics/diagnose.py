"""Why a selector matches nothing."""

from typing import NamedTuple

from rollout_worker.metrics.prometheus import Prometheus
from rollout_worker.schedule.promql import join_selector, split_selector
from rollout_worker.spelling import nearest, suggest


class Absence(NamedTuple):
    cause: str
    #: The metric and its labels exist, and only no series has the value yet, as with a first 5xx.
    may_appear: bool


def why_absent(prometheus: Prometheus, selector: str, at: float) -> Absence | None:
    """None if it has series."""
    if prometheus.instant(f"count({selector})", at):
        return None
    name, matchers = split_selector(selector)
    metric = join_selector(name, [])
    examples = prometheus.instant(f"topk(50, {metric})", at)
    if not examples:
        names = prometheus.metric_names()
        if name in names:
            return Absence(f"{name} has no current series: is its target down?", False)
        near = nearest(name, names)
        return Absence(f"there is no metric {name}" + (f": did you mean {near}?" if near else ""), False)
    found = []
    for matcher in matchers:
        label, sign, value = matcher
        if prometheus.instant(f"count({join_selector(name, [matcher])})", at):
            continue
        labelled = prometheus.instant(f"topk(200, {join_selector(name, [(label, '!=', '')])})", at)
        if not labelled:
            labels = sorted({key for each in examples for key in each.labels} - {"__name__"})
            return Absence(f"{name} has no label {label}{suggest(label, labels)}", False)
        values = sorted({each.labels.get(label, "") for each in labelled})
        found.append(f'no series of {name} has {label}{sign}"{value}" (seen: {", ".join(values[:10])})')
    return Absence("; ".join(found) or f"no series matches all of {selector}", True)
