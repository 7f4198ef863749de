"""Credentials for Amazon's, Google's and Azure's managed Prometheus, through the vendors' own libraries."""

import re
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cache, partial
from urllib.parse import urlsplit

from requests import PreparedRequest

from rollout_worker.errors import BadInput
from rollout_worker.metrics.sources.prometheus.options import PrometheusOptions
from rollout_worker.outbound.http import NoAnswer, quotable

#: Returns the headers that authorise one request.
_Authorise = Callable[[PreparedRequest], dict[str, str]]


class CloudCredentials:
    """Authorises requests. Each library finds its credentials at first use, and renews them as they expire.

    It runs on a thread of its own, since not every call that it makes takes a timeout.
    """

    def __init__(self, options: PrometheusOptions) -> None:
        self._cloud, self._timeout = options.cloud, options.timeout
        try:
            self._authorise = {"aws": _aws, "google": _google, "azure": _azure}[str(self._cloud)](options)
        except ImportError:
            raise BadInput(
                f'cloud = "{self._cloud}" needs a library: pip install "rollout-worker[{self._cloud}]"'
            ) from None
        self._thread = ThreadPoolExecutor(1)

    def sign(self, request: PreparedRequest) -> list[str]:
        """Add the credentials to a request, and return the secrets in them."""
        pending = self._thread.submit(self._authorise, request)
        try:
            headers = pending.result(self._timeout)
        except Exception as error:  # each library has its own
            pending.cancel()
            cause = quotable(str(error), ()) or f"no answer in {self._timeout:g}s"
            raise NoAnswer(f"no {self._cloud} credentials: {cause}") from None
        request.headers.update(headers)
        return [value.removeprefix("Bearer ") for name, value in headers.items() if name != "X-Amz-Date"]

    def close(self) -> None:
        self._thread.shutdown(wait=False, cancel_futures=True)


def _aws(options: PrometheusOptions) -> _Authorise:
    from botocore.auth import SigV4Auth
    from botocore.awsrequest import AWSRequest
    from botocore.session import Session

    session = Session()
    host = urlsplit(options.url.get_secret_value()).hostname or ""
    named = re.search(r"\.([a-z]{2}(?:-[a-z]+)+-\d+)\.", host)
    region = options.region or (named and named[1])
    if not region:
        raise BadInput(f'cloud = "aws" needs region, since {host} names none')

    def authorise(request: PreparedRequest) -> dict[str, str]:
        if (credentials := session.get_credentials()) is None:
            raise LookupError("none in the environment, a profile or a role")
        signed = AWSRequest(request.method, request.url, data=request.body)
        SigV4Auth(credentials.get_frozen_credentials(), "aps", region).add_auth(signed)
        return dict(signed.headers)

    return authorise


def _google(options: PrometheusOptions) -> _Authorise:
    import google.auth
    from google.auth.transport.requests import Request

    find = cache(lambda: google.auth.default(["https://www.googleapis.com/auth/monitoring.read"])[0])

    def authorise(_: PreparedRequest) -> dict[str, str]:
        credentials = find()
        if not credentials.valid:
            credentials.refresh(partial(Request(), timeout=options.timeout))  # type: ignore[no-untyped-call]
        headers: dict[str, str] = {}
        credentials.apply(headers)  # type: ignore[no-untyped-call]
        return headers

    return authorise


def _azure(options: PrometheusOptions) -> _Authorise:
    from azure.identity import DefaultAzureCredential, get_bearer_token_provider

    @cache
    def token_provider() -> Callable[[], str]:
        found = DefaultAzureCredential(connection_timeout=options.timeout, read_timeout=options.timeout)
        return get_bearer_token_provider(found, "https://prometheus.monitor.azure.com/.default")

    return lambda _: {"Authorization": f"Bearer {token_provider()()}"}
