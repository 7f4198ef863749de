import pytest

from tests.support.clickhouse import Engine


@pytest.fixture(scope="session")
def clickhouse_engine(tmp_path_factory):
    with Engine(tmp_path_factory.mktemp("clickhouse")) as engine:
        yield engine
