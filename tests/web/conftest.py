import contextlib

import httpx
import pytest

from rollout_worker.web.server import serving

SECRETS = {role: f"secret-of-the-{role}-token" for role in ("evaluate", "read", "operate")}
TOKENS = {f"{role}-token": {"secret": secret, "role": role} for role, secret in SECRETS.items()}


@pytest.fixture
def serve():
    """Gives a client of a real server for a World."""
    with contextlib.ExitStack() as opened:

        def start(world):
            server = opened.enter_context(serving(world.runtime, "127.0.0.1", 0))
            client = opened.enter_context(httpx.Client(base_url=server.url, timeout=60, trust_env=False))
            client.address = server.url
            return client

        yield start


@pytest.fixture
def web(world, serve):
    return serve(world)


@pytest.fixture
def locked(new_world):
    """A World whose server wants tokens."""
    world = new_world(tokens=TOKENS)
    world.secrets = SECRETS
    return world
