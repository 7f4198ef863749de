"""The examples in docs/cohorts.md, run as they are written, under real servers."""

import re
import subprocess
from collections import Counter
from concurrent.futures import ThreadPoolExecutor

import pytest

from rollout_worker.evaluator.bucketing import bucket, slice_of
from tests.sdk.manual import DOCS, Shop, example
from tests.sdk.sources import InFile
from tests.support.servers import program, wait_for

KEY = "checkout-v2"
USERS = [f"u_{number}" for number in range(30)]
UVICORN = "uvicorn --host 127.0.0.1 --port {port}"
GUNICORN = "gunicorn --preload --bind 127.0.0.1:{port}"

# Each application's /fail waits for a rollback, and then raises.
FAIL = """
def roll_back_and_fail():
    import pathlib, time
    pathlib.Path("failing").touch()
    while flags.enabled("checkout-v2", {"user_id": "%s"}):
        time.sleep(0.01)
    raise RuntimeError("the new path is broken")
"""
FASTAPI = """
from fastapi import FastAPI
app = FastAPI()
app.get("/checkout")(lambda: "fine")
app.get("/fail")(lambda: roll_back_and_fail())
"""
FLASK = """
from flask import Flask
app = Flask(__name__)
app.get("/checkout", endpoint="checkout")(lambda: "fine")
app.get("/fail", endpoint="fail")(lambda: roll_back_and_fail())
"""
OPENTELEMETRY = """
from opentelemetry import metrics
from opentelemetry.exporter.prometheus import PrometheusMetricReader
from opentelemetry.instrumentation.flask import FlaskInstrumentor
from opentelemetry.sdk.metrics import MeterProvider
from prometheus_client import generate_latest
metrics.set_meter_provider(MeterProvider([PrometheusMetricReader()]))
FlaskInstrumentor().instrument_app(app)
app.get("/metrics")(generate_latest)
"""
DJANGO = """
from django.conf import settings
settings.configure(
    ROOT_URLCONF="shop",
    ALLOWED_HOSTS=["127.0.0.1"],
    INSTALLED_APPS=["django_prometheus"],
    MIDDLEWARE=["shop.BeforeMiddleware", "shop.AfterMiddleware"],
)
%s
from django.core.wsgi import get_wsgi_application
from django.http import HttpResponse
from django.urls import include, path
app = get_wsgi_application()
urlpatterns = [
    path("checkout", lambda _: HttpResponse("fine")),
    path("fail", lambda _: roll_back_and_fail()),
    path("", include("django_prometheus.urls")),
]
"""


def recipe(holding):
    """Return the one example that holds this text, from the page or from a file that it links to."""
    page = (DOCS / "cohorts.md").read_text()
    linked = [(DOCS / path).read_text() for path in re.findall(r"\]\((\S+\.txt)\)", page)]
    [found] = [code for code in linked if holding in code] or [example("cohorts", "python", holding)]
    return found


def cohort_at_half(user):
    return "on" if bucket("murmur3", KEY, f"{KEY}:v1", user) < 5000 else "off"


def counted(shop, name, *labels):
    """The samples' sum for each value of the labels, without the excluded: scrapes have no user."""
    counts = Counter()
    for sample in shop.samples(name):
        values = tuple(sample.labels[label] for label in labels)
        if sample.value and "excluded" not in values:
            counts[values] += sample.value
    return counts


@pytest.fixture
def source():
    flags = InFile()
    flags.put(KEY, percent=50)
    return flags


@pytest.mark.parametrize(
    ("code", "server", "counter", "status", "histogram", "kept"),
    [
        pytest.param(
            DJANGO % recipe("django_prometheus"),
            GUNICORN,
            "django_http_responses_total_by_status_total",
            "status",
            "django_http_requests_latency_seconds_by_view_method",
            "django_http_requests_total_by_method_total",
            id="django",
        ),
        pytest.param(
            FASTAPI + recipe("Instrumentator"),
            UVICORN,
            "flag_request_duration_seconds_count",
            "status",
            "flag_request_duration_seconds",
            "http_requests_total",
            id="fastapi",
        ),
        pytest.param(
            FLASK + recipe("PrometheusMetrics"),
            GUNICORN,
            "flask_http_request_total",
            "status",
            "flask_http_request_duration_seconds",
            "flask_http_request_exceptions_total",
            id="flask",
        ),
        pytest.param(
            FLASK + OPENTELEMETRY + recipe("opentelemetry"),
            GUNICORN,
            "flag_request_duration_seconds_count",
            "http_response_status_code",
            "flag_request_duration_seconds",
            "http_server_duration_milliseconds_count",
            id="opentelemetry",
        ),
    ],
)
def test_a_recipe_labels_errors_and_latency_as_the_request_began(
    source, code, server, counter, status, histogram, kept
):
    victim = next(user for user in USERS if cohort_at_half(user) == "on")
    with Shop(code + FAIL % victim, server) as shop, ThreadPoolExecutor(1) as thread:
        assert all(shop.get("/checkout", user).ok for user in USERS)
        failing = thread.submit(shop.get, "/fail", victim)
        wait_for((shop.folder / "failing").exists, what=shop.log)
        source.put(KEY, percent=0)
        assert failing.result().status_code == 500
        expected = Counter((cohort_at_half(user), slice_of(user)) for user in [*USERS, victim])
        wait_for(lambda: counted(shop, counter, "checkout_v2", "slice") == expected, what=shop.log)
        by_status = counted(shop, counter, status, "checkout_v2", "slice")
        assert [labels[1:] for labels in by_status if labels[0][0] == "5"] == [("on", slice_of(victim))]
        assert counted(shop, f"{histogram}_count", "checkout_v2", "slice").keys() == expected.keys()
        assert 0.5 in {float(sample.labels["le"]) for sample in shop.samples(f"{histogram}_bucket")}
        assert shop.samples(kept)


@pytest.mark.parametrize("processes", [1, 2])
@pytest.mark.parametrize(
    ("middleware", "server"), [("ASGIMiddleware", UVICORN), ("WSGIMiddleware", GUNICORN)]
)
def test_the_middleware_counts_beside_the_applications_own_metrics(
    source, tmp_path, monkeypatch, middleware, server, processes
):
    code = "from prometheus_client import Counter\nCounter('http_requests_total', '')\n" + recipe(middleware)
    if processes > 1:
        (tmp_path / "counters").mkdir()
        monkeypatch.setenv("PROMETHEUS_MULTIPROC_DIR", str(tmp_path / "counters"))
        code = recipe("combined") + code.replace("sgi_app()", "sgi_app(combined)")
    with Shop(code, f"{server} --workers {processes}") as shop:
        for user in USERS:
            assert shop.get("/checkout", user).json()["new"] is (cohort_at_half(user) == "on")
        expected = Counter((KEY, cohort_at_half(user), slice_of(user), "2xx") for user in USERS)
        labels = ("flag", "cohort", "slice", "code")
        wait_for(lambda: counted(shop, "rollout_requests_total", *labels) == expected, what=shop.log)
        [age] = shop.samples("rollout_flags_age_seconds")
        assert 0 < age.value < 600


def test_the_slice_in_another_language_is_the_same():
    ids = [*USERS, "größe", "🙂"]
    script = example("cohorts", "js") + "console.log(process.argv.slice(1).map(slice).join(' '))"
    printed = subprocess.run(
        [program("node"), "-e", script, *ids], capture_output=True, text=True, check=True
    )
    assert printed.stdout.split() == [slice_of(each) for each in ids]
    assert f"`u_1` is in slice {slice_of('u_1')}." in (DOCS / "cohorts.md").read_text()
