"""What one rollout costs Prometheus on a large service, beside an Argo Rollouts or Flagger template.

`python -m benchmarks.fleet.large` measures only today's code. With `--live` it instead runs the README's
quick start on the largest service, in real time: a healthy flag must complete, and a failing one be rolled
back.
"""

import argparse
import itertools
import json
import os
import subprocess
import sys
import tempfile
import threading
import time
from collections import Counter
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import psutil
import requests
from prometheus_client import Histogram
from ruamel.yaml import YAML

from benchmarks.decisions.released import REPOSITORY
from benchmarks.fleet import report
from benchmarks.fleet.servers import FAILED, NEW, Version, part, tell
from benchmarks.fleet.services import CHECK_SECONDS, SCRAPE_SECONDS, SLICES
from rollout_worker.engine.next_check import EARLY_IN_STEP_SECONDS
from rollout_worker.sdk import FlagClient
from tests.support.prometheus import Prometheus, _field, _labels, _sample, _snappy

PODS = (20, 400)
_FLAG, _OF_SERVICE = "checkout-v2", 'job="checkout",flag="checkout-v2"'
_REQUESTS_A_SECOND, _PAST_SECONDS, _MEASURED_SECONDS = 64, 300, 300
_DRIVER = Path(__file__).with_name("large_driver.py")
_Labels = tuple[tuple[str, str], ...]


class Pods:
    """Pods with the SDK's 646 series each. They serve alike, and are scraped at 15 different moments."""

    def __init__(self, count: int, server: Prometheus) -> None:
        self._url, self._counters = server.url + server.write_path, Counter[_Labels]()
        self._serve(3600, 0, 0)
        self._slices = [int(dict(each)["slice"].replace("none", "0")) for each in self._counters]
        self._encoded = [[_encoded(each, pod) for each in self._counters] for pod in range(count)]

    def write(self, moments: Sequence[float], percent: float, failing: float = 0.002) -> None:
        """Write one scrape for each moment. Each pod's is up to one interval earlier."""
        scrapes = [self._serve(SCRAPE_SECONDS, percent, failing) for _ in moments]
        for offset in range(SCRAPE_SECONDS):
            # Or every pod and slice would have its rare errors at the same scrape.
            phases = [(offset * SLICES + number) / (SCRAPE_SECONDS * SLICES) for number in self._slices]
            samples = [
                b"".join(
                    [
                        _sample(at - offset, int(value + phase))
                        for at, value in zip(moments, values, strict=True)
                    ]
                )
                for phase, *values in zip(phases, *scrapes, strict=True)
            ]
            pods = self._encoded[offset::SCRAPE_SECONDS]
            body = b"".join(
                [_field(1, labels + own) for pod in pods for labels, own in zip(pod, samples, strict=True)]
            )
            headers = {"Content-Encoding": "snappy", "Content-Type": "application/x-protobuf"}
            if body:
                requests.post(self._url, _snappy(body), headers=headers, timeout=600).raise_for_status()

    def _serve(self, seconds: float, percent: float, failing: float) -> list[float]:
        places = [(cohort, str(each)) for cohort in ("on", "off") for each in range(SLICES)]
        for cohort, name in [*places, ("on", "none"), ("excluded", "none")]:
            share = 0 if name == "none" else percent / 100 if cohort == "on" else 1 - percent / 100
            served, place = (
                _REQUESTS_A_SECOND * seconds * share / SLICES,
                (("cohort", cohort), ("slice", name)),
            )
            failed = served * (failing if cohort == "on" else 0.002)
            gains = {
                ("requests_total", ("code", "2xx")): served - failed,
                ("requests_total", ("code", "5xx")): failed,
            }
            for bound in Histogram.DEFAULT_BUCKETS:
                le = "+Inf" if bound == float("inf") else str(float(bound))
                gains["request_duration_seconds_bucket", ("le", le)] = served * (1 - 0.05 ** (bound / 0.2))
            gains |= {
                ("request_duration_seconds_count",): served,
                ("request_duration_seconds_sum",): served / 15,
            }
            for (name, *more), gain in gains.items():
                self._counters[("__name__", f"rollout_{name}"), *place, *more] += gain
        return list(self._counters.values())


def _encoded(labels: _Labels, pod: int) -> bytes:
    every = sorted(
        [*labels, ("flag", _FLAG), ("job", "checkout"), ("instance", f"10.0.{pod // 250}.{pod % 250}:8000")]
    )
    return _labels(tuple(every))


def _schedule() -> dict[str, Any]:
    """Return the shipped standard schedule, with one long step of a fixed length."""
    written = YAML(typ="safe").load(Path(__file__).parents[2] / "schedules/standard.yaml")
    kept = {key: written[key] for key in ("flag", "cohorts", "guards")}
    return {**kept, "steps": [{"percent": 25, "hold": "1d"}]}


