"""A real `coldfork serve`, from the installed package."""

import contextlib
import http.client
import json
import os
import signal
import socket
import socketserver
import subprocess
import sys
import sysconfig
import textwrap
import threading
import time
from pathlib import Path

import pytest

APPS = Path(__file__).parent / "apps"
COLDFORK = Path(sys.executable).parent / "coldfork"
HAS_IMMORTALS = (
    (3, 12) <= sys.version_info < (3, 16)
    and not sys.abiflags
    and sysconfig.get_config_var("SIZEOF_VOID_P") == 8
)
PATIENCE = 60
# What the machine has set must not configure the server.
ENVIRONMENT = {
    **{name: value for name, value in os.environ.items() if not name.startswith("COLDFORK_")},
    "PYTHONDONTWRITEBYTECODE": "1",
    "OPENBLAS_NUM_THREADS": "1",
}
ENVIRONMENT.pop("PYTHONUNBUFFERED", None)


def coldfork(*arguments, **options):
    """Run a command to its end."""
    command = [COLDFORK, *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, timeout=300, env=ENVIRONMENT, **options)


def missing(reason):
    """Skip for want of a tool. CI has them all, so there it fails."""
    (pytest.fail if os.environ.get("CI") else pytest.skip)(reason)


def eventually(condition):
    """For what the server does without saying so."""
    deadline = time.monotonic() + PATIENCE
    while not (outcome := condition()):
        assert time.monotonic() < deadline, "it never happened"
        time.sleep(0.02)
    return outcome


@contextlib.contextmanager
def reserved_port():
    """A port that the kernel gives to nobody else, but which a server can bind with SO_REUSEADDR."""
    with socket.socket() as holder:
        holder.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        holder.bind(("127.0.0.1", 0))
        yield holder.getsockname()[1]


_reservations = contextlib.ExitStack()


def free_port():
    """For a program that cannot be given port 0. It stays reserved until the tests end."""
    return _reservations.enter_context(reserved_port())


@contextlib.contextmanager
def serving(handler):
    """A TCP server on loopback, for an app to connect to."""
    with socketserver.ThreadingTCPServer(("127.0.0.1", 0), handler) as server:
        server.daemon_threads = True
        threading.Thread(target=server.serve_forever, args=[0.01]).start()
        try:
            yield server
        finally:
            server.shutdown()


def suspend(pid):
    """Stop a process. Its other threads run on until the one that takes the signal gets a CPU."""
    os.kill(pid, signal.SIGSTOP)
    threads = Path(f"/proc/{pid}/task")
    eventually(lambda: all("\nState:\tT" in it.read_text() for it in threads.glob("*/status")))


def write_app(source, module="written"):
    """Put an app in the working directory. It answers with what its `answer()` returns, as JSON."""
    wrapper = """
        def app(environ, start_response):
            global request
            request = environ
            body = __import__("json").dumps(answer()).encode()
            start_response("200 OK", [])
            return [body]
    """
    Path(f"{module}.py").write_text(textwrap.dedent(source) + textwrap.dedent(wrapper))
    return f"{module}:app"


class Traffic:
    """Clients that call `ask` over and over. Any exception of theirs fails the `with` block."""

    def __init__(self, ask, clients=2):
        self.answers, self._failures, self._stop = [], [], threading.Event()
        self._threads = [threading.Thread(target=self._run, args=[ask]) for _ in range(clients)]

    def _run(self, ask):
        deadline = time.monotonic() + 5 * PATIENCE
        while not self._stop.wait(0.005) and time.monotonic() < deadline:
            try:
                self.answers.append(ask())
            except Exception as failure:
                self._failures.append(failure)

    def __enter__(self):
        for thread in self._threads:
            thread.start()
        eventually(lambda: self.answers or self._failures)
        return self

    def __exit__(self, *_):
        self._stop.set()
        for thread in self._threads:
            thread.join()
        if self._failures:
            raise AssertionError(
                f"{len(self._failures)} failed, {len(self.answers)} did not"
            ) from self._failures[0]


