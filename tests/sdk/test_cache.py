import json
import math
import os
import time

import pytest
from prometheus_client import CollectorRegistry

from rollout_worker import home
from rollout_worker.sdk import FlagClient
from rollout_worker.sdk.cache import Cache
from rollout_worker.sdk.catalog import Catalog
from rollout_worker.sdk.metrics import RequestMetrics
from tests.sdk.sources import USER, InFile, InRedis, OverHttp, snapshot
from tests.support.servers import wait_for

DOWN = (503, b"")


@pytest.fixture
def cache(tmp_path):
    return tmp_path / "new-folder" / "flags-cache"


@pytest.fixture
def source():
    with OverHttp() as source:
        source.put()
        yield source


def start(source, cache):
    """Return a client that has had its first answer, and is closed."""
    with FlagClient(source.url, cache=cache, wait=60) as flags:
        return flags


def test_a_start_while_the_source_is_down_has_the_last_flags_and_then_follows(source, cache, caplog):
    start(source, cache)
    os.utime(cache, (time.time() - 3600,) * 2)
    source.answer = DOWN
    with FlagClient(source.url, cache=cache, wait=60) as flags:
        assert flags.enabled("checkout", USER) and 3600 <= flags.age < 3700
        assert "using the cached flags" in caplog.text
        source.put(percent=0)
        source.answer = None
        wait_for(lambda: not flags.enabled("checkout", USER) and flags.age < 100)
    source.answer = DOWN
    assert start(source, cache).details("checkout", USER).reason == "outside_percent"


def test_a_start_while_the_source_is_up_never_answers_from_the_cache(source, cache):
    start(source, cache)
    source.put(percent=0)
    assert not start(source, cache).enabled("checkout", USER)


@pytest.mark.parametrize("where", ["variable", "settings file"])
def test_the_path_may_be_a_setting(source, cache, monkeypatch, settings_file, where):
    if where == "variable":
        monkeypatch.setenv("ROLLOUT_FLAGS_CACHE", str(cache))
    else:
        settings_file.write_text(f'flags_cache = "{cache}"')
    start(source, None)
    source.answer = DOWN
    assert start(source, None).enabled("checkout", USER)


def test_a_redis_that_lost_its_data_or_went_back_cannot_undo_a_cached_rollback(redis_server, cache):
    source = InRedis(redis_server)
    source.put()
    before = source.since(0)
    source.put(percent=0)
    start(source, cache)
    with redis_server.client() as client:
        client.flushall()
    for _ in ("empty", "older"):
        os.utime(cache, (time.time() - 3600,) * 2)
        flags = start(source, cache)
        assert flags.details("checkout", USER).reason == "outside_percent" and flags.age >= 3600
        source.send(before)


def test_another_source_replaces_the_cache_even_with_older_flags(source, cache):
    source.put("only-here")
    start(source, cache)
    with OverHttp() as other:
        other.put(percent=0)
        assert other.revision < source.revision
        for other.answer in (None, DOWN):
            flags = start(other, cache)
            assert (flags.enabled("checkout", USER), flags.enabled("only-here", USER)) == (False, False)
            assert flags.revision == other.revision


def test_flags_that_a_new_database_lacks_leave_the_cache(source, cache):
    start(source, cache)
    source.entries = {}
    source.put("other")
    assert start(source, cache).details("checkout", USER).reason == "unknown_flag"


def test_a_slow_process_does_not_write_older_flags_over_newer(cache):
    for revision in (20, 10):
        catalog = Catalog()
        catalog.apply(snapshot(revision, checkout=revision))
        Cache(cache).save(catalog, "source", time.time())
    assert Cache(cache).load().snapshot == snapshot(20, checkout=20)


@pytest.mark.parametrize(
    "damage", [lambda _: b"", lambda _: b"\xff\0", lambda _: b"[" * 9999, lambda held: held[:-30]]
)
def test_a_damaged_cache_is_ignored_and_then_mended(source, cache, caplog, damage):
    start(source, cache)
    cache.write_bytes(damage(cache.read_bytes()))
    assert start(source, cache).enabled("checkout", USER)
    assert "ignoring the flags cache" in caplog.text
    assert Cache(cache).load().snapshot.revision == source.revision


def test_a_cache_that_cannot_be_written_is_logged_once_and_stops_nothing(source, tmp_path, caplog):
    (tmp_path / "file").touch()
    with FlagClient(source.url, cache=tmp_path / "file" / "cache", wait=60) as flags:
        source.put(percent=0)
        wait_for(source.reached(flags))
    assert caplog.text.count("cannot write the flags cache") == 1


def test_the_workers_own_file_is_refused_as_a_cache(caplog):
    source, path = InFile(), home.default_home() / home.SNAPSHOT_FILE
    source.put()
    before = path.read_bytes()
    assert start(source, path).enabled("checkout", USER)
    assert path.read_bytes() == before and "give it another path" in caplog.text


def test_the_cache_holds_no_secret(source, cache):
    FlagClient(source.url.replace("//", "//app:hunter2@"), cache=cache, wait=60).close()
    assert "checkout" in cache.read_text() and "hunter2" not in cache.read_text()


def test_the_exported_age_is_infinite_without_flags_and_grows_when_the_source_loses_them(flags, put, caplog):
    registry = CollectorRegistry()
    RequestMetrics(flags, "checkout", registry=registry)
    assert registry.get_sample_value("rollout_flags_age_seconds") == flags.age == math.inf
    put()
    wait_for(lambda: registry.get_sample_value("rollout_flags_age_seconds") < 1)
    (home.default_home() / home.SNAPSHOT_FILE).unlink()
    wait_for(lambda: "it holds no flags" in caplog.text)
    wait_for(lambda: registry.get_sample_value("rollout_flags_age_seconds") > 1)
    assert flags.enabled("checkout", USER)


@pytest.mark.parametrize("is_released_format", [False, True])
def test_a_move_from_staging_to_prod_takes_prods_flags_though_they_are_older(
    source, cache, is_released_format
):
    def reason_at(path):
        with FlagClient(source.url + path, cache=cache, wait=60) as flags:
            return flags.details("checkout", USER).reason

    source.put()
    assert reason_at("/staging") == "inside_percent"
    if is_released_format:  # it does not name the path, so it has to serve whichever is asked for
        header = json.dumps({"source": source.url, "revision": source.revision})
        cache.write_text(f"{header}\n{cache.read_text().splitlines()[1]}\n")
    source.answer = DOWN
    assert reason_at("/staging/") == "inside_percent"
    assert reason_at("/prod") == ("inside_percent" if is_released_format else "unknown_flag")
    source.answer, source.revision, source.entries = None, 0, {}
    assert reason_at("/prod") == "unknown_flag"
    source.put(percent=0)
    assert reason_at("/prod") == "outside_percent"
    source.answer = DOWN
    assert reason_at("/prod") == "outside_percent"


def test_another_hosts_cache_is_not_used_while_this_one_is_down(source, cache, caplog):
    start(source, cache)
    with OverHttp() as other:
        other.answer = DOWN
        assert not start(other, cache).enabled("checkout", USER)
    assert "from another source" in caplog.text
