"""What a counting guard remembers, and how one interval adds to it."""

import math
from typing import Any, NamedTuple, TypedDict, cast

from rollout_worker.guards import blame, dispersion, sequential, traffic
from rollout_worker.guards.reading import Exposure, Reading
from rollout_worker.guards.sequential import Terms, Test
from rollout_worker.guards.tally import EMPTY, Tally, canary_share, worse_than_control

#: A trouble first seen in an interval longer than this is dated from its middle, not from its start.
LONG_INTERVAL = 300.0
#: Before the first step only the recent past matters: older counts fade over this many seconds.
OF_LATE = 120.0
#: In a step they fade over this many, or on thin traffic one burst would keep it above the limit for days.
IN_A_STEP = 12 * 3600.0
#: The latest counts reach back over about this many bad requests.
RECENT_BAD = 100.0
#: The characters of a reading's problem that are stored.
_LONGEST_PROBLEM = 400
#: Keeps the canary's share of bad requests off 0 and 1, however lopsided the cohorts are.
_SLIVER = 1e-12


class Evidence(TypedDict):
    #: The intervals that had requests. The threshold grows with them.
    checks: int
    dispersion: dispersion.Dispersion
    #: The most bad requests that the canary has had in one check.
    most_at_once: float
    #: The three tests: the canary against the limit, control against the limit, the canary against control.
    over_limit: Test
    control_over_limit: Test
    over_control: Test
    #: Whether the canary's standing breach of the limit is control's too.
    shared: bool
    #: Whether there is a control at present.
    compared: bool
    #: Canary requests since its last bad one.
    since_last_bad: float
    #: The last reading's problem, which stands until another reading has something to add.
    problem: list[str] | None
    #: The step: when it began, the time read of it, and its counts.
    since: float | None
    seconds: float
    step: list[float]
    #: The step's counts since the last breach ended, of which the older have faded.
    fresh: list[float]
    #: The latest counts, whatever their step, and what they were when this step began.
    recent: list[float]
    before_step: list[float]
    silence: traffic.Silence | None


_NONE_YET: Evidence = {
    "checks": 0,
    "dispersion": dispersion.UNKNOWN,
    "most_at_once": 0.0,
    "over_limit": {},
    "control_over_limit": {},
    "over_control": {},
    "shared": False,
    "compared": False,
    "since_last_bad": 0.0,
    "problem": None,
    "since": None,
    "seconds": 0.0,
    "step": list(EMPTY),
    "fresh": list(EMPTY),
    "recent": list(EMPTY),
    "before_step": list(EMPTY),
    "silence": None,
}


class Comparison(NamedTuple):
    """One interval, counted for `max_increase`."""

    tally: Tally
    #: How many times control's rate the canary's may be.
    allowance: float
    #: Of these counts, when they are not the ones that `max` is tested on.
    dispersion: float | None = None


def gather(
    stored: dict[str, Any],
    tally: Tally,
    limit: float,
    comparison: Comparison | None,
    reading: Reading,
    exposure: Exposure,
) -> Evidence:
    """A copy of the stored evidence with one interval added. Its parts are replaced, never changed."""
    evidence = cast(Evidence, {**_NONE_YET, **stored})
    if evidence["since"] != exposure.since:
        evidence["since"], evidence["seconds"], evidence["silence"] = exposure.since, 0.0, None
        evidence["before_step"] = evidence["recent"]
        evidence["step"], evidence["fresh"] = list(EMPTY), list(EMPTY)
    seconds = reading.end - reading.start
    if reading.problem:
        evidence["problem"] = [reading.problem[0], reading.problem[1][:_LONGEST_PROBLEM]]
    elif seconds > 0:
        evidence["problem"] = None
    if seconds <= 0:
        return evidence

    if tally.requests or tally.control_requests:
        evidence["checks"] += 1
        evidence["compared"] = reading.control is not None
        evidence["since_last_bad"] = _since_last_bad(evidence, tally, comparison)
        evidence["most_at_once"] = max(evidence["most_at_once"], tally.bad)
        _test(evidence, tally, limit, comparison, reading)
        requests, bad = tally[2:] if evidence["compared"] else tally[:2]
        evidence["dispersion"] = dispersion.learn(evidence["dispersion"], requests, bad, seconds)
    if reading.end > exposure.since:
        _count(evidence, tally, reading, exposure)
    return evidence


