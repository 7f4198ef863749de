"""How late checks are: in a steady fleet, and while many rollouts are started at once."""

import math
import re
import statistics
import time
from collections.abc import Sequence

from benchmarks.fleet.deployment import Deployment
from benchmarks.fleet.servers import tell
from benchmarks.fleet.services import CHECK_SECONDS, SCRAPE_SECONDS
from tests.support.servers import wait_for

LATE_SECONDS = 2
_SETTLE_SECONDS = 1.5 * CHECK_SECONDS


def summary(values: Sequence[float]) -> dict[str, float]:
    ordered = sorted(values) or [math.inf]
    return {
        "p99": ordered[math.ceil(0.99 * len(ordered)) - 1],
        "median": statistics.median(ordered),
        "worst": ordered[-1],
        "count": len(values),
    }


def steady(deployment: Deployment, size: int) -> dict[str, float]:
    """Bring the fleet to `size`, let it settle, and watch it for one interval between checks."""
    tell(f"{deployment}: {size:,} rollouts on schedule")
    deployment.keep_only(size)
    deployment.copy(size - deployment.count("state = 'running'"))
    deployment.check_on_schedule()
    time.sleep(_SETTLE_SECONDS)

    marks, queries = deployment.mark_logs(), deployment.servers.queries_served()
    cpu, began = deployment.cpu_seconds(), time.time()
    time.sleep(CHECK_SECONDS)
    spent, found = deployment.cpu_seconds(), summary(deployment.lateness_since(marks))
    # A check that never ran has no lateness, and one that read nothing did not do its job.
    since, checks = began - LATE_SECONDS - 1, max(1, found["count"])
    measured = f"SELECT rollout FROM measurements WHERE at > {since - SCRAPE_SECONDS}"
    checked = deployment.count(f"state = 'running' AND checked_at > {since} AND id IN ({measured})")
    return {
        **found,
        "rollouts": size,
        "checked": checked,
        "on time": found["p99"] < LATE_SECONDS and checked >= 0.99 * size,
        "queries": (deployment.servers.queries_served() - queries) / checks,
        **{f"{name} ms": 1000 * (spent[name] - cpu[name]) / checks for name in cpu},
        "workers MB": deployment.workers_bytes() / 1e6,
    }


def while_starting(deployment: Deployment, count: int) -> dict[str, float]:
    """Start rollouts beside the running ones, and watch until all have taken their first step."""
    tell(f"{deployment}: starting {count:,} rollouts")
    expected, marks, began = deployment.holding() + count, deployment.mark_logs(), time.time()
    deployment.start(range(deployment.size, deployment.size + count))
    deployment.size += count
    started = time.time()
    wait_for(lambda: deployment.holding() >= expected, 300, "every first step", every=2)
    # The new code lets first checks take turns, and logs their wait apart from lateness.
    logged = "\n".join(deployment.logged_since(marks))
    waits = [float(each) for each in re.findall(r"for the first time, after ([\d.]+)s", logged)]
    return {
        **summary(deployment.lateness_since(marks)),
        "rollouts": count,
        "seconds to start": started - began,
        "seconds to step": time.time() - began,
        "longest first wait": max(waits, default=0),
    }
