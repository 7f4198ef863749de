"""HTTP requests to a rollout-worker server. A refusal becomes the error that the server raised."""

import contextlib
import json
import re
from collections.abc import Iterator, Mapping
from typing import Any

import requests
from urllib3.exceptions import NewConnectionError

from rollout_worker.errors import BadInput, Conflict, Failure, NotFound
from rollout_worker.settings import Settings

CONNECT_TIMEOUT_SECONDS = 10
#: For answers that take a few database queries.
READ_TIMEOUT_SECONDS = 30
#: For answers that wait for Prometheus, for stores, or for the whole audit log.
SLOW_READ_TIMEOUT_SECONDS = 300

_ERRORS = {400: BadInput, 404: NotFound, 409: Conflict, 413: BadInput, 503: Failure}
#: Every answer of rollout-worker has this header, and a proxy's own error page does not.
_SERVER_HEADER = "x-rollout-worker"


class NoSuchRoute(BadInput):
    """The server's address has a wrong path, or the server is of an earlier release."""


class Connection:
    def __init__(self, settings: Settings) -> None:
        self._url = (settings.server_url or "").rstrip("/")
        self._token = settings.token.get_secret_value().strip() if settings.token else ""
        if not re.fullmatch(r"[!-~]*", self._token):
            raise BadInput("ROLLOUT_TOKEN has a space, a line break or a character that is not ASCII in it")
        self._verify = str(settings.server_ca_file) if settings.server_ca_file else True
        self._session = requests.Session()

    def close(self) -> None:
        self._session.close()

    def get(self, path: str, query: Mapping[str, Any] | None = None, *, slow: bool = False) -> Any:
        return self.get_with_headers(path, query, slow=slow)[0]

    def get_with_headers(
        self, path: str, query: Mapping[str, Any] | None = None, *, slow: bool = False
    ) -> tuple[Any, Mapping[str, str]]:
        with self._request("GET", path, query, None, slow) as response:
            return response.json(), response.headers

    def post(self, path: str, body: Any, query: Mapping[str, Any] | None = None) -> Any:
        return self.post_with_headers(path, body, query)[0]

    def post_with_headers(
        self, path: str, body: Any, query: Mapping[str, Any] | None = None
    ) -> tuple[Any, Mapping[str, str]]:
        with self._request("POST", path, query, json.dumps(body), slow=True) as response:
            return response.json(), response.headers

    def stream(self, path: str, query: Mapping[str, Any]) -> Iterator[str]:
        """Yield the answer's text as it arrives. Raise Failure if it is cut short."""
        with self._request("GET", path, query, None, slow=True) as response:
            response.encoding = "utf-8"
            yield from response.iter_content(2**16, decode_unicode=True)

    @contextlib.contextmanager
    def _request(
        self, method: str, path: str, query: Mapping[str, Any] | None, body: str | None, slow: bool
    ) -> Iterator[requests.Response]:
        headers = {"User-Agent": "rollout-worker", "Content-Type": "application/json"}
        if self._token:
            headers["Authorization"] = f"Bearer {self._token}"
        try:
            with self._session.request(
                method,
                f"{self._url}/api/v1/{path}",
                params={name: _encodable(value) for name, value in (query or {}).items()},
                data=body,
                headers=headers,
                auth=lambda request: request,  # or a .netrc entry would replace the token
                timeout=(
                    CONNECT_TIMEOUT_SECONDS,
                    SLOW_READ_TIMEOUT_SECONDS if slow else READ_TIMEOUT_SECONDS,
                ),
                verify=self._verify,
                allow_redirects=False,
                stream=True,
            ) as response:
                self._raise_if_refused(response)
                yield response
        except requests.RequestException as error:
            raise Failure(f"the server at {self._url} {_describe(error, method)}") from None

    def _raise_if_refused(self, response: requests.Response) -> None:
        status = response.status_code
        if _SERVER_HEADER not in response.headers:
            if status >= 500:
                trouble = _may_have_been_done(f"is not available: HTTP {status}", response.request.method)
                raise Failure(f"the server at {self._url} {trouble}")
            cause = (
                "a redirect, such as to https or a login page" if response.is_redirect else f"HTTP {status}"
            )
            raise Failure(
                f"{self._url} answered with {cause}, and not as this release of rollout-worker does: "
                "check ROLLOUT_SERVER_URL, and any proxy in between"
            )
        if status < 300:
            return
        if status == 401:
            advice = (
                "does not know the token in ROLLOUT_TOKEN"
                if self._token
                else "needs a token: set ROLLOUT_TOKEN"
            )
            raise BadInput(f"the server at {self._url} {advice}")
        detail = _detail(response)
        if status in _ERRORS and detail not in (None, "Not Found"):
            raise _ERRORS[status](detail)
        kind = {403: BadInput, 404: NoSuchRoute}.get(status, Failure)
        advice = (
            ". Check the path in ROLLOUT_SERVER_URL, and that the server is not older than this command"
            if status == 404
            else ""
        )
        raise kind(f"the server at {self._url} answered {status}: {detail or response.reason}{advice}")


def _encodable(value: Any) -> Any:
    """Replace the bytes of an argument that were not UTF-8, as the server would."""
    if isinstance(value, list):
        return [_encodable(each) for each in value]
    return value.encode(errors="replace") if isinstance(value, str) else value


def _detail(response: requests.Response) -> str | None:
    try:
        return str(response.json()["detail"])
    except (ValueError, KeyError, TypeError):
        return None


def _describe(error: requests.RequestException, method: str) -> str:
    """Say why there was no answer."""
    if isinstance(error, requests.exceptions.SSLError):
        return "failed the TLS handshake: check the address, or set ROLLOUT_SERVER_CA_FILE"
    if isinstance(error, requests.ConnectTimeout):
        return f"could not be reached within {CONNECT_TIMEOUT_SECONDS}s"
    cause: BaseException | None = error
    while cause:
        if isinstance(cause, NewConnectionError):
            return f"could not be reached: {getattr(cause.__cause__, 'strerror', None) or 'no connection'}"
        cause = cause.__cause__ or cause.__context__
    what = "did not answer in time" if isinstance(error, requests.Timeout) else "broke off its answer"
    return _may_have_been_done(what, method)


def _may_have_been_done(what: str, method: str | None) -> str:
    """Add that a request which changes something may have been carried out, though its answer was lost."""
    return f"{what}. It may have done what was asked: see `rollout status`" if method == "POST" else what
