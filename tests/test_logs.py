import json

from tests.support.processes import Running


def test_a_worker_logs_json_lines_that_hold_no_password(redis_server):
    with Running(
        "worker", env={"ROLLOUT_REDIS_URL": redis_server.url.replace("//", "//nobody:hunter2@")}
    ) as worker:
        worker.says("sending a tick to the broker failed")
        worker.says("publishing flags failed")
        assert (worker.stop(), "hunter2" in worker.output) == (0, False)
        assert all(
            {"at", "level", "message"} <= json.loads(line).keys() for line in worker.output.splitlines()
        )
