"""After a rollback, the account names the label that explains the breach, and no other."""

import io
import itertools
import json
import random
import re
import threading
from collections import Counter

import httpx
import pytest

from rollout_worker.cli.backends.local import Local
from rollout_worker.cli.terminal.follow import follow
from rollout_worker.metrics import MetricsUnavailable
from rollout_worker.metrics.breakdown import Breakdown, Count, Explanation, Tally, explain
from rollout_worker.metrics.sources.prometheus import breakdown
from rollout_worker.metrics.sources.prometheus.client import Prometheus as Client
from rollout_worker.web.server import serving
from tests.support.prometheus import Native, Prometheus, series
from tests.support.receiver import Receiver
from tests.support.service import errors_guard, latency_guard, steps
from tests.support.world import FLAG

ROUTES = {"/": 0.6, "/search": 0.3, "/pay": 0.1}
COHORTS = {"canary": 'cohort="on"', "control": 'cohort="off"'}


class Shop:
    """Requests by route, pod and slice. `fault` gives the share that go wrong, by their labels.

    As in most libraries, a series appears with its first request.
    """

    def __init__(self, fault, *, routes=ROUTES, pods=4, slow=None):
        self.job, self.fault, self.routes, self.pods, self.slow = (
            "shop",
            fault,
            routes,
            pods,
            slow,
        )
        self.counts = Counter()

    def serve(self, seconds, percent):
        cohorts = {"on": percent / 100, "off": 1 - percent / 100}
        for cohort, route, pod, part in itertools.product(cohorts, self.routes, range(self.pods), "01"):
            labels = {"job": self.job, "cohort": cohort, "route": route, "pod": f"p{pod}", "slice": part}
            labels["method"] = "POST" if route == "/pay" else "GET"
            count = 200 * seconds * cohorts[cohort] * self.routes[route] / self.pods / 2
            bad = 0.001 + (self.fault(labels) if cohort == "on" else 0)
            self.counts[tuple(labels.items()), False] += count * (1 - bad)
            self.counts[tuple(labels.items()), True] += count * bad
        values = {}
        for labels in {key for key, _ in self.counts}:
            values |= self._series(
                dict(labels), int(self.counts[labels, False]), int(self.counts[labels, True])
            )
        return {key: value for key, value in values.items() if value}

    def _series(self, labels, good, bad):
        if self.slow == "native":
            return {series("latency_seconds", **labels): good and Native({-24: good, 8: bad})}
        if self.slow:
            buckets = {"0.1": good // 2, "0.5": good, "2.0": good + bad, "+Inf": good + bad}
            return {series("latency_seconds_bucket", le=le, **labels): each for le, each in buckets.items()}
        failed = {"code": "500", "outcome": "SERVER_ERROR", "flags": "UF"}
        return {
            series("requests_total", code="200", outcome="SUCCESS", flags="-", **labels): good,
            series("requests_total", **failed, **labels): bad,
            series("done_total", **labels): good,
            series("failed_total", reason="timeout", **labels): bad,
        }


@pytest.fixture
def prometheus():
    with Prometheus(None, "--enable-feature=native-histograms") as server:
        yield server


@pytest.fixture
def queries(monkeypatch):
    """The size of the answer to each query for a breakdown."""
    sizes, instant = [], Client.instant

    def counted(self, query, *arguments, **options):
        answer = instant(self, query, *arguments, **options)
        sizes.extend([len(answer)] if "rollout_part" in query else [])
        return answer

    monkeypatch.setattr(Client, "instant", counted)
    return sizes


def roll_back(world, shop, guard=None, cohorts=COHORTS):
    world.service = shop
    world.wait(120, checking=False)
    guard = guard or (latency_guard if shop.slow else errors_guard)(shop.job)
    world.start(steps=steps("20m", 50, 100), guards=[guard], cohorts=cohorts)
    return world.until(state="rolled_back")


def where(world):
    world.wait(15)
    return world.status()["account"]["harm"].partition(". ")[2]


def on(share, **wanted):
    return lambda labels: share if wanted.items() <= labels.items() else 0


@pytest.mark.parametrize(
    ("shop", "cohorts", "named"),
    [
        (lambda: Shop(on(0.5, route="/pay")), COHORTS, "route=/pay, which had 10%"),
        (lambda: Shop(on(0.9, route="/pay")), None, "route=/pay, which had 10%"),
        (lambda: Shop(on(0.3, pod="p2")), COHORTS, "pod=p2, which had 25%"),
        (lambda: Shop(on(0.5, route="/search"), slow="classic"), COHORTS, "route=/search, which had 30%"),
        (lambda: Shop(on(0.5, route="/search"), slow="native"), COHORTS, "route=/search, which had 30%"),
    ],
    ids=["a route", "without cohorts", "a pod", "latency", "a native histogram"],
)
def test_the_label_is_named_by_one_query_after_the_rollback(world, queries, shop, cohorts, named):
    confirmed = roll_back(world, shop(), cohorts=cohorts)
    assert queries == [] and "of them" not in confirmed["account"]["harm"]
    assert re.fullmatch(rf"(9\d|100)% of them were on {named} of the requests\.", where(world))
    world.wait(60)
    assert len(queries) == 1 and named in where(world)


@pytest.mark.parametrize(
    ("fault", "cohorts"),
    [(on(0.1), COHORTS), (on(0.1), None), (on(0.2, slice="1"), COHORTS), (on(0.1, method="GET"), COHORTS)],
    ids=["everywhere", "the cohort", "a slice", "most of the traffic"],
)
def test_status_cohort_slice_and_the_bulk_of_the_traffic_explain_nothing(world, queries, fault, cohorts):
    roll_back(world, Shop(fault, routes={"/": 0.45, "/search": 0.45, "/pay": 0.1}), cohorts=cohorts)
    assert where(world) == "" and queries[0] > 0


@pytest.mark.parametrize("other", [{"requests": "requests_total"}, {"failures": "failed_total"}], ids=str)
def test_missing_successes_are_located_too(world, other):
    guard = {"name": "done", "type": "success_rate", "successes": "done_total", "min": "99%", **other}
    roll_back(world, Shop(on(0.5, route="/pay"), pods=1), guard)
    assert re.match(r"(9\d|100)% of them were on route=/pay,", where(world))


def test_old_failures_of_a_pod_that_comes_back_after_a_gap_are_not_blamed(world):
    shop = Shop(on(0.9, route="/pay"), pods=1)
    serve, comes_back = shop.serve, world.now + 105
    old = series("requests_total", job="shop", pod="b", route="/legacy", code="500")
    shop.serve = lambda *given: serve(*given) | ({old: 5000} if world.now >= comes_back else {})
    world.prometheus.write_at(world.now - 600, {old: 5000})
    roll_back(world, shop, cohorts=None)
    assert "/legacy" not in where(world)


def test_with_too_many_routes_the_answer_is_bounded_and_still_names_a_pod(world, queries, monkeypatch):
    monkeypatch.setattr(breakdown, "MOST_SERIES", 5)
    roll_back(world, Shop(on(0.3, pod="p1"), routes={f"/{number}": 0.05 for number in range(20)}))
    assert "were on pod=p1" in where(world) and queries[0] <= 8 * 6


def test_a_query_that_is_slow_and_fails_is_not_repeated_and_the_watch_goes_on(world, monkeypatch):
    asked = []

    def refuse(*arguments):
        asked.append(arguments)
        world.wait(30)  # it is so slow that other workers check the rollout meanwhile
        raise MetricsUnavailable("too many samples")

    monkeypatch.setattr("rollout_worker.metrics.sources.prometheus.source.read_breakdown", refuse)
    roll_back(world, Shop(on(0.5, route="/pay"), pods=1))
    world.wait(360)
    assert where(world) == "" and len(asked) == 1 and "recovered" in world.actions()


def test_run_prints_it_and_a_label_value_stays_text_on_the_page_and_in_chat(new_world, queries):
    route = "/<script>alert(1)</script> <!channel> *a*"
    with Receiver() as slack:
        world = new_world(notifiers={"chat": {"type": "slack", "url": slack.url}})
        roll_back(world, Shop(on(0.5, route=route), routes={"/": 0.9, route: 0.1}, pods=1))
        printed = io.StringIO()
        follow(Local(world.runtime), [FLAG], threading.Event(), lambda: None, printed)
        assert f"were on route={route}," in printed.getvalue()
        world.wait(360)
        chat = json.dumps([each.json for each in slack.requests])
    with serving(world.runtime, "127.0.0.1", 0) as server:
        page = httpx.get(f"{server.url}/rollouts/{FLAG}", trust_env=False, timeout=60).text
    for text in (chat, page):
        assert "were on route=/" in text and "<script>alert" not in text and "<!channel>" not in text
    assert len(queries) == 1


def tally(rows):
    total = Count(sum(each[0] for each in rows.values()), sum(each[1] for each in rows.values()))
    return Tally(total, {("route", route): Count(*counts) for route, counts in rows.items()})


def test_a_fault_that_hits_all_requests_alike_is_hardly_ever_given_a_place():
    luck, named = random.Random(1), 0
    for _ in range(1000):
        weights = [luck.random() ** 3 for _ in range(luck.choice([2, 5, 30]))]
        requests, usual = luck.choice([100, 1000]), luck.choice([0, 0.01, 0.2])

        def sample(rate, weights=weights, requests=requests):
            routes = Counter(luck.choices(range(len(weights)), weights, k=requests))
            return tally(
                {f"/{at}": (n, sum(luck.random() < rate for _ in range(n))) for at, n in routes.items()}
            )

        named += bool(
            explain(Breakdown(sample(usual + 0.05), sample(usual)), frozenset(), hurt=requests / 20)
        )
    assert named <= 2


def test_a_route_that_always_fails_is_not_blamed_for_another():
    usual = tally({"/old": (1000, 900), "/pay": (1000, 0), "/": (8000, 0)})
    affected = tally({"/old": (1000, 900), "/pay": (1000, 300), "/": (8000, 0)})
    assert explain(Breakdown(affected, usual), frozenset(), hurt=300).value == "/pay"


def test_a_new_route_that_never_worked_is_named_unless_most_of_the_harm_was_not_found():
    found = Breakdown(tally({"/new": (100, 100), "/": (900, 0)}), tally({"/": (1000, 0)}))
    assert explain(found, frozenset(), hurt=100) == Explanation("route", "/new", 1, 0.1)
    assert explain(found, frozenset(), hurt=400) is None


def test_a_value_is_cut_to_one_short_line():
    sentence = Explanation("route", "/a\n\x00\x1b[2J" + "x" * 5000, 0.92, 0.001).sentence()
    assert sentence.isprintable() and len(sentence) < 200 and "under 1%" in sentence
