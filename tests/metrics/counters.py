"""Writes counters scrape by scrape, and reads them as a rollout would."""

import contextlib
import json
import time
from itertools import pairwise

from rollout_worker.metrics import ReadRequest
from tests.support.prometheus import series, source_at
from tests.support.service import schedule

START = float(int(time.time()) - 6 * 3600)


def counter(values, every=15, first=-15):
    return [
        (START + first + number * every, value) for number, value in enumerate(values) if value is not None
    ]


def steady(points, gain=100, **options):
    return counter([5000 + number * gain for number in range(points)], **options)


def requests(code="200", **labels):
    return series("requests_total", job="checkout", code=code, **labels)


def bucket(le, **labels):
    return series("latency_seconds_bucket", job="checkout", le=le, **labels)


def follow(server, guard, seconds, source=None, every=30, **fields):
    """The reading of each check, as a rollout would make them."""
    plan, start, stored, readings = schedule(guards=[guard], **{"cohorts": None, **fields}), START, {}, []
    asked = {"schedule": plan, "guard": plan.guards[0], "scope": "compared" if plan.cohorts else "service"}
    with contextlib.closing(source_at(server.url)) as own:
        for now in range(every + 5, seconds + 6, every):
            readings.append(
                (source or own).read(ReadRequest(**asked, start=start, now=START + now, state=stored))
            )
            start, stored = readings[-1].end, json.loads(json.dumps(readings[-1].reader_state))
    assert all(one.end == other.start for one, other in pairwise(readings))
    return readings


def totals(readings):
    return sum(each.canary.requests for each in readings), sum(each.canary.errors for each in readings)


def rising(first, gain, points):
    return [first + gain * number for number in range(points)]
