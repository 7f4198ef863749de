"""PostgreSQL, Redis, Prometheus and two workers, each with its scheduler, and what they talk to."""

import contextlib
import json
import sys
import tempfile
import threading
from collections import defaultdict
from pathlib import Path

from rollout_worker.sdk import FlagClient
from rollout_worker.service.runtime import Runtime
from rollout_worker.settings import Settings
from tests.support.processes import Running
from tests.support.prometheus import Prometheus, Proxy
from tests.support.receiver import Receiver
from tests.support.servers import Postgres, Redis
from tests.support.service import pumping
from tests.support.shipeasy import FakeShipeasy, ShipeasyHarness

USERS = [{"user_id": f"user-{number}"} for number in range(300)]


class Store(FakeShipeasy):
    """An outside store with no compare-and-set, which remembers every percentage that each flag has had."""

    def __init__(self):
        super().__init__()
        self.history = defaultdict(list)

    def touch(self, name):
        self.history[name].append(self.gates[name]["rolloutPct"] // 100)


class Rig(contextlib.ExitStack):
    def __enter__(self):
        try:
            self._start()
        except BaseException:
            self.close()
            raise
        return self

    def _start(self):
        enter = self.enter_context
        self.traps = Path(enter(tempfile.TemporaryDirectory()))
        self.postgres, self.redis, self.hook = enter(Postgres()), enter(Redis()), enter(Receiver())
        prometheus = enter(Prometheus())
        self.proxy, self.store, self.services = enter(Proxy(prometheus)), enter(Store()), {}
        self.gates = ShipeasyHarness(self.store)
        enter(pumping(prometheus, self.services))
        settings = {
            "database_url": self.postgres.new_database(),
            "redis_url": self.redis.url,
            "prometheus_url": self.proxy.url,
            "prometheus_timeout": "2s",
            "prometheus_ingestion_delay": "100ms",
            "stores": {"outside": {**self.gates.settings, "timeout": "1s"}},
            "notifiers": {
                "hook": {"type": "webhook", "url": self.hook.url, "secret": "x" * 32, "timeout": "1s"}
            },
        }
        self.runtime = enter(Runtime(Settings(**settings)))
        self.runtime.open_all()
        self.env = {
            f"ROLLOUT_{name.upper()}": each if isinstance(each, str) else json.dumps(each)
            for name, each in settings.items()
        }

        #: By built-in flag: who had the feature after each change that reached the application.
        self.seen = defaultdict(list)
        self.application = enter(FlagClient(self.redis.url))
        self.application._catalog.listeners.append(self._look)

        self.skews, self.logs, self._closing = [0, 0], [], threading.Event()
        self.workers = [self._worker(0), self._worker(1)]
        supervisor = threading.Thread(target=self._supervise)
        supervisor.start()
        self.callback(self._stop_workers, supervisor)

    def members(self, flag):
        return {user["user_id"] for user in USERS if self.application.enabled(flag, user)}

    def _look(self, flags):
        for flag in flags:
            self.seen[flag].append(self.members(flag))

    def _worker(self, number):
        env = {
            **self.env,
            "ROLLOUT_HOME": str(self.traps),
            "TRAPS": str(self.traps),
            "SKEW": str(self.skews[number]),
        }
        command = [sys.executable, "-m", "tests.faults.trapped_worker"]
        return Running(command=command, env=env, cwd=Path(__file__).parents[2])

    def _supervise(self):
        while not self._closing.wait(0.1):
            for number, worker in enumerate(self.workers):
                if worker.process.poll() is not None:
                    self.logs.append((worker.process.returncode, worker.output))
                    self.workers[number] = self._worker(number)
                    worker.__exit__()

    def _stop_workers(self, supervisor):
        self._closing.set()
        supervisor.join()
        for worker in self.workers:
            worker.process.kill()
            worker.__exit__()
