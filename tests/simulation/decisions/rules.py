"""What must hold of a run. Each rule yields a sentence for each way in which the run breaks it.

A guard with no cohorts can only see the whole service, so for it "the flag's users" are all users.
For successes, twice `max` is half of `min`, or twice the failures that it allows if those are the fewer.
Two rules have conditions that no guard can do without. `beyond_the_rules` counts what happens outside them.
"""

import math
from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from benchmarks.decisions.service import TICKS_PER_MINUTE
from tests.simulation.decisions.play import Play, Service
from tests.simulation.decisions.world import FOUND_AT, times_worse

#: Of the harmless flags, this share may be rolled back, apart from those in an outage that is EXCUSED.
MOST_FALSE = 0.005
EXCUSED = ("an outage with no control", "an outage just after a step", "a client whose failure lasted")
#: A bound may be under the truth, at any check, in this share of the worlds.
MOST_WRONG_BOUNDS = 0.05
SLOWER_AFTER_TROUBLE, HARM_MISTOLD = "4. Off in time, whatever the history", "6. The harm is told truly"
HANGS_COMPLETE = "3. No failing flag goes on, if its requests hang"
ENDS_EARLY = "7. A hold ends early only on evidence"
_TOLD = ("stalled", "breached", "shared_breach", "slice_breach")


def no_failing_flag_goes_on(play):
    """A step is not passed while the flag keeps its users at twice `max`, once that has cost 50 requests."""
    for check, cost in _checks_while_failing(play):
        if any(each.action in ("advanced", "completed") for each in check.events):
            yield f"it went on at minute {_minute(check.tick)}, after {cost:.0f} bad requests"


def no_hanging_flag_completes(play):
    if _hangs_in_sight(play) and play.run.progress.state == "completed":
        yield "it completed, though most of the canary's requests hang"


def off_in_time(play):
    """At three times `max`, with control within it: off `rollback_after` and two checks after 30 requests."""
    world, truth = play.world, play.truth[: play.ended]
    if not world.fault or (not world.fault_step and not world.plan.cohorts):
        return
    limit = world.plan.bad_share_limit
    has_control = world.plan.cohorts & (truth["percent"] < 100)
    holds = (
        truth["faulty"]
        & (truth["flag_rate"] >= times_worse(limit, 3))
        & ~(has_control & (truth["control_rate"] > limit))
    )
    # Where most requests may be bad, those that count are the good ones too few.
    counted = truth["bad"] - limit * truth["requests"] if limit > 1 / 2 else truth["bad"].copy()
    # Time in which no worker ran, or no metrics came, is added.
    watched = np.ones(len(truth))
    for event in world.events:
        if event.what in ("worker away", "metrics late", "metrics lost"):
            watched[event.covers(np.arange(len(truth)) / TICKS_PER_MINUTE)] = 0
    # So are the first minutes of a step, which a guard on successes leaves out.
    for step in [0, *play.steps] if world.successes else ():
        left_out = slice(step, step + (10 + world.check_minutes) * TICKS_PER_MINUTE)
        watched[left_out], counted[left_out] = 0, 0
    bad = _running(counted * truth["seen"], holds)
    # A missing success cannot be told from chance in the number on their way, which may be three deviations.
    enough = 30 + 3 * np.sqrt(2 * _on_their_way(play))
    waited = _running(watched, bad[1:] >= enough).max()
    if (
        waited
        > (world.rollback_after + 2 * world.check_minutes) * TICKS_PER_MINUTE + world.lateness + world.trail
    ):
        yield f"it was still on {_minute(waited)} minutes after its 30th bad request"


