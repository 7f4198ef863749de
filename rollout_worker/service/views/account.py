"""Explains a rollout, in the same words for the page, the terminal and every notifier.

It answers what a person who has just been paged asks, in order: what happened and when, why, how bad it was,
who has the feature now, whether it is over, and what to do next.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

from sqlalchemy import Connection

from rollout_worker.db import flag_reads, flags, rollouts
from rollout_worker.db.rollouts import Rollout
from rollout_worker.engine.blame import say_outlook
from rollout_worker.engine.progress import State
from rollout_worker.engine.transitions import next_step
from rollout_worker.evaluator.flag import Flag
from rollout_worker.guards.kinds import Guard
from rollout_worker.guards.verdict import Verdict
from rollout_worker.phrases import command
from rollout_worker.schedule.model import BUILTIN
from rollout_worker.service.views.figures import say_figure, say_harm
from rollout_worker.service.views.risk import Risk, blind_guards, is_exposed, over_limit
from rollout_worker.service.views.unread import say_unread
from rollout_worker.units import say_optional_time

#: A confirmed rollback's cause ends with this and the keepers, if there are any.
_STILL_ON = ". Still on for: "


@dataclass(frozen=True)
class NextStep:
    #: With no full stop, since a command may follow it.
    text: str
    #: Only its verb at first. `account_of` adds the flag and the store.
    command: str | None = None


@dataclass(frozen=True, kw_only=True)
class Account:
    """The answers to a paged person's questions. Every text but `what` is one or more whole sentences."""

    what: str
    #: When it happened, or when it began if it is `ongoing`.
    at: str | None = None
    ongoing: bool = False
    why: str | None = None
    harm: str | None = None
    exposure: str = ""
    recovery: str | None = None
    next: NextStep | None = None


@dataclass(frozen=True, kw_only=True)
class Surroundings:
    """What an account tells of besides the rollout's own row."""

    #: The built-in flag as it is now, which a person may have changed since the rollout last looked.
    flag: Flag | None = None
    #: The rollout's store, if there are several.
    store: str | None = None
    #: The flag's latest rollout in each other store.
    others: Sequence[Rollout] = ()
    #: A warning that no application seems to read the flag.
    unread: str | None = None


_NO_SURROUNDINGS = Surroundings()


def surroundings_of(connection: Connection, rollout: Rollout, several_stores: bool) -> Surroundings:
    stored = flags.get(connection, rollout.flag) if rollout.store == BUILTIN else None
    everywhere = rollouts.in_every_store(connection, rollout.flag) if several_stores else []
    return Surroundings(
        flag=stored.flag if stored else None,
        store=rollout.store if several_stores else None,
        others=[each for each in everywhere if each.store != rollout.store],
        unread=say_unread(rollout, flag_reads.last(connection, rollout.id)) if stored else None,
    )


def account_of(
    rollout: Rollout, risk: Risk | None, around: Surroundings = _NO_SURROUNDINGS, *, watched: bool = True
) -> Account:
    """Give the account of `risk`, or else of the rollout's state. `watched` says that workers check it."""
    progress, group = rollout.progress, rollout.schedule.group
    account = (_BY_RISK.get(risk) or _BY_STATE.get(progress.state, _going_on))(rollout)
    step = account.next
    if progress.state.guarded and not watched and is_exposed(progress):
        step = NextStep("Start a worker. If you cannot, roll back", "rollback")
    if step and step.command == "retry" and around.flag and (around.flag.killed or not around.flag.enabled):
        step = NextStep("Fix the cause. A retry needs the flag to be switched on, and not killed")
    if step and step.command:
        step = replace(step, command=command(step.command, rollout.flag, stores=[around.store]))
    if risk == "rolled_back" and rollout.store == BUILTIN and _keepers(rollout, around.flag):
        step = NextStep("If they must lose it too, kill the flag", command("flags kill", rollout.flag))
    if progress.state == State.COMPLETED and around.unread:
        options = ["--percent", str(progress.lowest or 0), *(["--group", group] if group else [])]
        text = "If no application has the feature yet, lower the flag and ramp again once one reads it"
        step = NextStep(text, command("flags set", rollout.flag, *options))
    elsewhere = say_elsewhere(around.others, rollout.store) if progress.state.retreating else None
    exposure = [_exposure(rollout, around.flag, around.store), elsewhere, around.unread]
    return replace(
        account, exposure=" ".join(filter(None, exposure)), recovery=_recovery(rollout, watched), next=step
    )


def say_elsewhere(of_flag: Sequence[Rollout], store: str) -> str:
    """Say in which other stores a flag's rollouts have given users the feature. It is empty if in none."""
    return " ".join(
        f"In {each.store} it {'is still' if each.progress.state.live else 'was left'} on for "
        f"{max(each.progress.percent, each.progress.confirmed)}%."
        for each in of_flag
        if each.store != store and is_exposed(each.progress)
    )


def as_sentence(text: str) -> str:
    return text if text.endswith((".", "!", "?", "\u2026")) else f"{text}."


