"""The session under prometheus-api-client: one deadline for a whole answer, and queries in the body."""

import time
from collections.abc import Callable
from typing import Any
from urllib.parse import urlencode

import requests

from rollout_worker.outbound.http import read_body

_LARGEST_ANSWER = 256 * 2**20
#: How a proxy that lets only GET through answers a POST.
_NO_POST = (403, 404, 405, 501)


class QuerySession(requests.Session):
    """It follows no redirect, keeps no cookie, and reads the environment once.

    A query in the URL costs more CPU to send, and proxies refuse a URL of more than 8 KB.
    """

    def __init__(self, url: str, verify: str | bool, inspect: Callable[[requests.Response], None]) -> None:
        super().__init__()
        self._verify, self.proxies = verify, requests.utils.get_environ_proxies(url)
        self._inspect, self._posts = inspect, True

    def request(self, method: Any, url: Any, *_: Any, **given: Any) -> requests.Response:
        """The client always asks for GET, and gives its parameters, headers and timeout by name."""
        posting = self._posts and "query" in given["params"]
        response = self._exchange(url, posting, given)
        if posting and response.status_code in _NO_POST:
            response = self._exchange(url, False, given)
            self._posts = not response.ok
        self._inspect(response)
        return response

    def _exchange(self, url: str, posting: bool, given: dict[str, Any]) -> requests.Response:
        deadline, form = time.monotonic() + given["timeout"], urlencode(given["params"])
        request = requests.PreparedRequest()
        request.method, request.url = ("POST", url) if posting else ("GET", f"{url}?{form}")
        request.headers = requests.structures.CaseInsensitiveDict(given["headers"] or {})
        request.headers["User-Agent"] = "rollout-worker"
        if posting:
            request.body = form.encode()
            request.headers["Content-Type"] = "application/x-www-form-urlencoded"
            request.headers["Content-Length"] = str(len(form))
        adapter = self.get_adapter(url)
        with adapter.send(request, True, given["timeout"], self._verify, proxies=self.proxies) as response:
            response._content = read_body(response, deadline, _LARGEST_ANSWER)
            response.raw.release_conn()
        return response