def _since_last_bad(evidence: Evidence, tally: Tally, comparison: Comparison | None) -> float:
    any_bad = tally.bad or (comparison and comparison.tally.bad)
    return 0.0 if any_bad else evidence["since_last_bad"] + tally.requests


def _test(
    evidence: Evidence, tally: Tally, limit: float, comparison: Comparison | None, reading: Reading
) -> None:
    seconds = reading.end - reading.start
    terms = Terms(
        onset=reading.start + (seconds / 2 if seconds > LONG_INTERVAL else 0),
        dispersion=dispersion.cautious_factor(evidence["dispersion"], evidence["most_at_once"]),
        threshold=sequential.threshold(evidence["checks"]),
        long_threshold=sequential.threshold(evidence["dispersion"]["watched_for"] / sequential.LONG_STREAK),
        limit=limit,
    )
    allowance = comparison.allowance if comparison else 1.0
    if not evidence["compared"]:
        evidence["control_over_limit"], evidence["over_control"] = {}, {}
    else:
        _test_control(evidence, tally, terms)
        if comparison:
            _test_against_control(evidence, comparison, terms)
    _test_canary(evidence, tally, allowance, terms)


def _test_control(evidence: Evidence, tally: Tally, terms: Terms) -> None:
    """Control is usually the larger cohort, so it is the first to show that an outage has ended."""
    before = evidence["control_over_limit"]
    after = sequential.weigh(before, tally.swapped(), tally.control_requests, terms.limit, terms)
    evidence["control_over_limit"] = after
    if "breach" in before and not after:
        outage = Tally(*before["breach"]["tally"]).swapped()
        own_breach = "breach" in evidence["over_limit"] and not evidence["shared"]
        if not own_breach and worse_than_control(outage, blame.AS_BAD) < blame.CLEARLY * terms.dispersion:
            evidence["over_limit"], evidence["fresh"] = {}, list(EMPTY)


def _test_against_control(evidence: Evidence, comparison: Comparison, terms: Terms) -> None:
    """Given how many requests were bad, tests how they were split. Whatever hits both cohorts cancels out."""
    tally = comparison.tally
    if tally.requests and tally.control_requests:
        share = min(max(canary_share(tally, comparison.allowance), _SLIVER), 1 - _SLIVER)
        if comparison.dispersion is not None:
            terms = terms._replace(dispersion=comparison.dispersion)
        trials = tally.bad + tally.control_bad
        evidence["over_control"] = sequential.weigh(evidence["over_control"], tally, trials, share, terms)


def _test_canary(evidence: Evidence, tally: Tally, allowance: float, terms: Terms) -> None:
    before = evidence["over_limit"]
    after = evidence["over_limit"] = sequential.weigh(before, tally, tally.requests, terms.limit, terms)
    if "breach" not in after:
        evidence["shared"] = False
        if "breach" in before:
            evidence["fresh"] = before["breach"]["calm"]
    elif "breach" not in before or evidence["shared"]:
        # A shared breach is looked at again at every check, so it takes a sequential test's evidence.
        nats = (terms.threshold if evidence["shared"] else blame.CLEARLY) * terms.dispersion
        counted = Tally(*after["breach"]["tally"])
        evidence["shared"] = evidence["compared"] and blame.is_shared(counted, terms.limit, allowance, nats)


def _count(evidence: Evidence, tally: Tally, reading: Reading, exposure: Exposure) -> None:
    seconds = reading.end - reading.start
    if tally.requests or not reading.problem:
        step = Tally(*evidence["step"])
        evidence["silence"] = traffic.listen(
            evidence["silence"], tally, seconds, step, evidence["seconds"], exposure.percent
        )
        evidence["seconds"] += seconds
    evidence["step"] = tally.added_to(evidence["step"])
    keep = math.exp(-(tally.bad + tally.control_bad) / RECENT_BAD)
    evidence["recent"] = tally.added_to(evidence["recent"], keep)
    keep = math.exp(-seconds / (IN_A_STEP if exposure.begun else OF_LATE))
    fades = evidence["fresh"][0] > exposure.min_requests
    evidence["fresh"] = tally.added_to(evidence["fresh"], keep if fades else 1.0)
