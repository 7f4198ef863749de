"""Real Prometheus and VictoriaMetrics servers, and remote write to give them any history."""

import contextlib
import json
import struct
from dataclasses import dataclass
from functools import lru_cache
from http.client import HTTPConnection

import requests

from tests.support.receiver import SILENCE, Receiver, Reply
from tests.support.servers import Server, answers, program, wait_for

#: What Prometheus writes when a series or its target goes away.
STALE = struct.pack("<Q", 0x7FF0000000000002)


@dataclass(frozen=True)
class Native:
    """A native histogram: the count in each bucket, by its index. Bucket i ends at 2 ** (i / 8)."""

    counts: dict


def series(name, **labels):
    return tuple(sorted({"__name__": name, **labels}.items()))


def source_at(url, **options):
    """The product's source for a server. Close it afterwards."""
    from rollout_worker.metrics.registry import open_source  # earlier releases run the simulation too

    return open_source("test", {"type": "prometheus", "url": url, **options})


class Prometheus(Server):
    write_path = "/api/v1/write"

    def __init__(self, config=None, *options):
        super().__init__()
        self.options = options
        (self.folder / "prometheus.yml").write_text(json.dumps(config or {}))

    def command(self):
        listen = f"--web.listen-address=127.0.0.1:{self.port}"
        return [program("prometheus"), listen, "--config.file=prometheus.yml", "--storage.tsdb.path=data",
                "--web.enable-remote-write-receiver", *self.options]  # fmt: skip

    def ready(self):
        return answers(f"{self.url}/-/ready")

    def write(self, samples):
        """`samples` maps `series(...)` to (time, value) pairs. They must not be an hour behind the newest."""
        body = b"".join(_field(1, _series(labels, points)) for labels, points in samples.items())
        headers = {"Content-Encoding": "snappy", "Content-Type": "application/x-protobuf"}
        with contextlib.closing(HTTPConnection("127.0.0.1", self.port, timeout=60)) as connection:
            connection.request("POST", self.write_path, _snappy(body), headers)  # far quicker than requests
            response = connection.getresponse()
            assert response.status < 300, response.read()

    def write_at(self, moment, values):
        self.write({labels: [(moment, value)] for labels, value in values.items()})

    def end(self, moment, ended):
        """Mark these series as gone, as Prometheus does when a scrape no longer has them."""
        self.write_at(moment, dict.fromkeys(ended, STALE))

    def query(self, query):
        answer = requests.get(f"{self.url}/api/v1/query", {"query": query}, timeout=30)
        return answer.json()["data"]["result"]


class VictoriaMetrics(Prometheus):
    def command(self):
        listen = f"-httpListenAddr=127.0.0.1:{self.port}"
        return [program("victoria-metrics"), listen, "-storageDataPath=data", "-retentionPeriod=50y"]

    def ready(self):
        return answers(f"{self.url}/health")

    def write(self, samples):
        super().write(samples)
        newest = {labels: points[-1][0] for labels, points in samples.items()}
        wait_for(lambda: answers(f"{self.url}/internal/force_flush") and self._has(newest), every=0.01)

    def _has(self, newest):
        everything = {"match[]": '{__name__!=""}', "start": int(min(newest.values())) - 1}
        lines = requests.get(f"{self.url}/api/v1/export", everything, timeout=30).text.splitlines()
        found = {
            (tuple(sorted(each["metric"].items())), at)
            for each in map(json.loads, lines)
            for at in each["timestamps"]
        }
        return all((labels, round(at * 1000)) in found for labels, at in newest.items())


class Proxy(Receiver):
    """In front of Prometheus. It never answers a query for the metric `hangs`."""

    def __init__(self, behind):
        super().__init__()
        self.behind, self.hanging = behind, 0

    def take(self, request):
        if "hangs" in request.query["query"]:
            self.hanging += 1
            return SILENCE
        return self.outage or Reply(
            200, requests.post(f"{self.behind.url}/api/v1/query", request.query, timeout=30).content
        )


def _varint(number):
    encoded = bytearray()
    while number > 0x7F:
        encoded.append(number & 0x7F | 0x80)
        number >>= 7
    return bytes([*encoded, number])


def _field(number, content):
    return _varint(number << 3 | 2) + _varint(len(content)) + content


def _signed(number):
    return _varint(number << 1 ^ number >> 63)


def _native(counts):
    first = min(counts)
    each = [counts.get(index, 0) for index in range(first, max(counts) + 1)]
    span = _field(11, b"\x08" + _signed(first) + b"\x10" + _varint(len(each)))
    deltas = _field(
        12, b"".join(_signed(later - earlier) for earlier, later in zip([0, *each], each, strict=False))
    )
    total = b"\x08" + _varint(sum(each)) + b"\x19" + struct.pack("<d", 1)
    return total + b"\x20" + _signed(3) + b"\x30\x00" + span + deltas


def _sample(at, value):
    moment = _varint(round(at * 1000))
    if isinstance(value, Native):
        return _field(4, _native(value.counts) + b"\x78" + moment)
    return _field(2, b"\x09" + (value if value is STALE else struct.pack("<d", value)) + b"\x10" + moment)


@lru_cache(maxsize=10_000)
def _labels(labels):
    return b"".join(_field(1, _field(1, name.encode()) + _field(2, value.encode())) for name, value in labels)


def _series(labels, points):
    return b"".join([_labels(labels), *(_sample(*point) for point in points)])


def _snappy(data):
    """Valid, and not compressed: one literal."""
    return _varint(len(data)) + bytes([63 << 2]) + struct.pack("<I", len(data) - 1) + data
