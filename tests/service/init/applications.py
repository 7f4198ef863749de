"""A shop on each of the four Python libraries, set up as their own manuals say, and its users."""

import itertools
import os
import sys
import threading
from dataclasses import dataclass

import requests

from tests.support.servers import Server, answers

FLAG = "new-cart"

_SHOP = f"""
import pathlib
from rollout_worker.sdk import FlagClient
shop_flags = FlagClient()

def buy(user):
    if shop_flags.enabled("{FLAG}", {{"user_id": user}}) and pathlib.Path("broken").exists():
        raise RuntimeError("the new cart is broken")
    return "bought"
"""
_FLASK = """
import flask
app = flask.Flask(__name__)
app.get("/buy", endpoint="buy")(lambda: buy(flask.request.headers.get("x-user")))
app.get("/healthz", endpoint="healthz")(lambda: "fine")
"""
_GUNICORN = "gunicorn --bind 127.0.0.1:{port}"


@dataclass(frozen=True)
class Library:
    #: The application, with SETUP where its metrics are set up.
    code: str
    setup: str
    server: str = _GUNICORN


LIBRARIES = {
    "prometheus-fastapi-instrumentator": Library(
        """
import fastapi
app = fastapi.FastAPI()

@app.get("/buy")
async def buy_route(request: fastapi.Request):
    return buy(request.headers.get("x-user"))

app.get("/healthz")(lambda: "fine")
SETUP
""",
        """
from prometheus_fastapi_instrumentator import Instrumentator
Instrumentator().instrument(app).expose(app)
""",
        "uvicorn --no-access-log --host 127.0.0.1 --port {port}",
    ),
    "django-prometheus": Library(
        """
from django.conf import settings
settings.configure(
    ROOT_URLCONF="shop",
    ALLOWED_HOSTS=["127.0.0.1"],
    INSTALLED_APPS=["django_prometheus"],
    MIDDLEWARE=["shop.BeforeMiddleware", "shop.AfterMiddleware"],
)
SETUP
from django.core.wsgi import get_wsgi_application
from django.http import HttpResponse
from django.urls import include, path

def buy_view(request):
    return HttpResponse(buy(request.headers.get("x-user")))

def healthz(request):
    return HttpResponse("fine")

app = get_wsgi_application()
urlpatterns = [path("buy", buy_view), path("healthz", healthz), path("", include("django_prometheus.urls"))]
""",
        """
from django_prometheus.middleware import PrometheusAfterMiddleware as AfterMiddleware
from django_prometheus.middleware import PrometheusBeforeMiddleware as BeforeMiddleware
""",
    ),
    "prometheus-flask-exporter": Library(
        _FLASK + "SETUP",
        """
from prometheus_flask_exporter import PrometheusMetrics
PrometheusMetrics(app)
""",
    ),
    "OpenTelemetry": Library(
        _FLASK
        + """
from opentelemetry import metrics
from opentelemetry.exporter.prometheus import PrometheusMetricReader
from opentelemetry.instrumentation.flask import FlaskInstrumentor
from opentelemetry.sdk.metrics import MeterProvider
from prometheus_client import generate_latest
metrics.set_meter_provider(MeterProvider([PrometheusMetricReader()]))
FlaskInstrumentor().instrument_app(app)
app.get("/metrics")(lambda: flask.Response(generate_latest(), content_type="text/plain; version=0.0.4"))
SETUP
""",
        "",
    ),
}


class Shop(Server):
    """Serves on `port`, which Prometheus scrapes. Users and a health check call it until it stops."""

    def __init__(self, library, port, setup=None):
        super().__init__()
        self.port, self.url = port, f"http://127.0.0.1:{port}"
        self.server = library.server.format(port=port).split()
        self.env = {**os.environ, "HOME": str(self.folder)}
        (self.folder / "shop.py").write_text(_SHOP + library.code.replace("SETUP", setup or library.setup))
        self._closing = threading.Event()
        self._users = threading.Thread(target=self._visit)

    def command(self):
        return [sys.executable, "-m", *self.server, "shop:app"]

    def ready(self):
        return answers(f"{self.url}/metrics")

    def start(self):
        super().start()
        self._users.start()
        return self

    def stop(self, how=None):
        self._closing.set()
        if self._users.is_alive():
            self._users.join()
        super().stop(how)

    def break_the_feature(self):
        (self.folder / "broken").touch()

    def _visit(self):
        with requests.Session() as session:
            session.trust_env = False
            for number in itertools.count():
                if self._closing.wait(0.005):
                    return
                path, user = ("/buy", {"x-user": f"user-{number}"}) if number % 10 else ("/healthz", {})
                session.get(self.url + path, headers={**user, "connection": "close"}, timeout=60)