def history_is_no_excuse(play, engine):
    """With trouble in the history, that takes at most twice as long as without, or five minutes more."""
    world = play.world
    present = tuple(each for each in world.troubles if each.minute + each.minutes > 0)
    if not world.has_history or present == world.troubles or _cost(play, times=3).max() <= 0:
        return
    clean = Play(replace(world, troubles=present), engine, play.service.users)
    ours, theirs = (each.truth["faulty"][: each.ended].sum() for each in (play, clean))
    was_caught = clean.run.progress.state == "rolled_back" and _cost(clean, times=3)[clean.ended] > 0
    if (
        was_caught
        and ours > max(2 * theirs, theirs + 5 * TICKS_PER_MINUTE)
        and _cost(play, times=3).max() >= 30
    ):
        yield f"it took {_minute(ours)} minutes, and {_minute(theirs)} with a clean history"


def healthy_flags_ship(play):
    """A harmless flag completes, or a person has been told why not. Late samples add at most 10%."""
    world, progress = play.world, play.run.progress
    if world.fault:
        return
    is_serving = progress.state == "paused" or "hold at" in (play.run.waiting_for or "")
    is_new = (
        progress.stuck_since and progress.checked_at - progress.stuck_since < play.run.schedule.stall_after
    )
    if progress.state.guarded and not (
        is_serving or is_new or any(each.startswith(_TOLD) for each in progress.announced)
    ):
        yield f"nobody was told that it waits for {play.run.waiting_for}"
    if not world.events and not world.troubles and progress.state == "completed" and _never_doubted(play):
        ramp = play.run.schedule.ramp
        # A step waits for the first check after its hold, however early the samples are.
        scheduled = sum(step.hold for step in ramp) / 60
        if _minute(play.ended - play.steps[0]) > 1.1 * scheduled + len(ramp) * world.check_minutes:
            yield f"it took {_minute(play.ended)} minutes of a scheduled {scheduled:g}"


def false_rollback(play):
    """For a harmless flag that was rolled back, return what else was going on. Otherwise return None."""
    world, truth = play.world, play.truth[: play.ended]
    if world.fault or play.run.progress.state != "rolled_back":
        return None
    after, two_checks = (each * TICKS_PER_MINUTE for each in (world.rollback_after, 2 * world.check_minutes))
    # A guard waits ten minutes for successes that are missing in every cohort.
    noticed_within = (20 if world.successes else 10) * TICKS_PER_MINUTE + world.trail
    recent = truth[-10 * TICKS_PER_MINUTE :]
    for trouble in world.troubles:
        began, ended = (
            trouble.minute * TICKS_PER_MINUTE,
            (trouble.minute + trouble.minutes) * TICKS_PER_MINUTE,
        )
        if not began <= play.ended <= ended + noticed_within + _unwatched(world):
            continue
        if not world.plan.cohorts or recent["percent"][-1] == 100:
            return "an outage with no control"
        if trouble.what.hits == "one user":
            return "a client whose failure lasted" if _looks_like_a_fault(play) else "one client failed"
        into_step = began - play.steps[-1]
        is_soon = into_step <= 10 * TICKS_PER_MINUTE or (
            into_step <= 120 * TICKS_PER_MINUTE and ended - began >= after - two_checks
        )
        return "an outage just after a step" if is_soon else "a later outage, or another flag"
    return "nothing"


def _looks_like_a_fault(play):
    """Whether a client keeps the canary at twice `max` for `rollback_after`, with control within it.

    No count can tell such a client from a tenant whom the flag broke, so the last resort must fire.
    """
    world, limit = play.world, play.world.plan.bad_share_limit
    # What would have happened with no rollback.
    service = Service(world, play.service.users)
    for tick in play.steps:
        service.set_percent(play.truth["percent"][tick], tick)
    until = play.ended + world.rollback_after * TICKS_PER_MINUTE
    service.serve_until(until)
    truth = service.truth[:until]
    is_twice = (truth["rate"] >= times_worse(limit, 2)) | (truth["doubled_rate"] >= limit)
    holds = is_twice & (truth["control_rate"] <= limit)
    return _running(np.ones(until), holds).max() >= world.rollback_after * TICKS_PER_MINUTE


