import json
import sys
from dataclasses import dataclass

import pytest

from rollout_worker.cli import main


@dataclass
class Printed:
    out: str
    err: str

    @property
    def json(self):
        return json.loads(self.out)


@pytest.fixture
def rollout(server, monkeypatch, capsys, tmp_path):
    """Runs the command in this process and in an empty folder, against the module's `server`."""

    def run(*arguments, exits=0):
        monkeypatch.setattr(sys, "argv", ["rollout", *map(str, arguments)])
        with pytest.raises(SystemExit) as ended:
            main()
        printed = Printed(*capsys.readouterr())
        assert ended.value.code == exits, printed.err + printed.out
        return printed

    monkeypatch.setenv("ROLLOUT_PROMETHEUS_URL", server.url)
    monkeypatch.chdir(tmp_path)
    return run


@pytest.fixture
def init(rollout):
    def run(job, *options, exits=0):
        return rollout(
            "init", "checkout-v2", "--match", f'job="{job}"', "-o", "s.yaml", *options, exits=exits
        )

    return run
