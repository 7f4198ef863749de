"""The webhook for Alertmanager, and for Grafana, which sends the same format."""

import json
import logging
from typing import Any

from fastapi import HTTPException, Request
from fastapi.concurrency import run_in_threadpool
from pydantic import AwareDatetime, BaseModel, Field, ValidationError

from rollout_worker.errors import BadInput
from rollout_worker.service.commands import alerts
from rollout_worker.service.commands.actor import Actor
from rollout_worker.service.runtime import Runtime
from rollout_worker.service.storable import storable
from rollout_worker.web.access import TheCaller, TheRuntime, routes_for

log = logging.getLogger(__name__)

routes = routes_for("operate", prefix="/api/v1", tags=["operate"])

#: A sender never repeats a batch in smaller parts, so this is far above any real one.
LARGEST_BATCH_BYTES = 128 * 2**20
#: Grafana sends these, with the rule's own labels, when a rule's query fails or finds nothing.
_MONITORING_ALERTS = ("DatasourceNoData", "DatasourceError")
#: A rule may be set to fire under its own name instead. Its `grafana_state_reason` then says why.
_MONITORING_REASONS = ("nodata", "error", "missingseries")


class Alert(BaseModel):
    status: str
    labels: dict[str, str] | None = None
    annotations: dict[str, str] | None = None
    starts_at: AwareDatetime = Field(alias="startsAt")
    fingerprint: str = ""


class Handled(BaseModel):
    alert: str
    flag: str
    store: str | None
    outcome: str


_BATCH_SCHEMA = {
    "type": "object",
    "required": ["alerts"],
    "properties": {"alerts": {"type": "array", "items": Alert.model_json_schema()}},
}


@routes.post(
    "/alertmanager",
    openapi_extra={
        "requestBody": {"required": True, "content": {"application/json": {"schema": _BATCH_SCHEMA}}}
    },
)
async def receive_alerts(runtime: TheRuntime, caller: TheCaller, request: Request) -> list[Handled]:
    """A firing alert with the label `flag` rolls that flag back; with `rollout_action="pause"`, it pauses.

    The label `store` picks one store. Without it, the alert acts in every store.
    """
    body = bytearray()
    async for chunk in request.stream():  # only now, when the caller is known
        body += chunk
        if len(body) > LARGEST_BATCH_BYTES:
            log.error("refused a batch of alerts for its size: set group_by: ['...'] on their route")
            raise HTTPException(413, f"the body is over {LARGEST_BATCH_BYTES // 2**20} MiB")
    actor = Actor(caller.name if runtime.settings.tokens else "alertmanager", caller.limits)
    return await run_in_threadpool(_handle_batch, runtime, body, actor)


def _handle_batch(runtime: Runtime, body: bytearray, actor: Actor) -> list[Handled]:
    """Act on every alert that can be read, before complaining of any that cannot."""
    firing, faults = [], []
    for number, written in enumerate(_alerts_in(body)):
        try:
            alert = Alert.model_validate(written)
        except ValidationError as invalid:
            first = invalid.errors()[0]
            faults.append(f"{'.'.join(map(str, ('body.alerts', number, *first['loc'])))}: {first['msg']}")
            continue
        if alert.status == "firing" and "flag" in (alert.labels or {}):
            firing.append(_convert(alert))
    handled = alerts.act_on(runtime, firing, actor)
    allowed = {each.alert for each in handled if each.outcome != alerts.NOT_ALLOWED}
    if refused := sorted({alert.flag for alert in firing if alert not in allowed}):
        log.warning("%s may not act on the alerts for %s", actor.name, ", ".join(refused[:10]))
        raise actor.refusal(f"act on the alerts for {', '.join(refused[:10])}. Any others were acted on")
    if faults:
        raise BadInput("; ".join(faults[:10]))
    return [
        Handled(alert=alert.name, flag=alert.flag, store=store, outcome=outcome)
        for alert, store, outcome in handled
    ]


def _alerts_in(body: bytearray) -> list[Any]:
    try:
        batch = json.loads(body)
    except (ValueError, RecursionError):
        raise BadInput("body: not valid JSON") from None
    if not isinstance(batch, dict) or not isinstance(listed := batch.get("alerts"), list):
        raise BadInput("body.alerts: expected a list of alerts")
    if batch.get("truncatedAlerts"):
        log.warning("the sender left alerts out of a batch, so a rollback may be lost: remove its max_alerts")
    return listed


def _convert(alert: Alert) -> alerts.Alert:
    labels, annotations, began = alert.labels or {}, alert.annotations or {}, alert.starts_at.timestamp()
    reason = annotations.get("grafana_state_reason", "").replace(" ", "").lower()
    return alerts.Alert(
        flag=storable(labels["flag"]),
        store=labels.get("store"),
        name=storable(labels.get("alertname", "(unnamed)")),
        identity=f"{began:.3f} {alert.fingerprint or sorted(labels.items())}",
        began=began,
        pause=labels.get("rollout_action", "").lower() == "pause",
        summary=annotations.get("summary", ""),
        about_monitoring=labels.get("alertname") in _MONITORING_ALERTS or reason in _MONITORING_REASONS,
    )
