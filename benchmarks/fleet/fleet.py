"""The servers, the workers, and rollouts that hold at 25% with two guards each."""

import contextlib
import json
import sys
import tempfile
import time
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import requests
from sqlalchemy import func, select

from rollout_worker.db.tables import rollouts
from rollout_worker.schedule.model import Schedule
from rollout_worker.service.runtime import Runtime
from rollout_worker.service.start import start
from rollout_worker.settings import Settings
from tests.support.processes import Running
from tests.support.prometheus import Prometheus
from tests.support.servers import Postgres, Redis, answers, free_port, wait_for
from tests.support.service import errors_guard, latency_guard, schedule, steps

WORKERS = 2
SCRAPE_EVERY = 15


@dataclass(frozen=True)
class Fleet:
    runtime: Runtime
    schedules: list[Schedule]
    postgres: Postgres
    redis: Redis
    prometheus: Prometheus
    workers: list[Running]
    exporter: str
    web: str
    env: dict[str, str]

    def count(self, *conditions: Any) -> int:
        with self.runtime.database.read() as connection:
            return connection.scalar(select(func.count()).select_from(rollouts).where(*conditions))

    def ask_exporter(self, path: str, method: str = "GET") -> Any:
        return requests.request(method, self.exporter + path, timeout=60).json()

    def latenesses(self) -> list[list[float]]:
        """By worker, of every check so far."""
        logs = (worker.output.split("\n")[:-1] for worker in self.workers)
        return [[json.loads(line)["lateness"] for line in log if '"lateness"' in line] for log in logs]


def tell(text: str) -> None:
    print(time.strftime("%H:%M:%S"), text, file=sys.stderr, flush=True)


@contextlib.contextmanager
def running(size: int) -> Iterator[Fleet]:
    with contextlib.ExitStack() as stack:
        enter, exporter, web = stack.enter_context, free_port(), free_port()
        enter(Running(exporter, size, command=[sys.executable, "-m", "benchmarks.fleet.exporter"]))
        scrape = {
            "job_name": "fleet",
            "honor_labels": True,
            "static_configs": [{"targets": [f"127.0.0.1:{exporter}"]}],
        }
        timing = {"scrape_interval": f"{SCRAPE_EVERY}s", "scrape_timeout": f"{SCRAPE_EVERY}s"}
        prometheus = enter(Prometheus({"global": timing, "scrape_configs": [scrape]}))
        postgres, redis = enter(Postgres(durable=True)), enter(Redis())
        settings = {
            "database_url": postgres.new_database(),
            "redis_url": redis.url,
            "prometheus_url": prometheus.url,
        }
        env = {f"ROLLOUT_{name.upper()}": value for name, value in settings.items()}
        env["ROLLOUT_HOME"] = enter(tempfile.TemporaryDirectory())
        runtime = enter(Runtime(Settings(**settings)))

        tell(f"starting {size:,} rollouts")
        schedules = [_schedule(number) for number in range(size)]
        for each in schedules:
            start(runtime, each, "benchmark")
        logging = {"ROLLOUT_LOG_LEVEL": "debug", "ROLLOUT_LOG_FORMAT": "json"}
        workers = [enter(Running("worker", env={**env, **logging})) for _ in range(WORKERS)]
        enter(Running("serve", "--port", web, env=env))
        addresses = (f"http://127.0.0.1:{port}" for port in (exporter, web))
        fleet = Fleet(runtime, schedules, postgres, redis, prometheus, workers, *addresses, env)
        wait_for(lambda: answers(f"{fleet.web}/readyz"))
        holding = rollouts.c.waiting_for.like("the % hold %")
        wait_for(lambda: fleet.count(holding) == size, 3600, "every rollout to reach its first step", every=3)
        yield fleet


def _schedule(number: int) -> Schedule:
    job = f"service-{number}"
    guards = [errors_guard(job, max_increase="50%"), latency_guard(job, max_increase="20%")]
    return schedule(flag=f"flag-{number}", steps=steps("1d", 25, 100), guards=guards)
