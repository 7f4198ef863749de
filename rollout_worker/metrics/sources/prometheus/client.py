"""Prometheus's query API, with every way of failing turned into one error that says why."""

import base64
import copy
import math
import os
import re
import threading
from collections.abc import Iterable
from dataclasses import dataclass
from datetime import UTC, datetime
from functools import cache
from itertools import compress
from typing import Any, NamedTuple, Protocol
from urllib.parse import unquote, urlsplit

import requests
from prometheus_api_client import PrometheusConnect
from pydantic_core import from_json
from urllib3.exceptions import HTTPError
from urllib3.util.retry import Retry

from rollout_worker.metrics.protocol import MetricsUnavailable
from rollout_worker.metrics.sources.prometheus.clouds import CloudCredentials
from rollout_worker.metrics.sources.prometheus.options import PrometheusOptions
from rollout_worker.metrics.sources.prometheus.session import QuerySession
from rollout_worker.outbound.http import NoAnswer, quotable

_TOO_HEAVY = re.compile(
    "too many samples|no answer in|timed out|exceed|max(imum)?[ _-]?(number|samples)|limit of", re.IGNORECASE
)


class QueryFailed(MetricsUnavailable):
    """Prometheus gave no complete answer to one query."""

    @property
    def too_heavy(self) -> bool:
        """Whether a query over fewer samples might be answered."""
        return bool(_TOO_HEAVY.search(str(self)))


@dataclass(frozen=True, slots=True)
class Sample:
    labels: dict[str, str]
    value: float


class Answer(list[Sample]):
    """The samples at one time, and any doubt that the PromQL engine had about them."""

    def __init__(self, samples: Iterable[Sample] = (), warning: str | None = None) -> None:
        super().__init__(samples)
        self.warning = warning


class Native(NamedTuple):
    """One sample of a native histogram."""

    count: float  # type: ignore[assignment]
    #: The lower bound, upper bound and count of each bucket that is not empty.
    buckets: list[tuple[float, float, float]]


class Series(NamedTuple):
    """One series' own samples, oldest first. The values are all numbers, or all `Native`."""

    labels: dict[str, str]
    times: list[float]
    values: list[Any]


class Scrapes(list[Series]):
    """The series that a selector has in a span of time, and any doubt that the PromQL engine had."""

    def __init__(self, series: Iterable[Series] = (), warning: str | None = None) -> None:
        super().__init__(series)
        self.warning = warning


class Server(Protocol):
    """The queries that every check sends. `Prometheus` has them, and a backtest serves them from a cache."""

    def instant(self, query: str, at: float) -> Answer: ...

    def scrapes(self, selector: str, start: float, end: float) -> Scrapes: ...


def without_credentials(url: str) -> str:
    parts = urlsplit(url)
    return f"{parts.scheme}://{parts.netloc.rpartition('@')[2]}{parts.path.rstrip('/')}"


