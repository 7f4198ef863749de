"""Datadog's counts and distributions, read in whole intervals."""

import json
import math
import re
import time
from collections import defaultdict
from collections.abc import Mapping
from decimal import Decimal
from email.utils import mktime_tz, parsedate_tz
from typing import Any

from pydantic import Field, field_validator

from rollout_worker.files.fields import Duration
from rollout_worker.guards.kinds import UNITS_PER_SECOND, ReadsHistogram
from rollout_worker.metrics.protocol import MetricsUnavailable
from rollout_worker.metrics.windowed.backend import Mistake, Query, Row
from rollout_worker.metrics.windowed.reader import Timing
from rollout_worker.metrics.windowed.source import WindowedOptions, WindowedSource
from rollout_worker.outbound.http import Answer, NoAnswer, exchange, quotable
from rollout_worker.outbound.options import BaseUrl, Token
from rollout_worker.promql import matches
from rollout_worker.units import say_duration

#: Datadog's queries have no quoting, so only such names and values are written into one.
_NAME, _VALUE = re.compile(r"[A-Za-z][\w./-]*", re.ASCII), re.compile(r"[\w./:-]+", re.ASCII)
#: This share of the rate limit is left for the organisation's other users.
_LEFT_FOR_OTHERS = 0.1
#: So many points that are all on multiples of a longer interval suggest that Datadog has used that one.
_POINTS_THAT_SHOW_THE_INTERVAL = 6

#: For one series in one answer. Past 1,500 Datadog lengthens the intervals.
_MOST_POINTS = 1440

#: Each query's value, by time and group of tags.
_Points = dict[tuple[int, tuple[str, ...]], list[float]]


class DatadogOptions(WindowedOptions):
    url: BaseUrl = "https://api.datadoghq.com"
    api_key: Token
    application_key: Token
    interval: Duration = Field(default=20.0, validate_default=False)
    ingestion_delay: Duration = Field(default=30.0, validate_default=False)

    @field_validator("interval")
    @classmethod
    def _divides_a_minute(cls, seconds: float) -> float:
        if seconds < 1 or seconds % 1 or 60 % seconds:
            raise ValueError("must be whole seconds that divide a minute, such as 20s")
        return seconds


def open_source(name: str, options: Mapping[str, Any]) -> WindowedSource:
    chosen = DatadogOptions.of(f"sources.{name}", options)
    timing = Timing(int(chosen.interval), chosen.ingestion_delay, chosen.max_age, whole_intervals=True)
    return WindowedSource(Datadog(chosen), timing, breakdown_labels=chosen.breakdown_labels)


