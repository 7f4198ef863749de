import os
import signal
import sys

import requests

from tests.support.servers import Server, answers, wait_for

APPLICATION = """
import os
from flask import Flask
from rollout_worker.sdk import FlagClient

flags = FlagClient(wait=60)
made_in = os.getpid()
app = Flask(__name__)

@app.get("/")
def index():
    return {"pid": os.getpid(), "made_in": made_in, "enabled": flags.enabled("checkout", {"id": "u"})}
"""


class Gunicorn(Server):
    stop_signal = signal.SIGINT

    def __init__(self, flags_url):
        super().__init__()
        (self.folder / "shop.py").write_text(APPLICATION)
        self.env = {**os.environ, "HOME": str(self.folder), "ROLLOUT_FLAGS_URL": flags_url or ""}

    def command(self):
        return [sys.executable, "-m", "gunicorn", "--preload", "-w2", f"-b127.0.0.1:{self.port}", "shop:app"]

    def ready(self):
        return answers(self.url)

    def workers_that_say(self, enabled, but=None):
        workers = set()

        def both_have():
            answer = requests.get(self.url, timeout=30).json()
            assert answer["made_in"] == self.process.pid
            if answer["enabled"] is enabled and answer["pid"] != but:
                workers.add(answer["pid"])
            return len(workers) == 2

        wait_for(both_have, what=self.log, every=0.001)
        return workers


def test_every_worker_of_a_preloading_gunicorn_follows_changes(source):
    source.put(percent=0)
    with Gunicorn(source.url) as server:
        first = server.workers_that_say(False)
        source.put(percent=100)
        assert server.workers_that_say(True) == first
        retired = first.pop()
        os.kill(retired, signal.SIGTERM)
        replaced = server.workers_that_say(True, but=retired)
        source.put(percent=0)
        assert server.workers_that_say(False) == replaced
        assert "Traceback" not in server.log()
