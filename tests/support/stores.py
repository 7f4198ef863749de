"""Fixtures for every flag system. A test module gets them with `pytest_plugins = ["tests.support.stores"]`.

To put another store under the contract suite, add a fixture that gives its Harness, and name it below.

PYTEST_DONT_REWRITE, so that it may be imported before it is registered.
"""

from contextlib import closing

import pytest

from tests.support.builtin import BuiltinHarness
from tests.support.flagd import FlagdHarness
from tests.support.flagsmith import FakeFlagsmith, FlagsmithHarness
from tests.support.growthbook import FakeGrowthBook, GrowthBookHarness
from tests.support.launchdarkly import FakeLaunchDarkly, LaunchDarklyHarness
from tests.support.posthog import FakePostHog, PostHogHarness
from tests.support.receiver import Receiver
from tests.support.shipeasy import FakeShipeasy, ShipeasyHarness
from tests.support.unleash import UnleashHarness, UnleashServer

#: Those with `members` and `add_group`.
WITH_EVALUATOR = [
    "builtin",
    "builtin_on_servers",
    "unleash",
    "flagd",
    "flagd_yaml",
    "launchdarkly",
    "posthog",
    "growthbook",
    "flagsmith",
]
EVERY_STORE = [*WITH_EVALUATOR, "shipeasy"]


@pytest.fixture(params=EVERY_STORE)
def harness(request):
    """Narrow it with `@pytest.mark.parametrize("harness", NAMES, indirect=True)`."""
    return request.getfixturevalue(request.param)


@pytest.fixture
def builtin():
    with closing(BuiltinHarness()) as harness:
        yield harness


@pytest.fixture
def builtin_on_servers(postgres, redis_server):
    with closing(BuiltinHarness(postgres.new_database(), redis_server.url)) as harness:
        yield harness


@pytest.fixture(scope="session")
def unleash_server(postgres):
    with UnleashServer(postgres) as server:
        yield server


@pytest.fixture
def unleash(unleash_server):
    return UnleashHarness(unleash_server)


@pytest.fixture
def flagd(tmp_path):
    return FlagdHarness(tmp_path / "flags.json")


@pytest.fixture
def flagd_yaml(tmp_path):
    return FlagdHarness(tmp_path / "flags.yaml")


@pytest.fixture
def launchdarkly():
    with FakeLaunchDarkly() as server:
        yield LaunchDarklyHarness(server)


@pytest.fixture
def shipeasy():
    with FakeShipeasy() as server:
        yield ShipeasyHarness(server)


@pytest.fixture
def posthog():
    with FakePostHog() as server:
        yield PostHogHarness(server)


@pytest.fixture
def growthbook():
    with FakeGrowthBook() as server:
        yield GrowthBookHarness(server)


@pytest.fixture
def flagsmith():
    with FakeFlagsmith() as server:
        yield FlagsmithHarness(server)


@pytest.fixture
def receiver():
    with Receiver() as server:
        yield server
