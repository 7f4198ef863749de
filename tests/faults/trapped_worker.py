"""`rollout worker`, able to die or freeze at a chosen point, and with its clock off by SKEW seconds.

A trap is a file in TRAPS, named for its point and holding a signal and how a flag's name begins.
"""

import os
import sys
import time
from datetime import timedelta
from pathlib import Path

from celery import Celery

from rollout_worker.cli import main
from rollout_worker.db import outbox
from rollout_worker.notify.webhook import Webhook
from rollout_worker.service import check, reconcile
from rollout_worker.stores.builtin import BuiltinStore
from rollout_worker.stores.systems.shipeasy import Shipeasy


def _with_events(_runtime, rollout, decision, *_):
    return rollout.flag if decision.events else None


#: Each point lies just before these functions, and gives the flag that the call is about.
POINTS = {
    "decided": [(check, "_commit", _with_events)],
    "committed": [
        (reconcile, name, lambda _, rollout: rollout.flag) for name in ("send_step", "send_rollback")
    ],
    "about_to_write": [(store, "write", lambda _, flag, *__: flag) for store in (BuiltinStore, Shipeasy)],
    "written": [(reconcile, "_take_back", lambda _, rollout, *__: rollout.flag)],
    "read_back": [(reconcile, "_with_same_intent", lambda _, rollout: rollout.flag)],
    "about_to_notify": [(Webhook, "send", lambda _, message: message.flag)],
    "notified": [(outbox, "delivered", lambda _, letter: letter.message["entry"]["flag"])],
}


def _lay(point, owner, name, flag_of):
    original, trap = getattr(owner, name), Path(os.environ["TRAPS"], point)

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


if __name__ == "__main__":
    for point, places in POINTS.items():
        for place in places:
            _lay(point, *place)
    skew, real_time, real_now = float(os.environ["SKEW"]), time.time, Celery.now
    time.time = lambda: real_time() + skew
    Celery.now = lambda app: real_now(app) + timedelta(seconds=skew)
    sys.argv = ["rollout", "worker"]
    main()
