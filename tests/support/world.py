"""The use cases on a real database and a real Prometheus, one tick at a time, on a clock the test moves."""

import time

from pydantic import SecretStr

from rollout_worker.db import audit, flags, rollouts
from rollout_worker.service.background import deliver, housekeeping
from rollout_worker.service.checks.check import check
from rollout_worker.service.commands import start
from rollout_worker.service.runtime import Runtime
from rollout_worker.service.views import status
from rollout_worker.settings import Settings
from tests.support.claims import claim_due
from tests.support.service import Service, schedule

FLAG = "checkout-v2"
SCRAPE_EVERY = 15


class World:
    def __init__(self, prometheus, now=None, **settings):
        self.prometheus, self.service = prometheus, Service()
        # Set afterwards, because the environment names a closed port and would override an argument.
        url = SecretStr(settings.pop("prometheus_url", prometheus.url))
        self.runtime = Runtime(Settings(**settings).model_copy(update={"prometheus_url": url}))
        self.now = now or float(int(time.time()) - 86400)
        self.runtime.database._known_time = lambda: self.now
        #: Whether the service is being scraped, and how late its samples arrive.
        self.scraped, self.lag, self._on_the_way = True, 0, []
        #: The percentage that the service's users see. Tests of an outside store replace it.
        self.exposure = self.percent
        self.wait(60, checking=False)

    def start(self, retry=False, swap=False, **fields):
        return start.start(self.runtime, schedule(**fields), "oncall", retry=retry, swap=swap)

    def wait(self, seconds, checking=True):
        for _ in range(seconds // SCRAPE_EVERY):
            self.now += SCRAPE_EVERY
            values = self.service.serve(SCRAPE_EVERY, float(self.exposure()))
            self._on_the_way += [(self.now - 3, values)] if self.scraped else []
            while self._on_the_way and self._on_the_way[0][0] + self.lag <= self.now:
                self.prometheus.write_at(*self._on_the_way.pop(0))
            if checking:
                self.tick()

    def tick(self):
        housekeeping.report_alive(self.runtime, "test", 0)
        for rolling_back in (False, True):
            for claim in claim_due(self.runtime, rolling_back=rolling_back):
                check(self.runtime, claim)
        for notifier in deliver.due_notifiers(self.runtime):
            deliver.deliver(self.runtime, notifier)

    def claims(self):
        return claim_due(self.runtime) + claim_due(self.runtime, rolling_back=True)

    def until(self, flag=FLAG, **wanted):
        for _ in range(240):
            current = self.status(flag)
            if wanted.items() <= current.items():
                return current
            self.wait(SCRAPE_EVERY)
        raise AssertionError(f"never {wanted}: {current}")

    def status(self, flag=FLAG):
        return status.status(self.runtime, flag)

    def where(self, flag=FLAG):
        current = self.status(flag)
        return current["state"], current["percent"]

    def guard(self, name="errors"):
        return next(each for each in self.status()["guards"] if each["name"] == name)

    def rollout(self, flag=FLAG):
        with self.runtime.database.read() as connection:
            return rollouts.require(connection, flag)

    def percent(self, flag=FLAG):
        """Of the built-in flag itself."""
        with self.runtime.database.read() as connection:
            stored = flags.get(connection, flag)
        return stored.flag.percent_of(stored.ramped) if stored else 0

    def entries(self, **wanted):
        return [each.document() for each in audit.entries(self.runtime.database, audit.Filter(**wanted))]

    def actions(self):
        return [each["action"] for each in self.entries()]
