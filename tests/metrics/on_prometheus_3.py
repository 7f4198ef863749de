"""Native histograms as only Prometheus 3 makes them. `make test-newest` runs this file."""

import itertools
import time

import pytest

from rollout_worker.service.commands.preflight import preflight
from tests.support.prometheus import Prometheus
from tests.support.receiver import Receiver, Reply
from tests.support.servers import wait_for
from tests.support.service import latency_guard, schedule


class Exporter(Receiver):
    """Every request takes 350 ms, in a histogram with the bounds 0.3 and 1.2."""

    scrapes = itertools.count(1)

    def answer(self, request):
        count = 1000 * next(self.scrapes)
        lines = [
            "# TYPE latency_seconds histogram",
            *(f'latency_seconds_bucket{{le="{le}"}} {count * (le != 0.3)}' for le in (0.3, 1.2, "+Inf")),
            f"latency_seconds_sum {count * 0.35}\nlatency_seconds_count {count}\n",
        ]
        return Reply(200, "\n".join(lines))


@pytest.mark.parametrize("features", ["native-histograms", "native-histograms,type-and-unit-labels"])
def test_custom_bounds_are_read_as_the_classic_histogram_is(new_world, features):
    def job(name, converted):
        targets = [{"targets": [exporter.url.removeprefix("http://")]}]
        protocol = {
            "fallback_scrape_protocol": "PrometheusText0.0.4",
            "convert_classic_histograms_to_nhcb": converted,
        }
        return {"job_name": name, "scrape_interval": "1s", "static_configs": targets, **protocol}

    def said(name, limit):
        plan = schedule(guards=[latency_guard(name, max=limit)], cohorts=None)
        found = (each for each in preflight(world.runtime, plan).findings if each.subject == "p95")
        return [(each.level, each.message.split(" requests")[-1]) for each in found]

    with Exporter() as exporter:
        config = {"scrape_configs": [job("native", True), job("classic", False)]}
        with Prometheus(config, f"--enable-feature={features}") as server:
            world = new_world(server=server, now=time.time() - 60)
            wait_for(lambda: server.query('count_over_time(latency_seconds{job="native"}[1m]) > 6'))
            assert not server.query('latency_seconds_bucket{job="native"}')
            for limit, level in (("500ms", "error"), ("1.2s", "ok"), ("300ms", "error")):
                assert said("native", limit) == said("classic", limit)
                assert said("native", limit)[0][0] == level
