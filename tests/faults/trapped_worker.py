"""`rollout worker`, able to die or freeze at a chosen point, and with its clock set wrong.

Workers are forked from a process that has imported this module, so starting one costs no imports.
A trap is a file named for its point, which holds a signal and how a flag's name begins.
"""

import gc
import importlib
import os
import sys
import time
from datetime import timedelta
from pathlib import Path

from celery import Celery

from rollout_worker.cli import main
from rollout_worker.db import outbox
from rollout_worker.notify.webhook import Webhook
from rollout_worker.service import store_sync
from rollout_worker.service.checks import check
from rollout_worker.stores.builtin.store import BuiltinStore
from rollout_worker.stores.systems.shipeasy import Shipeasy

#: What a worker imports only once it runs.
_IMPORTED_LATE = (
    *(
        f"rollout_worker.{name}"
        for name in ("cli.app", "cli.commands.processes", "db.postgres", "worker.node")
    ),
    *(f"celery.{name}" for name in ("app.amqp", "app.control", "app.log", "apps.worker", "backends.base")),
    *(f"celery.{name}" for name in ("concurrency.thread", "worker.components", "worker.consumer")),
    *("celery.worker.autoscale", "celery.worker.strategy", "sqlalchemy.dialects.postgresql"),
)
for _name in _IMPORTED_LATE:
    importlib.import_module(_name)


def _with_events(_runtime, outcome, *_):
    return outcome.rollout.flag if outcome.decision.events else None


def _flag_of_rollout(_, rollout, *__):
    return rollout.flag


def _flag_argument(_, flag, *__):
    return flag


#: Each point lies just before these functions, and gives the flag that the call is about.
POINTS = {
    "decided": [(check, "commit", _with_events)],
    "committed": [(store_sync, name, _flag_of_rollout) for name in ("send_step", "send_rollback")],
    "about_to_write": [(store, "write", _flag_argument) for store in (BuiltinStore, Shipeasy)],
    "written": [(store_sync, "_take_back", _flag_of_rollout)],
    "read_back": [(store_sync, "_with_same_intent", _flag_of_rollout)],
    "about_to_notify": [(Webhook, "send", lambda _, message: message.flag)],
    "notified": [(outbox, "mark_delivered", lambda _, letter, *__: letter.message["entry"]["flag"])],
}


def run_worker(env, traps, skew, log):
    """Run in a newly forked process."""
    gc.freeze()
    with Path(log).open("ab") as file:
        for stream in (1, 2):
            os.dup2(file.fileno(), stream)
    for name in [name for name in os.environ if name.startswith("ROLLOUT_")]:
        del os.environ[name]
    os.environ.update(env)
    for point, places in POINTS.items():
        for place in places:
            _lay(Path(traps, point), *place)
    real_time, real_now = time.time, Celery.now
    time.time = lambda: real_time() + skew
    Celery.now = lambda app: real_now(app) + timedelta(seconds=skew)
    sys.argv = ["rollout", "worker"]
    main()


def _lay(trap, owner, name, flag_of):
    original = getattr(owner, name)

    def trapped(*arguments, **options):
        try:
            number, prefix = trap.read_text().split()
            if (flag_of(*arguments) or "").startswith(prefix):
                trap.rename(trap.with_suffix(".sprung"))
                os.kill(os.getpid(), int(number))
        except (FileNotFoundError, ValueError):
            pass
        return original(*arguments, **options)

    setattr(owner, name, trapped)
