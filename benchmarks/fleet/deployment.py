"""One version's workers, with a database and a Redis of their own, and one kind of fleet."""

import contextlib
import json
import signal
import tempfile
import time
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any

import psutil
import psycopg

from benchmarks.fleet import services
from benchmarks.fleet.servers import Servers, Version, part
from benchmarks.fleet.services import CHECK_SECONDS, TARGETS, Kind
from tests.support.processes import Running
from tests.support.servers import Redis

WORKERS = 2
_DRIVER = Path(__file__).with_name("driver.py")
#: While it is in place, a rollout that has been checked is not due again for a day.
_CHECK_ONCE = """
    CREATE OR REPLACE FUNCTION postpone() RETURNS trigger LANGUAGE plpgsql AS
        'BEGIN NEW.due_at := NEW.checked_at + 86400; RETURN NEW; END';
    CREATE TRIGGER check_once BEFORE UPDATE ON rollouts FOR EACH ROW
        WHEN (NEW.checked_at <> OLD.checked_at AND NEW.state = 'running') EXECUTE FUNCTION postpone()
"""


class Deployment:
    def __init__(self, servers: Servers, version: Version, kind: Kind, stack: contextlib.ExitStack) -> None:
        self.servers, self.version, self.kind, self._enter = servers, version, kind, stack.enter_context
        self.redis = self._enter(Redis())
        database_url = servers.postgres.new_database()
        self.database = self._enter(psycopg.connect(database_url, autocommit=True, connect_timeout=60))
        self.env = {
            "PYTHONPATH": str(version.folder),
            "ROLLOUT_HOME": self._enter(tempfile.TemporaryDirectory()),
            "ROLLOUT_DATABASE_URL": database_url,
            "ROLLOUT_REDIS_URL": self.redis.url,
            "ROLLOUT_PROMETHEUS_URL": servers.prometheus.url,
        }
        self.workers: list[Running] = []
        #: How many rollouts have been added. Each has the number of its service.
        self.size = 0

    def __str__(self) -> str:
        return f"{self.version.name}, {self.kind.title}"

    def spawn(self, *arguments: object, **env: str) -> Running:
        return self._enter(Running(*arguments, env=self.env | env, cwd=self.version.folder))

    def start_workers(self) -> None:
        logging = {"ROLLOUT_LOG_LEVEL": "debug", "ROLLOUT_LOG_FORMAT": "json"}
        self.workers = [self.spawn("worker", **logging) for _ in range(WORKERS)]

    def run_only(self, awake: Iterable[int]) -> None:
        """Let these workers run, and freeze the others, which then keep what they have cached."""
        for number, worker in enumerate(self.workers):
            worker.process.send_signal(signal.SIGCONT if number in awake else signal.SIGSTOP)

    @contextlib.contextmanager
    def turn(self, name: str, awake: Iterable[int] = range(WORKERS)) -> Iterator[None]:
        """Run these workers for one part of the benchmark, and freeze them after it, even if it fails."""
        with part(f"{name} ({self})"):
            self.run_only(awake)
            yield
        self.run_only([])

    def python(self, *arguments: object, given: Any = None, **env: str) -> str:
        """Run Python with this version's code and settings, and return its output."""
        return self.version.python(*arguments, given=given, env=self.env | env)

    def start(self, numbers: Iterable[int], **env: str) -> None:
        """Start these services' rollouts as `rollout start` does, one straight after another."""
        schedules = [services.schedule(self.kind, each) for each in numbers]
        self.python(_DRIVER, "start", given=schedules, **env)

    def roll_back(self, plan: list[tuple[float, str]]) -> dict[str, float]:
        """Roll each flag back after so many seconds. Return when each call began."""
        return json.loads(self.python(_DRIVER, "rollback", given=plan))

    def count(self, condition: str, table: str = "rollouts") -> int:
        return self.database.execute(f"SELECT count(*) FROM {table} WHERE {condition}").fetchone()[0]

    def holding(self) -> int:
        """Count the rollouts whose first step is confirmed."""
        return self.count("state = 'running' AND (progress::json->>'confirmed')::numeric = 25")

    def age(self) -> None:
        """Move every step ten minutes back, after which a rollout is checked every 30 seconds."""
        self.database.execute("""
            UPDATE rollouts SET version = version + 1, progress = jsonb_set(
                progress::jsonb, '{stepped_at}', to_jsonb((progress::json->>'stepped_at')::float - 600))::text
            WHERE progress::json->>'stepped_at' IS NOT NULL
        """)

    def copy(self, count: int) -> None:
        """Add rollouts in bulk. Each is a copy of one that was really started, on the same scrape target."""
        self._copy(count, TARGETS, lambda _, name: name)

    def add_rollouts(self, count: int, services: int) -> None:
        """Add rollouts of new flags, whose guards read the first so many services."""
        own = ("key", "document", "flag", "fingerprint")
        self._copy(
            count, services, lambda column, name: name if column in own else f"""'"flag":"' || {name}"""
        )

    def _copy(self, count: int, models: int, renamed: Callable[[str, str], str]) -> None:
        """Copy the first rollouts. `renamed` takes a column and SQL for a name, and gives what to replace."""
        prefix = self.kind.service("")
        old, new = f"'{prefix}' || number % {models}", f"'{prefix}' || number"
        with self.database.transaction():
            for table, key in (("flags", "key"), ("rollouts", "flag")):
                described = self.database.execute(f"SELECT * FROM {table} LIMIT 0").description
                columns = {each.name: each.type_display for each in described if each.name != "id"}
                values = [
                    f"replace({name}, {renamed(name, old)}, {renamed(name, new)})"
                    if type_name == "text"
                    else name
                    for name, type_name in columns.items()
                ]
                self.database.execute(f"""
                    INSERT INTO {table} ({", ".join(columns)}) SELECT {", ".join(values)}
                    FROM generate_series({self.size}, {self.size + count - 1}) AS number
                    JOIN {table} ON {key} = {old} ORDER BY number
                """)
        self.database.execute("ANALYZE flags, rollouts")
        self.size += count

    def keep_only(self, count: int) -> None:
        """Delete all but the oldest running rollouts."""
        running = "SELECT id FROM rollouts WHERE state = 'running' ORDER BY id"
        self.database.execute(f"DELETE FROM rollouts WHERE id NOT IN ({running} LIMIT {count})")

    def check_only_on_demand(self) -> None:
        self.database.execute(_CHECK_ONCE)
        self.make_due("due_at + 86400")  # in the same transaction, it could deadlock with a worker

    def check_on_schedule(self, most: int | None = None) -> None:
        """Let the rollouts, or the oldest `most`, fall due by themselves, spread over the interval."""
        self.database.execute("DROP TRIGGER IF EXISTS check_once ON rollouts")
        origin = f"floor(started_at + (id - 1) * 0.6180339887 % 1 * {CHECK_SECONDS})"
        self.make_due(
            f"{origin} + {CHECK_SECONDS} * ceil(({time.time() + 1} - {origin}) / {CHECK_SECONDS})", most
        )

    def make_due(self, moment: float | str, most: int | None = None, among: str = "true") -> None:
        oldest = f"SELECT id FROM rollouts WHERE state = 'running' ORDER BY id LIMIT {most or 'ALL'}"
        self.database.execute(f"UPDATE rollouts SET due_at = {moment} WHERE id IN ({oldest}) AND {among}")

    def mark_logs(self) -> list[int]:
        return [worker.output.rfind("\n") + 1 for worker in self.workers]

    def logged_since(self, marks: list[int]) -> list[str]:
        logs = (worker.output[mark:] for worker, mark in zip(self.workers, marks, strict=True))
        return [line for log in logs for line in log.split("\n")[:-1]]

    def lateness_since(self, marks: list[int]) -> list[float]:
        return [json.loads(line)["lateness"] for line in self.logged_since(marks) if '"lateness"' in line]

    def cpu_seconds(self) -> dict[str, float]:
        groups = {
            "workers": self.workers,
            "PostgreSQL": [self.servers.postgres],
            "Redis": [self.redis],
            "Prometheus": [self.servers.prometheus],
        }
        return {name: sum(_cpu_seconds(each.process.pid) for each in some) for name, some in groups.items()}

    def workers_bytes(self) -> int:
        return sum(psutil.Process(worker.process.pid).memory_info().rss for worker in self.workers)


def _cpu_seconds(pid: int) -> float:
    root, spent = psutil.Process(pid), 0.0
    for each in (root, *root.children()):
        with contextlib.suppress(psutil.NoSuchProcess):
            spent += sum(each.cpu_times()[:4])
    return spent
