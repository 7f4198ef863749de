"""Alertmanager's webhook."""

from pydantic import AwareDatetime, BaseModel, Field

from rollout_worker.service import alerts
from rollout_worker.service.record import storable
from rollout_worker.web.access import TheCaller, TheRuntime, routes_for

routes = routes_for("operate", prefix="/api/v1", tags=["operate"])


class Alert(BaseModel):
    status: str
    labels: dict[str, str] = {}
    annotations: dict[str, str] = {}
    starts_at: AwareDatetime = Field(alias="startsAt")
    fingerprint: str = ""


class Notification(BaseModel):
    alerts: list[Alert]


class Handled(BaseModel):
    alert: str
    flag: str
    outcome: str


@routes.post("/alertmanager")
def receive_alerts(runtime: TheRuntime, caller: TheCaller, notification: Notification) -> list[Handled]:
    """A firing alert with the label `flag` rolls that flag back; with `rollout_action="pause"`, it pauses."""
    firing = [
        _read(each) for each in notification.alerts if each.status == "firing" and "flag" in each.labels
    ]
    actor = caller.name if runtime.settings.tokens else "alertmanager"
    return [
        Handled(alert=alert.name, flag=alert.flag, outcome=outcome)
        for alert, outcome in zip(firing, alerts.act_on(runtime, firing, actor), strict=True)
    ]


def _read(alert: Alert) -> alerts.Alert:
    labels, began = alert.labels, alert.starts_at.timestamp()
    return alerts.Alert(
        flag=storable(labels["flag"]),
        name=storable(labels.get("alertname", "(unnamed)")),
        identity=f"{began:.3f} {alert.fingerprint or sorted(labels.items())}",
        began=began,
        pause=labels.get("rollout_action", "").lower() == "pause",
        summary=alert.annotations.get("summary", ""),
    )