class Prometheus:
    """A client of one Prometheus server. Threads may share it."""

    def __init__(self, options: PrometheusOptions) -> None:
        parts = urlsplit(options.url.get_secret_value())
        self.options, self.url = options, without_credentials(options.url.get_secret_value())
        self._headers = {name: value.get_secret_value() for name, value in options.headers.items()}
        self._secrets = list(self._headers.values())
        if options.token:
            self._secrets.append(options.token.get_secret_value())
            self._headers["Authorization"] = f"Bearer {self._secrets[-1]}"
        if user := options.username or unquote(parts.username or ""):
            password = options.password.get_secret_value() or unquote(parts.password or "")
            self._secrets += [password, base64.b64encode(f"{user}:{password}".encode()).decode()]
            self._headers["Authorization"] = f"Basic {self._secrets[-1]}"
        self._cloud = CloudCredentials(options) if options.cloud else None
        self._local = threading.local()
        self._clients: list[PrometheusConnect] = []

    def remembering(self) -> "Prometheus":
        """Return a short-lived copy that sends each instant query once. Callers then share its answers."""
        twin = copy.copy(self)
        twin.instant = cache(self.instant)  # type: ignore[method-assign]
        return twin

    def instant(self, query: str, at: float, within: float | None = None) -> Answer:
        """Return a query's samples at one time. `within` shortens the timeout, in seconds."""
        result = self._ask("custom_query", query, params={"time": f"{at:.3f}"}, within=within)
        try:
            if result and not isinstance(result[0], dict):  # a scalar comes as a bare time and value
                samples = [Sample({}, float(result[1]))]
            else:
                samples = [Sample({**series["metric"]}, float(series["value"][1])) for series in result]
        except (LookupError, TypeError, ValueError):
            raise _unreadable(result) from None
        return Answer(samples, self._local.warning)

    def over(self, query: str, start: float, step: float, points: int) -> list[Answer]:
        """Return what `instant` would give at each of the times start, start + step and so on.

        Some servers move `start` back to a multiple of `step`; see `aligns_ranges`.
        """
        result = self._ask_range(query, start, step, points)
        answers = [Answer(warning=self._local.warning) for _ in range(points)]
        try:
            for series in result:
                for at, value in series["values"]:
                    point = round((at - start) / step)
                    if abs(start + point * step - at) > 0.01:
                        raise QueryFailed("Prometheus answered for other times than were asked for")
                    if 0 <= point < points:
                        answers[point].append(Sample(series["metric"], float(value)))
        except (LookupError, TypeError, ValueError):
            raise _unreadable(result) from None
        return answers

    def aligns_ranges(self, start: float, step: float) -> bool:
        """Return True if the server moves this start to a multiple of the step, as Thanos does."""
        result = self._ask_range("vector(1)", start, step, 2)
        try:
            return bool(result) and abs(float(result[0]["values"][0][0]) - start) > 0.01
        except (LookupError, TypeError, ValueError):
            raise _unreadable(result) from None

    def scrapes(self, selector: str, start: float, end: float) -> Scrapes:
        """Return each counter's own samples between two times."""
        return self.latest(f"{selector}[{max(1, round((end - start) * 1000))}ms]", end)

    def latest(self, query: str, at: float, within: float | None = None) -> Scrapes:
        """Return what a query gives of some counters, whether they are numbers or native histograms."""
        result = self._ask("custom_query", query, params={"time": f"{at:.3f}"}, within=within)
        try:
            return Scrapes(filter(None, map(_series_of, result)), self._local.warning)
        except (LookupError, TypeError, ValueError, AttributeError):
            raise QueryFailed("Prometheus answered with something that is not a list of counts") from None

    def exists(self, query: str, at: float) -> bool:
        """Return True if a query gives any series."""
        return bool(self.instant(f"count({query})", at))

    def server_time(self) -> float:
        """Return the time by the server's own clock."""
        result = self._ask("custom_query", "vector(time())", params={})
        try:
            return float(result[0]["value"][1])
        except (LookupError, TypeError, ValueError):
            raise _unreadable(result) from None

    def metric_names(self, *, required: bool = False) -> list[str]:
        """Return every metric's name. If the server cannot list them return none, unless `required`."""
        try:
            return [str(name) for name in self._ask("get_label_values", "__name__", params={})]
        except QueryFailed:
            if required:
                raise
            return []

    def close(self) -> None:
        while self._clients:
            self._clients.pop().close()
        if self._cloud:
            self._cloud.close()

    def _ask_range(self, query: str, start: float, step: float, points: int) -> Any:
        # The client rounds its own start and end to whole seconds.
        params = {"start": f"{start:.3f}", "end": f"{start + step * (points - 1):.3f}"}
        moment = datetime.fromtimestamp(start, UTC)
        return self._ask("custom_query_range", query, moment, moment, f"{step:.3f}", params=params)

    def _ask(self, method: str, *arguments: Any, params: dict[str, str], within: float | None = None) -> Any:
        timeout = min(self.options.timeout, within or math.inf)
        try:
            shorter = {"timeout": timeout} if within else {}
            return getattr(self._client(), method)(*arguments, params=params, **shorter)
        except requests.exceptions.SSLError:
            cause = "TLS failed; a private CA goes in ROLLOUT_PROMETHEUS_CA_FILE, or in a source's ca_file"
        except NoAnswer as error:
            cause = str(error)
        except (OSError, HTTPError) as error:
            timed_out = isinstance(error, requests.Timeout | TimeoutError) or "timed out" in str(error)
            cause = f"no answer in {timeout:g}s" if timed_out else f"no connection ({type(error).__name__})"
        except UnicodeError:
            cause = "a header holds a character that HTTP does not allow"
        raise QueryFailed(f"Prometheus at {self.url}: {cause}")

    def _client(self) -> PrometheusConnect:
        """Return this thread's client. Each has its own, since a session's connection pool is small."""
        if not hasattr(self._local, "client"):
            authority = self.options.ca_file or os.environ.get("REQUESTS_CA_BUNDLE")
            session = QuerySession(self.url, str(authority) if authority else True, self._sign, self._inspect)
            self._local.client = PrometheusConnect(
                self.url,
                headers=self._headers,
                retry=Retry(0, respect_retry_after_header=False),
                session=session,
                timeout=self.options.timeout,
            )
            self._clients.append(self._local.client)
        return self._local.client

    def _sign(self, request: requests.PreparedRequest) -> None:
        self._local.secrets = [*self._secrets, *(self._cloud.sign(request) if self._cloud else ())]

    def _inspect(self, response: requests.Response) -> None:
        """Raise QueryFailed unless the response is a complete result, and note any warning in it.

        This runs before prometheus-api-client sees the response, because that drops warnings and hides the
        status.
        """
        try:
            body = from_json(response.content, cache_strings="keys")
        except ValueError:
            body = None
        body = body if isinstance(body, dict) else {}
        data = body.get("data")
        if "/api/v1/label/" not in response.url.partition("?")[0]:
            data = data.get("result") if isinstance(data, dict) else None
        doubts, others = _sort_warnings(body.get("warnings"))
        if response.status_code != 200:
            cause = f"HTTP {response.status_code} {response.reason}: {body.get('error') or response.text}"
        elif body.get("status") != "success" or not isinstance(data, list):
            cause = f"not a query result: {body.get('error') or response.text}"
        elif others or body.get("isPartial"):
            cause = f"the answer may be partial: {others or 'some storage nodes are down'}"
        else:
            self._local.warning = quotable(doubts, self._local.secrets) or None
            response.json = lambda **_: body  # type: ignore[method-assign]  # or the client parses it again
            return
        cause = quotable(cause, self._local.secrets).removesuffix(":")
        raise QueryFailed(f"Prometheus at {self.url}: {cause}")


