"""Under steady load: how late checks are, and how soon an SDK says "off" after a breach or a rollback."""

import random
import time
from dataclasses import dataclass
from itertools import count

from benchmarks.fleet.fleet import Fleet, tell
from rollout_worker.sdk import FlagClient
from rollout_worker.service import controls
from tests.support.servers import wait_for


@dataclass(frozen=True)
class Reactions:
    lateness: list[float]
    breach: list[float]
    #: By the SDK's source, from the call until the SDK answers "off".
    manual: dict[str, list[float]]


class _Application:
    """Notes when a user who had a flag first loses it."""

    def __init__(self, client: FlagClient, flags: list[str]) -> None:
        self._client, self.off_at = client, dict[str, float]()
        users = ({"user_id": number} for number in count())
        self._users = {flag: next(user for user in users if client.enabled(flag, user)) for flag in flags}
        client._catalog.listeners.append(self._look)

    def _look(self, changed: list[str]) -> None:
        for flag in self._users.keys() & changed:
            if not self._client.enabled(flag, self._users[flag]):
                self.off_at.setdefault(flag, time.time())


def measure(fleet: Fleet, victims: int, seconds: float, seed: int) -> Reactions:
    """Half of the victims breach a guard and half are rolled back by hand, spread over `seconds`."""
    chance = random.Random(seed)
    chosen = chance.sample(range(len(fleet.schedules)), victims)
    flags = {number: fleet.schedules[number].flag for number in chosen}
    with FlagClient(fleet.redis.url, wait=60) as on_redis, FlagClient(fleet.web, wait=60) as on_http:
        applications = {
            "Redis": _Application(on_redis, [*flags.values()]),
            "HTTP": _Application(on_http, [*flags.values()]),
        }
        time.sleep(fleet.schedules[0].check_every)  # for the rush of first steps to pass
        tell(f"measuring for {seconds:g}s")
        before, began, called = [len(each) for each in fleet.latenesses()], time.time(), {}
        moments = sorted(chance.uniform(0, seconds) for _ in chosen)
        for place, (number, moment) in enumerate(zip(chosen, moments, strict=True)):
            time.sleep(max(0, began + moment - time.time()))
            if place % 2:
                fleet.ask_exporter(f"/fail/{number}", "POST")
            else:
                called[flags[number]] = time.time()
                controls.roll_back(fleet.runtime, flags[number], "benchmark")
        wait_for(
            lambda: all(len(each.off_at) == victims for each in applications.values()), 300, "every rollback"
        )
    shown = fleet.ask_exporter("/failed")
    return Reactions(
        [lateness for log, old in zip(fleet.latenesses(), before, strict=True) for lateness in log[old:]],
        [applications["Redis"].off_at[flags[int(number)]] - moment for number, moment in shown.items()],
        {
            name: [each.off_at[flag] - moment for flag, moment in called.items()]
            for name, each in applications.items()
        },
    )
