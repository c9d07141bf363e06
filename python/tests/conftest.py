import pytest
from postgres import Postgres


@pytest.fixture
def outside_checkout(tmp_path, monkeypatch):
    """Where `import coldfork` finds the installed package, and not its source."""
    monkeypatch.chdir(tmp_path)


@pytest.fixture(scope="session")
def postgres():
    with Postgres() as server:
        yield server


@pytest.fixture
def database_url(postgres):
    """An empty database, as postgresql://role@127.0.0.1:port/name."""
    return postgres.new_database()
