"""Each of the three sources with its writing end, behind one `put`."""

import contextlib
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qs, urlsplit

from rollout_worker import home
from rollout_worker.evaluator.flag import Flag
from rollout_worker.sdk.file_source import write_snapshot
from rollout_worker.sdk.redis_source import publish
from rollout_worker.sdk.snapshot import Entry, Snapshot
from tests.support.servers import Redis

USER = {"user_id": "u_1"}


def snapshot(revision, since=0, **percents):
    flags = {
        key: Entry(revision=revision, flag=Flag(key=key, percent=percent).document())
        for key, percent in percents.items()
    }
    return Snapshot(revision=revision, since=since, flags=flags)


class Flags:
    """Stands where the database does: it numbers changes, and knows what changed since when."""

    url = None

    def __init__(self):
        self.revision = 0
        self.entries = {}

    def put(self, key="checkout", ramped=None, document=None, **given):
        before, revision = self.revision, (self.revision or 1_790_000_000_000) + 7
        document = document or Flag(key=key, **given).document()
        self.entries = {**self.entries, key: Entry(revision=revision, ramped=ramped, flag=document)}
        self.revision = revision
        assert self.send(self.since(before)) or self.send(self.since(0))

    def since(self, since):
        revision = self.revision
        flags = {key: entry for key, entry in self.entries.items() if entry.revision > since}
        return Snapshot(revision=revision, since=since, flags=flags)

    def reached(self, client):
        return lambda: client.revision == self.revision


class InFile(Flags):
    def send(self, changes):
        return write_snapshot(home.default_home() / home.SNAPSHOT_FILE, changes)


class InRedis(Flags):
    def __init__(self, server):
        super().__init__()
        self.server, self.url = server, server.url

    def send(self, changes):
        with self.server.client() as client:
            return publish(client, changes)


class OverHttp(Flags):
    """A stand-in for the web server's snapshot route. Set `answer` to have it say something else."""

    def __init__(self):
        super().__init__()
        self.changed = threading.Condition()
        self.requests = []
        self.answer = None
        self.server = ThreadingHTTPServer(("127.0.0.1", 0), _Handler)
        self.server.flags = self
        self.url = f"http://127.0.0.1:{self.server.server_port}"

    def send(self, _):
        with self.changed:
            self.changed.notify_all()
        return True

    def __enter__(self):
        threading.Thread(target=self.server.serve_forever, args=[0.01], daemon=True).start()
        return self

    def __exit__(self, *_):
        self.answer = (503, b"")
        self.send(None)
        self.server.shutdown()
        self.server.server_close()


class _Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"

    def handle(self):
        with contextlib.suppress(ConnectionError):
            super().handle()

    def do_GET(self):
        flags, url = self.server.flags, urlsplit(self.path)
        since, wait = (int(parse_qs(url.query)[name][0]) for name in ("since", "wait"))
        flags.requests.append((url.path, since, wait, self.headers["Authorization"]))
        with flags.changed:
            flags.changed.wait_for(lambda: flags.revision > since or flags.answer, wait)
        changes = (200, flags.since(since).to_json().encode()) if flags.revision > since else (304, b"")
        status, body = flags.answer or changes
        self.send_response(status)
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        self.wfile.write(body)

    def log_message(self, *_):
        pass


@contextlib.contextmanager
def opened(kind):
    if kind == "redis":
        with Redis() as server:
            yield InRedis(server)
    elif kind == "http":
        with OverHttp() as flags:
            yield flags
    else:
        yield InFile()
