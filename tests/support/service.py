"""A simulated service's metrics, and a schedule that guards it."""

import contextlib
import json
import threading
import time
from collections import Counter
from http.client import HTTPException

from rollout_worker.schedule.model import Schedule
from tests.support.prometheus import series

BOUNDS = ("0.1", "0.25", "0.5", "1", "+Inf")
_USUALLY_WITHIN = (0.7, 0.97, 0.999, 1, 1)


class Service:
    """Its counters grow exactly in proportion. Tests set `rate`, and `failing` and `slow` by cohort."""

    def __init__(self, job="checkout", rate=200):
        self.job, self.rate = job, rate
        self.failing, self.slow = {"on": 0.001, "off": 0.001}, {"on": 0.0, "off": 0.0}
        self.counters = Counter()

    def serve(self, seconds, percent):
        """The value of every series afterwards."""
        for cohort, share in (("on", percent / 100), ("off", 1 - percent / 100)):
            count, labels = self.rate * seconds * share, {"job": self.job, "cohort": cohort}
            self.counters[series("requests_total", code="200", **labels)] += count * (
                1 - self.failing[cohort]
            )
            self.counters[series("requests_total", code="500", **labels)] += count * self.failing[cohort]
            for bound, within in zip(BOUNDS, _USUALLY_WITHIN, strict=True):
                quick = 1 if bound == "+Inf" else within * (1 - self.slow[cohort])
                self.counters[series("latency_seconds_bucket", le=bound, **labels)] += count * quick
        return {labels: int(value) for labels, value in self.counters.items()}


@contextlib.contextmanager
def every(seconds, action):
    """Calls `action` from a thread, at this interval."""
    stop = threading.Event()

    def repeat():
        while not stop.wait(seconds):
            action()

    thread = threading.Thread(target=repeat, daemon=True)
    thread.start()
    try:
        yield
    finally:
        stop.set()
        thread.join()


def pumping(prometheus, percents, seconds=0.25):
    """Writes services' metrics in real time. `percents` maps each Service to a function, and may grow."""

    def pump():
        values = {}
        for service, percent in list(percents.items()):
            values |= service.serve(seconds, float(percent()))
        with contextlib.suppress(OSError, HTTPException, AssertionError):  # a test may have stopped it
            if values:
                prometheus.write_at(time.time(), values)

    return every(seconds, pump)


def errors_guard(job="checkout", **fields):
    selectors = {
        "requests": f'requests_total{{job="{job}"}}',
        "errors": f'requests_total{{job="{job}",code=~"5.."}}',
    }
    return {"name": "errors", "type": "error_rate", **selectors, "max": "1%", **fields}


def latency_guard(job="checkout", **fields):
    return {
        "name": "p95",
        "type": "latency",
        "histogram": f'latency_seconds{{job="{job}"}}',
        "max": "500ms",
        **fields,
    }


def query_guard(query, **fields):
    return {"name": "custom", "type": "query", "query": query, **fields}


def steps(hold, *percents, approval=()):
    return [{"percent": each, "hold": hold, "approval": each in approval} for each in percents]


def written(**fields):
    """A schedule as a file would hold it."""
    return {
        "flag": "checkout-v2",
        "steps": steps("2m", 5, 25, 100),
        "cohorts": {"canary": 'cohort="on"', "control": 'cohort="off"'},
        "guards": [errors_guard(), latency_guard()],
        **fields,
    }


def schedule(**fields):
    return Schedule.model_validate(written(**fields))


def schedule_file(folder, **fields):
    document = written(**fields)
    path = folder / f"{document['flag']}.json"
    path.write_text(json.dumps(document, indent=1))
    return path
