"""`--daemon`, as a flag and in gunicorn's file."""

import os
import signal
import socket
import subprocess
from pathlib import Path

import pytest
from gunicorn_file import APP
from harness import APPS, COLDFORK, ENVIRONMENT, PATIENCE, coldfork, eventually, get, read_until

pytestmark = [pytest.mark.real_apps, pytest.mark.usefixtures("outside_checkout")]

FLAGS = "--pythonpath", APPS, "-w1", "-b", "unix:a.sock", "--pid", "a.pid"


@pytest.fixture(autouse=True)
def stop_daemon(outside_checkout):
    file = Path("a.pid").absolute()
    yield
    if file.exists():
        os.kill(int(file.read_text()), signal.SIGTERM)
        eventually(lambda: not file.exists())


def answer():
    with socket.socket(socket.AF_UNIX) as client:
        client.connect("a.sock")
        client.sendall(get("/"))
        return read_until(client)


@pytest.mark.parametrize("flags", [["-D"], ["-c", "conf.py"]])
def test_the_command_returns_once_the_server_is_ready_in_a_session_of_its_own(flags):
    Path("conf.py").write_text("daemon = True")
    # This waits for its pipes to close too.
    ended = coldfork("serve", *flags, APP, *FLAGS, "--admin", "unix:admin.sock", "--log-file", "a.log")
    assert ended.returncode == 0, ended.stderr
    assert answer().startswith(b"HTTP/1.1 200") and b"LAUNCHER" not in answer()
    pid = int(Path("a.pid").read_text())
    assert os.getsid(pid) == pid
    assert {os.readlink(f"/proc/{pid}/fd/{fd}") for fd in range(3)} == {"/dev/null"}
    os.kill(pid, signal.SIGHUP)
    eventually(lambda: "ready generation=2" in Path("a.log").read_text())


def test_a_failure_to_start_is_the_commands_own():
    ended = coldfork("serve", "missing:app", "--daemon", *FLAGS)
    assert ended.returncode == 1 and "no module named 'missing'" in ended.stderr
    assert not Path("a.pid").exists()


def test_its_output_can_be_kept():
    with open("a.log", "w") as log:
        command = [COLDFORK, "serve", APP, "-D", "-R", *FLAGS]
        subprocess.run(command, stderr=log, stdout=log, env=ENVIRONMENT, timeout=PATIENCE, check=True)
    eventually(lambda: " ready " in Path("a.log").read_text())
