"""What all fleets share: PostgreSQL, Prometheus, the exporter, and the two versions of the code."""

import compileall
import contextlib
import io
import json
import os
import re
import subprocess
import sys
import tarfile
import tempfile
import time
import traceback
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import requests

from benchmarks.decisions.released import REPOSITORY, git
from benchmarks.fleet.services import SCRAPE_SECONDS, TARGETS
from tests.support.processes import Running
from tests.support.prometheus import Prometheus
from tests.support.servers import Postgres, free_port

RELEASED, NEW = "released", "new"
RELEASED_COMMIT = "2e39931"
#: The parts of this run that have failed.
FAILED: list[str] = []


class Version(NamedTuple):
    name: str
    #: It holds the package rollout_worker.
    folder: Path

    def python(self, *arguments: object, given: Any, env: dict[str, str]) -> str:
        """Run Python with this version's code, give it JSON to read, and return its output."""
        done = subprocess.run(
            [sys.executable, "-P", *map(str, arguments)],
            input=json.dumps(given),
            env=os.environ | env | {"PYTHONPATH": str(self.folder)},
            capture_output=True,
            text=True,
            timeout=600,
        )
        if done.returncode:
            raise RuntimeError(f"{self.name}: {arguments} failed: {done.stderr[-2000:]}")
        return done.stdout


class _RoomyPostgres(Postgres):
    def command(self) -> list[str]:
        return [*super().command(), "-cmax_connections=500"]  # every fleet's workers stay connected


@dataclass(frozen=True)
class Servers:
    postgres: Postgres
    prometheus: Prometheus
    exporter_url: str
    versions: tuple[Version, Version]

    def ask_exporter(self, path: str, method: str = "GET") -> Any:
        return requests.request(method, self.exporter_url + path, timeout=60).json()

    def queries_served(self) -> float:
        text = requests.get(f"{self.prometheus.url}/metrics", timeout=60).text
        counts = re.findall(r'prometheus_http_requests_total{code="\d+",handler="/api/v1/[^w].*} (\S+)', text)
        return sum(map(float, counts))


def tell(text: str) -> None:
    print(time.strftime("%H:%M:%S"), text, file=sys.stderr, flush=True)


@contextlib.contextmanager
def part(name: str) -> Iterator[None]:
    """Run one part of the benchmark. If it fails, say so and go on with the others."""
    try:
        yield
    except Exception:
        FAILED.append(name)
        tell(f"{name} failed:\n{traceback.format_exc()}")


@contextlib.contextmanager
def both_versions() -> Iterator[tuple[Version, Version]]:
    """Take the previous release out of the git history, and give it with today's code."""
    with tempfile.TemporaryDirectory() as released:
        with tarfile.open(fileobj=io.BytesIO(git("archive", RELEASED_COMMIT, "rollout_worker"))) as files:
            files.extractall(released)
        versions = Version(RELEASED, Path(released)), Version(NEW, REPOSITORY)
        for version in versions:
            compileall.compile_dir(version.folder / "rollout_worker", quiet=1)
        yield versions


@contextlib.contextmanager
def running(versions: tuple[Version, Version], services: list[int]) -> Iterator[Servers]:
    """Start the servers, with this many services of each kind."""
    with contextlib.ExitStack() as stack:
        enter, port = stack.enter_context, free_port()
        targets = [
            {
                "targets": [f"127.0.0.1:{port}"],
                "labels": {"instance": f"target-{number}", "__metrics_path__": f"/metrics/{number}"},
            }
            for number in range(TARGETS)
        ]
        config = {
            "global": {"scrape_interval": f"{SCRAPE_SECONDS}s", "scrape_timeout": f"{SCRAPE_SECONDS}s"},
            "scrape_configs": [{"job_name": "fleet", "honor_labels": True, "static_configs": targets}],
        }
        prometheus = enter(Prometheus(config))
        exporter = [sys.executable, "-m", "benchmarks.fleet.exporter"]
        enter(Running(port, prometheus.url, *services, command=exporter, cwd=REPOSITORY))
        yield Servers(enter(_RoomyPostgres(durable=True)), prometheus, f"http://127.0.0.1:{port}", versions)