def holds_end_on_evidence(play):
    """No step ends before its `min_hold`, nor before its `hold` if its users were always over the limit."""
    world = play.world
    for began, ended in pairwise(play.steps):
        step, minutes = play.truth[began:ended], (ended - began) / TICKS_PER_MINUTE
        hold = play.run.schedule.step_at(step["percent"][0]).hold / 60
        if minutes < (world.min_hold or hold):
            yield f"a step ended after {minutes:g} minutes"
        elif minutes < hold and step["rate"].min() > world.plan.bad_share_limit:
            yield f"a step ended after {minutes:g} minutes, with {step['rate'].min():.1%} of requests bad"


def has_wrong_bound(play):
    """Whether a bound was ever under the lowest rate of its step. None if there was no bound."""
    wrong = None
    for check in play.checks:
        began = max([0, *(step for step in play.steps if step < check.tick)])
        if (bound := getattr(check.verdict, "bound", None)) and check.read > began:
            wrong = bool(wrong or bound.bad_share < play.truth["rate"][began : check.read].min())
    return wrong


def words_are_true(play):
    """`healthy` and `recovered` agree with the truth."""
    world, progress, limit = play.world, play.run.progress, play.world.plan.bad_share_limit
    for check, cost in _checks_while_failing(play):
        if check.verdict.verdict == "healthy":
            yield f"healthy after {cost:.0f} bad requests: {check.verdict.reason}"
    if progress.state != "rolled_back":
        return
    until = play.watched_until or play.ended
    if progress.recovery and progress.recovery.outcome == "recovered":
        last = play.truth[until - 6 : until]
        last = last[last["seen"]]
        if world.plan.cohorts and last["requests"].sum() >= 5:
            yield f"recovered, though {last['requests'].sum():.0f} requests still had the feature"
        if (
            not world.plan.cohorts
            and last["rate"].min(initial=1) >= times_worse(limit, 2)
            and last["bad"].sum() >= 30
        ):
            yield "recovered, though the service is at twice its limit"


def harm_is_told(play):
    """The harm reported is within a quarter of the truth.

    It may include what other trouble did to the flag's users, and leave out what was done within the limit
    or in an earlier step, which rule 3 let pass.
    """
    harm = _harm(play)
    if harm and not 0.75 * harm.least - harm.perhaps <= harm.said <= 1.25 * (harm.done + harm.other):
        yield f"it reported {harm.said:.0f} requests hurt, of {harm.done:.0f}"


def beyond_the_rules(play):
    """Yield what a run shows outside the conditions of two rules, and whether that went wrong."""
    fault = play.world.fault
    if fault and fault.lost and play.truth["faulty"][: play.ended].any() and not _hangs_in_sight(play):
        what = "hanging flags completed, with few users or requests, a late start or too few labels"
        yield what, play.run.progress.state == "completed"
    if harm := _harm(play):
        yield "harm figures were over a quarter too high, for other trouble", harm.said > 1.25 * harm.done
        yield "harm figures gave more that control had hidden", harm.perhaps > 0


class _Harm(NamedTuple):
    #: What was reported, and how many more it said there may be.
    said: float
    perhaps: float
    #: What the flag did, the part of it that must be reported, and what other trouble did.
    done: float
    least: float
    other: float


def _harm(play):
    """The harm of a fault that was rolled back, if it hurt 50 requests or more."""
    world, limit, until = play.world, play.world.plan.bad_share_limit, play.watched_until or play.ended
    if not world.fault or play.run.progress.state != "rolled_back":
        return None
    if not play.watched_until:
        until += int(min(world.follows_after, 40))
        play.service.serve_until(until)
    truth, tick = play.truth[:until], np.arange(until)
    harm = truth["harm"] * truth["seen"]
    is_due = (truth["flag_rate"] > limit) & (tick >= max([0, *play.steps]))
    if not world.plan.cohorts and world.follows_after == math.inf:  # nothing shows who still has the flag
        is_due &= tick < play.ended
    least = harm[is_due].sum()
    if not world.plan.cohorts and not world.fault_step:  # what it did before the rollout passes for usual
        least -= (harm * FOUND_AT / truth["percent"].clip(FOUND_AT))[is_due].sum()
    other = np.cumsum((truth["other_harm"] * truth["seen"])[::-1]).max(initial=0)
    if world.trail:
        # Successes still on their way from before the fault stand in for lost ones, as the account says.
        # And if ever more are on their way, some pass for lost.
        on_their_way = _on_their_way(play)[min(is_due.argmax(), play.ended - 1) :]
        least -= on_their_way.max() - on_their_way[-1]
        other += on_their_way[-1] - on_their_way[world.trail :].min(initial=on_their_way[-1])
    said, perhaps = (play.verdict.counts.get(key, 0) for key in ("hurt", "perhaps_hurt"))
    return _Harm(said, perhaps, harm.sum(), least, other) if harm.sum() >= 50 else None


