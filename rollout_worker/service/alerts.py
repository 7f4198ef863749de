"""Alerts from Alertmanager that name a flag."""

from dataclasses import dataclass

from sqlalchemy import insert, select

from rollout_worker.db import rollouts
from rollout_worker.db.rollouts import Rollout
from rollout_worker.db.tables import handled_alerts
from rollout_worker.engine.progress import State
from rollout_worker.service import controls
from rollout_worker.service.record import storable
from rollout_worker.service.runtime import Runtime


@dataclass(frozen=True, kw_only=True)
class Alert:
    flag: str
    name: str
    #: The same for every repeat of one firing.
    identity: str
    began: float
    pause: bool
    summary: str = ""


def act_on(runtime: Runtime, alerts: list[Alert], actor: str) -> list[str]:
    """What was done about each. Every intent is committed before any store is called."""
    accepted = [_accept(runtime, alert, actor) for alert in alerts]
    return [
        each
        if isinstance(each, str)
        else controls.finish_rollback(runtime, each).rollout.progress.state.value
        for each in accepted
    ]


def _accept(runtime: Runtime, alert: Alert, actor: str) -> controls.Outcome | str:
    with runtime.database.change() as change:
        connection = change.connection
        rollout = rollouts.latest(connection, alert.flag, lock=True)
        if rollout is None:
            return "ignored: the flag has no rollout"
        if why := _irrelevant(rollout, alert):
            return f"ignored: {why}"
        key = {"rollout": rollout.id, "alert": storable(alert.identity)[:300]}
        if connection.execute(select(handled_alerts).filter_by(**key)).first():
            return "ignored: a repeat"
        connection.execute(insert(handled_alerts), key)
        reason = f"alert {alert.name} is firing" + (f": {alert.summary}" if alert.summary else "")
        act = controls.pausing if alert.pause else controls.rolling_back
        return controls.apply_decision(change, rollout, act(rollout, change.now, actor, reason))


def _irrelevant(rollout: Rollout, alert: Alert) -> str | None:
    state = rollout.progress.state
    if state.retreating or state == State.COMPLETED:
        return f"the rollout is {state}"
    if alert.began < rollout.started_at:
        return "it began before this attempt"
    return None
