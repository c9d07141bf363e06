import pytest


@pytest.fixture
def outside_checkout(tmp_path, monkeypatch):
    """Where `import coldfork` finds the installed package, and not its source."""
    monkeypatch.chdir(tmp_path)