class Datadog:
    def __init__(self, options: DatadogOptions) -> None:
        self._options = options
        self._keys = {
            "DD-API-KEY": options.api_key.get_secret_value(),
            "DD-APPLICATION-KEY": options.application_key.get_secret_value(),
        }
        self._types: dict[str, str] = {}
        #: By time.monotonic(): when each method's rate limit lifts, and what to add for Datadog's time.
        self._limited_until: dict[str, float] = defaultdict(float)
        self._clock_offset: float | None = None

    def ping(self, now: float) -> None:
        self._timeseries(["sum:datadog.estimated_usage.hosts{*}"], now - 60, now, 60)

    def clock(self) -> float:
        """Go by the date of the last answer, which costs none of the rate limit."""
        if self._clock_offset is None:
            raise MetricsUnavailable("Datadog has not answered yet")
        return time.monotonic() + self._clock_offset

    def units_per_second(self, guard: ReadsHistogram) -> float:
        return UNITS_PER_SECOND[guard.histogram_unit()]

    def has_label(self, name: str, label: str) -> None:
        return None

    def fetch(self, query: Query, start: float, end: float, step: int) -> list[Row]:
        """Have Datadog apply the plain matchers and group by the rest, since it knows no patterns."""
        plain = [each for each in query.where if each[1] == "=" and _VALUE.fullmatch(each[2])]
        others = [each for each in query.where if each not in plain]
        tags = sorted({*query.by, *(each[0] for each in others), *filter(None, [query.slices])})
        for name in (query.name, *tags, *(each[0] for each in plain)):
            if not _NAME.fullmatch(name):
                raise Mistake(f"{name!r} cannot be the name of a metric or a tag in Datadog")
        scope = ",".join(f"{tag}:{value}" for tag, _, value in plain) or "*"
        series = f"{query.name}{{{scope}}}" + (f" by {{{','.join(tags)}}}" if tags else "")
        rows = []
        for (at, group), counts in self._counts(query, series, start, end, step).items():
            labels = {
                tag: value for tag, _, value in (each.partition(":") for each in group) if value != "N/A"
            }
            if counts[0] and matches(others, labels):
                values = tuple(labels.get(tag, "") for tag in query.by)
                rows.append(Row(at, at + step, values, labels.get(query.slices or "", ""), counts))
        return rows

    def _counts(self, query: Query, series: str, start: float, end: float, step: int) -> _Points:
        """Return the requests, and those slower than each bound, by interval and group of tags."""
        kind = self._type_of(query.name)
        if kind == "distribution":
            # Without percentiles a threshold gives nothing, as if no request were slow. So the last is 0.
            limits = [f"v>{Decimal(repr(each)):f}" for each in query.bounds] + ["v>=0"] * bool(query.bounds)
            functions = ["count", *(f"count(v: {each})" for each in limits)]
            texts = [f"{each}:{series}.as_count().rollup({step})" for each in functions]
        elif kind in ("count", "rate") and not query.bounds:
            texts = [f"sum:{series}.as_count().rollup(sum, {step})"]
        else:
            self._types.pop(query.name, None)  # its type can be corrected in Datadog
            needed = "a distribution" if query.bounds else "a count, a rate or a distribution"
            raise Mistake(f"{query.name} is a {kind} in Datadog, and this guard needs {needed}")
        points: _Points = {}
        for first in range(int(start), math.ceil(end), _MOST_POINTS * step):
            points |= self._timeseries(texts, first, min(end, first + _MOST_POINTS * step), step)
        if self._has_longer_intervals(texts[0], {at for at, _ in points}, step):
            raise MetricsUnavailable(f"Datadog did not answer in intervals of {step}s: raise interval")
        if query.bounds and points and not any(each[-1] for each in points.values()):
            raise Mistake(f"{query.name} answers no threshold query: enable percentiles for it in Datadog")
        return {key: each[: 1 + len(query.bounds)] for key, each in points.items() if start <= key[0] < end}

    def _has_longer_intervals(self, text: str, times: set[int], step: int) -> bool:
        """Return True if Datadog used a longer interval than was asked for, which its answer does not say.

        Requests that come once a minute look the same. But then the time between two points is empty.
        """
        used = math.gcd(*times)
        if used > step and len(times) >= _POINTS_THAT_SHOW_THE_INTERVAL:
            return bool(self._timeseries([text], min(times) + step, min(times) + used, step))
        return bool(used % step)

    def _type_of(self, metric: str) -> str:
        if (kind := self._types.get(metric)) is None:
            answer = self._call("GET", f"/api/v1/metrics/{metric.replace('/', '%2F')}")
            if answer.status == 404:
                raise Mistake(f"Datadog at {self._options.url} has no metric {metric}")
            kind = self._types[metric] = str(self._body(answer).get("type") or "metric with no type")
        return kind

    def _timeseries(self, texts: list[str], start: float, end: float, step: int) -> _Points:
        """Return each query's value, by time and group of tags."""
        asked = {
            "from": round(start * 1000),
            "to": round(end * 1000),
            "interval": step * 1000,
            "queries": [
                {"data_source": "metrics", "name": f"q{n}", "query": each} for n, each in enumerate(texts)
            ],
        }
        document = {"data": {"type": "timeseries_request", "attributes": asked}}
        body = self._body(self._call("POST", "/api/v2/query/timeseries", json.dumps(document).encode()))
        points: _Points = defaultdict(lambda: [0] * len(texts))
        try:
            found = body["data"]["attributes"]
            for series, values in zip(found.get("series") or (), found.get("values") or (), strict=True):
                group = tuple(sorted(map(str, series.get("group_tags") or ())))
                for at, value in zip(found["times"], values, strict=True):
                    if value and not 0 < value < math.inf:
                        raise ValueError
                    if value:
                        points[int(at) // 1000, group][series["query_index"]] += float(value)
        except (LookupError, TypeError, ValueError, AttributeError):
            raise MetricsUnavailable("Datadog answered with something other than counts") from None
        return points

    def _call(self, method: str, path: str, body: bytes | None = None) -> Answer:
        if (wait := self._limited_until[method] - time.monotonic()) > 0:
            raise MetricsUnavailable(
                f"Datadog's rate limit is spent for {say_duration(math.ceil(wait))}: raise check_every"
            )
        headers = {**self._keys, "Content-Type": "application/json"}
        try:
            answer = exchange(method, self._options.url + path, self._options, headers, body)
        except NoAnswer as error:
            raise MetricsUnavailable(f"Datadog at {self._options.url} {error}") from None
        limit, left, reset = (
            answer.number(f"x-ratelimit-{each}") for each in ("limit", "remaining", "reset")
        )
        if answer.status == 429 or (left is not None and left <= _LEFT_FOR_OTHERS * (limit or 0)):
            self._limited_until[method] = time.monotonic() + min(3600, 10 if reset is None else reset)
        if date := parsedate_tz(answer.headers.get("date", "")):
            self._clock_offset = mktime_tz(date) - time.monotonic()
        return answer

    def _body(self, answer: Answer) -> dict[str, Any]:
        body = answer.json()
        if answer.status == 200 and isinstance(body, dict) and not body.get("errors"):
            return body
        said = quotable(answer.body.decode(errors="replace"), self._keys.values())
        advice = (
            ". Check api_key, application_key, and that url is your site's"
            if answer.status in (401, 403)
            else ""
        )
        raise MetricsUnavailable(f"Datadog at {self._options.url}: HTTP {answer.status}: {said}{advice}")
