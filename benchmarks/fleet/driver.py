"""Starts or rolls back many rollouts from one process, with whichever rollout_worker is on the path.

`driver.py start` reads a JSON list of schedules. `driver.py rollback` reads [seconds, flag] pairs, rolls each
flag back after that long, and prints when it did.
"""

import json
import sys
import time

from rollout_worker.schedule.model import Schedule
from rollout_worker.service.commands import controls
from rollout_worker.service.commands.start import start
from rollout_worker.service.runtime import Runtime
from rollout_worker.settings import load_settings


def main() -> None:
    given, called_at = json.load(sys.stdin), {}
    with Runtime(load_settings()) as runtime:
        runtime.open_all()
        began = time.time()
        for each in given:
            if sys.argv[1] == "start":
                start(runtime, Schedule.model_validate(each), "benchmark")
            else:
                seconds, flag = each
                time.sleep(max(0, began + seconds - time.time()))
                called_at[flag] = time.time()
                controls.roll_back(runtime, flag, "benchmark")
    print(json.dumps(called_at))


if __name__ == "__main__":
    main()