def _rolled_back(rollout: Rollout) -> Account:
    progress = rollout.progress
    if progress.recovery and progress.recovery.still_on:
        step = NextStep("Find out which applications or users still have the feature, and take it from them")
    elif progress.recovery and progress.recovery.outcome == "not_recovered":
        step = NextStep("Look for another cause, since taking the flag back did not help")
    elif progress.switched_off_at is not None:
        step = NextStep(
            "Fix the cause, lower the flag in its store and switch it on, then ramp again", "retry"
        )
    else:
        step = NextStep("Fix the cause, then ramp again", "retry")
    what = f"Rolled back from {progress.retreated_from}% to {progress.percent}%"
    return replace(_with_cause(rollout, what), at=say_optional_time(progress.retreated_at), next=step)


def _unconfirmed(rollout: Rollout) -> Account:
    progress, store = rollout.progress, rollout.schedule.store
    if store == BUILTIN:
        step = NextStep("Mend what keeps applications from being told, then try again", "rollback")
    else:
        step = NextStep(f"Set the flag to {progress.percent}% in {store} yourself. Workers keep trying too")
    account = _with_cause(rollout, f"Rollback from {progress.retreated_from}% NOT confirmed")
    why = f"{account.why} {_waiting(rollout)}"
    return replace(account, at=say_optional_time(progress.retreated_at), ongoing=True, why=why, next=step)


def _over_limit(rollout: Rollout) -> Account:
    guard, verdict = over_limit(rollout)[0]
    why = say_figure(rollout.schedule, guard, verdict)
    step = NextStep("Roll back, unless you know why", "rollback")
    if f"shared_breach {guard.name}" in rollout.progress.announced and verdict.shared:
        why += " The flag may not be the cause."
        step = NextStep("Look for an outage elsewhere")
    elif verdict.verdict != "breached" and not verdict.slices:
        why += " That is not yet a breach."
        step = NextStep("The guard is still deciding. To stop now", "rollback")
    why += f" {say_outlook(rollout.schedule, rollout.progress, guard, verdict)}."
    paused = " and paused" if rollout.progress.state == State.PAUSED else ""
    return Account(
        what=f"Over the limit{paused} at {rollout.progress.confirmed}%",
        at=say_optional_time(verdict.began),
        ongoing=True,
        why=why,
        harm=say_harm(guard, verdict),
        next=step,
    )


def _blind(rollout: Rollout) -> Account:
    blind = blind_guards(rollout)
    names = ", ".join(verdict.name for verdict in blind)
    return Account(
        what=f"Blind at {rollout.progress.confirmed}%",
        at=say_optional_time(rollout.progress.blind_since),
        ongoing=True,
        why=as_sentence(
            f"A fault could go unnoticed. There are no usable metrics for {names}: {blind[0].reason}"
        ),
        next=NextStep("Mend the metrics. If that will take long, roll back", "rollback"),
    )


def _stalled(rollout: Rollout) -> Account:
    return Account(
        what=f"Stalled at {rollout.progress.confirmed}%",
        at=say_optional_time(rollout.progress.stuck_since),
        ongoing=True,
        why=_waiting(rollout),
        next=NextStep("It goes on by itself once that is mended. To give up", "rollback"),
    )


def _awaiting_approval(rollout: Rollout) -> Account:
    step = next_step(rollout.schedule, rollout.progress)
    doubts = [verdict for verdict in rollout.verdicts if verdict.verdict != "healthy"]
    also_waiting = None if (rollout.waiting_for or "").startswith("approval") else _waiting(rollout)
    return Account(
        what=f"Awaiting approval to go to {step.percent}%" if step else "Awaiting approval",
        why=as_sentence(f"Not healthy now, by {doubts[0].name}: {doubts[0].reason}")
        if doubts
        else also_waiting,
        next=NextStep("Approve it, or leave it guarded where it is", "approve"),
    )


def _paused(rollout: Rollout) -> Account:
    progress = rollout.progress
    return Account(
        what=f"Paused at {progress.confirmed}%",
        at=say_optional_time(progress.paused_at),
        why=_stated_cause(rollout),
        next=NextStep("When it is safe to go on", "resume"),
    )


def _completed(rollout: Rollout) -> Account:
    promoted = bool(rollout.progress.cause)
    why = _stated_cause(rollout) if promoted else "Every guard was healthy at the end of the last hold."
    return Account(
        what=f"Completed at {rollout.progress.percent}%",
        at=None if promoted else say_optional_time(rollout.checked_at),
        why=f"{why} It is no longer guarded.",
    )


def _abandoned(rollout: Rollout) -> Account:
    return Account(
        what="Abandoned",
        why=_stated_cause(rollout),
        next=NextStep(f"See in the store ({rollout.schedule.store}) that the flag is gone or off"),
    )


def _going_on(rollout: Rollout) -> Account:
    progress = rollout.progress
    if progress.state == State.PENDING:
        return Account(what="Not yet at its first step", why=_waiting(rollout))
    return Account(what=f"Running at {progress.confirmed}%", why=_waiting(rollout))


