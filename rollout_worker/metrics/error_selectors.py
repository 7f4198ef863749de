"""Finds the ways in which a guard's two counters would miss failed requests.

A selector that matches nothing looks just like a service that never fails. So it is held against the labels
of the service's own series, which show what a failed request would look like.
"""

import re
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from http import HTTPStatus

from rollout_worker.guards.cohorts import Cohorts
from rollout_worker.guards.kinds import Guard, ReadsCounters
from rollout_worker.metrics.status_labels import (
    StatusLabel,
    status_label,
    status_labels,
)
from rollout_worker.promql import (
    Matcher,
    join_matchers,
    join_selector,
    matches,
    negated,
    split_matchers,
    split_selector,
)
from rollout_worker.spelling import nearest

Series = Sequence[Mapping[str, str]]

#: Labels that libraries put only on failed requests, such as OpenTelemetry's error_type.
_FAILURE_LABEL = re.compile("error|exception|fail|fault", re.IGNORECASE)
_OUTCOME_LABEL = re.compile("status|code|outcome|result|classification|success", re.IGNORECASE)
_PROXY_CODES = {"499", "520", "598", "599"}
_PATTERN = re.compile(r"\.\.|\.[*+]|\||\[.*\]|\\d")
_RATE_NAME = re.compile(r"(^|[:_])(i?rate|increase|delta|ratio|per_second|[qr]ps)(_?\d+[smhdw])?($|:)")


def why_no_counter(selector: str) -> str | None:
    """Say why this cannot be a count of requests, going by its name."""
    name, matchers = split_selector(selector)
    stem, _, suffix = name.rpartition("_")
    if suffix == "bucket" and not any(label == "le" and sign == "=" for label, sign, _ in matchers):
        better = join_selector(f"{stem}_count", [each for each in matchers if each[0] != "le"])
        return f"{name} counts each request once for every bucket: write {better}"
    if suffix == "created" or name.endswith(("_seconds_sum", "_milliseconds_sum", "_ms_sum", "_bytes_sum")):
        return f"{name} is not a count of requests: name the metric that ends in _count or _total"
    if suffix not in ("total", "count", "bucket") and _RATE_NAME.search(name):
        return (
            f"{name} is a rate, and a guard counts requests: name the counter behind it, or use a query guard"
        )
    return None


def why_never_matches(name: str, matchers: Sequence[Matcher], series: Series) -> str | None:
    """Say why one of these matchers could not select a failed request of a metric that has these series."""
    reasons = (_why_matcher_fails(name, matcher, series) for matcher in matchers)
    return next(filter(None, reasons), None)


def service_matchers(guard: ReadsCounters) -> list[Matcher]:
    """Return the matchers of `requests` that pick out the service, as opposed to an outcome."""
    (name, own), (events_name, events) = map(split_selector, guard.counters[:2])
    differing = [each for each in own if each not in events]
    if guard.counters.events_are_apart and name == events_name and len(differing) == 1:
        own = [each for each in own if each in events]  # that one tells successes from failures
    return [each for each in own if not _OUTCOME_LABEL.search(each[0])]


