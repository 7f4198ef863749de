import pytest

from rollout_worker.sdk import FlagClient
from tests.support.service import Service, pumping, schedule_file, steps

USERS = [{"user_id": f"user-{number}"} for number in range(400)]


class Application(Service):
    """Its canary's share of the traffic is what the SDK answers."""

    def follow(self, client, flag="checkout-v2"):
        self.members = set()
        self.lost = []

        def percent():
            revision = client.revision
            members = {user["user_id"] for user in USERS if client.enabled(flag, user)}
            if revision == client.revision:
                self.lost += [len(members)] if self.members - members else []
                self.members = members
            return len(self.members) / len(USERS) * 100

        return percent


@pytest.fixture
def settings():
    """ROLLOUT_ variables. A test module overrides this to leave the embedded default."""
    return {}


@pytest.fixture
def application(prometheus, settings, monkeypatch):
    monkeypatch.setenv("ROLLOUT_PROMETHEUS_URL", prometheus.url)
    monkeypatch.setenv("ROLLOUT_PROMETHEUS_INGESTION_DELAY", "100ms")
    for name, value in settings.items():
        monkeypatch.setenv(name, value)
    application = Application(rate=4000)
    with FlagClient(wait=0) as client, pumping(prometheus, {application: application.follow(client)}):
        yield application


@pytest.fixture
def quick(tmp_path):
    """Writes a schedule that runs in seconds."""
    return lambda **fields: schedule_file(
        tmp_path, **{"steps": steps("1s", 5, 25, 100), "check_every": "1s", **fields}
    )
