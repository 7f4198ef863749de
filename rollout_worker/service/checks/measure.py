"""Works out each check's own values, for charts.

Verdicts speak of the whole step, which would flatten a spike.
"""

from collections.abc import Mapping, Sequence

from rollout_worker.db.measurements import Measurement
from rollout_worker.guards.reading import Reading
from rollout_worker.guards.verdict import Verdict
from rollout_worker.schedule.model import Schedule


def measurements_of(
    schedule: Schedule, readings: Mapping[str, Reading], verdicts: Sequence[Verdict], now: float
) -> list[Measurement]:
    measured = []
    for guard, verdict in zip(schedule.guards, verdicts, strict=True):
        canary, control = guard.measure(readings[guard.name], verdict)
        if canary or control:
            measured.append(Measurement(guard.name, now, *(canary or (None, 0.0)), *(control or (None, 0.0))))
    return measured
