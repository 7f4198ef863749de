"""A service that labels its requests from OFREP, and shows no cohorts all the same."""

import re
import shlex
import time
from pathlib import Path

import pytest

from tests.service.init.made_up import HEALTHY, MadeUp
from tests.service.init.stacks import STACKS
from tests.support.prometheus import Prometheus


@pytest.fixture(scope="module")
def server():
    made_up = MadeUp(time.time(), seconds=1200, step=60)
    for job, labels in {"empty": {}, "excluded": {"checkout_v2": "excluded", "slice": "none"}}.items():
        made_up.add(STACKS["spring"].exports, {"job": job, **labels}, lambda _: HEALTHY)
    with Prometheus() as server:
        server.write(made_up.samples)
        yield server


def test_init_names_the_cause_and_its_command_creates_the_flag_for_nobody(init, rollout):
    def advice(job, exits=0):
        proposal = init(job, "--force", "--json", exits=exits).json
        assert not any("by hand" in warning for warning in proposal["warnings"])
        return proposal["cohort_advice"]

    for job in ("empty", "excluded"):
        assert "checkout-v2 does not exist yet" in advice(job)["why"]
    document, file, command = re.search("echo (.*) > (.*) && rollout (.*)", advice("empty")["lines"]).groups()
    Path(file).write_text(*shlex.split(document))
    assert "in: nobody" in rollout(*command.split()).out
    assert advice("empty")["why"].endswith("instead of rolling it back.")
    assert "passes no user id" in advice("excluded")["why"]
    rollout("flags", "kill", "checkout-v2")
    assert "checkout-v2 is off or killed" in advice("excluded", exits=1)["why"]
