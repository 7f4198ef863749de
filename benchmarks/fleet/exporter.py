"""The metrics of many services, for Prometheus to scrape: `python -m benchmarks.fleet.exporter PORT COUNT`.

POST /fail/N makes half of service N's canary requests fail. GET /failed gives, for each such service, the
time of the first scrape that held failures. GET /scraped gives the time of the last scrape.
"""

import json
import sys
import time
from http.server import BaseHTTPRequestHandler, HTTPServer

#: Prometheus's default buckets, with the share of requests within each.
_BUCKETS = {"0.005": 0.01, "0.01": 0.05, "0.025": 0.2, "0.05": 0.5, "0.1": 0.8, "0.25": 0.97, "0.5": 0.995,
            "1": 0.999, "2.5": 1, "5": 1, "10": 1, "+Inf": 1}  # fmt: skip
_PER_SECOND = {"on": 25, "off": 75}
SERIES_EACH = 2 * (2 + len(_BUCKETS))


def _service(seconds: float, failing_for: float) -> str:
    lines = []
    for cohort, rate in _PER_SECOND.items():
        total, labels = rate * seconds, f'job="@",cohort="{cohort}"'
        errors = total * 0.002 + (rate * failing_for / 2 if cohort == "on" else 0)
        lines += [
            f'requests_total{{{labels},code="{code}"}} {int(n)}'
            for code, n in ((200, total - errors), (500, errors))
        ]
        lines += [
            f'latency_seconds_bucket{{{labels},le="{le}"}} {int(total * share)}'
            for le, share in _BUCKETS.items()
        ]
    return "\n".join(lines) + "\n"


class Handler(BaseHTTPRequestHandler):
    began, scraped, count = time.time(), 0.0, 0
    #: By service: the scrape after which it began to fail, and the first one to show that.
    failing: dict[int, float] = {}  # noqa: RUF012
    shown: dict[int, float] = {}  # noqa: RUF012

    def do_POST(self) -> None:
        self.failing[int(self.path.rpartition("/")[2])] = self.scraped
        self._answer("{}")

    def do_GET(self) -> None:
        if self.path != "/metrics":
            self._answer(json.dumps(self.shown if self.path == "/failed" else self.scraped))
            return
        Handler.scraped = now = time.time()
        texts = dict.fromkeys(range(self.count), _service(now - self.began, 0))
        for number, since in self.failing.items():
            texts[number] = _service(now - self.began, now - since)
            self.shown.setdefault(number, now)
        self._answer("".join(text.replace("@", f"service-{number}") for number, text in texts.items()))

    def _answer(self, text: str) -> None:
        self.send_response(200)
        self.send_header("Content-Type", "text/plain; version=0.0.4")
        self.end_headers()
        self.wfile.write(text.encode())

    def log_message(self, *_: object) -> None:
        pass


if __name__ == "__main__":
    Handler.count = int(sys.argv[2])
    HTTPServer(("127.0.0.1", int(sys.argv[1])), Handler).serve_forever()
