"""ClickHouse's real engine, from chdb, behind a stand-in for its HTTP interface."""

import base64
import json
import subprocess
import sys
import threading
import uuid
from urllib.parse import parse_qsl, urlsplit

from tests.support.receiver import Receiver, Reply

_CONFIG = "<clickhouse><send_crash_reports><enabled>false</enabled></send_crash_reports></clickhouse>"
_SERVE = """
import json, sys
from chdb.session import Session
session = Session("data?config-file=config.xml")
for line in sys.stdin:
    database, statement, values = json.loads(line)
    try:
        session.query(f"USE {database}")
        answer = 200, session.query(statement, "JSONCompact", params=values).bytes().decode()
    except Exception as error:
        answer = 500, str(error)
    print(json.dumps(answer), flush=True)
"""


class Engine:
    """In a process of its own, since it takes over signals."""

    def __init__(self, folder):
        (folder / "config.xml").write_text(_CONFIG)
        self._lock = threading.Lock()
        self._process = subprocess.Popen(
            [sys.executable, "-c", _SERVE],
            cwd=folder,
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            text=True,
        )

    def run(self, database, statement, values=None):
        with self._lock:
            print(json.dumps([database, statement, values]), file=self._process.stdin, flush=True)
            return json.loads(self._process.stdout.readline())

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self._process.kill()
        self._process.communicate()


class ClickHouse(Receiver):
    """One new database. As on a server, a GET may only read, and other parameters are settings."""

    PASSWORD = "made-up-password"

    def __init__(self, engine):
        super().__init__()
        self._engine, self.database = engine, f"db_{uuid.uuid4().hex}"
        self.address = f"{self.url.replace('://', f'://reader:{self.PASSWORD}@')}/{self.database}"
        assert engine.run("default", f"CREATE DATABASE {self.database}")[0] == 200

    def execute(self, statement):
        status, said = self._engine.run(self.database, statement)
        assert status == 200, said
        return said

    def answer(self, request):
        if (
            request.headers["Authorization"]
            != f"Basic {base64.b64encode(f'reader:{self.PASSWORD}'.encode()).decode()}"
        ):
            return Reply(
                403, "Code: 516. DB::Exception: reader: Authentication failed. (AUTHENTICATION_FAILED)"
            )
        given = dict(parse_qsl(urlsplit(request.path).query, keep_blank_values=True))
        statement, database = given.pop("query"), given.pop("database")
        assert (request.method, given.pop("wait_end_of_query")) == ("GET", "1")
        values = {
            name.removeprefix("param_"): given.pop(name) for name in list(given) if name.startswith("param_")
        }
        settings = ", ".join(f"{name} = {value!r}" for name, value in {**given, "readonly": 2}.items())
        return Reply(*self._engine.run(database, f"{statement} SETTINGS {settings}", values))