def _with_cause(rollout: Rollout, what: str) -> Account:
    """Give the figure that decided a rollback, or else the words of whoever asked for it."""
    breached = [pair for pair in over_limit(rollout) if pair[1].verdict == "breached"]
    for guard, verdict in breached:
        if verdict.reason in rollout.progress.cause:
            why = say_figure(rollout.schedule, guard, verdict)
            return Account(what=what, why=why, harm=_harm(rollout, guard, verdict))
    harm = _harm(rollout, *breached[0]) if breached else None
    return Account(what=what, why=_stated_cause(rollout), harm=harm)


def _harm(rollout: Rollout, guard: Guard, verdict: Verdict) -> str | None:
    """Say how many requests a breach hurt, and where they were if one label explains them."""
    harm, recovery = say_harm(guard, verdict), rollout.progress.recovery
    where = (recovery.where or {}).get(guard.name) if recovery else None
    return f"{harm} {where}" if harm and where else harm


def _stated_cause(rollout: Rollout) -> str:
    progress = rollout.progress
    cause = progress.cause.rsplit(_STILL_ON, 1)[0] if progress.state == State.ROLLED_BACK else progress.cause
    return as_sentence(f"By {progress.actor}: {cause}")


def _waiting(rollout: Rollout) -> str | None:
    return as_sentence(f"Waiting for {rollout.waiting_for}") if rollout.waiting_for else None


def _exposure(rollout: Rollout, flag: Flag | None, store: str | None) -> str:
    """Say who has the feature now. With `store`, speak of that store alone."""
    progress, group = rollout.progress, rollout.schedule.group
    there = f" in {store}" if store else ""
    users = (f"users in group {group}" if group else "users") + there
    if progress.state == State.ROLLING_BACK:
        return f"{progress.retreated_from}% of {users} may still have the feature."
    if flag and (flag.killed or not flag.enabled):
        how = "killed" if flag.killed else "switched off"
        return f"The flag is {how}, which turns it off{there or ' for everyone'}."
    if progress.state == State.ABANDONED:
        return f"The flag was last seen at {progress.confirmed}%, and was never confirmed off."
    if progress.percent != progress.confirmed:
        return f"Up to {max(progress.percent, progress.confirmed)}% of {users} have the feature."
    if progress.state.live:
        return f"The feature is on for {progress.confirmed}% of {users}."
    if flag and group in flag.splits() and flag.percent_of(group) != progress.confirmed:
        return f"The flag has been changed since: it is on for {flag.percent_of(group)}% of {users} now."
    if progress.state == State.COMPLETED:
        return f"It left the feature on for {progress.confirmed}% of {users}."
    return _exposure_after_rollback(rollout, users, _keepers(rollout, flag), there)


def _exposure_after_rollback(rollout: Rollout, users: str, keepers: str, there: str) -> str:
    progress = rollout.progress
    if progress.switched_off_at is not None:
        held = progress.switched_off_at
        left = f"The flag is switched off{there}, but switching it on would bring back {held}%"
    elif progress.confirmed or keepers:
        left = f"The store confirmed that the feature is on for {progress.confirmed}% of {users}"
    elif progress.recovery and progress.recovery.still_on:
        left = f"The store confirmed the rollback{there}, but requests are still served with the feature"
    elif there:
        left = f"The store confirmed that the feature is off{there}"
    else:
        left = "The store confirmed that nobody has the feature"
    return f"{left}{_STILL_ON}{keepers}." if keepers else f"{left}."


def _keepers(rollout: Rollout, flag: Flag | None) -> str:
    """Name who has the feature in spite of a rollback. Older rollouts name them only in their cause."""
    progress, group = rollout.progress, rollout.schedule.group
    if flag and group in flag.splits():
        return ", ".join(flag.keepers(group))
    return ", ".join(progress.keepers) or "".join(progress.cause.rsplit(_STILL_ON, 1)[1:])


def _recovery(rollout: Rollout, watched: bool) -> str | None:
    """Say whether the service has recovered since the rollback."""
    recovery = rollout.progress.recovery
    if recovery is None or rollout.progress.state != State.ROLLED_BACK:
        return None
    if recovery.outcome != "watching":
        return as_sentence(recovery.reason[:1].upper() + recovery.reason[1:])
    if watched:
        return "It is too soon to tell whether the service has recovered."
    return "No worker is watching whether the service recovers."


_BY_RISK: dict[Risk | None, Callable[[Rollout], Account]] = {
    "over_limit": _over_limit,
    "blind": _blind,
    "stalled": _stalled,
}
_BY_STATE: dict[State, Callable[[Rollout], Account]] = {
    State.ROLLING_BACK: _unconfirmed,
    State.ROLLED_BACK: _rolled_back,
    State.AWAITING_APPROVAL: _awaiting_approval,
    State.PAUSED: _paused,
    State.COMPLETED: _completed,
    State.ABANDONED: _abandoned,
}
