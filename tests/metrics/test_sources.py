"""Named sources: their settings, and which one a guard reads."""

import re
import tomllib
import traceback

import pytest

from rollout_worker.errors import BadInput
from rollout_worker.metrics import Counts, MetricsUnavailable, Reading
from rollout_worker.metrics.reader import Reader
from rollout_worker.metrics.registry import open_source
from tests.manual.blocks import Entry
from tests.support.clouds import keep_off_the_network
from tests.support.prometheus import Prometheus, series
from tests.support.service import errors_guard, query_guard, schedule, steps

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


class TwoCounters:
    """A plug-in that gives the number in each counter's name, and no slices."""

    def read(self, request):
        counts = Counts(*(int(selector[1:]) for selector in request.counters))
        return Reading(start=request.start, end=request.now, canary=counts)


def probed(guard, **cohorts):
    plan = schedule(guards=[guard], cohorts={"canary": 'c="on"', "control": 'c="off"', **cohorts})
    return Reader(lambda _: TwoCounters()).probe(plan, plan.guards[0], False, 1000.0)[0]


@pytest.mark.parametrize("other", [{"requests": "n100"}, {"failures": "n10"}])
def test_a_plugin_that_counts_two_counters_serves_both_forms_of_success_rate(other):
    guard = {"name": "orders", "type": "success_rate", "successes": "n90", "min": "50%", **other}
    assert schedule(guards=[guard]).guards[0].value_of(probed(guard).reading.canary) == 0.9
    with pytest.raises(MetricsUnavailable, match="cannot read a query guard"):
        probed(query_guard("up", min=1))


def test_check_warns_of_a_plugin_that_gives_no_slices():
    guard = errors_guard(requests="n100", errors="n1")
    assert not probed(guard).about_slices
    assert [each.message for each in probed(guard, slices="slice").about_slices] == [
        "its source gives no slices"
    ]
