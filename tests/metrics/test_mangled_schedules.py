"""However selectors, units and counters are mangled, a service that fails half its requests never completes.

The checks at the start are left out, so that the guards have to find everything while the rollout is live.
"""

import contextlib
import random
import time

import pytest
from pydantic import ValidationError

from rollout_worker.engine.run import Run
from rollout_worker.metrics.reader import Reader
from tests.metrics.shop import Shop
from tests.support.prometheus import Prometheus, source_at
from tests.support.service import errors_guard, latency_guard, schedule, steps

START = time.time() - 3600
STATUSES = {
    ("code", "200", "500"): 'code=~"5.."',
    ("status_code", "201", "503"): 'status_code=~"5.."',
    ("status", "2xx", "5xx"): 'status="5xx"',
    ("envoy_response_code_class", "2", "5"): 'envoy_response_code_class="5"',
    ("classification", "success", "failure"): 'classification="failure"',
    ("grpc_code", "OK", "Unavailable"): 'grpc_code=~"Internal|Unavailable"',
    ("outcome", "SUCCESS", "SERVER_ERROR"): 'outcome="SERVER_ERROR"',
    ("result", "ok", "error"): 'result="error"',
}
VALUES = ("5..", "5xx", "5XX", "500", "502", "5", "5.*", "5*", "^5", "4..", "error", "Internal", "5.. ")


@pytest.fixture(scope="module")
def server():
    with (
        Prometheus() as server,
        contextlib.closing(source_at(server.url)) as server.source,
    ):
        yield server


def misspelt(luck, text):
    at = luck.randrange(1, len(text) - 1)
    return text[:at] + text[at + 1 :]


def sound_errors(luck, job):
    status = luck.choice(list(STATUSES))
    selector = f'requests_total{{job="{job}",{STATUSES[status]}}}'
    return {"status": status}, errors_guard(job, errors=selector)


def sound_latency(luck, job):
    name, per_second = luck.choice([("took_seconds", 1), ("took_milliseconds", 1000), ("took_us", 10**6)])
    return {"histogram": name, "per_second": per_second}, latency_guard(histogram=f'{name}{{job="{job}"}}')


def mangled_errors(luck, job):
    shop, guard = sound_errors(luck, job)
    label, right, counter = shop["status"][0], STATUSES[shop["status"]], f"{job}_errors_total"
    any_value = f'{luck.choice(["=", "=~"])}"{luck.choice(VALUES)}"'
    selectors = [
        f'requests_total{{job="{job}",{label}{any_value}}}',
        f'requests_total{{job="{job}",{luck.choice(list(STATUSES.values()))}}}',
        f'requests_total{{job="{job}",{right.replace(label, misspelt(luck, label))}}}',
        f'requests_total{{job="{misspelt(luck, job)}x",{right}}}',
        f'requests_total{{job="{job}",{right},route="/pay"}}',
        f'requests_total{{job="{job}",error_type!=""}}',
        f'{misspelt(luck, "requests_total")}{{job="{job}",{right}}}',
        f'{misspelt(luck, counter)}{{job="{job}"}}',
        f'{counter}{{job="{job}",{right}}}',
    ]
    changes = [({}, {"errors": each}) for each in selectors] + [
        ({}, {"requests": f'latency_seconds_bucket{{job="{job}"}}', "max": "20%"}),
        ({"without_cohort": ("failures",)}, {}),
        ({"without_cohort": (counter,)}, {"errors": f'{counter}{{job="{job}"}}'}),
        ({"workers": luck.choice([2, 4, 8])}, {}),
    ]
    to_shop, to_guard = luck.choice(changes)
    return {**shop, "error_counter": counter, **to_shop}, guard | to_guard


def mangled_latency(luck, job):
    shop, guard = sound_latency(luck, job)
    to_shop, to_guard = luck.choice(
        [
            ({}, {"unit": luck.choice(["s", "ms", "us", "ns"])}),
            ({"per_second": 1000, "histogram": "took"}, {"histogram": f'took{{job="{job}"}}'}),
            (
                {"per_second": 1000, "histogram": "took_ms"},
                {"histogram": f'took_ms{{job="{job}"}}', "max": "500s"},
            ),
            ({"bounds": luck.choice([(), (0.3, 5), (0.1, 0.25), (5, 10)])}, {}),
            (
                {},
                {"histogram": guard["histogram"].replace("{", luck.choice(["_count{", "_sum{", '{le="5",']))},
            ),
            ({"workers": luck.choice([2, 4, 8])}, {}),
            ({"without_cohort": ("failures",)}, {}),
        ]
    )
    return shop | to_shop, guard | to_guard


def ending(server, luck, shop, guard, failing):
    """Ramp for five minutes, in which the canary's requests begin to fail. Return the last state."""
    cohorts = {} if luck.random() < 0.7 else {"cohorts": None}
    try:
        plan = schedule(guards=[guard], steps=steps("1m", 50, 100), **cohorts)
    except ValidationError:
        return "refused"
    shop.serve(luck.choice([15, 86400]), 0)
    past = [(START - 15 * ago, shop.serve(15, 0)) for ago in range(20, -1, -1)]
    server.write({labels: [(at, values[labels]) for at, values in past] for labels in past[0][1]})
    run, reader, onset = Run(plan, START), Reader(lambda _: server.source), luck.choice([0, 60, 90])
    for seconds in range(30, 301, 30):
        shop.failing["on"] = failing if seconds > onset else 0
        server.write_at(START + seconds, shop.serve(30, float(run.progress.percent)))
        run.check(reader.read_all(plan, run.progress, START + seconds + 5), START + seconds + 5)
        if not run.progress.state.live:
            break
    return run.progress.state.value


@pytest.mark.parametrize("seed", range(12))
def test_a_mangled_guard_never_lets_a_failing_service_complete(server, seed):
    luck = random.Random(seed)
    for case in range(10):
        job = f"shop_{seed}_{case}"
        fields, guard = luck.choice([mangled_errors, mangled_errors, mangled_latency])(luck, job)
        assert ending(server, luck, Shop(job, **fields), guard, 0.5) != "completed", (fields, guard)


@pytest.mark.parametrize(("failing", "expected"), [(0, "completed"), (0.5, "rolled_back")])
def test_the_same_guards_unmangled_tell_a_healthy_service_from_a_failing_one(server, failing, expected):
    luck = random.Random(expected)
    for case in range(12):
        job = f"{expected}_{case}"
        fields, guard = luck.choice([sound_errors, sound_errors, sound_latency])(luck, job)
        assert ending(server, luck, Shop(job, **fields), guard, failing) == expected, (fields, guard)
