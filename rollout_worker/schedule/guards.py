"""Old names, until every import has moved."""
# ruff: noqa

from rollout_worker.files.fields import RollbackAfter as RollbackAfter
from rollout_worker.guards.kinds import (
    UNITS_PER_SECOND as UNITS_PER_SECOND,
    Unit as Unit,
    unit_in_name as unit_in_name,
)
from rollout_worker.guards.kinds import ReadsCounters, ReadsHistogram, ReadsQuery
from rollout_worker.guards.reading import ROLLBACK_AFTER_SECONDS as ROLLBACK_AFTER_SECONDS
from rollout_worker.guards.types import AnyGuard

Guard = AnyGuard
ErrorRateGuard = ReadsCounters
LatencyGuard = ReadsHistogram
QueryGuard = ReadsQuery
