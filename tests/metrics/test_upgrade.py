"""A rollout that the release of 2e39931 left in mid-step goes on. Never change released_progress.json."""

import contextlib
from pathlib import Path

from pydantic import TypeAdapter

from rollout_worker.engine.progress import Progress
from rollout_worker.engine.run import Run
from rollout_worker.metrics.reader import Reader
from tests.support.prometheus import source_at
from tests.support.service import Service, schedule, steps

#: That release took the first step 30 s after this, and last checked at 180 s, on the samples written below.
START = 1767600000.0


def test_no_interval_is_counted_twice_or_left_out(prometheus):
    run, service = Run(schedule(steps=steps("10m", 25, 100)), START), Service()
    run.progress = TypeAdapter(Progress).validate_json(
        Path(__file__).with_name("released_progress.json").read_text()
    )
    with contextlib.closing(source_at(prometheus.url)) as source:
        for now in range(-60, 661, 15):
            prometheus.write_at(START + now - 3, service.serve(15, 25))
            if now > 180 and now % 30 == 0:
                run.check(
                    Reader(lambda _: source).read_all(run.schedule, run.progress, START + now), START + now
                )
                assert [each.counts["requests"] for each in run.verdicts] == [50 * (now - 30)] * 2
    assert [(each.at - START, each.event.to_percent) for each in run.events[1:]] == [(660, 100)]
