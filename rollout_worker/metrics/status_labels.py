"""Works out which label of a request counter holds the outcome, and which of its values are failures."""

import re
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass

from rollout_worker.promql import Matcher

#: The gRPC codes that are the server's fault. The others are a client's mistakes, or success.
_GRPC_FAILURES = ("Unknown", "DeadlineExceeded", "Unimplemented", "Internal", "Unavailable", "DataLoss")
_GRPC_OTHERS = (
    "OK Canceled Cancelled InvalidArgument NotFound AlreadyExists PermissionDenied ResourceExhausted "
    "FailedPrecondition Aborted OutOfRange Unauthenticated"
)
#: These are matched against a value's letters and digits, in lower case.
_FAILURE = re.compile("err|fail|timeout|timedout|exception|panic|unavailable|crash|fault|fatal|^ko$")
_SUCCESS = re.compile("success(ful)?|succeeded|ok(ay)?|done|completed?|good|pass(ed)?|none|noerror|unset")
_CLIENTS_DOING = re.compile("client|user|invalid|badrequest|notfound|unauth|forbidden|denied|cancel|redirect")

_STATUS_NAME = re.compile(
    "status|code|outcome|result|class|success|state|(^|_)(rc|ok|response)$", re.IGNORECASE
)
_FAILURE_NAME = re.compile("(is_|has_)?(error|err|errored|failed|failure|exception)(_type)?", re.IGNORECASE)
_BOOLEANS = (("true", "false"), ("1", "0"), ("yes", "no"))


@dataclass(frozen=True, slots=True)
class StatusLabel:
    label: str
    #: Selects the failed requests.
    errors: Matcher
    #: Values that a failed request may have, whether or not one has failed yet.
    failures: tuple[str, ...]
    #: Whether a failure can have no other values than these. For `result="ok"`, they are a guess.
    certain: bool = True


def status_labels(values_by_label: Mapping[str, Collection[str]]) -> list[StatusLabel]:
    """Return the labels that look like a request's outcome, the most telling first."""

    def rank(status: StatusLabel) -> tuple[bool, ...]:
        is_http = "500" in status.failures
        has_had_200 = any(re.fullmatch("20[014]", value) for value in values_by_label[status.label])
        named = _STATUS_NAME.search(status.label) or _FAILURE_NAME.fullmatch(status.label)
        # area_code="212" is a status by its looks alone.
        doubtful = is_http and not has_had_200 and not re.search("status|response|^code$", status.label)
        return not named, doubtful, not status.certain, not is_http

    found = [status_label(label, values) for label, values in sorted(values_by_label.items())]
    return sorted(filter(None, found), key=rank)


def status_label(label: str, values: Collection[str]) -> StatusLabel | None:
    """Recognise one label by the values that it has had. Return None if it does not hold an outcome."""
    seen = sorted(set(values) - {""})
    if not seen or label == "le" or label.startswith("__"):
        return None
    if _FAILURE_NAME.fullmatch(label):
        return _boolean(label, seen, fails_when=True) or _name_of_an_error(label, seen)
    if http := _by_http_status(label, seen):
        return http
    if any(value.startswith("STATUS_CODE_") for value in seen):
        return _one_of(label, "STATUS_CODE_ERROR")
    if not _STATUS_NAME.search(label):
        return _by_words(label, seen) if _only_outcomes(seen) else None
    if re.search("success|ok$", label.lower()) and (boolean := _boolean(label, seen, fails_when=False)):
        return boolean
    if "rpc" in label.lower() and all(value.isdigit() for value in seen):
        return _one_of(label, "2", "4", "12", "13", "14", "15")
    if set(seen) <= set("12345") and ("2" in seen or "class" in label.lower()):
        return _one_of(label, "5")
    return _grpc_by_name(label, seen) or _by_words(label, seen)


def is_unusual_outcome(label: str, value: str) -> bool:
    """Return True unless this value of an outcome's label is known to mean that all went well."""
    if "rpc" in label.lower() and value.isdigit():
        return value != "0"
    if _FAILURE_NAME.fullmatch(label) and value.lower() in ("false", "0", "no"):
        return False
    fine = _SUCCESS.fullmatch(_plain(value).removeprefix("statuscode")) or re.fullmatch("[1-3](..)?", value)
    return not (fine or (value.lower() in ("", "-", "true", "yes") and not _FAILURE_NAME.fullmatch(label)))


