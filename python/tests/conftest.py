import os
import shutil
import signal
import socketserver
import subprocess

import pytest
from certificates import Authority
from harness import eventually, missing, serving
from postgres import Postgres

# A shell's background job ignores INT, and so would every program that a test starts from it.
signal.signal(signal.SIGINT, signal.default_int_handler)


@pytest.fixture
def outside_checkout(tmp_path, monkeypatch):
    """Where `import coldfork` finds the installed package, and not its source."""
    monkeypatch.chdir(tmp_path)


@pytest.fixture(scope="session")
def authority(tmp_path_factory):
    return Authority(tmp_path_factory.mktemp("certificates"))


@pytest.fixture(scope="session")
def postgres():
    with Postgres() as server:
        yield server


@pytest.fixture
def database_url(postgres):
    """An empty database, as postgresql://role@127.0.0.1:port/name."""
    return postgres.new_database()


@pytest.fixture
def redis_socket(tmp_path):
    program = shutil.which("redis-server") or missing("Redis is not installed: run tests/install")
    path = tmp_path / "redis"
    with subprocess.Popen([program, "--port", "0", "--unixsocket", path, "--save", ""]) as redis:
        try:
            eventually(path.exists)
            yield path
        finally:
            redis.terminate()


@pytest.fixture
def echo():
    """A server that answers `?` with the client's port, and any other line with itself."""

    class Handler(socketserver.StreamRequestHandler):
        def handle(self):
            for line in self.rfile:
                self.wfile.write(b"%d\n" % self.client_address[1] if line == b"?\n" else line)

    with serving(Handler) as server:
        yield server


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(config, items):
    """Leave out the tests that are about another version of Python. They run on that one."""
    for item in items:
        if "postgres" in item.fixturenames:
            item.add_marker(pytest.mark.real_apps)
    elsewhere = [item for item in items if not all(mark.args[0] for mark in item.iter_markers("only_where"))]
    config.hook.pytest_deselected(items=elsewhere)
    items[:] = [item for item in items if item not in elsewhere]


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    return _fail_a_skip_in_ci((yield))


@pytest.hookimpl(wrapper=True)
def pytest_make_collect_report():
    return _fail_a_skip_in_ci((yield))


def _fail_a_skip_in_ci(report):
    if report.skipped and os.environ.get("CI") and not hasattr(report, "wasxfail"):
        report.outcome, report.longrepr = "failed", f"no test may skip in CI: {report.longrepr[2]}"
    return report
