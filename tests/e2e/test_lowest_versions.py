"""The main job, with every dependency at the lowest version that pyproject.toml allows."""

import json
import subprocess
import tomllib
from pathlib import Path

import requests
from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

from rollout_worker.sdk import FlagClient
from tests.e2e.conftest import Application
from tests.support import processes
from tests.support.servers import free_port
from tests.support.service import pumping, schedule_file, steps

ROOT = Path(__file__).parents[2]
PYTHON = ROOT / ".tools/lowest/bin/python"
LOWEST = (PYTHON, "-m", "rollout_worker")
FLAG = "checkout-v2"


def rollout(*arguments, exits=0):
    done = processes.rollout(*arguments, command=LOWEST, cwd=ROOT)
    assert done.returncode == exits, done.stdout + done.stderr
    return done.stdout


def test_the_lowest_versions_are_the_ones_installed():
    assert PYTHON.exists(), "run scripts/install-lowest.sh"
    listed = subprocess.run([PYTHON, "-m", "pip", "list", "--format=json"], capture_output=True, check=True)
    installed = {canonicalize_name(each["name"]): each["version"] for each in json.loads(listed.stdout)}
    for written in tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"]:
        lowest = Requirement(written.replace(">=", "==", 1))
        assert installed[canonicalize_name(lowest.name)] in lowest.specifier, "run scripts/install-lowest.sh"


def test_they_ramp_roll_back_and_serve_the_page(prometheus, postgres, tmp_path, monkeypatch):
    monkeypatch.setenv("ROLLOUT_DATABASE_URL", postgres.new_database())
    monkeypatch.setenv("ROLLOUT_PROMETHEUS_URL", prometheus.url)
    file = schedule_file(tmp_path, steps=steps("1s", 25, 100), check_every="1s")
    application, port = Application(rate=4000), free_port()
    with (
        FlagClient(wait=0) as client,
        pumping(prometheus, {application: application.follow(client)}),
        processes.Running("up", "--port", port, command=LOWEST, cwd=ROOT) as server,
    ):
        assert "promote" in rollout("--help")
        server.says("worker started")
        application.failing["on"] = 0.5
        rollout("run", file, exits=3)
        application.failing["on"] = 0.001
        monkeypatch.setenv("ROLLOUT_SERVER_URL", f"http://127.0.0.1:{port}")
        rollout("retry", FLAG, "--store", "builtin")
        assert "Completed at 100%" in rollout("run", file)
        assert "rolled_back" in rollout("audit", "--format", "csv")
        for path in (
            "",
            f"rollouts/{FLAG}",
            "flags",
            "audit",
            "openapi.json",
            "metrics",
            "readyz",
            "api/v1/snapshot",
        ):
            assert (path, requests.get(f"http://127.0.0.1:{port}/{path}", timeout=30).status_code) == (
                path,
                200,
            )
        assert server.stop() == 0
