"""The faults. Each takes the run in progress, and has ended when it returns."""

import signal
import time

import psutil
from celery import Celery
from sqlalchemy import select

from rollout_worker.db.tables import rollouts
from tests.faults.trapped_worker import POINTS
from tests.support.receiver import HANG_UP, SILENCE, Reply

_NONSENSE = [
    Reply(200, "<html>"),
    Reply(200, {"status": "success", "data": {"result": [{"metric": {}, "value": [0, "NaN"]}]}}),
    Reply(200, {"status": "success", "data": {"result": []}}),
    Reply(200, {"data": [None], "next_cursor": 7}),
]


def _spring(run, point, how, flag):
    """Whether a worker reached the point. The flag may have gone past it already."""
    trap = run.rig.traps / point
    trap.write_text(f"{how.value} {flag}")
    deadline = time.monotonic() + 8
    while trap.exists() and time.monotonic() < deadline:
        time.sleep(0.05)
    try:
        trap.unlink()
    except FileNotFoundError:
        run.notes.append(f"{how.name} at {point}")
        return True
    return False


def kill_a_worker(run):
    point = run.random.choice(list(POINTS))
    store = "outside" if point == "written" else run.random.choice(["builtin", "outside"])
    _spring(run, point, signal.SIGKILL, f"run{run.seed}-{store}")


def freeze_a_worker_across_a_rollback(run):
    point = run.random.choice(["decided", "committed", "about_to_write", "about_to_write", "read_back"])
    flag = run.flags[run.random.choice(["builtin", "outside"]), "disliked"]
    with run.no_race:
        if _spring(run, point, signal.SIGSTOP, flag):
            while not any(psutil.Process(each.process.pid).status() == "stopped" for each in run.rig.workers):
                time.sleep(0.01)
            run.roll_back(flag)
            run.wait(1, 4)
            _signal_workers(run, signal.SIGCONT)


def stop_everything_for_three_holds(run):
    _signal_workers(run, signal.SIGSTOP)
    run.wait(3.5, 5)
    _signal_workers(run, run.random.choice([signal.SIGCONT, signal.SIGKILL]))


def skew_a_clock(run):
    number = run.random.randrange(2)
    run.rig.skews[number] = run.random.choice([-7200, -20, 20, 7200])
    run.rig.workers[number].process.kill()


def flush_redis(run):
    for _ in range(3):
        with run.rig.redis.client() as client:
            client.flushall()
        run.wait(0.2, 1)


def restart_redis(run):
    run.rig.redis.stop(signal.SIGKILL)
    run.wait(0.5, 3)
    run.rig.redis.start()


def freeze_redis(run):
    run.rig.redis.freeze()
    run.wait(1, 5)
    run.rig.redis.thaw()


def restart_postgres(run):
    run.rig.postgres.stop(run.random.choice([signal.SIGINT, signal.SIGQUIT]))  # SIGQUIT is a crash
    run.wait(0.5, 2)
    run.rig.postgres.start()


def upset_prometheus(run):
    _upset(run, run.rig.proxy)


def upset_the_store(run):
    _upset(run, run.rig.store)


def deliver_tasks_twice_and_out_of_order(run):
    mine = select(rollouts.c.id, rollouts.c.version).where(rollouts.c.flag.in_(run.flags.values()))
    with Celery(broker=run.rig.redis.url, set_as_current=False) as app:
        for _ in range(6):
            with run.rig.runtime.database.read() as connection:
                tasks = [
                    ("rollout.check", (row, version - age, 0))
                    for row, version in connection.execute(mine)
                    for age in (0, 0, 1, 3)
                ]
            for name, arguments in run.random.sample(
                [*tasks, *[("rollout.tick", (time.time() + 60,))] * 3], len(tasks)
            ):
                app.send_task(name, arguments, queue="rollout")
            run.wait(0.1, 0.6)


def _upset(run, server):
    server.outage = run.random.choice([SILENCE, SILENCE, HANG_UP, Reply(503), Reply(403), *_NONSENSE])
    run.wait(1, 4)
    server.outage = None


def _signal_workers(run, how):
    for worker in run.rig.workers:
        worker.process.send_signal(how)


MISHAPS = [
    kill_a_worker,
    freeze_a_worker_across_a_rollback,
    stop_everything_for_three_holds,
    skew_a_clock,
    flush_redis,
    restart_redis,
    freeze_redis,
    restart_postgres,
    upset_prometheus,
    upset_the_store,
    deliver_tasks_twice_and_out_of_order,
]
