"""What a rollout's page shows of each guard, and of the schedule."""

import io
from typing import Any, NamedTuple

from ruamel.yaml import YAML

from rollout_worker.errors import BadInput
from rollout_worker.metrics.protocol import HasLink
from rollout_worker.schedule.model import Schedule, Step
from rollout_worker.service.runtime import Runtime
from rollout_worker.service.views.history import RolloutHistory
from rollout_worker.units import parse_duration, plain, say_duration
from rollout_worker.web.charts import Chart, chart_of

#: The page shows these elsewhere.
_SHOWN_APART = {"description", "owner", "links"}


class GuardCard(NamedTuple):
    #: As in the status document.
    verdict: dict[str, Any]
    chart: Chart
    #: A query that shows what the guard watches. Empty before the first.
    query: str
    link: str


def guard_cards(history: RolloutHistory, runtime: Runtime) -> list[GuardCard]:
    cards = []
    for guard, verdict in zip(history.schedule.guards, history.status["guards"], strict=True):
        query = guard.promql or verdict["query"]
        link = _graph_link(runtime, history.schedule.source_of(guard), query, history)
        cards.append(GuardCard(verdict, chart_of(history, guard, verdict["unit"]), query, link))
    return cards


def schedule_as_yaml(schedule: Schedule) -> str:
    """Return the schedule with its defaults written out, in the form of a schedule file."""
    document = schedule.model_dump(mode="json", by_alias=True, exclude_none=True, exclude=_SHOWN_APART)
    document["steps"] = [_short_step(step) for step in schedule.steps]
    text, yaml = io.StringIO(), YAML(typ="rt")
    yaml.width = 10_000
    yaml.indent(mapping=2, sequence=4, offset=2)
    yaml.dump(document, text)
    return text.getvalue()


def _short_step(step: Step) -> dict[str, Any]:
    short: dict[str, Any] = {"percent": f"{plain(step.percent)}%"}
    for key, seconds in step.model_dump(include={"hold", "min_hold"}, exclude_none=True).items():
        said = say_duration(parse_duration(seconds))
        short[key] = said if parse_duration(said) == parse_duration(seconds) else seconds
    return {**short, "approval": True} if step.approval else short


def _graph_link(runtime: Runtime, source_name: str, query: str, history: RolloutHistory) -> str:
    """Return the address of the query's graph, if the source has one."""
    try:
        source = runtime.source(source_name)
    except BadInput:  # this server's settings lack it
        return ""
    return source.link(query, history.start, history.end) if isinstance(source, HasLink) else ""
