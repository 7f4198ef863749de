"""With a long audit log: how long status, the pages and the export take."""

import os
import subprocess
import time
from collections.abc import Iterator

import psutil
import requests
from sqlalchemy import select, text, update

from benchmarks.fleet.deployment import Deployment
from benchmarks.fleet.servers import tell
from rollout_worker.db import audit
from rollout_worker.db.database import Database
from rollout_worker.db.tables import head
from tests.support.processes import ROLLOUT
from tests.support.servers import answers, free_port, wait_for


def measure(fleet: Deployment, entries: int) -> Iterator[tuple[str, str]]:
    tell(f"filling the audit log to {entries:,} entries")
    _fill(fleet, entries)
    flag, port = fleet.kind.service(0), free_port()
    fleet.spawn("serve", "--port", port)
    web = f"http://127.0.0.1:{port}"
    wait_for(lambda: answers(f"{web}/readyz"))
    for path in ("/", f"/rollouts/{flag}"):
        requests.get(web + path, timeout=60).raise_for_status()
        took = sorted(requests.get(web + path, timeout=60).elapsed.total_seconds() for _ in range(9))[4]
        yield f"the page `{path}`", f"{took * 1000:.0f} ms"
    for command in (
        "status",
        f"status {flag}",
        f"audit {flag}",
        "audit --format jsonl",
        "audit --format csv",
        "audit --verify",
    ):
        began, peak = time.monotonic(), 0
        with psutil.Popen(
            [*ROLLOUT, *command.split()],
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
            env={**os.environ, **fleet.env},
        ) as process:
            while process.poll() is None:
                peak = max(peak, process.memory_info().rss)
                time.sleep(0.02)
        assert process.returncode == 0, command
        yield f"`rollout {command}`", f"{time.monotonic() - began:.1f} s, {peak / 2**20:.0f} MB"


def _fill(fleet: Deployment, entries: int) -> None:
    """Fill the log with chained copies of a real entry and its evidence."""
    database = Database(fleet.env["ROLLOUT_DATABASE_URL"])
    [model] = audit.newest(database, audit.Filter(action="advanced"), 1)
    with database.change() as change:
        connection = change.connection
        connection.execute(text("SET LOCAL statement_timeout = 0"))
        have, last = connection.execute(select(head.c.audit_entries, head.c.audit_hash)).one()
        with connection.connection.cursor().copy(
            f"COPY audit ({', '.join(audit.Entry._fields[:-1])}) FROM STDIN"
        ) as copy:
            for number in range(have + 1, entries + 1):
                entry = model._replace(id=number, flag=fleet.kind.service(number % 1000), rollout=0)
                copy.write_row(
                    entry._replace(hash=(last := entry.hash_after(last)))[:-1]
                )  # its store is no column
        connection.execute(update(head).values(audit_entries=max(have, entries), audit_hash=last))
        connection.execute(text("ANALYZE audit"))
    database.close()