@dataclass(frozen=True)
class ErrorSelectors:
    """One guard's selectors, beside the series that exist."""

    guard: ReadsCounters
    cohorts: Cohorts | None
    #: The service's series of the requests' metric, whatever their outcome.
    request_series: Series
    #: The same for the errors' metric, which is often the same one.
    error_series: Series

    def why_blind(self) -> str | None:
        """Say why `errors` would not count this service's failures, with a selector that would."""
        if self.guard.counters.events_are_good:  # a guard that has seen no success says so itself
            return self._outside_every_cohort()
        cause = self._other_service() or why_never_matches(
            self._errors_name, self._added_matchers, self.error_series
        )
        if cause := cause or self._stray_matcher() or self._contradiction():
            return f"{self.guard.counters.events_key} cannot match a failed request: {cause}{self.cure()}"
        return self._outside_every_cohort()

    def cure(self) -> str:
        """Return a sentence with the selector of this service's failures, if its labels show one."""
        status = self._status_label(self.request_series)
        if status is None or self.guard.counters.events_are_good:
            return ""
        name, matchers = split_selector(self.guard.counters.requests)
        kept = [each for each in matchers if each[0] != status.label]
        both = f"requests: {join_selector(name, kept)} and " if kept != matchers else ""
        both = "" if self.guard.counters.events_are_apart else both
        return (
            f". Write {both}{self.guard.counters.events_key}: {join_selector(name, [*kept, status.errors])}"
        )

    def is_proven(self) -> bool:
        """Return True if the labels show that `errors` will match a failure, even before there is one."""
        if self.guard.counters.events_are_good:
            return False
        status = self._status_label(self.error_series)
        own = [
            each
            for each in split_selector(self.guard.counters.events)[1]
            if each not in service_matchers(self.guard)
        ]
        return bool(
            status and status.certain and all(matches(own, {status.label: each}) for each in status.failures)
        )

    def failures_to_watch(self, others: Iterable[Guard]) -> str | None:
        """Select the service's failures, unless `errors` is sure to count them all.

        Failures that `errors` leaves out by a negative matcher, or that one of the `others` counts, are
        left out on purpose.
        """
        status = None if self.guard.counters.events_are_good else self._status_label(self.request_series)
        name, matchers = split_selector(self.guard.counters.requests)
        if status is None or not status.failures or (self._errors_name != name and self._failed_series):
            return None
        service = service_matchers(self.guard)
        own = [each for each in split_selector(self.guard.counters.events)[1] if each not in service]
        left_out = [each for each in own if each[1] in ("!=", "!~") and each[2] and self._errors_name == name]
        for other in others:
            if other is self.guard or not isinstance(other, ReadsCounters) or other.counters.events_are_good:
                continue
            other_name, selected = split_selector(other.counters.events)
            added = [each for each in selected if each not in matchers]
            if other_name == name and len(added) == 1:
                left_out.append(negated(added[0]))
        due = [
            labels
            for labels in ({status.label: value} for value in status.failures)
            if matches([each for each in left_out if each[0] == status.label], labels)
        ]
        required = [each for each in own if each not in left_out]
        if self._errors_name == name and all(matches(required, labels) for labels in due):
            return None
        seen = (status.label, "=~", "|".join(map(re.escape, status.failures)))
        return join_selector(name, [*service, status.errors if status.certain else seen, *left_out])

    @cached_property
    def _errors_name(self) -> str:
        return split_selector(self.guard.counters.events)[0]

    @cached_property
    def _added_matchers(self) -> list[Matcher]:
        """The matchers that `errors` has and `requests` has not."""
        shared = split_selector(self.guard.counters.requests)[1]
        return [each for each in split_selector(self.guard.counters.events)[1] if each not in shared]

    @cached_property
    def _failed_series(self) -> Series:
        return [each for each in self.error_series if matches(self._added_matchers, each)]

    def _status_label(self, series: Series) -> StatusLabel | None:
        """Return the label that holds the outcome: the one that `errors` uses, if it is such a label."""
        found = status_labels(values_by_label(series))
        used = [
            each
            for each in found
            if each.certain and each.label in {label for label, _, _ in self._added_matchers}
        ]
        return next(iter(used + found), None)

    def _other_service(self) -> str | None:
        """Find a matcher by which `errors` selects another service than `requests` does."""
        if self._errors_name != split_selector(self.guard.counters.requests)[0] and self._failed_series:
            return None  # as when a load balancer counts the requests, and the application the errors
        for theirs in service_matchers(self.guard):
            for own in self._added_matchers:
                if own[0] == theirs[0] and not any(matches([own], each) for each in self.request_series):
                    return f"it has {join_matchers([own])} where requests has {join_matchers([theirs])}"
        return None

    def _stray_matcher(self) -> str | None:
        """Find a matcher beside the one for the outcome that no series meets, such as a misspelt route."""
        status = self._status_label(self.error_series)
        if status is None or status.label not in {label for label, _, _ in self._added_matchers}:
            return None
        for matcher in self._added_matchers:
            label = matcher[0]
            for_outcome = (
                label == status.label or _FAILURE_LABEL.search(label) or _OUTCOME_LABEL.search(label)
            )
            if not for_outcome and not any(matches([matcher], each) for each in self.error_series):
                seen = _list_values(label, self.error_series)
                return f"no series of {self._errors_name} has {join_matchers([matcher])}{seen}"
        return None

    def _contradiction(self) -> str | None:
        """Find matchers on the outcome that no value can meet together, as in code="200",code=~"5.."."""
        status = self._status_label(self.error_series)
        if status is None:
            return None
        together = [each for each in split_selector(self.guard.counters.events)[1] if each[0] == status.label]
        values = {*status.failures, *values_by_label(self.error_series)[status.label]}
        selected = [each for each in together if not each[1].startswith("!") and each in self._added_matchers]
        wanted = [value for value in values if selected and matches(selected, {status.label: value})]
        shared = [each for each in together if each not in self._added_matchers]
        if wanted and not any(matches(shared, {status.label: value}) for value in wanted):
            return f"no value meets all of {join_matchers(together)}"
        return None

    def _outside_every_cohort(self) -> str | None:
        """Say so if requests are labelled by cohort, and errors are not."""
        if self.cohorts is None or not any(map(self._in_a_cohort, self.request_series)):
            return None
        own_metric = self._errors_name != split_selector(self.guard.counters.requests)[0]
        errors = self.error_series if own_metric else self._failed_series
        if not errors or any(map(self._in_a_cohort, errors)):
            return None
        labels = sorted(
            {
                label
                for label, _, _ in split_matchers(self.cohorts.canary) + split_matchers(self.cohorts.control)
            }
        )
        others = [each for each in self.request_series if own_metric or each not in errors]
        of_errors, of_others = (
            {tuple(each.get(label) for label in labels) for each in group} for group in (errors, others)
        )
        unlabelled = all(None in values for values in of_errors)
        # Requests that never ask for the flag are in no cohort, and theirs may be the only failures so far.
        if (own_metric and unlabelled) or (of_errors.isdisjoint(of_others) and (own_metric or unlabelled)):
            found = (
                f"has no label {', '.join(labels)}"
                if unlabelled
                else f"is in neither cohort{_list_values(labels[0], errors)}"
            )
            return (
                f"requests are labelled by cohort, but {self.guard.counters.events} {found}, so none of it "
                "would be counted. Label it the same way, or give this guard cohorts: none"
            )
        return None

    def _in_a_cohort(self, labels: Mapping[str, str]) -> bool:
        return self.cohorts is None or self.cohorts.includes(labels)