def _template() -> Iterator[str]:
    for cohort in ("on", "off"):
        own = f'{_OF_SERVICE},cohort="{cohort}"'
        yield (
            f'sum(rate(rollout_requests_total{{{own},code=~"5.."}}[1m])) '
            f"/ sum(rate(rollout_requests_total{{{own}}}[1m]))"
        )
        buckets = f"rollout_request_duration_seconds_bucket{{{own}}}"
        yield f"histogram_quantile(0.95, sum by (le) (rate({buckets}[1m])))"


def measure(pods: int, versions: Sequence[Version]) -> dict[str, dict[str, float]]:
    """Return each version's CPU seconds in five minutes of a step, early and later, and the template's."""
    tell(f"a service of {pods} pods")
    seconds = int(EARLY_IN_STEP_SECONDS + _MEASURED_SECONDS + 60)
    start = time.time() // 60 * 60 - seconds - 60
    with Prometheus() as server:
        service, process = Pods(pods, server), psutil.Process(server.process.pid)
        service.write([start + each for each in range(-_PAST_SECONDS, 1, SCRAPE_SECONDS)], 0)
        service.write([start + each for each in range(SCRAPE_SECONDS, seconds, SCRAPE_SECONDS)], 25)

        given = {"schedule": _schedule(), "start": start, "seconds": _MEASURED_SECONDS, "pid": process.pid}
        env = {"ROLLOUT_PROMETHEUS_URL": server.url, "ROLLOUT_PROMETHEUS_TIMEOUT": "60s"}
        spent = {}
        for each in versions:
            with part(f"{pods} pods ({each.name})"):
                spent[each.name] = json.loads(each.python(_DRIVER, given=given, env=env))

        before = sum(process.cpu_times()[:2])
        moments = range(0, _MEASURED_SECONDS, CHECK_SECONDS)
        for at, query in itertools.product(moments, _template()):
            asked = {"query": query, "time": start + EARLY_IN_STEP_SECONDS + at}
            requests.post(f"{server.url}/api/v1/query", asked, timeout=60).raise_for_status()
        template = {"template": sum(process.cpu_times()[:2]) - before, "template, checks": len(moments)}
    return {name: own | template for name, own in spent.items()}


def live(pods: int) -> None:
    """Run `rollout init` and `rollout run` on a service that is written in real time."""
    with Prometheus() as server, tempfile.TemporaryDirectory() as home:
        os.environ |= {"ROLLOUT_HOME": home, "ROLLOUT_PROMETHEUS_URL": server.url}
        service, stop, failing, file = (
            Pods(pods, server),
            threading.Event(),
            [0.002],
            Path(home, "checkout.yaml"),
        )
        last = time.time()
        service.write([last + each for each in range(-_PAST_SECONDS, 1, SCRAPE_SECONDS)], 0)

        def scrape(at: float) -> None:
            with FlagClient(wait=0) as flags:
                while not stop.wait(max(0, (at := at + SCRAPE_SECONDS) - time.time())):
                    percent = sum(flags.enabled(_FLAG, {"user_id": each}) for each in range(2000)) / 20
                    service.write([at], percent, failing[0])

        def rollout(*arguments: object, expected: int) -> None:
            began, command = time.time(), [sys.executable, "-m", "rollout_worker", *map(str, arguments)]
            done = subprocess.run(command, timeout=1500, check=False)
            tell(f"rollout {arguments[0]} exited {done.returncode} after {time.time() - began:.0f} s")
            if done.returncode != expected:
                raise RuntimeError(f"expected the exit status {expected}")

        scraper = threading.Thread(target=scrape, args=(last,))
        scraper.start()
        try:
            rollout("init", _FLAG, "--match", 'job="checkout"', "--output", file, expected=0)
            written = {key: value for key, value in YAML(typ="safe").load(file).items() if key != "preset"}
            file.write_text(
                json.dumps({**written, "steps": [{"percent": each, "hold": "1m"} for each in (5, 25)]})
            )
            rollout("run", file, expected=0)
            rollout("rollback", _FLAG, expected=0)
            failing[0] = 0.3
            rollout("run", file, "--retry", expected=3)
        finally:
            stop.set()
            scraper.join()


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.fleet.large", description=__doc__)
    parser.add_argument("--pods", type=int, nargs="+", default=PODS)
    parser.add_argument("--live", action="store_true", help="only run the quick start")
    options = parser.parse_args()
    if options.live:
        live(max(options.pods))
        return 0
    results = {f"{pods} pods": measure(pods, [Version(NEW, REPOSITORY)]) for pods in options.pods}
    print(report.table(results))
    return int(report.has_missed(results) or bool(FAILED))


if __name__ == "__main__":
    sys.exit(main())
