"""How many checks are done with as many rollouts as the workers can check, and with twice as many."""

import time

from benchmarks.fleet import throughput
from benchmarks.fleet.deployment import Deployment
from benchmarks.fleet.lateness import summary
from benchmarks.fleet.servers import tell
from benchmarks.fleet.services import CHECK_SECONDS

AT_THE_LIMIT, TWICE = "at the limit", "at twice the limit"


def measure(deployment: Deployment, checks_a_second: float) -> dict[str, dict[str, float]]:
    """Measure both loads. The limit is the fleet that `checks_a_second` would just keep on time.

    The added rollouts read the services that the fleet has already, each with queries of its own: one
    Prometheus on this machine could not scrape thousands of services with slices.
    """
    services, limit = deployment.size, round(checks_a_second * CHECK_SECONDS)
    throughput.one_round(deployment)  # catches up on the time that it was frozen
    deployment.add_rollouts(max(0, 2 * limit - services), services)
    deployment.database.execute("UPDATE rollouts SET due_at = NULL, scheduled_at = NULL")

    deployment.check_on_schedule(limit)
    found = {AT_THE_LIMIT: _watch(deployment, limit, settle=CHECK_SECONDS / 2)}
    # The others fall due at once, so that the backlog which would build up is there from the start.
    deployment.make_due(time.time(), 2 * limit, among="due_at IS NULL")
    found[TWICE] = _watch(deployment, 2 * limit, settle=1.5 * CHECK_SECONDS)
    return found


def _watch(deployment: Deployment, size: int, settle: float) -> dict[str, float]:
    """Let the fleet settle, then count for one interval. Only a check that measured both guards counts."""
    tell(f"{deployment}: {size:,} rollouts on schedule")
    grown_at = time.time()
    time.sleep(settle)
    marks, rows = deployment.mark_logs(), deployment.count("true", "measurements")
    cpu, began = deployment.cpu_seconds(), time.time()
    time.sleep(CHECK_SECONDS)
    checks = (deployment.count("true", "measurements") - rows) / throughput.GUARDS
    return {
        "checks a second": checks / (time.time() - began),
        **{
            f"{name} ms": 1000 * (now - cpu[name]) / max(1, checks)
            for name, now in deployment.cpu_seconds().items()
        },
        "rollouts": size,
        "unchecked": size - deployment.count(f"checked_at > {grown_at}"),
        "seconds": time.time() - grown_at,
        **summary(deployment.lateness_since(marks)),
    }