def values_by_label(series: Series) -> dict[str, set[str]]:
    values: dict[str, set[str]] = defaultdict(set)
    for labels in series:
        for label, value in labels.items():
            values[label].add(value)
    return values


def _why_matcher_fails(name: str, matcher: Matcher, series: Series) -> str | None:
    """Say why a matcher could select no failed request. Return None if it does, or one day may."""
    label, sign, wanted = matcher
    having, lacking = ([each for each in series if (label in each) == has] for has in (True, False))
    is_met = any(matches([matcher], each) for each in series)
    if sign == "=" and _PATTERN.search(wanted) and not is_met:
        return f"{join_matchers([matcher])} is compared as plain text, and a pattern needs =~"
    if not series or (lacking and matches([matcher], {})):
        return None
    labels = sorted(set(values_by_label(series)) - {"__name__"})
    if not having:
        near = nearest(label, labels)
        if _FAILURE_LABEL.search(label) and not (near and _FAILURE_LABEL.search(near)):
            return None
        return f"{name} has no label {label}" + (f" (did you mean {near}?)" if near else "")
    status = status_label(label, {each[label] for each in having})
    if status is None or not status.certain:
        return None
    renamed = [each for each in status_labels(values_by_label(lacking)) if each.certain]
    if renamed and _OUTCOME_LABEL.search(label) and not any(renamed[0].label in each for each in having):
        return f"some series of {name} have the label {renamed[0].label} instead of {label}"
    if is_met or _could_be_met(matcher, status):
        return None
    return f"no value of {label} can match {join_matchers([matcher])}{_list_values(label, series)}"


def _could_be_met(matcher: Matcher, status: StatusLabel) -> bool:
    """Return True if a value that the label has not had yet, but may come to have, meets the matcher."""
    label, values = status.label, set(status.failures)
    values |= {value.replace("5", digit, 1) for value in status.failures for digit in "1234"}
    if "500" in values:
        # Any code may be named, but a pattern that meets only one that nobody sends, as 5* does, is a slip.
        values = values if matcher[1] == "=" else {str(code.value) for code in HTTPStatus} | _PROXY_CODES
        values |= {"0", "000"}
    if "grpc" in label.lower():  # any code may be guarded, so only another protocol's is surely wrong
        return not any(matches([matcher], {label: value}) for value in ("500", "5xx"))
    return any(matches([matcher], {label: value}) for value in values)


def _list_values(label: str, series: Series) -> str:
    values = sorted(values_by_label(series)[label])
    return f" (seen: {', '.join(value[:40] for value in values[:8])})" if values else ""
