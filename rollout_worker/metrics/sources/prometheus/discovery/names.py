"""What the words in a metric's name say about it."""

import re
from enum import IntEnum


def _vocabulary(text: str) -> frozenset[str]:
    return frozenset(text.split())


_REQUEST = _vocabulary("request req response resp rq call hit http https grpc rpc api handled served")
_SERVER = _vocabulary("http https grpc server")
#: Requests that the service sends, and those for its own /metrics.
_NOT_SERVED = _vocabulary("client outbound outgoing egress promhttp httpclient okhttp")
_NOT_A_COUNT = _vocabulary("byte size active inflight flight progress pending message msg")
_OTHER_WORK = _vocabulary(
    "db database sql query querie cache redis repository task job queue celery kafka gc scrape dns log"
)
_FAILURE = _vocabulary("error err failed failure exception 5xx")
#: Not "completed" or "processed", which often take in the failures.
_SUCCESS = _vocabulary("succeeded success successe successful ok")
_WORK = _vocabulary("task job queue celery worker message msg event")
_TIME = _vocabulary("duration latency latencie time timing elapsed runtime second millisecond ms")
_PART_OF_A_REQUEST = _vocabulary("connect cx header first ttfb wait render db")
#: Words that do not say whose requests a metric counts.
_GENERIC = (
    (_REQUEST - {"http", "grpc"})
    | _FAILURE
    | _SUCCESS
    | _TIME
    | _vocabulary("total count by status code xx view method server received entrypoint router service")
)


class Likeness(IntEnum):
    """How much a name looks like that of the requests which a service answers."""

    UNLIKE = 0
    #: Tasks, queries and the like, which are the requests only of a service that has no others.
    OTHER_WORK = 1
    NEUTRAL = 2
    LIKE = 3


def words(name: str) -> list[str]:
    """Split a name into lower-case words."""
    return re.findall("[a-z0-9]+", re.sub("(?<=[a-z])(?=[A-Z])", "_", name).lower())


def stems(name: str) -> set[str]:
    """Return a name's words without their plural s."""
    return {
        word if word in ("ms", "https", "status", "dns", "redis") else _singular(word) for word in words(name)
    }


def _singular(word: str) -> str:
    return word if word.endswith("ss") else word.removesuffix("s")


def likeness(name: str) -> Likeness:
    """Rate how much a metric's name looks like a count of the requests that a service answers."""
    found = stems(name)
    if found & (_NOT_SERVED | _NOT_A_COUNT | _FAILURE):
        return Likeness.UNLIKE
    if found & _OTHER_WORK and not names_a_server(name):
        return Likeness.OTHER_WORK
    return Likeness.LIKE if found & _REQUEST else Likeness.NEUTRAL


def names_a_server(name: str) -> bool:
    return bool(stems(name) & _SERVER)


def subject(name: str) -> set[str]:
    """Return the words that say whose requests these are: flask and http in flask_http_request_total."""
    return stems(name) - _GENERIC


def counts_failures(name: str) -> bool:
    return bool(stems(name) & _FAILURE) and not stems(name) & _NOT_SERVED


def counts_successes(name: str) -> bool:
    found = stems(name)
    return bool(found & _SUCCESS) and not found & (_NOT_SERVED | _FAILURE | _TIME)


def without_outcome(name: str) -> set[str]:
    """Return the words that tasks_succeeded_total and tasks_failed_total share."""
    return stems(name) - _SUCCESS - _FAILURE - {"total", "count"}


def names_work(name: str) -> bool:
    """Return True for requests, tasks, jobs or messages, and False for reloads, logins and the like."""
    return bool(stems(name) & (_WORK | _REQUEST))


def may_count_requests(name: str) -> bool:
    """Return True for the names that are still looked at when there are too many for all."""
    has_outcome = counts_successes(name) or counts_failures(name)
    return likeness(name) == Likeness.LIKE or (has_outcome and names_work(name))


def measures_time(name: str) -> bool:
    return bool(stems(name) & _TIME)


def measures_a_part(name: str) -> bool:
    """Return True for the time to connect, to send headers and the like."""
    return bool(stems(name) & _PART_OF_A_REQUEST)
