"""Flat out: every rollout falls due at once. How many checks a second, and at what cost?"""

import time
from collections.abc import Sequence

from benchmarks.fleet.deployment import Deployment
from benchmarks.fleet.servers import tell
from benchmarks.fleet.services import SCRAPE_SECONDS
from tests.support.servers import wait_for

#: The workers that run in each round, and the name of its result. The first two fill each worker's caches.
_ROUNDS = (([1], None), ([0], None), ([0], "one worker"), ([0, 1], "two workers"))
#: A frozen worker's last request to the broker can still take a task for a second.
_SETTLE_SECONDS = 1.2
GUARDS = 2


def measure(deployments: Sequence[Deployment]) -> dict[Deployment, dict[str, dict[str, float]]]:
    """Measure the deployments in turn, round by round, so that a slow minute affects them all.

    One that failed in a measured round is left out of the results.
    """
    results: dict[Deployment, dict[str, dict[str, float]]] = {each: {} for each in deployments}
    ended = dict.fromkeys(deployments, time.time())
    for awake, name in _ROUNDS:
        tell(f"flat out: {name or 'warming up'}")
        for each in deployments:
            if name:  # every check is to have a new scrape to read
                time.sleep(max(0, ended[each] + SCRAPE_SECONDS - time.time()))
            with each.turn("flat out", awake):
                time.sleep(_SETTLE_SECONDS if name else 0)
                found = one_round(each)
                if name:
                    results[each][name] = found
            ended[each] = time.time()
    return {each: found for each, found in results.items() if len(found) == 2}


def one_round(deployment: Deployment) -> dict[str, float]:
    """Have each rollout checked once. Only a check that measured both guards counts."""
    servers = deployment.servers
    queries, rows = servers.queries_served(), deployment.count("true", "measurements")
    cpu, began = deployment.cpu_seconds(), time.time()
    deployment.make_due(began)
    unchecked = f"state = 'running' AND due_at < {began + 43200}"
    wait_for(lambda: not deployment.count(unchecked), 180, f"a round of checks ({deployment})")
    took = time.time() - began
    spent = {name: seconds - cpu[name] for name, seconds in deployment.cpu_seconds().items()}
    checks = max(1, (deployment.count("true", "measurements") - rows) / GUARDS)
    return {
        "checks": checks,
        "checks a second": checks / took,
        "queries": (servers.queries_served() - queries) / checks,
        **{f"{name} ms": 1000 * seconds / checks for name, seconds in spent.items()},
    }


def best_rate(found: dict[str, dict[str, float]]) -> float:
    """Return the most checks a second that any round did."""
    return max(each["checks a second"] for each in found.values())