class Server:
    def __init__(self, app, *flags, workers=1, env=None, program=(COLDFORK,)):
        command = [*program, "serve", app, "--pythonpath", APPS, "-w", workers, "--log-format", "json"]
        command += ["-b", "127.0.0.1:0", "--admin", "127.0.0.1:0", *flags]
        self.process = subprocess.Popen(
            list(map(str, command)),
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
            errors="replace",
            env={**ENVIRONMENT, **(env or {})},
        )
        self.log = []
        self._ended = False
        self._logged = threading.Condition()
        self._reader = threading.Thread(target=self._read_log, daemon=True)
        self._reader.start()
        try:
            self.port = int(self.wait_for("listening", exact=True)["address"].rpartition(":")[2])
            self.admin_port = int(self.wait_for("admin listening")["address"].rpartition(":")[2])
            self.wait_for("ready", exact=True)
        except BaseException:
            self.process.kill()
            raise

    def __enter__(self):
        return self

    def __exit__(self, *_):
        if self.process.poll() is None:
            before = len(self.log)
            self.stop(signal.SIGINT)
            # INT gives a worker a second, which is the machine's to miss and no fault of the test's.
            self.log[before:] = [it for it in self.log[before:] if it.get("signal") != "SIGKILL"]

    def _read_log(self):
        with self.process.stdout as lines:
            for line in lines:
                record = json.loads(line) if line.startswith('{"') else {"message": line.rstrip("\n")}
                with self._logged:
                    self.log.append(record)
                    self._logged.notify_all()
        with self._logged:
            self._ended = True
            self._logged.notify_all()

    def logged(self, text, exact=False, **fields):
        """The records so far that have `text` in their message. A printed line is a message too."""
        return [
            record
            for record in list(self.log)
            if (text == record["message"] if exact else text in record["message"])
            and fields.items() <= record.items()
        ]

    def warnings(self):
        """The warnings and errors so far, but for the one about an old interpreter."""
        records = (record for record in self.log if record.get("level", "").upper() in ("WARN", "ERROR"))
        return [record for record in records if "falling back to --mode" not in record["message"]]

    def fork_point(self):
        return self.stats()["fork_point"]

    def shares_all(self):
        """Whether every load so far has been shared whole, with no warning."""
        found = self.logged("sharing ends") + self.warnings()
        assert not found, found
        return True

    def from_several_workers(self, count=3):
        """The answers of so many workers, by pid. Each answer starts with its worker's pid."""
        answers = {}

        def ask():
            pid, *rest = self.json("/")
            answers[pid] = rest
            return len(answers) >= count

        eventually(ask)
        return answers

    def wait_for(self, text, patience=PATIENCE, **fields):
        with self._logged:
            self._logged.wait_for(lambda: self._ended or self.logged(text, **fields), patience)
        found = self.logged(text, **fields)
        assert found, f"no {text!r} in:\n" + "\n".join(map(str, self.log))
        return found[0]

    def stop(self, by=signal.SIGTERM):
        self.process.send_signal(by)
        try:
            return self.process.wait(PATIENCE)
        finally:
            self.process.kill()
            self._reader.join(PATIENCE)

    def connect(self):
        return http.client.HTTPConnection("127.0.0.1", self.port, timeout=PATIENCE)

    def request(self, path, method="GET", body=None, headers=None):
        """A response, with its body as `data`."""
        connection = self.connect()
        try:
            connection.request(method, path, body, headers or {})
            response = connection.getresponse()
            response.data = response.read()
            return response
        finally:
            connection.close()

    def json(self, path, *arguments, **options):
        response = self.request(path, *arguments, **options)
        assert response.status == 200, (response.data, self.log)
        return json.loads(response.data)

    def send(self, data):
        """A socket on which `data` has been sent."""
        client = socket.create_connection(("127.0.0.1", self.port), PATIENCE)
        client.sendall(data)
        return client

    def stats(self):
        admin = http.client.HTTPConnection("127.0.0.1", self.admin_port, timeout=PATIENCE)
        try:
            admin.request("GET", "/stats")
            return json.load(admin.getresponse())
        finally:
            admin.close()


def recycling(app, *flags, **options):
    return Server(app, "--max-requests", 2, "--timeout", 20, *flags, workers=2, **options)


def get(path, method="GET"):
    """A request as bytes, the last on its connection."""
    return f"{method} {path} HTTP/1.1\r\nHost: localhost\r\nConnection: close\r\n\r\n".encode()


def read_until(client, end=None):
    """What arrives until `end` has, or until the connection closes."""
    data = b""
    while not (end and end in data) and (more := client.recv(1 << 16)):
        data += more
    return data
