"""Claims the rollouts that are due."""

import zlib
from functools import lru_cache
from typing import NamedTuple

from rollout_worker.db import rollouts
from rollout_worker.db.rollouts import Claim, Due
from rollout_worker.schedule.model import BUILTIN, CACHED_SCHEDULES, DEFAULT_SOURCE, from_saved
from rollout_worker.service.runtime import Runtime

_CLAIMED_AT_ONCE = 1000


class Work(NamedTuple):
    """One check to be done."""

    #: Names what the check depends on: an outside store and named sources, or else its queries.
    lane: str
    claim: Claim
    is_first_check: bool


class _Needs(NamedTuple):
    store: str
    lane: str


def claim_checks(runtime: Runtime, first_checks: int) -> list[Work]:
    """Claim the checks that are due, with at most `first_checks` of new rollouts."""
    claimed = _with_needs(runtime, claim(runtime, first_checks=first_checks))
    return [Work(needs.lane, due.claim, due.checked_at is None) for due, needs in claimed]


def claim_rollbacks(runtime: Runtime) -> list[tuple[str, Claim]]:
    """Claim the rollbacks that are due, as (store, claim) pairs."""
    claimed = _with_needs(runtime, claim(runtime, rolling_back=True))
    return [(needs.store, due.claim) for due, needs in claimed]


def claim(runtime: Runtime, *, rolling_back: bool = False, first_checks: int = _CLAIMED_AT_ONCE) -> list[Due]:
    """Claim the checks that are due, or else the rollbacks, so that those never queue behind checks."""
    now = runtime.database.now()
    with runtime.database.read() as connection:
        if not rollouts.any_due(connection, now, rolling_back):  # the usual case takes no lock
            return []
    with runtime.database.write(durable=False) as connection:
        return rollouts.claim_due(connection, now, _CLAIMED_AT_ONCE, first_checks, rolling_back)


def _with_needs(runtime: Runtime, claimed: list[Due]) -> list[tuple[Due, _Needs]]:
    """Look the schedules up after the claim has committed: sending them would keep its rows locked."""
    if not claimed:
        return []
    with runtime.database.read() as connection:
        saved = rollouts.saved_schedules(connection, [due.claim.rollout for due in claimed])
    return [(due, _needs(saved[due.claim.rollout])) for due in claimed]


@lru_cache(maxsize=CACHED_SCHEDULES)
def _needs(saved: str) -> _Needs:
    try:
        schedule = from_saved(saved)
    except Exception:  # the rollout's own check reports it, and the others that were claimed go on
        return _Needs(BUILTIN, "unreadable")
    needs = [] if schedule.store == BUILTIN else [f"store {schedule.store}"]
    needs += [] if schedule.sources == [DEFAULT_SOURCE] else [f"source {each}" for each in schedule.sources]
    if needs:
        return _Needs(schedule.store, ",".join(needs))
    queries = "\n".join(guard.promql for guard in schedule.guards if guard.promql)
    return _Needs(BUILTIN, f"queries {zlib.crc32(queries.encode()):x}")
