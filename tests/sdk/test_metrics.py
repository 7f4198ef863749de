import asyncio
import contextlib
import json
import socket
import threading
import time
from http import HTTPStatus

import fastapi
import flask
import pytest
import requests
import uvicorn
import werkzeug.serving
from fastapi.responses import StreamingResponse
from prometheus_client import CollectorRegistry

from rollout_worker.sdk.metrics import ASGIMiddleware, RequestMetrics, WSGIMiddleware
from tests.support.servers import wait_for

KEY = "checkout-v2"


def fail():
    raise RuntimeError("the new path is broken")


def quiet_stream(during):
    yield b"data: 1\n\n"
    during()


def read_upload(environ):
    """As Django does it, where half a body ends in a 500."""
    return json.loads(environ["wsgi.input"].read(int(environ["CONTENT_LENGTH"])))


def breaking_stream():
    yield b"so far so good"
    fail()


@contextlib.contextmanager
def with_fastapi(metrics, during, threaded=True):
    app = fastapi.FastAPI()
    app.add_middleware(
        ASGIMiddleware, metrics=metrics, context=lambda scope: {"id": fastapi.Request(scope).headers["user"]}
    )
    app.get("/")(lambda: during() or "fine")
    app.get("/stream")(lambda: StreamingResponse(breaking_stream()))
    app.get("/events")(lambda: StreamingResponse(quiet_stream(during), media_type="text/event-stream"))

    @app.post("/")
    async def upload(request: fastapi.Request):
        return await request.json()

    server = uvicorn.Server(uvicorn.Config(app, host="127.0.0.1", port=0, log_config=None, lifespan="on"))
    thread = threading.Thread(target=server.run)
    thread.start()
    try:
        wait_for(lambda: server.started, every=0.01)
        yield server.servers[0].sockets[0].getsockname()[1]
    finally:
        server.should_exit = True
        thread.join()


@contextlib.contextmanager
def with_flask(metrics, during, threaded=False):
    app = flask.Flask(__name__)
    app.config["PROPAGATE_EXCEPTIONS"] = True
    app.wsgi_app = WSGIMiddleware(app.wsgi_app, metrics, lambda environ: {"id": environ["HTTP_USER"]})
    app.get("/", endpoint="index")(lambda: during() or "fine")
    app.get("/stream")(breaking_stream)
    app.get("/events", endpoint="events")(
        lambda: (quiet_stream(during), {"Content-Type": "text/event-stream"})
    )
    app.post("/", endpoint="upload")(lambda: read_upload(flask.request.environ))
    server = werkzeug.serving.make_server("127.0.0.1", 0, app, threaded=threaded)
    thread = threading.Thread(target=server.serve_forever, args=[0.01])
    thread.start()
    try:
        yield server.port
    finally:
        server.shutdown()
        thread.join()


def counted(registry, name="http_requests_total"):
    samples = [sample for family in registry.collect() for sample in family.samples if sample.name == name]
    return {" ".join(sample.labels.values()): sample.value for sample in samples if sample.value}


@pytest.fixture
def registry():
    return CollectorRegistry()


@pytest.fixture(params=[with_fastapi, with_flask])
def visit(request, flags, put, registry):
    """Sends each (path, user) to a real server, stops it, and gives the counts."""
    put(KEY, groups=[{"match": [{"attr": "id", "op": "eq", "value": "staff"}]}], percent=100)

    def visit(*visits, during=lambda: None):
        with request.param(RequestMetrics(flags, KEY, registry=registry), during) as port:
            for path, user in visits:
                with contextlib.suppress(requests.exceptions.ChunkedEncodingError):
                    requests.get(f"http://127.0.0.1:{port}{path}", headers={"user": user}, timeout=30)
        return counted(registry)

    return visit


def test_requests_and_latency_are_recorded_by_cohort(visit, registry):
    counts = visit(("/", "u"), ("/", "u"), ("/absent", "u"), ("/", "staff"), ("/metrics", "u"))
    assert counts == {"200 on": 2, "404 on": 1, "200 excluded": 1}
    assert counted(registry, "http_request_duration_seconds_count") == {"on": 3, "excluded": 1}


def test_an_exception_counts_as_500_even_after_the_headers_went_out(visit):
    assert visit(("/", "u"), ("/stream", "u"), during=fail) == {"500 on": 2}


def test_a_rollback_during_a_request_does_not_move_it_to_control(visit, put):
    assert visit(("/", "u"), ("/", "u"), during=lambda: put(KEY, percent=0)) == {"200 on": 1, "200 off": 1}


def test_a_context_function_that_raises_does_not_fail_the_request(visit, caplog):
    assert visit(("/", None), ("/", None)) == {"200 excluded": 2}
    assert caplog.text.count("the context function raised") == 1


