import re
import subprocess
import sys
import tomllib
import traceback
from decimal import Decimal
from pathlib import Path

import pytest

from rollout_worker.errors import BadInput
from rollout_worker.stores import StoreError, Unrampable, systems
from rollout_worker.stores.registry import open_store
from tests.support.plugins import installed_plugin
from tests.support.servers import free_port

pytest_plugins = ["tests.support.stores"]

MANUAL = (Path(__file__).parents[2] / "docs" / "stores.md").read_text()
SECRET = "hunter2"
UNLEASH = {"type": "unleash", "url": "http://127.0.0.1:1", "token": SECRET}


def examples(language):
    return re.findall(rf"```{language}\n(.*?)```", MANUAL, re.DOTALL)


@pytest.fixture
def documented_plugin(tmp_path, monkeypatch):
    """The manual's code and entry point, laid out as an installer would."""
    with installed_plugin("docs/stores.md", tmp_path, monkeypatch) as name:
        yield name


@pytest.mark.parametrize(
    ("options", "said"),
    [
        ("unleash", "stores.x must be a table"),
        (
            {},
            "stores.x.type must be set: use one of flagd, flagsmith, growthbook, launchdarkly, posthog,"
            " shipeasy, unleash",
        ),
        ({"type": "LaunchDarky"}, "did you mean launchdarkly?"),
        ({"type": "unleash"}, "stores.x.url must be set\nstores.x.token must be set"),
        ({**UNLEASH, "tokn": SECRET}, "stores.x.tokn is not a setting: did you mean token?"),
        ({**UNLEASH, "token": f"{SECRET}\nX: y"}, "stores.x.token: has a space"),
        ({**UNLEASH, "token": [SECRET]}, "stores.x.token: expected text"),
        ({**UNLEASH, "token": " "}, "stores.x.token: is empty"),
        ({**UNLEASH, "url": SECRET}, "stores.x.url: expected an address"),
        ({**UNLEASH, "url": f"http://127.0.0.1:{SECRET}"}, "stores.x.url: expected an address"),
        ({**UNLEASH, "url": f"http://me:{SECRET}@127.0.0.1"}, "stores.x.url: must not hold"),
        ({**UNLEASH, "url": f"http://127.0.0.1/?key={SECRET}"}, "stores.x.url: must end before"),
        ({**UNLEASH, "timeout": 5}, "stores.x.timeout: 5 has no unit: write 5s or 5ms"),
        ({**UNLEASH, "timeout": "0s"}, "stores.x.timeout: must be above 0s"),
        ({**UNLEASH, "reserve": "-1"}, "stores.x.reserve: should be greater"),
        ({"type": "flagd", "path": "flags.json"}, "stores.x.path: must be an absolute path"),
    ],
)
def test_a_bad_setting_is_named_and_no_secret_is_shown(options, said):
    with pytest.raises(BadInput, match=re.escape(said)) as caught:
        open_store("x", options)
    assert SECRET not in "".join(traceback.format_exception(caught.value))


def test_settings_may_be_strings_from_the_environment_and_opening_sends_nothing(shipeasy):
    store = shipeasy.open(timeout="30s", reserve="4", token=f"{shipeasy.settings['token']}\n")
    assert shipeasy.server.requests == []
    assert store.read(shipeasy.new_flag(5), None).percent == 5


def test_only_the_chosen_store_is_imported():
    code = (
        "import sys; from rollout_worker.stores.registry import open_store;"
        "open_store('x', {'type': 'flagd', 'path': '/flags.json'}); print(*sys.modules)"
    )
    modules = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, check=True
    ).stdout.split()
    assert {name.split(".")[3] for name in modules if ".systems." in name} == {"flagd"}
    assert "requests" not in modules


def test_one_new_file_is_a_new_type_of_store(shipeasy, tmp_path, monkeypatch):
    (tmp_path / "ours.py").write_text((Path(systems.__file__).parent / "shipeasy.py").read_text())
    monkeypatch.setattr(systems, "__path__", [*systems.__path__, str(tmp_path)])
    store = shipeasy.open(type="ours")
    assert type(store).__module__.endswith(".ours") and store.read(shipeasy.new_flag(5), None).percent == 5


def test_the_manuals_settings_open_every_store():
    opened = set()
    for example in map(tomllib.loads, examples("toml")):
        for name, table in example.get("stores", {}).items():
            extra = {} if "path" in table else {"token": SECRET, "url": "http://127.0.0.1:1"}
            opened.add(type(open_store(name, {**table, **extra})).__name__)
    assert opened == {"Unleash", "Flagd", "LaunchDarkly", "Shipeasy", "PostHog", "GrowthBook", "Flagsmith"}


def test_the_manuals_flagd_file_ramps(flagd):
    flagd.path.write_text(examples("json")[0])
    assert flagd.open().read("checkout-v2", None).problems == ()
    flagd.open().write("checkout-v2", None, Decimal(100))
    assert flagd.members("checkout-v2", ["ana"]) == {"ana"}


def test_the_manuals_plugin_loads_through_its_entry_point_and_ramps(documented_plugin, redis_server):
    store = open_store("mine", {"type": documented_plugin, "url": redis_server.url})
    with redis_server.client() as client:
        client.hset("flag:f", mapping={"percent": 0, "salt": "s", "enabled": 1})
        store.write("f", None, Decimal(25))
        assert client.hget("flag:f", "percent") == b"25"
        assert store.read("f", None).percent == 25
        with pytest.raises(Unrampable):
            store.read("missing", None)


@pytest.mark.parametrize(("percent", "said"), [("many", "InvalidOperation"), ("250", "from 0 to 100")])
def test_a_plugins_own_exception_or_nonsense_becomes_a_store_error(
    documented_plugin, redis_server, percent, said
):
    with redis_server.client() as client:
        client.hset("flag:f", mapping={"percent": percent, "salt": "s", "enabled": 1})
    with pytest.raises(StoreError, match=said):
        open_store("mine", {"type": documented_plugin, "url": redis_server.url}).read("f", None)


def test_a_plugins_errors_do_not_show_its_secret_settings(documented_plugin):
    port = str(free_port())
    store = open_store("mine", {"type": documented_plugin, "url": f"redis://127.0.0.1:{port}", "token": port})
    with pytest.raises(StoreError, match=r"127\.0\.0\.1:\[secret\]"):
        store.read("f", None)


@pytest.mark.parametrize(
    ("options", "said"), [({}, "stores.mine.url must be set"), ({"url": "x"}, "did not open")]
)
def test_a_plugin_that_cannot_open_is_bad_input(documented_plugin, options, said):
    with pytest.raises(BadInput, match=said):
        open_store("mine", {"type": documented_plugin, **options})