def _series_of(found: dict[str, Any]) -> Series | None:
    """Read one series of an answer. A sample that is no count, such as NaN, is a gap in it."""
    labels = found["metric"]
    if histograms := found.get("histograms") or ("histogram" in found and [found["histogram"]]):
        return Series(
            labels, [float(each[0]) for each in histograms], [_native(each[1]) for each in histograms]
        )
    moments, texts = zip(*(found.get("values") or [found["value"]]), strict=True)
    times, values = list(map(float, moments)), list(map(float, texts))
    if not (sum(values) < math.inf and min(values) >= 0):
        are_counts = [0 <= each < math.inf for each in values]
        times, values = list(compress(times, are_counts)), list(compress(values, are_counts))
    return Series(labels, times, values) if values else None


def _native(histogram: dict[str, Any]) -> Native:
    buckets = [
        (float(low), float(high), float(count)) for _, low, high, count in histogram.get("buckets", ())
    ]
    return Native(float(histogram["count"]), buckets)


def _sort_warnings(warnings: object) -> tuple[str, str]:
    """Return the engine's doubts about a query, and all other warnings, which may mean missing data.

    Prometheus 2.48 to 2.53 and Thanos put harmless notes, "PromQL info", in the same list. Those are dropped.
    """
    texts = [str(each) for each in (warnings if isinstance(warnings, list) else [warnings]) if each]
    doubts = [text for text in texts if "PromQL warning" in text]
    others = [text for text in texts if text not in doubts and "PromQL info" not in text]
    return "; ".join(doubts), "; ".join(others)


def _unreadable(result: list[Any]) -> QueryFailed:
    """Return the error for a result that is not a list of numbers, with advice where there is some."""
    keys = {key for series in result if isinstance(series, dict) for key in series}
    if keys & {"histogram", "histograms"}:
        return QueryFailed("the query gives native histograms, not numbers: wrap it in histogram_quantile()")
    if "values" in keys:
        return QueryFailed("the query gives a range of samples, not a value: wrap it in max_over_time()")
    return QueryFailed("Prometheus answered with something that is not a list of numbers")
