import pytest

from tests.support.failover import full_disk, set_read_only
from tests.support.processes import rollout
from tests.support.servers import Postgres, Redis, free_port, wait_for


def test_a_server_is_ready_only_while_its_database_and_redis_take_writes(new_world, serve, redis_server):
    with Postgres() as postgres, redis_server.client() as redis:
        web = serve(new_world(database_url=postgres.new_database(), redis_url=redis_server.url))

        def answers():
            return [web.get(path).status_code for path in ("/readyz", "/readyz?exclude=redis", "/healthz")]

        assert answers() == [200, 200, 200]
        set_read_only(postgres)
        wait_for(lambda: answers() == [503, 503, 200])
        set_read_only(postgres, False)
        wait_for(lambda: answers() == [200, 200, 200])

        redis.replicaof("127.0.0.1", free_port())
        assert answers() == [503, 200, 200]
        redis.replicaof("NO", "ONE")
        redis.config_set("maxmemory", 1)
        assert answers() == [503, 200, 200]
        redis.config_set("maxmemory", 0)
        assert (answers(), redis.keys()) == ([200, 200, 200], [])

        with full_disk(postgres):
            wait_for(lambda: answers() == [503, 503, 200])


@pytest.mark.parametrize(("database", "has_slots"), [(0, True), (0, False), (3, True)])
def test_a_redis_cluster_is_refused_by_name(new_world, serve, monkeypatch, database, has_slots):
    with (
        Redis("--cluster-enabled", "yes", "--cluster-port", str(free_port())) as node,
        node.client() as redis,
    ):
        if has_slots:
            redis.execute_command("CLUSTER", "ADDSLOTSRANGE", 0, 16383)
            wait_for(lambda: "ok" in str(redis.execute_command("CLUSTER", "INFO"))[:30])
        monkeypatch.setenv("ROLLOUT_REDIS_URL", f"redis://127.0.0.1:{node.port}/{database}")
        answer, worker = serve(new_world()).get("/readyz"), rollout("worker")
    assert (answer.status_code, worker.returncode) == (503, 2)
    assert "Redis Cluster is not supported" in answer.text and "Redis Cluster" in worker.stderr
