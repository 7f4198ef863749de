"""Works out each check's own values, for charts.

Verdicts speak of the whole step, which would flatten a spike.
"""

from collections.abc import Mapping, Sequence

from rollout_worker.db.measurements import Measurement
from rollout_worker.guards.judge import value_of
from rollout_worker.guards.reading import Counts, Reading
from rollout_worker.guards.verdict import Verdict
from rollout_worker.schedule.guards import ErrorRateGuard, LatencyGuard, QueryGuard
from rollout_worker.schedule.model import Schedule


def measurements_of(
    schedule: Schedule, readings: Mapping[str, Reading], verdicts: Sequence[Verdict], now: float
) -> list[Measurement]:
    measured = []
    for guard, verdict in zip(schedule.guards, verdicts, strict=True):
        reading = readings[guard.name]
        if isinstance(guard, QueryGuard):
            point = Measurement(guard.name, now, verdict.value if reading.values else None, 1.0)
        else:
            point = Measurement(
                guard.name,
                now,
                *_value_and_weight(guard, reading.canary),
                *_value_and_weight(guard, reading.control),
            )
        if point.canary is not None or point.control is not None:
            measured.append(point)
    return measured


def _value_and_weight(
    guard: ErrorRateGuard | LatencyGuard, counts: Counts | None
) -> tuple[float | None, float]:
    if counts is None or (value := value_of(guard, counts)) is None:
        return None, 0.0
    return value, counts.requests
