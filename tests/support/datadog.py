"""A fake of the two Datadog routes that the source calls.

Every request that it accepts, and every answer that it makes, must fit the models here. They hold what
Datadog's OpenAPI documents say of `QueryTimeseriesData` (v2, April 2026) and `GetMetricMetadata` (v1, August
2026), and allow no other field. The query language is not in those documents, and follows Datadog's manual.
"""

import operator
import re
from collections import defaultdict
from typing import ClassVar, Literal

from pydantic import BaseModel, ConfigDict, Field, ValidationError, model_validator

from tests.support.receiver import Receiver, Reply

_QUERY = re.compile(
    r"(?P<function>sum|count|count\(v: v(?P<sign>>=?)(?P<limit>[\d.]+)\)):"
    r"(?P<metric>[\w.]+)\{(?P<scope>[^{}]+)\}"
    r"(?: by \{(?P<by>[^{}]+)\})?(?:\.as_count\(\)\.rollup\((?P<method>sum, )?(?P<step>\d+)\))?"
)
_MOST_POINTS = 1500


class _Strict(BaseModel):
    model_config = ConfigDict(extra="forbid", strict=True)


class _Query(_Strict):
    data_source: Literal["metrics"]
    name: str = ""
    query: str


class _Attributes(_Strict):
    start: int = Field(alias="from")
    to: int
    interval: int = 60_000
    queries: list[_Query]


class _Data(_Strict):
    type: Literal["timeseries_request"]
    attributes: _Attributes


class _Request(_Strict):
    data: _Data


class _Series(_Strict):
    group_tags: list[str]
    query_index: int
    unit: None


class _Points(_Strict):
    series: list[_Series]
    #: In milliseconds, as in Datadog's recorded answers.
    times: list[int]
    values: list[list[float | None]]

    @model_validator(mode="after")
    def _line_up(self):
        assert [len(each) for each in self.values] == [len(self.times)] * len(self.series)
        return self


class _Result(_Strict):
    type: Literal["timeseries_response"]
    attributes: _Points


class _Response(_Strict):
    data: _Result
    #: One text here, and a list with any other status.
    errors: str = ""


class _Metadata(_Strict):
    type: str


class _Refusal(_Strict):
    errors: list[str]


#: The statuses that each method's route may answer with, and their bodies.
_ANSWERS = {
    "POST": {200: _Response, **dict.fromkeys((400, 401, 403, 429), _Refusal)},
    "GET": {200: _Metadata, **dict.fromkeys((403, 404, 429), _Refusal)},
}


class Datadog(Receiver):
    KEYS: ClassVar = {"api_key": "made-up-api-key", "application_key": "made-up-application-key"}

    def __init__(self):
        super().__init__()
        self.types, self.points = {}, defaultdict(list)
        self.percentiles, self.shortest_interval = True, 1
        self.limit = self.remaining = 100_000

    def submit(self, metric, at, value, times, tags):
        with self.lock:
            tags = {tag: str(each).lower() for tag, each in tags.items() if each != ""}
            self.points[metric] += [(at, value, times, tags)] * bool(times)

    def answer(self, request):
        reply = self._answer(request)
        _ANSWERS[request.method][reply.status].model_validate(reply.body)
        return reply

    def _answer(self, request):
        if [request.headers["DD-API-KEY"], request.headers["DD-APPLICATION-KEY"]] != [*self.KEYS.values()]:
            return Reply(403, {"errors": ["Forbidden"]})
        if request.method == "GET" and request.segments[:3] == ["api", "v1", "metrics"]:
            kind = self.types.get(request.segments[3])
            return Reply(200, {"type": kind}) if kind else Reply(404, {"errors": ["Not found"]})
        assert (request.method, request.path) == ("POST", "/api/v2/query/timeseries")
        assert request.headers["Content-Type"] == "application/json"
        self.remaining -= 1
        limits = {"Limit": self.limit, "Period": 3600, "Remaining": max(0, self.remaining), "Reset": 600}
        headers = {f"X-RateLimit-{name}": value for name, value in limits.items()}
        if self.remaining < 0:
            return Reply(429, {"errors": ["Too many requests"]}, headers)
        try:
            asked = _Request.model_validate_json(request.body).data.attributes
            found = [self._evaluate(each.query, asked) for each in asked.queries]
        except (ValidationError, ValueError) as error:
            return Reply(400, {"errors": [str(error)]}, headers)
        times = sorted({at for groups in found for points in groups.values() for at in points})
        attributes = {
            "series": [
                {"group_tags": list(tags), "query_index": n, "unit": None}
                for n, groups in enumerate(found)
                for tags in groups
            ],
            "times": [at * 1000 for at in times],
            "values": [[points.get(at) for at in times] for groups in found for points in groups.values()],
        }
        return Reply(200, {"data": {"type": "timeseries_response", "attributes": attributes}}, headers)

    def _evaluate(self, text, asked):
        if not (query := _QUERY.fullmatch(text)):
            raise ValueError(f"Error parsing query: {text}")
        if query["step"] and bool(query["method"]) == (self.types.get(query["metric"]) == "distribution"):
            raise ValueError("a rollup takes a method, unless the metric is a distribution")
        step = max(int(query["step"] or asked.interval // 1000), self.shortest_interval)
        while (asked.to - asked.start) / 1000 / step > _MOST_POINTS:
            step *= 2
        scope = dict(each.split(":", 1) for each in query["scope"].lower().split(",") if each != "*")
        compare = {">": operator.gt, ">=": operator.ge}.get(query["sign"])
        groups = defaultdict(lambda: defaultdict(float))
        for at, value, times, tags in self.points[query["metric"]]:
            is_selected = asked.start <= at * 1000 < asked.to and scope.items() <= tags.items()
            if is_selected and (not compare or (self.percentiles and compare(value, float(query["limit"])))):
                group = tuple(
                    f"{tag}:{tags.get(tag, 'N/A')}" for tag in (query["by"] or "").split(",") if tag
                )
                groups[group][int(at // step * step)] += times * (value if query["function"] == "sum" else 1)
        return groups
