"""Drives the product's own guards and engine through a run, with one check a minute."""

from benchmarks.decisions.result import Result
from benchmarks.decisions.scenarios import DEFAULT_BUCKETS, SCHEDULES, STEPS
from benchmarks.decisions.service import PATIENCE, Cohort, Service
from rollout_worker.engine.run import Run
from rollout_worker.guards.reading import Counts, Reading

#: Minutes simulated at a time while a rollout waits beyond a hold, or for its first step.
_WAIT = 30


def play(service: Service) -> Result:
    metric = service.scenario.metric
    run = Run(SCHEDULES[metric], 0.0)
    minute, into_step, harm = 0, 0, 0.0
    while True:
        percent, compares = run.progress.percent, run.compares
        hold = dict(STEPS).get(int(percent), 0)
        if into_step >= hold + PATIENCE:
            return Result("held", minute, harm)
        served = service.serve(int(percent), minute, into_step, hold if into_step < hold else _WAIT)
        # Before the first step everybody is in control, and the guards read the whole service.
        canaries = _counts(served.canary if percent else served.control)
        for canary, control, faulty, hurt in zip(
            canaries, _counts(served.control), served.faulty.tolist(), served.harm.tolist(), strict=True
        ):
            minute, into_step, harm = minute + 1, into_step + 1, harm + hurt
            now = minute * 60.0
            reading = Reading(start=now - 60, end=now, canary=canary, control=control if compares else None)
            events = len(run.events)
            run.check({metric: reading}, now)
            if len(run.events) == events:
                continue
            if run.progress.state == "completed":
                return Result("completed", minute, harm)
            if run.progress.state == "rolled_back":
                return Result("caught" if faulty else "false", minute, harm)
            if run.progress.percent != percent:
                into_step = 0
                break


def _counts(cohort: Cohort) -> list[Counts]:
    if cohort.buckets is None:
        return list(map(Counts, cohort.requests.tolist(), cohort.bad.tolist()))
    return [
        Counts(requests, 0.0, tuple(zip(DEFAULT_BUCKETS, row, strict=True)))
        for requests, row in zip(cohort.requests.tolist(), cohort.buckets.tolist(), strict=True)
    ]
