"""Looks at the last hour again, for samples that came too late for the checks that read their time."""

import math
from collections import Counter
from collections.abc import Sequence
from itertools import chain

from rollout_worker.metrics.sources.prometheus.client import Prometheus, QueryFailed, Scrapes
from rollout_worker.metrics.sources.prometheus.queries import Selectors, join_parts
from rollout_worker.metrics.sources.prometheus.state import Position, ReaderState
from rollout_worker.units import say_duration

_MINUTES = 60
#: The first audits are this far apart, so that lateness is learnt early. The gap doubles up to the second.
_SHORTEST_GAP_SECONDS, _LONGEST_GAP_SECONDS = 30.0, 300.0
#: Checks read at most this much further back. Samples that keep coming later than that blind the guard.
MOST_LATENESS_SECONDS = 900.0


def note_samples(state: ReaderState, answers: Sequence[Scrapes], since: float, until: float) -> None:
    """Remember how many samples a check saw in the minutes between two anchors."""
    minutes = range(max(int(since // 60), int(until // 60) - _MINUTES) + 1, int(until // 60) + 1)
    if minutes:
        audited = [each.times for each in chain(*answers) if each.labels.get("le", "+Inf") == "+Inf"]
        seen = Counter[int]()
        for moment, samples in Counter(chain.from_iterable(audited)).items():
            seen[math.ceil(moment / 60)] += samples
        state.samples |= {str(minute): seen[minute] for minute in minutes}


def audit(
    client: Prometheus, selectors: Selectors, state: ReaderState, position: Position, at: float, most: float
) -> tuple[float, str | None]:
    """Learn how late samples come, up to `most` seconds. Return the time that was missed, and what to say."""
    audited_at, gap = state.audit
    if 0 <= at - audited_at < gap:
        return 0.0, None
    state.audit = at, min(_LONGEST_GAP_SECONDS, max(_SHORTEST_GAP_SECONDS, 2 * gap))
    first = int(position.anchor // 60) - _MINUTES + 1
    counted = selectors.read if selectors.errors else (selectors.requests,)
    parts = {str(number): f"sum(count_over_time({each}[59999ms]))" for number, each in enumerate(counted)}
    try:
        answers = client.over(join_parts(parts), first * 60, 60, _MINUTES)
    except QueryFailed:  # the same minutes are looked at again for an hour
        state.samples = {name: each for name, each in state.samples.items() if int(name) >= first}
        return 0.0, None
    now = {minute: round(sum(each.value for each in answer)) for minute, answer in enumerate(answers, first)}
    grown = [minute for minute, samples in now.items() if samples > state.samples.get(str(minute), samples)]
    state.samples = {
        str(minute): max(each, state.samples.get(str(minute), 0)) for minute, each in now.items()
    }
    if not grown:
        return 0.0, None
    # If workers were away, the samples may have come at any time since. A later audit finds any more delay.
    lateness = min(at, audited_at + gap + 60) - (grown[-1] - 1) * 60
    missed = 60.0 * sum(each * 60 > position.start for each in grown)
    cause = f"some samples came about {say_duration(lateness // 60 * 60)} late, too late to be counted"
    if lateness <= most:
        state.lateness = max(state.lateness, round(lateness))
    elif len(grown) > 1:
        state.blind = cause, at + 2 * _LONGEST_GAP_SECONDS
    return missed, cause if missed else None