def broken_rules(play, engine):
    """Return (rule, sentence) for everything that a run breaks."""
    found = {
        "3. No failing flag goes on": no_failing_flag_goes_on(play),
        HANGS_COMPLETE: no_hanging_flag_completes(play),
        "4. Off in time": off_in_time(play),
        SLOWER_AFTER_TROUBLE: history_is_no_excuse(play, engine),
        "5. Healthy flags ship": healthy_flags_ship(play),
        "6. Words are true": words_are_true(play),
        HARM_MISTOLD: harm_is_told(play),
        ENDS_EARLY: holds_end_on_evidence(play),
    }
    return [(rule, sentence) for rule, sentences in found.items() for sentence in sentences]


def _checks_while_failing(play):
    """The checks at which the flag had been at twice `max` for 50 bad requests, each with that number.

    A fault that began within a check's own interval may be too diluted there to show.
    """
    cost, trail = _cost(play, times=2), play.world.trail
    for earlier, check in pairwise(play.checks):
        # A success is missing only once it is due.
        before, now = (cost[max(0, each.read - trail)] for each in (earlier, check))
        if before > 0 and now >= 50 and cost[check.read] > 0:
            yield check, now


def _cost(play, times):
    """Before each tick: the bad requests that the flag has caused while at `times` its limit or more."""
    truth = play.truth[: play.ended]
    holds = truth["faulty"] & (truth["flag_rate"] >= times_worse(play.world.plan.bad_share_limit, times))
    return _running(truth["harm"] * truth["seen"], holds)


def _on_their_way(play):
    """At each tick, the successes that have not been counted yet."""
    truth = play.truth[: play.ended]
    successes, trail = truth["requests"] - truth["bad"], play.world.trail
    # Those from before the start are taken to be like the first.
    return np.convolve(np.pad(successes, (trail, 0), "edge"), [0] + [1] * trail)[trail : trail + play.ended]


def _running(values, holds):
    """The sum of the values before each tick, since `holds` was last false."""
    sums = np.concatenate([[0], np.cumsum(values)])
    restarts = np.concatenate([[True], ~holds])
    return sums - sums[np.maximum.accumulate(np.where(restarts, np.arange(len(sums)), 0))]


def _hangs_in_sight(play):
    """Whether most canary requests hung all through the 50% step, among enough users for that to show."""
    world, half = play.world, play.truth[: play.ended][play.truth["percent"][: play.ended] == 50]
    if (
        not (world.fault and world.fault.lost and len(half) and half["faulty"].all())
        or half["requests"].sum() < 300
    ):
        return False
    is_even = 1 / (play.service.users.share**2).sum() >= 200
    return is_even and (world.labels == "slices" or (world.labels == "cohorts" and world.fault.lost >= 0.9))


def _never_doubted(play):
    """Whether every step was healthy from its tenth minute on, so that only lateness can have held it."""
    return all(
        check.verdict.verdict == "healthy"
        for check in play.checks
        if check.tick - max([0, *(step for step in play.steps if step < check.tick)]) >= 10 * TICKS_PER_MINUTE
    )


def _unwatched(world):
    return sum(each.minutes for each in world.events if each.what != "pause") * TICKS_PER_MINUTE


def _minute(ticks):
    return round(ticks / TICKS_PER_MINUTE)