def test_series_start_at_zero_with_one_label_for_each_flag(flags, registry):
    RequestMetrics(flags, [KEY, "3d.view", "code"], registry=registry)
    for cohort in ("on", "off", "excluded"):
        labels = {"checkout_v2": cohort, "flag_3d_view": "off", "flag_code": "on"}
        assert registry.get_sample_value("http_request_duration_seconds_count", labels) == 0
        for code in ("200", "500", "502", "503", "504"):
            assert registry.get_sample_value("http_requests_total", {"code": code, **labels}) == 0


@pytest.mark.parametrize(("keys", "says"), [(["a-b", "a.b"], "share a label"), (list("abcdef"), "triples")])
def test_flags_that_cannot_be_labels_are_refused(flags, registry, keys, says):
    with pytest.raises(ValueError, match=says):
        RequestMetrics(flags, keys, registry=registry)


def test_work_outside_a_web_framework_can_be_tracked(flags, put, registry):
    put(KEY)
    metrics = RequestMetrics(flags, KEY, registry=registry)
    with metrics.track({"id": "u"}) as request:
        request.code = HTTPStatus.BAD_GATEWAY
    with pytest.raises(RuntimeError), metrics.track({"id": "u"}):
        fail()
    assert counted(registry) == {"502 on": 1, "500 on": 1}


def begin(port, request):
    connection = socket.create_connection(("127.0.0.1", port), timeout=60)
    connection.sendall(request.replace("\n", " HTTP/1.1\r\nHost: shop\r\nuser: u\r\n", 1).encode())
    return connection


@pytest.mark.parametrize("serving", [with_fastapi, with_flask])
def test_users_who_hang_up_in_mid_upload_are_no_server_errors(serving, flags, put, registry):
    put(KEY)
    with serving(RequestMetrics(flags, KEY, registry=registry), None) as port:
        for _ in range(20):
            begin(port, 'POST /\nContent-Length: 999\r\n\r\n{"a":').close()
        for body in ("{}", "{"):  # a whole body on which the application fails is its fault
            requests.post(f"http://127.0.0.1:{port}", body, headers={"user": "u"}, timeout=60)
        wait_for(lambda: sum(counted(registry).values()) == 22)
    assert counted(registry) == {"499 on": 20, "200 on": 1, "500 on": 1}


@pytest.mark.parametrize("serving", [with_fastapi, with_flask])
def test_a_handler_that_hangs_is_counted_once_unlike_a_quiet_stream_or_a_slow_upload(
    serving, flags, put, registry
):
    put(KEY)
    metrics, released = RequestMetrics(flags, KEY, registry=registry, hung_after=1), threading.Event()
    with serving(metrics, lambda: released.wait(120) and None, threaded=True) as port:
        with (
            begin(port, "GET /events\n\r\n") as events,
            begin(port, "POST /\nContent-Length: 2\r\n\r\n{") as slow,
        ):
            events.recv(1)
            begin(port, "GET /\n\r\n").close()
            wait_for(lambda: counted(registry))
            time.sleep(0.5)
            while_hung = counted(registry)
            released.set()
            slow.sendall(b"}")
            wait_for(lambda: sum(counted(registry).values()) == 3)
        assert while_hung == {"504 on": 1}
    assert counted(registry) == {"504 on": 1, "200 on": 2}
    assert counted(registry, "http_request_duration_seconds_sum")["on"] >= 1


@pytest.mark.parametrize(
    ("ending", "code"), [(None, 499), (asyncio.CancelledError, 499), (RuntimeError, 500)]
)
@pytest.mark.parametrize("has_begun", [False, True])
def test_once_its_client_has_left_only_an_exception_is_the_applications_fault(
    flags, put, registry, ending, code, has_begun
):
    put(KEY)
    messages = [{"type": "http.disconnect"}, {"type": "http.request"}]

    async def receive():
        return messages.pop()

    async def send(_):
        pass

    async def app(scope, receive, send):
        await receive()
        if has_begun:
            await send({"type": "http.response.start", "status": 200})
        while (await receive())["type"] != "http.disconnect":
            pass
        if ending:
            raise ending

    middleware = ASGIMiddleware(app, RequestMetrics(flags, KEY, registry=registry), lambda _: {"id": "u"})
    with contextlib.suppress(asyncio.CancelledError, RuntimeError, StopIteration):
        middleware({"type": "http", "path": "/"}, receive, send).send(None)
    assert counted(registry) == {f"{code} on": 1}


def test_events_start_at_zero_and_are_counted_by_cohort_and_slice(flags, put, registry, caplog):
    put(KEY)
    metrics, user = RequestMetrics(flags, KEY, registry=registry, events=["cart", "order"]), {"id": "u"}
    for event in ("cart", "cart", "order", "odrer"):
        metrics.count(event, user)
    [samples] = [each.samples for each in registry.collect() if each.name == "rollout_events"]
    place = {"flag": KEY, "cohort": "on", "slice": flags.slice(KEY, user)}
    assert len(samples) == 2 * 34
    assert [(each.labels, each.value) for each in samples if each.value] == [
        ({**place, "event": "cart"}, 2),
        ({**place, "event": "order"}, 1),
    ]
    assert "'odrer' is not counted" in caplog.text
