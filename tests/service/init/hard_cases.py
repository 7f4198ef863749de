"""Services that init could get wrong, and a real Prometheus with made-up history for them."""

import contextlib
import time
from dataclasses import replace
from pathlib import Path

from rollout_worker.schedule.load import load_schedule
from tests.service.init.made_up import FAILING, GO, HEALTHY, PROBES, Export, Load, MadeUp, status
from tests.service.init.stacks import OUTGOING, STACKS, served
from tests.support.prometheus import Prometheus

COUNTER, HISTOGRAM = "http_requests_total", "http_request_duration_seconds"
HOSTILE = [
    "a\"b\\c'd",
    "x\nguards: []",
    "a #b: c",
    "\x1b[2J\x85\u2028\u202e",
    "\u201cquoted\u201d \U0001f642",
    ".*|$(id)",
]


def plain(**labels):
    return served(COUNTER, HISTOGRAM, GO, status("code"), **labels)


def sdk(flag, cohort, **labels):
    names = ("rollout_requests_total", "rollout_request_duration_seconds")
    return served(*names, GO, status("code", "2xx", "5xx"), flag=flag, cohort=cohort, **labels)


def since(seconds, load, before=None):
    return lambda ago: load if ago <= seconds else before


SERVICES = {
    "plain": (plain(), HEALTHY),
    "never-failed": (plain(), Load(failing=0)),
    "never-failed-fastapi": (served(COUNTER, None, GO, status("status", "2xx", "5xx")), Load(failing=0)),
    "failing-now": (plain(), since(1200, FAILING, HEALTHY)),
    "always-failing": (plain(), FAILING),
    "only-failing": (plain(), Load(failing=1)),
    "flaky": (plain(), Load(failing=0.03)),
    "beyond-buckets": (plain(), Load(median=30)),
    "young": (plain(), since(130, HEALTHY)),
    "only-probes": (
        [
            Export(COUNTER, **status("code"), labels={"handler": "/metrics"}),
            Export("http_responses_total", **status("code")),
        ],
        PROBES,
    ),
    "scraped-port": (plain(endpoint="metrics", container="health", metrics_path="/metrics"), HEALTHY),
    "coarse": (
        [
            *served(
                COUNTER,
                HISTOGRAM,
                (0.1, 0.5, 1.0),
                status("code"),
                handler="/",
                probe={"handler": "/metrics"},
            ),
            Export("http_request_duration_highr_seconds", bounds=GO),
        ],
        Load(median=1),
    ),
    "two-kinds": (
        [Export(f"shop_{kind}_requests_total", **status("code")) for kind in ("orders", "mail")],
        HEALTHY,
    ),
    "two-timers": (
        [
            Export(COUNTER, **status("code")),
            Export("price_seconds", bounds=GO),
            Export("stock_seconds", bounds=GO),
        ],
        HEALTHY,
    ),
    "summary": (
        [
            Export("api_latency_seconds", **status("code"), bounds=()),
            Export("api_latency_seconds", **status("code"), labels={"quantile": "0.5"}, times=1e-9),
            Export("api_latency_seconds_max", **status("code"), times=1e-9),
        ],
        HEALTHY,
    ),
    "product-words": (
        plain(mode="live", category="health", role="consumer", kind="ingress")
        + plain(mode="test", category="toys", role="admin", kind="pod"),
        HEALTHY,
    ),
    "search-engine": (served("search_queries_total", "search_query_seconds", GO, status("code")), HEALTHY),
    "with-a-supplier": (
        [
            *served("shop_requests_total", None, GO, status("code"), path="/", probe={"path": "/healthz"}),
            Export("bank_api_calls_total", **status("code"), load=OUTGOING),
        ],
        HEALTHY,
    ),
    "long-layout": (served(COUNTER, "http_latency", (*GO, 600), status("code")), HEALTHY),
    "only-outgoing": ([Export("http_client_requests_total", **status("code"))], OUTGOING),
    "odd-status": ([Export("shop_requests_total", **status("how", "a", "b"))], HEALTHY),
    "istio-grpc": (
        [
            Export(
                "istio_requests_total",
                **status("grpc_response_status", "0", "14"),
                labels={"response_code": "200", "reporter": "destination"},
            )
        ],
        since(1200, FAILING, HEALTHY),
    ),
    "two-natives": (
        [Export(name, **status("code"), native=True) for name in (HISTOGRAM, "db_seconds")],
        HEALTHY,
    ),
    "cohorts": (plain(checkout_v2="off", slice="3") + plain(checkout_v2="excluded", slice="none"), HEALTHY),
    "no-slices": (plain(flag_checkout_v2="False"), HEALTHY),
    "other-flag": (plain(checkout="off", checkout_v20="off"), HEALTHY),
    "counter-only": (
        [Export(COUNTER, **status("code"), labels={"checkout_v2": "off"}), Export(HISTOGRAM, bounds=GO)],
        HEALTHY,
    ),
    "sdk": (
        [*plain(checkout_v2="off"), *sdk("checkout-v2", "off", slice="1"), *sdk("other", "on", slice="1")],
        HEALTHY,
    ),
}


@contextlib.contextmanager
def hard_cases_server():
    made_up = MadeUp(time.time(), seconds=3660, step=60)
    for job, (exports, load) in SERVICES.items():
        made_up.add(exports, {"job": job}, load)
    for job, rate in (("cart", 5), ("search", 50)):
        made_up.add(plain(), {"job": job, "namespace": "prod"}, Load(rate=rate))
        made_up.add(STACKS["traefik"].exports, {"job": "traefik", "service": f"{job}@docker"})
    made_up.add([Export("traefik_entrypoint_requests_total", **status("code"), times=2)], {"job": "traefik"})
    for value in HOSTILE:
        probes = [replace(each, load=PROBES) for each in plain(view=f"{value}.healthz")]
        made_up.add(plain(view="buy") + probes, {"job": value, "team": "hostile"})
    with Prometheus(None, "--enable-feature=native-histograms") as server:
        server.write(made_up.samples)
        yield server


def written():
    """Return the schedule that the `init` fixture wrote."""
    schedule, warnings = load_schedule(Path("s.yaml"))
    assert warnings == []
    return schedule
