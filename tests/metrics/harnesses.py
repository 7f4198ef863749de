"""One harness for each source, so that `test_contract.py` can give them all the same requests.

A harness has `options` for the settings, `record(at, requests)`, and `stop()` to take the source down.
`requests` maps (cohort, code) to a count. Guards select them as `tests.support.service.errors_guard` does.
"""

import contextlib
import itertools
from collections import Counter

from tests.support.plugins import installed_plugin
from tests.support.prometheus import Prometheus, VictoriaMetrics, series
from tests.support.servers import Redis


class CounterHarness:
    def __init__(self, server):
        self.options, self.stop = {"type": "prometheus", "url": server.url}, server.stop
        self._server, self._counters = server, Counter()

    def record(self, at, requests):
        for (cohort, code), count in requests.items():
            self._counters[series("requests_total", job="checkout", cohort=cohort, code=code)] += count
        self._server.write_at(at, self._counters)


class StreamHarness:
    """For the manual's plug-in."""

    def __init__(self, server, type_name):
        self.options, self.stop = {"type": type_name, "url": server.url}, server.stop
        self._server, self._numbers = server, itertools.count()

    def record(self, at, requests):
        with self._server.client() as client, client.pipeline() as entries:
            for (cohort, code), count in requests.items():
                for _ in range(count):
                    entry = {"job": "checkout", "cohort": cohort, "code": code}
                    entries.xadd("requests_total", entry, f"{int(at * 1000)}-{next(self._numbers)}")
            entries.execute()


@contextlib.contextmanager
def _counters(kind):
    with kind() as server:
        yield CounterHarness(server)


@contextlib.contextmanager
def _plugin(folder, monkeypatch):
    with Redis() as server, installed_plugin("docs/sources.md", folder, monkeypatch) as name:
        yield StreamHarness(server, name)


#: Each takes a scratch folder and pytest's monkeypatch, and gives a context manager.
EVERY_SOURCE = {
    "prometheus": lambda *_: _counters(Prometheus),
    "victoriametrics": lambda *_: _counters(VictoriaMetrics),
    "plug-in": _plugin,
}
