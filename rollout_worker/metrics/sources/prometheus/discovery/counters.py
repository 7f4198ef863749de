"""Chooses the counter of a service's requests, and the selector of those that failed."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace

from rollout_worker.metrics.sources.prometheus.discovery import names
from rollout_worker.metrics.sources.prometheus.discovery.cohorts import CohortLabel, cohort_label, slice_label
from rollout_worker.metrics.sources.prometheus.discovery.names import Likeness
from rollout_worker.metrics.sources.prometheus.discovery.narrowing import Narrowed, narrow
from rollout_worker.metrics.sources.prometheus.discovery.series import Inventory, Metric
from rollout_worker.metrics.status_labels import StatusLabel, status_labels
from rollout_worker.promql import Matcher


@dataclass(frozen=True)
class Failures:
    """One way in which failed requests are counted."""

    #: The request counter itself, or a counter of failures alone.
    metric: Metric
    matchers: tuple[Matcher, ...] = ()
    #: False if the values that mean failure are a guess.
    certain: bool = True

    @property
    def selector(self) -> str:
        return self.metric.selector(*self.matchers)


@dataclass(frozen=True)
class RequestCounter:
    requests: Narrowed
    failures: Failures
    #: gRPC answers a failed call with HTTP 200, so a proxy has a second label for it.
    grpc_failures: Failures | None = None
    #: Whether `requests` counts only those that succeeded, so that the failures are not among them.
    only_successes: bool = False

    @property
    def name(self) -> str:
        return self.requests.name

    @property
    def likeness(self) -> Likeness:
        return names.likeness(self.name)

    @property
    def is_a_queue(self) -> bool:
        """Whether this is a pair such as tasks_succeeded_total and tasks_failed_total."""
        return self.only_successes and names.names_work(self.name)

    @property
    def has_http_status(self) -> bool:
        return any(re.search(r"5(\.\.|xx)", value.lower()) for _, _, value in self.failures.matchers)

    def cohort(self, flag: str) -> CohortLabel | None:
        found = cohort_label(flag, self.requests.metric.values)
        return found if found and found.label in self.failures.metric.values else None


def request_counters(inventory: Inventory, metrics: Sequence[Metric], flag: str) -> list[RequestCounter]:
    """Return every counter whose failures can be told from its successes."""
    found: list[RequestCounter] = []
    for metric in metrics:
        if (status_labels(metric.values) or _partner(metric, metrics)) and inventory.is_counter(metric):
            requests = narrow(inventory.with_traffic(metric), flag)
            found += filter(None, [with_failures(requests, metrics)])
    return found


def most_likely(counters: Sequence[RequestCounter]) -> list[RequestCounter]:
    """Keep the counters that may well be of the requests which the service answers."""
    queues = [each for each in counters if each.is_a_queue]
    # Beside a queue, a counter of nothing but health checks is not the service's work.
    counters = [
        each for each in counters if not each.only_successes and (each.requests.metric.series or not queues)
    ]
    with_http = [each for each in counters if each.has_http_status]
    likely = [each for each in counters if each.likeness == Likeness.LIKE]
    if not any(names.names_a_server(each.name) for each in likely):
        likely += [each for each in with_http if each.likeness == Likeness.NEUTRAL]
    likely = (
        likely
        or queues
        or [each for each in counters if each.likeness == Likeness.NEUTRAL]
        or [each for each in with_http if each.likeness == Likeness.OTHER_WORK]
    )
    likely = [each for each in likely if each.failures.matchers] or likely  # a status label over a partner
    return [each for each in likely if not each.requests.only_leaving] or likely


def kinds_of_traffic(counters: Sequence[RequestCounter], flag: str) -> list[RequestCounter]:
    """Return the best counter of each kind of request that users have made, the best of all first."""
    kept: list[RequestCounter] = []
    for counter in sorted(counters, key=lambda each: rank(each, flag)):
        is_a_part = not counter.cohort(flag) and any(_counts_a_subset(counter, other) for other in counters)
        if not is_a_part and not any(_count_the_same(counter, other) for other in kept):
            kept.append(counter)
    serving = [each for each in kept if each.requests.metric.series]
    return [each for each in serving if each.requests.metric.total > 0 or each.cohort(flag)] or serving


def best_kinds(kinds: list[RequestCounter], flag: str) -> list[RequestCounter]:
    """Narrow several kinds of request by what is known of each. If several are left, the user chooses."""
    left = [each for each in kinds if _preference(each, flag) == _preference(kinds[0], flag)]
    left = [each for each in left if each.failures.certain] or left
    # A counter that has seen a health check is surely of requests that the service answers.
    if any(each.requests.probes for each in left):
        return [each for each in left if each.requests.probes or names.names_a_server(each.name)]
    return left


def with_failures(requests: Narrowed, metrics: Sequence[Metric]) -> RequestCounter | None:
    """Find a counter's failures: by its status label, or else in a counter that is named like it.

    app_errors_total goes with app_requests_total, and tasks_failed_total with tasks_succeeded_total.
    """
    partner, apart = _partner(requests.metric, metrics), names.counts_successes(requests.name)
    if partner is None:
        return _with_status(requests)
    paired = RequestCounter(requests, Failures(narrowed_like(partner, requests)), only_successes=apart)
    return paired if apart else _with_status(requests) or paired


def _with_status(requests: Narrowed) -> RequestCounter | None:
    """Find the failures by the counter's own status label."""

    def failures(status: StatusLabel) -> Failures:
        return Failures(requests.metric, (status.errors,), status.certain)

    statuses = status_labels(requests.metric.values or requests.with_probes.values)
    if not statuses:
        return None
    grpc = next((each for each in statuses if "grpc" in each.label.lower()), None)
    main = next((each for each in statuses if each is not grpc and each.certain), statuses[0])
    return RequestCounter(requests, failures(main), failures(grpc) if grpc and grpc is not main else None)


