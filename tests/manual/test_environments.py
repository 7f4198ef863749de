"""The manual's page on environments, with its settings, schedules and commands as they are written."""

import json
import re

from tests.manual.blocks import Entry
from tests.manual.shell import as_commands, bash
from tests.support.flagd import definition
from tests.support.service import query_guard, written

PAGE = "docs/environments.md"


def test_production_waits_for_staging_and_says_why(tmp_path, prometheus):
    (tmp_path / "checkout.yaml").write_text(json.dumps(written(guards=[query_guard("vector(1)", min=1)])))
    for store in ("staging", "production"):
        (tmp_path / f"{store}.json").write_text(json.dumps({"flags": {"checkout-v2": definition()}}))
    blocks = [*Entry(PAGE, "[stores.staging]").blocks, *Entry(PAGE, "checkout").blocks]
    until_it_says_why = """
    rollout run production.yaml > run.log 2>&1 &
    until grep -q "waiting for" run.log; do kill -0 $!; sleep 0.2; done; kill $!; wait $! || true; cat run.log
    """
    printed = bash(
        "".join(map(as_commands, blocks)) + until_it_says_why,
        tmp_path,
        {
            "/etc/flagd": str(tmp_path),
            **dict.fromkeys(re.findall(r"https://[\w.]+", blocks[0].text), prometheus.url),
        },
        ROLLOUT_CONFIG="example.toml",
    )
    assert "checkout-v2 in staging: Rolled back" in printed and "the same metrics" not in printed
    assert "in production  waiting for the rollout in staging to complete (it was rolled back)" in printed
