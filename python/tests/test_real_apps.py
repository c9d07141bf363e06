"""Real apps give gunicorn's answers, through a warm-up, recycling and a reload under load."""

import contextlib
import itertools
import signal
import socket
import subprocess
import sys

import pytest
import real_apps
from harness import ENVIRONMENT, PATIENCE, Server, Traffic, eventually

pytestmark = [pytest.mark.real_apps, pytest.mark.usefixtures("outside_checkout")]


@contextlib.contextmanager
def gunicorn(site):
    with socket.create_server(("127.0.0.1", 0)) as listener:
        command = [sys.executable, "-m", "gunicorn", "-b", f"fd://{listener.fileno()}", site.app]
        # It puts a control socket in one of these folders.
        env = ENVIRONMENT | site.env | {"HOME": ".", "XDG_RUNTIME_DIR": "."}
        with subprocess.Popen(command, pass_fds=[listener.fileno()], env=env) as server:
            try:
                yield listener.getsockname()[1]
            finally:
                server.terminate()


@pytest.mark.parametrize("name", ["trac", "kinto", "radicale", "pypiserver"])
def test_an_app_answers_as_under_gunicorn(name, database_url):
    site, numbers = getattr(real_apps, name)(database_url), itertools.count(1000)
    # Each app is imported three times, and need be compiled only once.
    site.env["PYTHONDONTWRITEBYTECODE"] = ""

    def visit(port):
        visitor = real_apps.Visitor(port, f"visitor{next(numbers)}")
        with visitor.session:
            site.visit(visitor)
        return visitor.answers

    with gunicorn(site) as port:
        expected = visit(port)

    flags = "--warm-up", site.warm_up, "--max-requests", 8
    with Server(site.app, *flags, workers=2, env=site.env) as server:
        with Traffic(lambda: visit(server.port), clients=3) as traffic:
            server.wait_for("worker exited", generation=1)
            # The new master competes with the clients for its import.
            server.process.send_signal(signal.SIGHUP)
            server.wait_for("worker exited", 4 * PATIENCE, generation=2)
            so_far = len(traffic.answers)
            eventually(lambda: len(traffic.answers) > so_far)
        assert server.stop() == 0
    for answers in traffic.answers:
        assert answers == expected
    assert not server.warnings(), "\n".join(it["message"] for it in server.log)
    print(f"{name}: {len(traffic.answers) * len(expected)} requests")
