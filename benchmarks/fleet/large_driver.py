"""Plays one rollout on a large service's past, with whichever rollout_worker is on the path.

It reads JSON with `schedule`, `start`, `seconds` and Prometheus's `pid`. It prints the CPU seconds that
Prometheus and this process spent on the checks of a step's first `seconds`, and on as many later.
"""

import json
import sys
import time
from collections import Counter
from dataclasses import replace

import psutil

from rollout_worker.engine import next_check as timing
from rollout_worker.engine.run import Run
from rollout_worker.schedule.model import Schedule
from rollout_worker.service.runtime import Runtime
from rollout_worker.settings import load_settings

_EARLY_SECONDS = timing.EARLY_IN_STEP_SECONDS


def _next(run: Run, now: float, start: float, ingestion_delay: float) -> float:
    """Return the time of the next check as if every query were quick, so that backing off hides no cost."""
    progress, more = run.progress, {}
    if hasattr(timing, "next_sample_due"):  # the previous release
        sample_at = timing.next_sample_due(progress)
        more["sample_readable_at"] = sample_at and sample_at + ingestion_delay
    else:
        quick = {name: replace(each, query_seconds=0) for name, each in progress.last_read.items()}
        progress = replace(progress, last_read=quick)
    return timing.next_check(run.schedule, progress, run.verdicts, now, started_at=start, **more)


def play(runtime: Runtime, schedule: Schedule, start: float, seconds: float, pid: int) -> Counter[str]:
    prometheus, spent = psutil.Process(pid), Counter[str]()
    run, now = Run(schedule, start - 20), start
    while (since := now - (run.progress.stepped_at or now)) < _EARLY_SECONDS + seconds:
        phase = "early" if since < seconds else "later" if since >= _EARLY_SECONDS else "between"
        phase = phase if run.progress.begun else "first"
        theirs, own = sum(prometheus.cpu_times()[:2]), time.process_time()
        run.check(runtime.reader().read_all(schedule, run.progress, now), now)
        spent[phase] += sum(prometheus.cpu_times()[:2]) - theirs
        spent[f"{phase}, worker"] += time.process_time() - own
        spent[f"{phase}, checks"] += 1
        if not run.progress.begun or run.progress.state != "running":
            sys.exit(f"the rollout is {run.progress.state}, {run.waiting_for or run.progress.cause}")
        if phase == "between" and since < _EARLY_SECONDS - 90:
            now += 60
        else:
            now = _next(run, now, start, runtime.settings.prometheus_ingestion_delay)
    return spent


if __name__ == "__main__":
    given = json.load(sys.stdin)
    with Runtime(load_settings()) as opened:
        print(json.dumps(play(opened, Schedule.model_validate(given.pop("schedule")), **given)))
