"""Rolls back or pauses the rollouts that Alertmanager's alerts name."""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

from sqlalchemy import insert, select

from rollout_worker.db import rollouts, stores
from rollout_worker.db.rollouts import Rollout
from rollout_worker.db.tables import handled_alerts
from rollout_worker.schedule.model import BUILTIN
from rollout_worker.service.commands import controls
from rollout_worker.service.commands.actor import Actor
from rollout_worker.service.runtime import Runtime
from rollout_worker.service.storable import storable


@dataclass(frozen=True, kw_only=True)
class Alert:
    flag: str
    store: str | None = None
    name: str
    #: The same for every repeat of one firing.
    identity: str
    began: float
    pause: bool
    summary: str = ""
    #: It fires because a query failed or found nothing, and so says nothing about the flag.
    about_monitoring: bool = False


class Handled(NamedTuple):
    """What one alert did to one rollout."""

    alert: Alert
    #: None if it found no rollout.
    store: str | None
    outcome: str


#: The outcome for a rollout that lies outside the sender's limits.
NOT_ALLOWED = "ignored: the token may not change this rollout"


def act_on(runtime: Runtime, alerts: list[Alert], actor: Actor) -> list[Handled]:
    """Roll back or pause for each alert, and return what was done to each rollout that it names.

    Every intent is committed before any store is called.
    """
    handled: list[Handled] = []
    accepted: dict[int, controls.ControlResult] = {}  # by place in `handled`
    with runtime.database.read() as connection:
        every_store = {BUILTIN, *stores.in_use(connection)}
        # Kept up to date below, so that thousands of alerts for one flag take one lock.
        known = {
            flag: {each.store: each for each in rollouts.in_every_store(connection, flag)}
            for flag in {alert.flag for alert in alerts}
        }
    for alert in alerts:
        # A label that names no store of ours may mean something else, and must not lose a rollback.
        named = [
            each
            for each in known[alert.flag].values()
            if alert.store == each.store or alert.store not in every_store
        ]
        if not named:
            where = f" in {alert.store}" if alert.store in every_store else ""
            handled.append(Handled(alert, None, f"ignored: the flag has no rollout{where}"))
        for rollout in [each for each in named if each.progress.state.live] or named[-1:]:
            if not actor.may_change(rollout.flag, rollout.store):
                handled.append(Handled(alert, rollout.store, NOT_ALLOWED))
                continue
            why = _why_ignored(rollout, alert, runtime.database.now())
            outcome = why or _accept(runtime, alert, rollout.store, actor.name)
            if not isinstance(outcome, str):
                known[alert.flag][rollout.store], accepted[len(handled)] = outcome.rollout, outcome
            handled.append(
                Handled(alert, rollout.store, f"ignored: {outcome}" if isinstance(outcome, str) else "")
            )
    for place, result in zip(
        accepted,
        controls.in_each_store(partial(controls.finish_rollback, runtime), list(accepted.values())),
        strict=True,
    ):
        handled[place] = handled[place]._replace(outcome=result.rollout.progress.state.value)
    return handled


def _accept(runtime: Runtime, alert: Alert, store: str, actor: str) -> controls.ControlResult | str:
    """Commit what the alert asks for, or return why it is ignored."""
    with runtime.database.change() as change:
        connection = change.connection
        rollout = rollouts.require(connection, alert.flag, store, lock=True)
        if why := _why_ignored(rollout, alert, change.now):
            return why
        key = {"rollout": rollout.id, "alert": storable(alert.identity)[:300]}
        if connection.execute(select(handled_alerts).filter_by(**key)).first():
            return "a repeat"
        connection.execute(insert(handled_alerts), key)
        reason = f"alert {alert.name} is firing" + (f": {alert.summary}" if alert.summary else "")
        act = controls.decide_pause if alert.pause else controls.decide_rollback
        return controls.apply_decision(change, rollout, act(rollout, change.now, actor, reason))


def _why_ignored(rollout: Rollout, alert: Alert, now: float) -> str | None:
    if alert.about_monitoring:
        return "it is about the monitoring, not the flag"
    if not rollout.progress.state.guarded:
        return f"the rollout is {rollout.progress.state}"
    if alert.began < rollout.started_at <= now:  # a start in the future was read off a wrong clock
        return "it began before this attempt"
    return None
