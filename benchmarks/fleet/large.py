"""What one rollout costs Prometheus on a large service, beside an Argo Rollouts or Flagger template.

Run alone as `python -m benchmarks.fleet.large`. With `--live` it instead runs the README's quick start on the
largest service, in real time: a healthy flag must complete, and a failing one be rolled back.
"""

import argparse
import contextlib
import json
import os
import subprocess
import sys
import tempfile
import threading
import time
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path

import psutil
import requests
from prometheus_client import Histogram
from ruamel.yaml import YAML

from benchmarks.fleet.servers import tell
from benchmarks.fleet.services import CHECK_SECONDS, SCRAPE_SECONDS, SLICES
from rollout_worker.engine.next_check import EARLY_IN_STEP_SECONDS, next_check
from rollout_worker.engine.run import Run
from rollout_worker.metrics.reader import Reader
from rollout_worker.schedule.model import Schedule
from rollout_worker.sdk import FlagClient
from tests.support.prometheus import Prometheus, _field, _labels, _sample, _snappy, source_at

PODS = (20, 100, 200, 400)
#: The most that a rollout may cost, over the template: in a step's first minutes, and later.
TARGETS = {"early": 3, "later": 1.5}
_FLAG, _OF_SERVICE = "checkout-v2", 'job="checkout",flag="checkout-v2"'
_REQUESTS_A_SECOND, _PAST_SECONDS, _MEASURED_SECONDS = 64, 300, 300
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
        for cohort, part in [*places, ("on", "none"), ("excluded", "none")]:
            share = 0 if part == "none" else percent / 100 if cohort == "on" else 1 - percent / 100
            served, place = (
                _REQUESTS_A_SECOND * seconds * share / SLICES,
                (("cohort", cohort), ("slice", part)),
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


def _schedule() -> Schedule:
    """Return the shipped standard schedule, with one long step."""
    written = YAML(typ="safe").load(Path(__file__).parents[2] / "schedules/standard.yaml")
    return Schedule.model_validate({**written, "steps": [{"percent": 25, "hold": "1d"}], "holdback": None})


def _template() -> Iterator[str]:
    for cohort in ("on", "off"):
        own = f'{_OF_SERVICE},cohort="{cohort}"'
        yield (
            f'sum(rate(rollout_requests_total{{{own},code=~"5.."}}[1m])) '
            f"/ sum(rate(rollout_requests_total{{{own}}}[1m]))"
        )
        buckets = f"rollout_request_duration_seconds_bucket{{{own}}}"
        yield f"histogram_quantile(0.95, sum by (le) (rate({buckets}[1m])))"


def measure(pods: int) -> dict[str, float]:
    """Return Prometheus's CPU seconds for five minutes of a step: early, later, and of the template."""
    tell(f"a service of {pods} pods")
    seconds = int(EARLY_IN_STEP_SECONDS + _MEASURED_SECONDS + 60)
    start, schedule, spent = time.time() // 60 * 60 - seconds - 60, _schedule(), Counter[str]()
    with Prometheus() as server, contextlib.closing(source_at(server.url, timeout="60s")) as source:
        service, process = Pods(pods, server), psutil.Process(server.process.pid)
        service.write([start + each for each in range(-_PAST_SECONDS, 1, SCRAPE_SECONDS)], 0)
        service.write([start + each for each in range(SCRAPE_SECONDS, seconds, SCRAPE_SECONDS)], 25)

        @contextlib.contextmanager
        def timing(name: str) -> Iterator[None]:
            began, own = sum(process.cpu_times()[:2]), time.process_time()
            yield
            spent[name] += sum(process.cpu_times()[:2]) - began
            spent[f"{name}, worker"] += time.process_time() - own
            spent[f"{name}, checks"] += 1

        run, now = Run(schedule, start - 20), start
        while (since := now - (run.progress.stepped_at or now)) < EARLY_IN_STEP_SECONDS + _MEASURED_SECONDS:
            phase = (
                "early"
                if since < _MEASURED_SECONDS
                else "later"
                if since >= EARLY_IN_STEP_SECONDS
                else "between"
            )
            with timing(phase if run.progress.begun else "first"):
                run.check(Reader(lambda _: source).read_all(schedule, run.progress, now), now)
            if not run.progress.begun or run.progress.state != "running":
                raise RuntimeError(
                    f"the rollout is {run.progress.state}, {run.waiting_for or run.progress.cause}"
                )
            now = (
                now + 60
                if phase == "between" and since < EARLY_IN_STEP_SECONDS - 90
                else _next(run, now, start)
            )
        for at in range(0, _MEASURED_SECONDS, CHECK_SECONDS):
            with timing("template"):
                for query in _template():
                    source.client.instant(query, start + EARLY_IN_STEP_SECONDS + at)
    return dict(spent)


def _next(run: Run, now: float, start: float) -> float:
    """Return the time of the next check as if every query were quick, so that backing off hides no cost."""
    quick = {name: replace(each, query_seconds=0) for name, each in run.progress.last_read.items()}
    return next_check(
        run.schedule, replace(run.progress, last_read=quick), run.verdicts, now, started_at=start
    )


def table(results: dict[str, dict[str, float]]) -> str:
    lines = [
        "| pods | Prometheus's CPU for the template's check | over the template: early in a step | later "
        "| a later check: Prometheus's CPU | the worker's |",
        "| --- | --- | --- | --- | --- | --- |",
    ]
    for pods, spent in results.items():
        template = spent["template"] / spent["template, checks"]
        ratios = [f"{spent[phase] / spent['template']:.2f}" for phase in TARGETS]
        each = [f"{spent[name] / spent['later, checks']:.2f} s" for name in ("later", "later, worker")]
        lines.append(f"| {pods} | {template:.2f} s | {' | '.join(ratios + each)} |")
    return "\n".join(lines)


def meets_targets(results: dict[str, dict[str, float]]) -> bool:
    return all(
        spent[phase] <= most * spent["template"]
        for spent in results.values()
        for phase, most in TARGETS.items()
    )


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
    results = {str(pods): measure(pods) for pods in options.pods}
    print(table(results))
    return 0 if meets_targets(results) else 1


if __name__ == "__main__":
    sys.exit(main())
