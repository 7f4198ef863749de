"""Who watches the worker: health endpoints and Prometheus metrics."""

import logging
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal

from fastapi import APIRouter, HTTPException, Response
from prometheus_client import generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric

from rollout_worker.errors import BadInput, Failure
from rollout_worker.service.views.health import (
    Health,
    health,
    require_writable_database,
    require_writable_redis,
)
from rollout_worker.web.access import TheRuntime, routes_for

log = logging.getLogger(__name__)

open_routes = APIRouter(tags=["health"])
routes = routes_for("read", tags=["health"])


@open_routes.get("/healthz")
async def alive() -> dict[str, bool]:
    """Answer as long as the process runs. Needs no token."""
    return {"ok": True}


@open_routes.get("/readyz")
def ready(runtime: TheRuntime, exclude: Literal["redis"] | None = None) -> dict[str, bool]:
    """Check that the database takes writes, and Redis too if one is set. Needs no token."""
    checks = {"the database": require_writable_database}
    if exclude != "redis":
        checks["Redis"] = require_writable_redis
    for name, check in checks.items():
        try:
            check(runtime)
        except BadInput as error:
            raise HTTPException(503, str(error)) from None
        except Failure as error:
            log.warning("not ready: %s", error)  # the cause may name a host, and anyone may ask
            raise HTTPException(503, f"{name} does not answer, or takes no writes") from None
    return {"ok": True}


@routes.get("/metrics", response_class=Response)
def metrics(runtime: TheRuntime) -> Response:
    """Export the metrics of all workers, from the database, so that any one server can be scraped."""
    return Response(generate_latest(_Metrics(health(runtime))), media_type="text/plain; version=0.0.4")


@dataclass(frozen=True)
class _Metrics:
    health: Health

    def collect(self) -> Iterator[Metric]:
        now, liveness, backlog = self.health.now, self.health.liveness, self.health.backlog
        for name, meaning, value in (
            ("workers_alive", "Workers that have run a task of late.", liveness.alive),
            (
                "last_tick_timestamp_seconds",
                "When a worker last ran a task; 0 if never.",
                liveness.last_seen or 0,
            ),
            ("check_lateness_seconds", "The worst delay of a recent check.", liveness.lateness),
            ("outbox_age_seconds", "Of the oldest unsent notification.", now - (backlog.oldest or now)),
            ("outbox_waiting", "Notifications yet to be sent.", backlog.waiting),
            ("outbox_given_up", "Notifications that were refused or never got through.", backlog.given_up),
            ("frozen", "1 during a freeze.", self.health.frozen),
        ):
            yield GaugeMetricFamily(f"rollout_{name}", meaning, value)
        by_state = GaugeMetricFamily("rollout_rollouts", "Every attempt ever made.", labels=["state"])
        for state, count in self.health.attempts.items():
            by_state.add_metric([state.value], count)
        yield by_state
        rollbacks = sum(count for state, count in self.health.attempts.items() if state.retreating)
        yield CounterMetricFamily("rollout_rollbacks", "Attempts that were rolled back.", rollbacks)
