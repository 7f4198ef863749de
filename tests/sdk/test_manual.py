"""The examples in docs/flags.md and docs/sdk.md, run as they are written."""

import os
import re
import shlex
import subprocess
import sys
from pathlib import Path

import pytest
import requests
from prometheus_client.parser import text_string_to_metric_families

from tests.support.servers import Server, answers, wait_for

DOCS = Path(__file__).parents[2] / "docs"
BLOCKS = re.findall(
    r"```(\w+)\n(.*?)```", (DOCS / "flags.md").read_text() + (DOCS / "sdk.md").read_text(), re.DOTALL
)


def example(language, holding=""):
    [found] = [code for kind, code in BLOCKS if kind == language and holding in code]
    return found


def python(*arguments):
    done = subprocess.run([sys.executable, *arguments], capture_output=True, text=True, check=False)
    assert (done.returncode, done.stderr) == (0, "")
    return done.stdout


@pytest.fixture
def flag_file(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("flags.yaml").write_text(example("yaml"))


def apply():
    python("-m", "rollout_worker", "flags", "apply", "flags.yaml")


class Shop(Server):
    def __init__(self, code, *server):
        super().__init__()
        self.server = [each.format(port=self.port) for each in server]
        self.env = {**os.environ, "HOME": str(self.folder)}
        (self.folder / "shop.py").write_text(code)

    def command(self):
        return [sys.executable, "-m", *self.server, "shop:app"]

    def ready(self):
        return answers(f"{self.url}/metrics")

    def is_new_for(self, user):
        return requests.get(f"{self.url}/checkout", headers={"x-user": user}, timeout=30).json()["new"]

    def successes(self):
        text = requests.get(f"{self.url}/metrics", timeout=30).text
        return {
            sample.labels["checkout_v2"]: sample.value
            for family in text_string_to_metric_families(text)
            for sample in family.samples
            if sample.name == "http_requests_total" and sample.labels["code"] == "200"
        }


def test_the_commands_print_what_is_shown(flag_file):
    session = re.findall(r"^\$ rollout (.*)\n([^$]*)", example("console"), re.MULTILINE)
    assert len(session) == 2
    for command, shown in session:
        assert python("-m", "rollout_worker", *shlex.split(command)) == shown


@pytest.mark.parametrize("holding", ["flags.variant", "RolloutProvider"])
def test_the_first_lines_find_the_flag_with_no_settings(flag_file, holding):
    apply()
    assert python("-c", example("python", holding)).startswith("new checkout")


@pytest.mark.parametrize("processes", [1, 2])
@pytest.mark.parametrize(
    ("framework", "server"),
    [
        ("FastAPI", "uvicorn --host 127.0.0.1 --port {port} --workers"),
        ("Flask", "gunicorn --preload --bind 127.0.0.1:{port} --workers"),
    ],
    ids=["FastAPI", "Flask"],
)
def test_the_middleware_counts_by_cohort(flag_file, tmp_path, monkeypatch, framework, server, processes):
    Path("flags.yaml").write_text("{key: checkout-v2, percent: 50}")
    apply()
    code = example("python", f"import {framework}")
    if processes > 1:
        (tmp_path / "counters").mkdir()
        monkeypatch.setenv("PROMETHEUS_MULTIPROC_DIR", str(tmp_path / "counters"))
        code = example("python", "combined") + code.replace("sgi_app()", "sgi_app(combined)")
    with Shop(code, *server.split(), str(processes)) as shop:
        new = sum(shop.is_new_for(f"u_{number}") for number in range(40))
        assert 0 < new < 40
        wait_for(lambda: shop.successes() == {"on": new, "off": 40 - new, "excluded": 0}, what=shop.successes)
