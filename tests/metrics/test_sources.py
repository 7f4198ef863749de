"""Named sources: their settings, and which one a guard reads."""

import re
import tomllib
import traceback

import pytest

from rollout_worker.errors import BadInput
from rollout_worker.metrics.registry import open_source
from tests.manual.blocks import Entry
from tests.support.clouds import keep_off_the_network
from tests.support.prometheus import Prometheus, series
from tests.support.service import errors_guard, query_guard, steps

SECRET = "hunter2"
SOUND = {"type": "prometheus", "url": "http://127.0.0.1:1"}


def test_the_manuals_settings_open_every_source(monkeypatch, tmp_path):
    keep_off_the_network(monkeypatch, tmp_path)
    tables = [tomllib.loads(each.text)["sources"] for each in Entry("docs/sources.md", "[sources.").blocks]
    assert [open_source(name, options) for table in tables for name, options in table.items()]


@pytest.mark.parametrize(
    ("options", "said"),
    [
        ({"type": "promethus"}, "did you mean prometheus?"),
        ({"type": "prometheus"}, "sources.x.url must be set"),
        ({**SOUND, "url": SECRET}, "sources.x.url: expected an address"),
        ({**SOUND, "tokn": SECRET}, "sources.x.tokn is not a setting: did you mean token?"),
        *(
            ({"type": "sql", "time_column": "at", "url": url}, "use the setting password")
            for url in (
                f"postgresql://reader:a@{SECRET}@127.0.0.1:1/shop",
                f"postgresql://reader:1/{SECRET}@127.0.0.1:1/shop",
                f"http://reader:1/{SECRET}@127.0.0.1:1/shop",
            )
        ),
        ({**SOUND, "max_age": "0s"}, "sources.x.max_age: must be above 0"),
        ({**SOUND, "ca_file": "/no/such"}, "sources.x.ca_file: there is no file"),
    ],
)
def test_a_bad_setting_is_named_and_no_secret_is_shown(options, said):
    with pytest.raises(BadInput, match=re.escape(said)) as caught:
        open_source("x", options)
    assert SECRET not in "".join(traceback.format_exception(caught.value))


def test_a_start_is_refused_if_the_settings_lack_its_source(new_world):
    world = new_world(sources={"europe": SOUND})
    with pytest.raises(BadInput, match=r"no \[sources.eurpe\]: did you mean europe"):
        world.start(source="eurpe")
    assert world.actions() == []


def test_one_guard_reads_another_source_and_its_outage_hides_no_breach(new_world):
    with Prometheus() as other:
        world = new_world(sources={"other": {"type": "prometheus", "url": other.url}})
        other.write({series("depth"): [(world.now + 15 * each, 3) for each in range(20)]})
        world.start(
            guards=[query_guard("depth", max=5, source="other"), errors_guard()], steps=steps("1h", 25)
        )
        world.until(percent=25)
        world.wait(30)
        assert world.guard("custom")["value"] == 3
    world.service.failing["on"] = 0.5
    world.wait(60)
    assert (world.where(), world.guard("custom")["verdict"]) == (("rolled_back", 0), "error")
