"""When a guarded rollout is checked next.

Usually that is every `check_every`. Early in a step, and while evidence of a breach is mounting, it is as
soon as the next scrape can be read. A source that answers slowly is asked less often.
"""

import math
from collections.abc import Sequence

from rollout_worker.engine.progress import Progress
from rollout_worker.guards.verdict import Verdict
from rollout_worker.schedule.model import Schedule

#: Most faults show soon after a step exposes new users.
EARLY_IN_STEP_SECONDS = 600.0
#: A service with many instances has a new sample at almost any moment.
_SHORTEST_GAP_SECONDS = 5.0
#: The gap when it is not known how often the service is scraped.
_USUAL_SCRAPE_SECONDS = 15.0
#: Rollouts that wait for the same scrape are spread over this long, unless evidence is mounting.
_SPREAD_SECONDS = 3
#: After queries that took this long or more, the source is left alone for a multiple of it, up to a limit.
_SLOW_SECONDS, _REST_FACTOR, _LONGEST_REST_SECONDS = 2.0, 3.0, 45.0
_GOLDEN_RATIO = 0.6180339887


def next_check(
    schedule: Schedule,
    progress: Progress,
    verdicts: Sequence[Verdict],
    now: float,
    *,
    started_at: float,
    number: int = 0,
) -> float:
    """Return the time of the next check: at most `check_every` from now, unless the source is slow.

    Rollouts with different `number`s get different times, so that those started together are not checked
    together.
    """
    reads = progress.last_read.values()
    took = sum(each.query_seconds for each in reads)
    rested = now + min(_REST_FACTOR * took, _LONGEST_REST_SECONDS) if took >= _SLOW_SECONDS else now
    if any(each.catching_up for each in reads):
        return max(rested, now + min(1.0, schedule.check_every))
    sample_readable_at = min(filter(None, (each.next_sample_at for each in reads)), default=None)
    every, place = schedule.check_every, number * _GOLDEN_RATIO % 1
    mounting = any(verdict.mounting for verdict in verdicts)
    early = progress.stepped_at is not None and now - progress.stepped_at < EARLY_IN_STEP_SECONDS
    if (mounting or early) and every > _SHORTEST_GAP_SECONDS:
        spread = 0 if mounting else int(place * _SPREAD_SECONDS)
        return max(
            rested, float(min(_after_next_scrape(now, sample_readable_at, spread), math.floor(now + every)))
        )
    origin = math.floor(started_at + place * every)
    return max(rested, origin + (math.floor((now - origin) / every + 1e-6) + 1) * every)


def _after_next_scrape(now: float, readable_at: float | None, spread: int) -> int:
    if readable_at is None:
        return math.floor(now + _USUAL_SCRAPE_SECONDS)
    # A scrape that is overdue is looked for less and less often.
    soonest = math.floor(now + max(_SHORTEST_GAP_SECONDS, now - readable_at))
    return max(soonest, math.floor(readable_at) + 1 + spread)