def _by_http_status(label: str, seen: list[str]) -> StatusLabel | None:
    """Describe a label whose values are HTTP statuses, or return None if they are not.

    Proxies write 0, 000 or a word where no response was sent, so not every value need be a status.
    """
    named = bool(_STATUS_NAME.search(label))
    statuses = [value for value in seen if re.fullmatch("[1-5][0-9][0-9]", value)]
    if statuses and (named or ("200" in seen and statuses == seen)):
        return StatusLabel(label, (label, "=~", "5.."), tuple(str(code) for code in range(500, 600)))
    for value in seen:
        if re.fullmatch("[1-5](xx|XX|x|X)", value):
            return _one_of(label, "5" + value[1:])
        if named and (grouped := re.fullmatch(r"([A-Za-z]+[_ -]?)?[1-5](xx|XX|00s|\*\*)", value)):
            return _one_of(label, f"{grouped[1] or ''}5{grouped[2]}")
        if named and (worded := re.fullmatch("([A-Za-z]+[_ -]?)?[1-5][0-9][0-9]([ _][A-Za-z _-]+)?", value)):
            before = worded[1] or ""
            failures = ("500 Internal Server Error",) if worded[2] else ("500", "502", "503", "504")
            known = [each for each in seen if each.startswith(f"{before}5")]
            errors = (label, "=~", f"{before}5..{'.*' if worded[2] else ''}")
            return StatusLabel(
                label, errors, tuple(known or (before + each for each in failures)), not worded[2]
            )
    return None


def _grpc_by_name(label: str, seen: list[str]) -> StatusLabel | None:
    plain = set(map(_plain, seen))
    grpc = {code.lower() for code in (*_GRPC_FAILURES, *_GRPC_OTHERS.split())}
    if not plain <= grpc or not ("grpc" in label.lower() or plain - {"ok", "unknown"}):
        return None
    shouted = [re.sub("(?<!^)(?=[A-Z])", "_", code).upper() for code in _GRPC_FAILURES]
    if any(value.islower() for value in seen):
        # Outside gRPC, "ok" and "not_found" are ordinary words, and a failure may be called anything.
        return _one_of(label, *map(str.lower, shouted)) if "rpc" in label.lower() else None
    if any("_" in value or (value.isupper() and value != "OK") for value in seen):
        return _one_of(label, *shouted) if "rpc" in label.lower() else None
    # With only OK to go by, Go's spelling cannot be told from Java's.
    return _one_of(label, *_GRPC_FAILURES, *(shouted if seen == ["OK"] else []))


def _by_words(label: str, seen: list[str]) -> StatusLabel | None:
    """Count every value as a failure unless it is known not to be, so that a new kind of failure is seen."""
    if label == "outcome" and {"CLIENT_ERROR", "SERVER_ERROR", "REDIRECTION"} & set(seen):
        return _one_of(label, "SERVER_ERROR")
    if label == "classification" and set(seen) <= {"success", "failure"}:
        return _one_of(label, "failure")
    successes = [value for value in seen if _SUCCESS.fullmatch(_plain(value))]
    excused = [value for value in seen if _CLIENTS_DOING.search(_plain(value))]
    failures = [
        value for value in seen if value not in successes + excused and _FAILURE.search(_plain(value))
    ]
    failures = [value for value in failures if _plain(value) != "default"]
    if not successes and not failures:
        return None
    fine = successes + excused if successes else [value for value in seen if value not in failures]
    errors = _none_of(label, fine) if fine else _one_of(label, *failures).errors
    return StatusLabel(label, errors, tuple(failures), certain=False)


def _boolean(label: str, seen: list[str], *, fails_when: bool) -> StatusLabel | None:
    for true, false in _BOOLEANS:
        if {value.lower() for value in seen} <= {true, false}:
            failure = true if fails_when else false
            return _one_of(
                label,
                failure.title() if seen[0].istitle() else failure.upper() if seen[0].isupper() else failure,
            )
    return None


def _name_of_an_error(label: str, seen: list[str]) -> StatusLabel:
    """Read a label such as exception, which is missing or says none when all went well."""
    fine = [value for value in seen if _SUCCESS.fullmatch(_plain(value))]
    failures = tuple(value for value in seen if value not in fine)
    return StatusLabel(label, _none_of(label, ["", *fine]), failures, certain=False)


def _only_outcomes(seen: list[str]) -> bool:
    """Return True for values such as success and error, which are outcomes whatever their label is called."""
    plain = set(map(_plain, seen))
    return bool(plain & {"success", "ok"}) and all(
        _SUCCESS.fullmatch(each) or _FAILURE.search(each) for each in plain
    )


def _plain(value: str) -> str:
    return re.sub("[^a-z0-9]", "", value.lower())


def _one_of(label: str, *failures: str) -> StatusLabel:
    errors = (label, "=", failures[0]) if len(failures) == 1 else (label, "=~", any_of(failures))
    return StatusLabel(label, errors, failures)


def _none_of(label: str, values: list[str]) -> Matcher:
    return (label, "!=", values[0]) if len(values) == 1 else (label, "!~", any_of(values))


def any_of(values: Iterable[str]) -> str:
    """Return a regular expression that matches these values and no others."""
    return "|".join(re.sub(r"([\\.+*?()|\[\]{}^$])", r"\\\1", value) for value in values)
