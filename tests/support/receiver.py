"""An HTTP server on a free loopback port that records each request and answers as it is told."""

import contextlib
import json
import threading
from collections import deque
from dataclasses import dataclass, field
from email.message import Message
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qsl, unquote, urlsplit


@dataclass
class Request:
    method: str
    #: As it was sent, with the query.
    path: str
    headers: Message
    body: bytes

    @property
    def json(self):
        return json.loads(self.body)

    @property
    def segments(self):
        return [unquote(each) for each in urlsplit(self.path).path.split("/")[1:]]

    @property
    def query(self):
        """With a form's fields, as servers take them."""
        is_form = self.headers["Content-Type"] == "application/x-www-form-urlencoded"
        return dict(parse_qsl(self.body.decode() if is_form else urlsplit(self.path).query))


@dataclass
class Reply:
    status: int = 200
    #: Bytes or text as they are; a function gives chunks to stream; anything else is sent as JSON.
    body: object = "ok"
    headers: dict = field(default_factory=dict)


#: Accepts the request and says nothing until the receiver stops.
SILENCE = Reply(0)
#: Closes the connection without a word.
HANG_UP = Reply(-1)


class Receiver:
    """`Receiver()` answers as Slack or a webhook does, and `Receiver(Reply(202))` as PagerDuty does.

    Replies put in `queue` go first, once each. While `outage` is set, it is the only other reply.
    """

    def __init__(self, reply=None, tls=None):
        self.reply, self.outage, self.queue, self.requests = reply or Reply(), None, deque(), []
        self.lock, self.stopping = threading.RLock(), threading.Event()
        self._server = ThreadingHTTPServer(("127.0.0.1", 0), _Handler)
        self._server.receiver = self
        self._thread = threading.Thread(target=self._server.serve_forever, args=(0.01,), daemon=True)
        if tls:
            self._server.socket = tls.wrap_socket(self._server.socket, server_side=True)
        self.url = f"{'https' if tls else 'http'}://127.0.0.1:{self._server.server_port}"

    def answer(self, request):
        return self.reply

    def take(self, request):
        with self.lock:
            self.requests.append(request)
            return self.queue.popleft() if self.queue else self.outage or self.answer(request)

    def __enter__(self):
        self._thread.start()
        return self

    def __exit__(self, *_):
        self.stopping.set()
        self._server.shutdown()
        self._server.server_close()
        self._thread.join()


class _Handler(BaseHTTPRequestHandler):
    def serve(self):
        receiver = self.server.receiver
        body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        reply = receiver.take(Request(self.command, self.path, self.headers, body))
        if reply is SILENCE:
            receiver.stopping.wait()
        elif reply is not HANG_UP:
            with contextlib.suppress(ConnectionError):
                self.send(reply)

    do_GET = do_POST = do_PUT = do_PATCH = do_DELETE = serve

    def send(self, reply):
        body, headers = reply.body, {"Date": self.date_time_string()}
        if not callable(body):
            if not isinstance(body, str | bytes):
                body, headers["Content-Type"] = json.dumps(body), "application/json"
            body = body.encode() if isinstance(body, str) else body
            headers["Content-Length"] = len(body)
        self.send_response_only(reply.status)
        for name, value in {**headers, **reply.headers}.items():
            self.send_header(name, str(value))
        self.end_headers()
        for chunk in body() if callable(body) else [body]:
            self.wfile.write(chunk)

    def log_message(self, *_):
        pass
