"""The session under prometheus-api-client: one deadline for a whole answer, and queries in the body."""

import time
from collections.abc import Callable
from typing import Any
from urllib.parse import quote, urlencode

import requests

from rollout_worker.outbound.http import read_body

_LARGEST_ANSWER_BYTES = 256 * 2**20
#: How a proxy that lets only GET through answers a POST.
_POST_REFUSED_STATUSES = (403, 404, 405, 501)
# Thanos and VictoriaMetrics otherwise answer with what they could reach. Prometheus ignores these, and
# Google refuses them.
_COMPLETE = {"partial_response": "false", "deny_partial_response": "1", "nocache": "1"}
_GOOGLES_REFUSAL = b"Cannot bind query parameter"


class QuerySession(requests.Session):
    """Sends queries by POST where it can, and follows no redirect and keeps no cookie.

    A query in the URL costs more CPU to send, and proxies refuse a URL of more than 8 KB. Proxy settings are
    read from the environment once.
    """

    def __init__(
        self,
        url: str,
        verify: str | bool,
        sign: Callable[[requests.PreparedRequest], None],
        inspect: Callable[[requests.Response], None],
    ) -> None:
        super().__init__()
        self._verify, self.proxies = verify, requests.utils.get_environ_proxies(url)
        self._sign, self._inspect, self._posts, self._extra = sign, inspect, True, _COMPLETE

    def request(self, method: Any, url: Any, *_: Any, **given: Any) -> requests.Response:
        """Send a query by POST, and fall back to GET if a proxy refuses that.

        The client always asks for GET, and gives its parameters, headers and timeout by name.
        """
        posting = self._posts and "query" in given["params"]
        response = self._exchange(url, posting, given)
        if posting and response.status_code in _POST_REFUSED_STATUSES:
            response = self._exchange(url, False, given)
            self._posts = not response.ok
        if self._extra and response.status_code == 400 and _GOOGLES_REFUSAL in response.content:
            self._extra = {}
            return self.request(method, url, **given)
        self._inspect(response)
        return response

    def _exchange(self, url: str, posting: bool, given: dict[str, Any]) -> requests.Response:
        params = {**self._extra, **given["params"]} if "query" in given["params"] else given["params"]
        # A signature covers the URL's query as it is written, and there a space must be %20.
        deadline, form = time.monotonic() + given["timeout"], urlencode(params, quote_via=quote)
        request = requests.PreparedRequest()
        request.method, request.url = ("POST", url) if posting else ("GET", f"{url}?{form}")
        request.headers = requests.structures.CaseInsensitiveDict(given["headers"] or {})
        request.headers["User-Agent"] = "rollout-worker"
        if posting:
            request.body = form.encode()
            request.headers["Content-Type"] = "application/x-www-form-urlencoded"
            request.headers["Content-Length"] = str(len(form))
        self._sign(request)
        adapter = self.get_adapter(url)
        with adapter.send(request, True, given["timeout"], self._verify, proxies=self.proxies) as response:
            response._content = read_body(response, deadline, _LARGEST_ANSWER_BYTES)
            response.raw.release_conn()
        return response
