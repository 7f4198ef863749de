"""The faults. Each takes the run in progress, and has ended when it returns."""

import signal
import time

from kombu.exceptions import OperationalError

from rollout_worker.worker.celery_app import make_app
from tests.faults.trapped_worker import POINTS
from tests.support import failover
from tests.support.clock import set_postgres_clock
from tests.support.receiver import HANG_UP, SILENCE, Reply
from tests.support.servers import wait_for

_NONSENSE = [
    Reply(200, "<html>"),
    Reply(200, {"status": "success", "data": {"result": [{"metric": {}, "value": [0, "NaN"]}]}}),
    Reply(200, {"status": "success", "data": {"result": []}}),
    Reply(200, {"data": [None], "next_cursor": 7}),
]


def _spring(run, point, how, flag):
    """Set a trap, and return whether a worker reached it. The flag may have gone past it already."""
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
            wait_for(run.rig.workers.any_is_frozen, every=0.01)
            run.roll_back(flag)
            run.wait(1, 4)
            run.rig.workers.send(signal.SIGCONT)


def stop_everything_for_three_holds(run):
    run.rig.workers.send(signal.SIGSTOP)
    run.wait(3.5, 5)
    run.rig.workers.send(run.random.choice([signal.SIGCONT, signal.SIGKILL]))


def skew_a_clock(run):
    number = run.random.randrange(2)
    run.rig.workers.skews[number] = run.random.choice([-7200, -20, 20, 7200])
    run.rig.workers.send(signal.SIGKILL, [number])


def step_the_databases_clock(run):
    """By a multiple of 20 seconds, so that the rig can tell the error from a slow transaction."""
    run.clock_errors.append(run.random.choice([-3600, -20, 20, 3600]))
    set_postgres_clock(run.rig.database_url, run.clock_errors[-1])
    run.wait(1, 5)
    set_postgres_clock(run.rig.database_url, 0)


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


def fail_over_redis(run):
    """The old primary stays up until the run ends, so a connection that stays on it breaks an invariant."""
    old = run.rig.redis
    run.rig.redis = run.rig.push(failover.fail_over_redis(old, follow=run.random.random() < 0.5))
    run.afterwards.push(old)


def fail_over_postgres(run):
    run.afterwards.push(run.rig.postgres_address.fail_over())


def fill_the_disk_of_redis(run):
    with failover.failing_saves(run.rig.redis):
        run.wait(1, 4)


def fill_the_disk_of_postgres(run):
    postgres = run.rig.postgres
    with failover.full_disk(postgres):
        run.wait(1, 3)
    wait_for(lambda: postgres.process.poll() is not None or postgres.ready())
    if postgres.process.poll() is not None:  # it gives up when its recovery cannot write either
        postgres.start()


def restart_postgres(run):
    run.rig.postgres.stop(run.random.choice([signal.SIGINT, signal.SIGQUIT]))  # SIGQUIT is a crash
    run.wait(0.5, 2)
    run.rig.postgres.start()


def upset_prometheus(run):
    _upset(run, run.rig.proxy)


def upset_the_store(run):
    _upset(run, run.rig.store)


def refuse_rollbacks_for_good(run):
    """From when users have the feature, the outside store takes no percentage for the flags that must go."""
    for fate in ("faulty", "disliked"):
        flag = run.flags["outside", fate]
        wait_for(lambda flag=flag: run.rig.store.history[flag], 120, flag)
        run.rig.gates.refuse_percentages(flag)


def deliver_tasks_twice_and_out_of_order(run):
    """Among them are checks as the earlier releases queued them."""
    tasks = [("rollout.check", ()), ("rollout.check", (1, 0, 0)), ("rollout.tick", (time.time() + 60,))] * 8
    with make_app(run.rig.redis.url) as app:
        for _ in range(6):
            for name, arguments in run.random.sample(tasks, len(tasks)):
                _send(app, name, arguments)
            run.wait(0.1, 0.6)


def _send(app, name, arguments):
    """After a failover, the first send finds that its connection is to the old primary, and drops it."""
    try:
        app.send_task(name, arguments)
    except OperationalError:
        app.send_task(name, arguments)


def _upset(run, server):
    server.outage = run.random.choice([SILENCE, SILENCE, HANG_UP, Reply(503), Reply(403), *_NONSENSE])
    run.wait(1, 4)
    server.outage = None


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
    step_the_databases_clock,
    fail_over_redis,
    fail_over_postgres,
    fill_the_disk_of_redis,
    fill_the_disk_of_postgres,
    refuse_rollbacks_for_good,
]