def narrowed_like(failures: Metric, requests: Narrowed) -> Metric:
    """Narrow a counter of failures as its requests were, where it has the labels."""
    added = [each for each in requests.metric.matchers if each not in failures.matchers]
    shared = [each for each in added if each[0] in failures.values]
    return replace(failures, matchers=(*failures.matchers, *shared))


def _partner(requests: Metric, metrics: Sequence[Metric]) -> Metric | None:
    of_failures = (each for each in metrics if names.counts_failures(each.name))
    if names.counts_successes(requests.name):
        ours = names.without_outcome(requests.name)
        partners = [each for each in of_failures if names.without_outcome(each.name) == ours]
    elif names.likeness(requests.name) == Likeness.LIKE:
        partners = [each for each in of_failures if names.subject(each.name) == names.subject(requests.name)]
    else:
        return None
    return partners[0] if len(partners) == 1 else None


def _preference(counter: RequestCounter, flag: str) -> tuple[bool, bool, bool]:
    """Sort first what has this flag's cohorts, and slices too; and last what lives only with another flag."""
    cohort = counter.cohort(flag)
    of_another_flag = any(label == "flag" and value != flag for label, value in counter.requests.sides)
    return not cohort, not (cohort and slice_label(counter.requests.metric.values)), of_another_flag


def rank(counter: RequestCounter, flag: str) -> tuple[object, ...]:
    """Order counters of the same requests, the most useful first."""
    return (
        *_preference(counter, flag),
        not counter.requests.probes,
        not counter.failures.certain,
        names.measures_time(counter.name),
        names.measures_a_part(counter.name),
        len(names.subject(counter.name)),
        "request" not in names.stems(counter.name),
        -len(counter.requests.metric.values),
        counter.name,
    )


def _count_the_same(one: RequestCounter, other: RequestCounter) -> bool:
    ours, theirs = names.subject(one.name), names.subject(other.name)
    related = ours <= theirs or theirs <= ours
    return ours == theirs or (related and one.requests.has_same_traffic(other.requests))


def _counts_a_subset(part: RequestCounter, whole: RequestCounter) -> bool:
    """Return True if `part` counts only some of `whole`'s requests, such as the retried ones.

    The sign is a longer name and less traffic.
    """
    ours, theirs = names.subject(part.name), names.subject(whole.name)
    fewer = part.requests.metric.total < whole.requests.metric.total
    return bool(theirs) and theirs < ours and fewer and not part.requests.has_same_traffic(whole.requests)
